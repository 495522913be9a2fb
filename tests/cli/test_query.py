"""``query`` searches all that is stored, under today's ids, or refuses."""

import json
import shutil

import pytest

from bids_sift.steps import query
from bids_sift.steps.query import FinishedCohort
from bids_sift.store import cohort_table, origins
from tests.repair.judges import move
from tests.support import finished, finished_pair, reference, run, run_here, scan_path, sidecar_path

IDENTITY = "group", "--checks", "identity"


@pytest.fixture(scope="module")
def rescan():
    """The third visit of sub-01, prepared once."""
    bids = reference().with_name("bids")
    return FinishedCohort(reference()).prepare(scan_path(bids, "01", "3"))


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Three people with a visit each, and a cohort table however few they are."""
    monkeypatch.setattr(cohort_table, "KEPT_FROM", 0)
    bids, out = finished(tmp_path, ["01", "02", "03"])
    for folder in tmp_path.glob("*/sub-01/ses-[23]"):
        shutil.rmtree(folder)
    return bids, out


def owners(out, rescan):
    return [row["participant_id"] for row in FinishedCohort(out).matches(rescan, 2) if row["predicted"] == "same"]


def test_it_finds_who_came_after_the_group_level_and_reads_nobody_else_again(study, rescan, tmp_path, monkeypatch):
    bids, out = study
    (out / "sub-01").rename(tmp_path / "later")
    assert run_here(bids, out, "group") == 0 and owners(out, rescan) == []
    (tmp_path / "later").rename(out / "sub-01")
    read, reader = [], origins.read_with_sidecar
    monkeypatch.setattr(origins, "read_with_sidecar", lambda *given: read.append(given[1].name) or reader(*given))
    assert owners(out, rescan) == ["sub-01"] and read == ["sub-01"]


@pytest.mark.parametrize("narrowed", [("--participant-label", "02", "03"), ("--session-label", "1")])
def test_it_searches_those_whom_the_group_level_left_out(study, rescan, narrowed):
    bids, out = study
    assert move(bids, ("sub-01/ses-1", "sub-01/ses-9")) == 0
    assert run_here(bids, out, "participant") == 0 and run_here(bids, out, *IDENTITY, *narrowed) == 0
    assert owners(out, rescan) == ["sub-01"]


def by_hand(bids):
    scan_path(bids, "09").parent.mkdir(parents=True)
    return scan_path(bids, "01").rename(scan_path(bids, "09")) and 0


@pytest.mark.parametrize(
    ("change", "today"),
    [
        (lambda bids: move(bids, ("sub-01", "sub-02"), ("sub-02", "sub-01")), "sub-02"),
        (lambda bids: move(bids, ("sub-01", "sub-09")), "sub-09"),
        (by_hand, "sub-09"),
    ],
)
def test_after_a_move_it_refuses_until_it_can_give_todays_id(study, rescan, change, today):
    bids, out = study
    assert change(bids) == 0
    for _ in range(2):
        with pytest.raises(query.BadDataError, match=r"is out of date.*run the participant level"):
            owners(out, rescan)
        assert run_here(bids, out, *IDENTITY) == 0
    assert run_here(bids, out, "participant") == 0 and owners(out, rescan) == [today]


def test_a_deleted_scan_is_not_listed_and_a_dataset_without_images_says_nothing(study, rescan):
    bids, out = study
    shutil.rmtree(bids / "sub-01")
    assert "sub-01" not in {row["participant_id"] for row in FinishedCohort(out).matches(rescan, 5)}
    for folder in bids.glob("sub-*"):
        shutil.rmtree(folder)
    assert owners(out, rescan) == ["sub-01"]


def test_a_scan_without_a_likeness_is_compared_in_turn_or_the_query_refused(study, rescan, monkeypatch, capsys):
    out = study[1]
    path = sidecar_path(out, "01")
    path.write_text(
        json.dumps({key: value for key, value in json.loads(path.read_text()).items() if key != "Likeness"})
    )
    assert owners(out, rescan) == ["sub-01"]
    monkeypatch.setattr(query, "_MOST_IN_TURN", 0)
    assert run("query", out, sidecar_path(out, "02").with_suffix(".npz")) == 66
    assert "run the group level" in capsys.readouterr().err


def test_it_searches_the_folders_that_the_last_group_level_pooled(study, rescan, tmp_path):
    mine = shutil.copytree(finished_pair()[1], tmp_path / "mine")
    assert run_here(tmp_path / "none", mine, *IDENTITY, "--pool", f"other={study[1]}") == 0
    assert owners(mine, rescan) == ["other:sub-01"]
    assert run_here(tmp_path / "none", mine, *IDENTITY) == 0 and owners(mine, rescan) == []
