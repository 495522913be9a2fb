"""An output folder of an earlier release, whose raw scans are gone, still serves."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

from bids_sift.demo.brains import Simulator
from bids_sift.files import write_json
from bids_sift.scans.images import save_image
from tests.release.make_pins import PEOPLE, pinned_scan
from tests.release.test_holdings import assert_alike
from tests.support import made_once, run, run_here, scan_path, table

ARCHIVES = {path.name.split("-")[0]: path for path in sorted(Path(__file__).parent.glob("*-outputs.tar.xz"))}
ENROLLED_TWICE = ("same_person_different_ids", "sub-02_ses-1_T1w", "sub-03_ses-1_T1w")


@pytest.fixture(params=ARCHIVES)
def old(request, tmp_path):
    with tarfile.open(ARCHIVES[request.param]) as archive:
        archive.extractall(tmp_path / "old", filter="data")
    return tmp_path / "old" / "out"


@pytest.fixture
def new():
    """A new scan of the person who is sub-01 in the old folder, as sub-07, and its participant level."""

    def make(folder):
        write_json(folder / "bids/dataset_description.json", {"Name": "new", "BIDSVersion": "1.10.0"})
        save_image(pinned_scan(Simulator(), 1, 71), scan_path(folder / "bids", "07"))
        assert run_here(folder / "bids", folder / "out", "participant") == 0

    return made_once("after-release", make)


def findings(out):
    return {(row["kind"], row["scan_a"], row["scan_b"]) for row in table(out / "group/findings.tsv")}


def test_the_pinned_folders_are_small():
    assert ARCHIVES["0.1.0"].stat().st_size < 1_000_000
    assert ARCHIVES["0.2.0"].stat().st_size < 1_600_000  # four likenesses more


@pytest.mark.parametrize("old", ["0.2.0"], indirect=True)
def test_old_likenesses_give_the_old_leads_and_old_decisions_still_hold(old, tmp_path):
    leads = [row["edge_lead"] for row in table(old / "group/pairs.tsv")]
    (case,) = table(old / "group/cases.tsv")
    reviewed = tmp_path / "reviewed.tsv"
    reviewed.write_text((old / "group/cases.tsv").read_text().replace("\topen\tn/a", "\taccepted\tknown"))
    shutil.rmtree(old / "group")
    assert run_here(old.parent / "gone", old, "group", "--reviewed", reviewed, "--fail-on-findings") == 0
    assert table(old / "group/cases.tsv") == [case | {"decision": "accepted", "note": "known"}]
    assert sum(lead != "n/a" for lead in leads) >= 2
    for then, now in zip(leads, table(old / "group/pairs.tsv"), strict=True):
        assert then == "n/a" or float(now["edge_lead"]) == pytest.approx(float(then), abs=0.01)


def test_the_group_level_gives_the_old_findings_and_distances(old):
    before = table(old / "group/pairs.tsv")
    assert findings(old) == {ENROLLED_TWICE}
    assert run_here(old.parent / "gone", old, "group") == 0
    assert findings(old) == {ENROLLED_TWICE}
    for then, now in zip(before, table(old / "group/pairs.tsv"), strict=True):
        assert all(now[column] == then[column] for column in ("scan_a", "scan_b", "predicted", "shared_places"))
        assert float(now["distance"]) == pytest.approx(float(then["distance"]), rel=1e-3)


@pytest.fixture
def afresh():
    """The scans that the old folders were made of, and outputs that today's code has made from nothing."""

    def make(folder):
        write_json(folder / "bids/dataset_description.json", {"Name": "pinned", "BIDSVersion": "1.10.0"})
        for (label, session), person in list(PEOPLE.items())[:4]:
            save_image(
                pinned_scan(Simulator(), person, int(label + session)), scan_path(folder / "bids", label, session)
            )
        assert run_here(folder / "bids", folder / "out", "participant", "group") == 0

    return made_once("before-release", make)


def test_with_its_scans_it_gives_what_a_run_from_nothing_gives(old, afresh):
    bids = shutil.copytree(afresh / "bids", old.with_name("bids"))  # in its place, as the files may have other bytes
    assert run_here(bids, old, "participant", "group") == 0
    assert_alike(old, afresh / "out")


def test_query_reads_the_old_index(old, new, capsys):
    capsys.readouterr()
    assert run("query", old, scan_path(new / "bids", "07"), "--json") == 0
    matches = json.loads(capsys.readouterr().out)[0]["matches"]
    assert {match["scan"] for match in matches if match["predicted"] == "same"} == {
        "sub-01_ses-1_T1w",
        "sub-01_ses-2_T1w",
    }


def test_a_participant_is_forgotten(old):
    assert run("forget", old, "02") == 0
    assert not [
        path for path in old.rglob("*") if "sub-02" in path.name or (path.is_file() and b"sub-02" in path.read_bytes())
    ]
    assert run_here(old.parent / "gone", old, "group") == 0 and findings(old) == set()


def test_it_is_pooled_with_new_outputs(old, new):
    assert run_here(old.parent / "gone", old, "group", "--pool", f"new={new / 'out'}") == 0
    again = {("same_person_different_ids", "new:sub-07_ses-1_T1w", f"sub-01_ses-{n}_T1w") for n in (1, 2)}
    assert findings(old) == {ENROLLED_TWICE, *again}


def test_new_outputs_take_it_as_a_pool_and_beside_their_own(old, new, tmp_path):
    out = tmp_path / "mine"
    out.mkdir()
    (out / "sub-07").symlink_to(new / "out/sub-07")
    assert run_here(new / "bids", out, "group", "--pool", f"old={old}") == 0
    assert ("same_person_different_ids", "old:sub-01_ses-1_T1w", "sub-07_ses-1_T1w") in findings(out)
    (old / "sub-07").symlink_to(new / "out/sub-07")
    assert run_here(old.parent / "gone", old, "group") == 0
    assert ("same_person_different_ids", "sub-01_ses-1_T1w", "sub-07_ses-1_T1w") in findings(old)
