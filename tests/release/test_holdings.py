"""Output folders, decisions and repairs of 0.3.0 serve as those of today do."""

import pytest

from tests.release.holdings import unpacked
from tests.repair.judges import snapshot
from tests.support import made_once, run, run_here, table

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
