"""A kill or a full disk at every step of a repair, of an undo, and of the recovery from either."""

import itertools
import os
import shutil

import pytest

from bids_sift.repair.locking import locked
from tests.repair.judges import at, build, moves_table, snapshot
from tests.repair.kills import KILLED, failing
from tests.support import run


@pytest.fixture(scope="module")
def states(tmp_path_factory):
    """A dataset before and after a swap that renames, relinks, edits, writes and removes, and the flags for it."""
    folder = tmp_path_factory.mktemp("interrupted")
    files = {at("01/1", "anat/T1w.nii.gz"): None, at("01", "T1w.json"): {"A": 1}, "CHANGES": "1.0 2020-01-01\n"}
    root = build(folder / "before", files | {at("02/1", "anat/T1w.nii.gz"): None, "sourcedata/T2w": None})
    (root / at("01/1", "anat/T2w.nii.gz")).symlink_to("../../../sourcedata/T2w")
    rows = (
        ("sub-01/ses-1", "sub-02/ses-1"),
        ("sub-02/ses-1", "sub-01/ses-1"),
        (at("01/1", "anat/T2w.nii.gz"), "sub-03/anat"),
    )
    apply = "--moves", moves_table(root, *rows), "--apply"
    assert run("repair", shutil.copytree(root, folder / "after", symlinks=True), *apply) == 0
    return root, folder / "after", apply


def copied(source, tmp_path):
    shutil.rmtree(tmp_path / "bids", ignore_errors=True)
    return shutil.copytree(source, tmp_path / "bids", symlinks=True)


def journals(root):
    return [path.name for path in root.glob("code/bids_sift/repair-*")]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("how", ["kill", "full", "stays full"])
@pytest.mark.parametrize("undoing", [False, True])
def test_the_next_call_finishes_or_takes_back_at_every_step(states, tmp_path, capsys, monkeypatch, how, undoing):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    before, after, apply = states
    whole, halves = [snapshot(before), snapshot(after)], 0
    for step in itertools.count(1):
        root = copied(after if undoing else before, tmp_path)
        if (code := failing(step, how, "repair", root, *(["--undo"] if undoing else apply))) is None:
            break
        assert code in (0, 74, KILLED), step
        if snapshot(root) not in whole:
            halves += 1
            for level in ("participant", "group"):
                assert run(root, tmp_path / "out", level) == 65 and "--undo" in capsys.readouterr().err, step
        if code == 0:
            assert snapshot(root) == whole[not undoing], step
        # Each way out is tried at every step: going on, and going back.
        other = shutil.copytree(root, tmp_path / f"other{step}", symlinks=True)
        assert run("repair", root, *apply) in (0, 65) and snapshot(root) == whole[1], step
        assert run("repair", other, "--undo") in (0, 65) and snapshot(other) == whole[0], step
        assert "repair-0001.json" not in journals(other) and not any(other.glob("code/*/pending*")), step
    assert step > 25 and (halves > 8 or how == "full")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_recovery_can_itself_be_killed_at_every_step(states, tmp_path):
    before, _, apply = states
    for step in itertools.count(15):  # up to the last moment at which all must be taken back
        root = copied(before, tmp_path)
        assert failing(step, "kill", "repair", root, *apply) == KILLED
        if (root / "code/bids_sift/repair-0001.json").exists():
            break
    half = root.rename(tmp_path / "half")
    for step in itertools.count(1):
        if failing(step, "kill", "repair", root := copied(half, tmp_path), "--undo") is None:
            break
        assert run("repair", root, "--undo") in (0, 65) and snapshot(root) == snapshot(before), step
    assert step > 15


def test_a_second_repair_at_the_same_time_is_refused(states, tmp_path, capsys):
    before, _, apply = states
    with locked(root := copied(before, tmp_path)):
        for flags in (apply, ["--undo"]):
            assert run("repair", root, *flags) == 65 and "another repair is running" in capsys.readouterr().err
    assert snapshot(root, ()) == snapshot(before)
