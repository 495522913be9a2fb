"""Output folders, decisions and repairs of 0.3.0 serve as those of today do."""

import json
import shutil

import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.steps import pair_checks
from bids_sift.store import versions
from bids_sift.store.stored_scans import read_stored_scan
from tests.release.holdings import unpacked
from tests.repair.judges import snapshot
from tests.support import made_once, run, run_here, sidecar_path, stamps, table

TABLES = ("cases", "findings", "scans", "people", "pairs", "repairs", "unchecked")


@pytest.fixture
def held(tmp_path):
    return unpacked(tmp_path)


@pytest.fixture(scope="module")
def afresh():
    """The same inputs, with outputs that today's code has made from nothing."""

    def make(folder):
        unpacked(folder)
        assert run_here(folder / "study/bids", folder / "study/new", "participant", "group") == 0
        assert run("check", folder / "sets/train", folder / "sets/test", "--output", folder / "sets/new") == 0

    return made_once("holdings", make)


def assert_alike(out, other, names=TABLES):
    """Measures differ a little between processors, and with them the counts of keypoints."""
    for name in names:
        for ours, theirs in zip(table(out / f"group/{name}.tsv"), table(other / f"group/{name}.tsv"), strict=True):
            assert list(ours) == list(theirs)
            for column, value in ours.items():
                try:
                    assert float(value) == pytest.approx(float(theirs[column]), rel=0.05, abs=0.03), (name, column)
                except ValueError:
                    assert value == theirs[column] or (name, column) == ("findings", "explanation"), (name, column)


def ids(out):
    return [row["case"] for row in table(out / "group/cases.tsv")]


def test_a_study_gives_what_a_run_from_nothing_gives_with_its_old_case_ids(held, afresh):
    out = held / "study/out"
    before = ids(out)
    assert run_here(held / "study/bids", out, "participant", "group") == 0
    assert ids(out) == ids(afresh / "study/new") == before and len(before) == 2
    assert_alike(out, afresh / "study/new")


def test_a_check_gives_what_a_run_from_nothing_gives_with_its_old_case_ids(held, afresh):
    out = held / "sets/out"
    before = ids(out)
    assert run("check", held / "sets/train", held / "sets/test", "--output", out) == 0
    assert ids(out) == ids(afresh / "sets/new") == before and len(before) == 1
    assert_alike(out, afresh / "sets/new", (*TABLES, "leave_out"))


def redone(held):
    """Run the participant level of the study, and list the scans that it described."""
    before = stamps(held / "study/out", "*_keypoints.npz")
    assert run_here(held / "study/bids", held / "study/out", "participant") == 0
    return sorted(path.name[:12] for path, _ in stamps(held / "study/out", "*_keypoints.npz").items() - before.items())


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_newer_preparation_tries_again_only_the_scans_that_it_could_change_and_only_once(held, afresh, monkeypatch):
    out = held / "study/out"
    assert redone(held) == []
    no_head = json.loads(next(held.glob("sets/out/sub-nohead*/images/*_unchecked.json")).read_text())
    edit(path := sidecar_path(out, "02"), Error=no_head["Error"], Unchecked=no_head["Unchecked"])
    path.rename(path.with_name(path.name.replace("keypoints", "unchecked")))
    monkeypatch.setattr(versions, "_PREPARATIONS", (*versions._PREPARATIONS, lambda sidecar: sidecar["Session"] == "2"))
    monkeypatch.setattr("bids_sift.store.scan_outputs.PREPARATION", versions.PREPARATION + 1)
    assert redone(held) == ["sub-01_ses-2", "sub-02_ses-1"]
    assert redone(held) == []
    assert run_here(held / "study/bids", out, "group") == 0
    assert_alike(out, afresh / "study/new")


def test_newer_evidence_is_gathered_only_for_the_pairs_that_it_could_change(held, monkeypatch):
    compared, examine = [], pair_checks.examine
    monkeypatch.setattr(pair_checks, "examine", lambda a, b: compared.append(a.scan.name[:6]) or examine(a, b))
    monkeypatch.setattr(versions, "_COMPARISONS", (lambda a, b: a.participant == b.participant,))
    assert run_here(held / "study/bids", held / "study/out", "group", "--checks", "identity") == 0
    assert compared == ["sub-01"]


def test_the_evidence_on_perfusion_scans_has_a_later_version_than_that_of_0_2_0():
    t1w, asl = (Scan(contrast, contrast=contrast) for contrast in ("T1w", "asl"))
    assert versions.evidence_version(t1w, asl) == versions.evidence_version(asl, t1w) > 1


def test_a_field_that_todays_format_must_have_is_never_made_up(afresh, tmp_path):
    path = sidecar_path(shutil.copytree(afresh / "study/new", tmp_path / "out"), "02")
    whole = json.loads(path.read_text())
    for field in ("Described", "Misnamed", "Template", "ChangesPerson"):
        path.write_text(json.dumps({key: value for key, value in whole.items() if key != field}))
        assert "is damaged" in read_stored_scan(path, tmp_path / "out/sub-02").error


def test_decisions_hold_for_the_group_level_and_for_a_repair(held):
    bids, out, reviewed = (held / "study" / name for name in ("bids", "out", "reviewed.tsv"))
    assert run_here(bids, out, "group", "--reviewed", reviewed) == 0
    decided = {row["kind"]: (row["decision"], row["note"]) for row in table(out / "group/cases.tsv")}
    assert decided == {"enrolled_twice": ("accepted", "In both arms"), "copy": ("repair", "n/a")}
    assert run("repair", bids, out, "--reviewed", reviewed, "--apply") == 0
    assert [path.name for path in bids.glob("sourcedata/**/*.nii.gz")] == ["sub-04_ses-1_T1w.nii.gz"]


def test_the_outputs_follow_an_applied_repair(held, capsys):
    assert run_here(held / "repaired/bids", held / "repaired/out", "participant", "group") == 0
    assert "6 scans skipped" in capsys.readouterr().out
    assert [row["kind"] for row in table(held / "repaired/out/group/cases.tsv")] == ["copy"]
    assert run_here(held / "repaired/bids", held / "repaired/new", "participant", "group") == 0
    assert_alike(held / "repaired/out", held / "repaired/new")


@pytest.mark.parametrize("name", ["repaired", "interrupted"])
def test_a_repair_is_taken_back(held, name):
    assert run("repair", held / name / "bids", "--undo") == 0
    assert snapshot(held / name / "bids") == snapshot(held / "study/bids")


def test_an_interrupted_repair_is_finished(held):
    bids, untouched = held / "interrupted/bids", held / "study/bids"
    assert run("repair", bids, "--moves", held / "interrupted/moves.tsv", "--apply") == 0
    first, second = "sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz", "sub-02/ses-1/anat/sub-02_ses-1_T1w.nii.gz"
    for old, new in ((first, second), (second, first)):
        assert (bids / new).read_bytes() == (untouched / old).read_bytes()
    assert not list(bids.glob("code/bids_sift/pending*"))
