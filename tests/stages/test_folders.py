import json
import shutil
from pathlib import Path

import pytest

from benchmarks.interruptions import contents, differences
from bids_sift.store.derivatives import linked_dataset
from tests.support import dataset, finished, finished_pair, reference, run, run_here, sidecar_path, table


def test_spaces_accents_and_an_output_folder_inside_the_dataset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bids = dataset(Path("Zoë's données [100%] #1"), ["02", "03"])
    out = bids / "derivatives" / "résultats {a} *"
    assert run(bids, out, "participant", "group", "-w", "où ça") == 0
    assert differences(out / "sub-02", reference() / "sub-02") == []
    assert linked_dataset(out, "raw").samefile(bids)
    assert not list(Path("où ça").iterdir())
    first = contents(out)
    assert run_here(bids, out, "participant", "group") == 0
    assert contents(out) == first and len(table(out / "group/scans.tsv")) == 2


@pytest.mark.parametrize("name", ["demo", "compare"])
def test_a_dataset_named_like_a_command(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    finished(tmp_path, ["02"])[0].rename(name)
    assert run(name, "out", "participant") == 0
    assert linked_dataset(Path("out"), "raw").samefile(name)


def test_outputs_zipped_one_by_one_and_moved_serve_without_images_or_work_folder(tmp_path):
    merged, labels_only = tmp_path / "far/away/merged", dataset(tmp_path / "labels", [])
    original = finished_pair()[1]
    for home in sorted(original.glob("sub-*/")):
        shutil.unpack_archive(shutil.make_archive(tmp_path / home.name, "zip", original, home.name), merged)
    for bids in (labels_only, tmp_path / "gone"):
        shutil.rmtree(merged / "group", ignore_errors=True)
        assert run_here(bids, merged, "group") == 0
        assert differences(merged / "group", original / "group") == []


@pytest.mark.parametrize(
    ("option", "value"),
    [("--orientation", "tensor"), ("--skull-strip", "none"), ("--atlas", None)],
)
def test_outputs_of_different_settings_are_not_compared(tmp_path, capsys, option, value):
    value = value or sidecar_path(reference(), "04").with_suffix(".npz")
    bids, out = finished(tmp_path / "a", ["02", "03"])
    assert run_here(bids, out, "participant", "--participant-label", "03", option, value) == 0
    assert run_here(bids, out, "group") == 65
    shutil.rmtree(out / "sub-02")
    assert run_here(*finished(tmp_path / "b", ["05"]), "group", "--pool", f"other={out}") == 65
    alone, pooled = (line for line in capsys.readouterr().err.splitlines() if line.startswith("error:"))
    assert all(f"different settings ({option}" in line for line in (alone, pooled))
    assert "sub-02_ses-1_T1w" in alone and "other:sub-03_ses-1_T1w" in pooled
    assert not list(tmp_path.rglob("pairs.tsv"))


def test_outputs_of_equal_settings_are_pooled(tmp_path):
    bids, out = finished(tmp_path / "a", ["02", "03"])
    other = finished(tmp_path / "b", ["03"])[1]
    assert run_here(bids, out, "group", "--pool", f"other={other}") == 0
    (finding,) = table(out / "group/findings.tsv")
    assert {finding["scan_a"], finding["scan_b"]} == {"sub-03_ses-1_T1w", "other:sub-03_ses-1_T1w"}


def test_outputs_of_another_release_are_refused(tmp_path, capsys):
    bids, out = finished(tmp_path, ["02", "03"])
    stored = json.loads(sidecar_path(out, "02").read_text())
    for change, cause in (
        ({"Settings": stored["Settings"] | {"Algorithm": 0}}, "release of the method"),
        ({"FormatVersion": 99}, "format version 99"),
    ):
        sidecar_path(out, "02").write_text(json.dumps(stored | change))
        assert run_here(bids, out, "group") == 65
        assert cause in capsys.readouterr().err
