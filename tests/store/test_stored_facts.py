"""What a sidecar repeats of the dataset follows it, and a scan that has left the dataset matches nobody."""

import json
import shutil

import pytest

from bids_sift.files import write_json
from bids_sift.store import cohort_table
from tests.support import finished, finished_pair, run_here, scan_path, sidecar_path, stamps, table

IDENTITY = "group", "--checks", "identity"


def holding(out, text):
    return [path.name for path in out.rglob("*") if path.is_file() and text.encode() in path.read_bytes()]


@pytest.mark.parametrize("level", [("participant",), IDENTITY])
def test_scrubbed_facts_leave_the_outputs_and_no_scan_is_described(tmp_path, monkeypatch, level):
    monkeypatch.setattr(cohort_table, "KEPT_FROM", 0)
    bids, out = finished(tmp_path, ["02", "03"])
    own, inherited = scan_path(bids, "02").with_name("sub-02_ses-1_T1w.json"), bids / "T1w.json"
    write_json(own, {"AcquisitionDateTime": "2019-03-07T10:00:00"})
    write_json(inherited, {"InstitutionName": "Sankt Olav"})
    before, written = stamps(out, "*_keypoints.npz"), sidecar_path(out, "02").stat().st_mtime_ns
    assert run_here(bids, out, *level) == 0
    assert json.loads(sidecar_path(out, "02").read_text())["Scanner"] == "Sankt Olav" and holding(out, "2019-03-07")
    for path, text in ((own, "2019-03-07"), (inherited, "Sankt Olav")):
        path.write_text("{}")
        assert run_here(bids, out, *level) == 0
        assert holding(out, text) == []
    assert stamps(out, "*_keypoints.npz") == before and sidecar_path(out, "02").stat().st_mtime_ns == written


@pytest.mark.parametrize("level", [("participant",), IDENTITY])
def test_a_deleted_participant_matches_in_no_copy_of_the_folder_until_they_return(tmp_path, capsys, level):
    bids, out = finished(tmp_path / "a", ["03", "04", "05"])
    mine = shutil.copytree(finished_pair()[1], tmp_path / "mine")

    def pooled_findings(name):
        copy = shutil.copytree(out, tmp_path / "far" / name / "out")
        assert run_here(tmp_path / "none", mine, *IDENTITY, "--pool", f"other={copy}") == 0
        return table(mine / "group/findings.tsv")

    (bids / "sub-03").rename(tmp_path / "sub-03")
    for _ in range(2):
        assert run_here(bids, out, *level) == 0
        assert "sub-03_ses-1_T1w. They remain in the output folder" in capsys.readouterr().err
    assert pooled_findings("without") == []
    (tmp_path / "sub-03").rename(bids / "sub-03")
    before = stamps(out, "*_keypoints.npz")
    assert run_here(bids, out, *level) == 0 and stamps(out, "*_keypoints.npz") == before
    assert len(pooled_findings("with")) == 1
