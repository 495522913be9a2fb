"""Repairs, kills, undos and added files one after another, held against a plain model of the dataset."""

import errno
import fcntl
import itertools
import os
import random
import shutil

import pytest

from bids_sift.repair import journal
from bids_sift.repair.locking import locked
from tests.release.holdings import unpacked
from tests.repair.judges import at, build, move, moves_table, snapshot
from tests.repair.kills import KILLED, failing
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
T1W, T2W = "anat/T1w.nii.gz", "anat/T2w.nii.gz"
SWAP = ("sub-1/ses-1", "sub-2/ses-1"), ("sub-2/ses-1", "sub-1/ses-1")
SEEDS = range(12 * int(os.environ.get("BIDS_SIFT_REPAIR_SEEDS", "1")))


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return build(tmp_path / "bids", {at(f"{n}/{s}", T1W): None for n in "123" for s in "12"})


def applying(root, *rows):
    return "repair", root, "--moves", moves_table(root, *rows), "--apply"


def killed_at_each_step(root, *command):
    """Puts the dataset back, and yields after a kill at each write but the first, of which no trace can be left."""
    start = shutil.copytree(root, root.with_name("start"))
    for step in itertools.count(2):
        shutil.rmtree(root)
        shutil.copytree(start, root)
        if failing(step, "kill", *command) is None:
            assert step > 15
            return
        yield step


def test_an_undo_after_a_killed_repair_never_takes_back_the_one_before(root):
    assert move(root, ("sub-3", "sub-4")) == 0
    first = snapshot(root)
    for step in killed_at_each_step(root, *applying(root, *SWAP)):
        assert run("repair", root, "--undo") == 0 and snapshot(root) == first, step


def test_a_killed_undo_that_is_run_again_takes_back_one_repair(root):
    assert move(root, ("sub-3", "sub-4")) == 0
    first = snapshot(root)
    assert move(root, *SWAP) == 0
    for step in killed_at_each_step(root, "repair", root, "--undo"):
        assert run("repair", root, "--undo") == 0 and snapshot(root) == first, step
        assert not list(root.glob("code/bids_sift/.*")), step


def test_other_moves_after_a_kill_are_made(root):
    for step in killed_at_each_step(root, *applying(root, ("sub-3", "sub-4"))):
        assert move(root, *SWAP) == 0 and (root / at("1/1", T1W)).read_text() == at("2/1", T1W), step
        moves_table(root, ("sub-3", "sub-4"))


def test_what_is_deleted_while_a_repair_is_cut_short_is_named_and_the_rest_goes_back(root, capsys):
    before, rows = snapshot(root), (("sub-1", "sub-7"), ("sub-2", "sub-8"))
    for _ in killed_at_each_step(root, *applying(root, *rows)):
        if (root / at("7/1", T1W)).exists():
            break
    shutil.rmtree(root / "sub-7")
    assert run("repair", root, "--undo") == 65 and at("1/1", T1W) in capsys.readouterr().err
    assert snapshot(root) == {path: own for path, own in before.items() if path != at("1/1", T1W)}
    assert not list(root.glob("code/bids_sift/pending*"))


@pytest.mark.parametrize(
    ("rows", "added", "code"),
    [
        (SWAP, at("1/1", T2W), 65),
        (SWAP, at("1/3", T2W), 0),
        (SWAP, "sub-1/ses-1/.DS_Store", 0),
        ([("sub-3", "sub-4")], at("4/3", T2W), 65),
        ([("sub-3", "sub-4")], at("3/3", T2W), 65),
    ],
)
def test_an_undo_leaves_no_new_file_with_other_data(root, capsys, rows, added, code):
    assert move(root, *rows) == 0
    build(root, {added: None})
    os.utime(root / added, (0, 0))
    assert run("repair", root, "--undo") == code and (added in capsys.readouterr().err) == bool(code)


def test_an_undo_of_the_last_release_sees_a_new_file_too(tmp_path, capsys):
    bids = unpacked(tmp_path) / "repaired/bids"
    (entry,) = journal.applied(bids)
    added = f"{min(entry.content['After'].keys() - {'CHANGES', 'participants.tsv'}).rpartition('/')[0]}/new_T2w.nii.gz"
    (bids / added).write_text("")
    assert run("repair", bids, "--undo") == 65 and added in capsys.readouterr().err


@pytest.mark.parametrize("hashed_up_to", [1000, 10**6])
def test_a_swap_is_known_by_content(root, capsys, monkeypatch, hashed_up_to):
    monkeypatch.setattr(journal, "_HASHED_UP_TO", hashed_up_to)
    before = snapshot(build(root, {at(f"{n}/1", T1W): random.Random(n).randbytes(400_000) for n in "12"}))
    assert move(root, *SWAP) == 0
    for name in "12":
        os.utime(root / at(f"{name}/1", T1W), (1, 1))
    assert move(root, *SWAP) == 65 and "applied already" in capsys.readouterr().err
    assert run("repair", root, "--undo") == 0 and snapshot(root) == before


def test_without_flock_a_file_keeps_a_second_repair_out_and_gives_way_after_a_kill(root, capsys, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    with locked(root):
        assert move(root, *SWAP) == 65 and "another repair is running" in capsys.readouterr().err
    assert failing(20, "kill", *applying(root, *SWAP)) == KILLED and (root / "code/bids_sift/.locked-by").exists()
    assert move(root, *SWAP) == 0 and (root / at("1/1", T1W)).read_text() == at("2/1", T1W)
    assert [path.name for path in root.glob("code/bids_sift/*")] == ["repair-0001.json"]


class Model:
    """The content of each scan by its session's folder and suffix, and the moves that can be undone."""

    def __init__(self, root):
        self.root, self.scans, self.made = root, self.on_disk(root), []

    @staticmethod
    def on_disk(root):
        found = root.glob("sub-*/ses-*/anat/*.nii.gz")
        return {(path.parents[1].relative_to(root).as_posix(), path.name[-10:]): path.read_text() for path in found}

    def within(self, rows):
        return {key for key in self.scans if any(key[0] in row for row in rows)}

    def draw_rows(self, draw, fresh):
        first, second = draw.sample(sorted({home for home, _ in self.scans}), 2)
        swapped = any((first, second) in rows or (second, first) in rows for rows, _ in self.made)
        if swapped or draw.random() < 0.5:
            return [(first, f"{draw.choice([second[:5], f'sub-{draw.choice(range(4, 7))}'])}/ses-{fresh}")]
        return [(first, second), (second, first)]

    def move(self, rows):
        self.scans = {(dict(rows).get(home, home), kind): text for (home, kind), text in self.scans.items()}

    def apply(self, rows):
        self.move(rows)
        self.made.append((rows, self.within(rows)))

    def can_undo(self):
        return bool(self.made) and self.within(self.made[-1][0]) == self.made[-1][1]

    def undo(self):
        self.move([(new, old) for old, new in self.made.pop()[0]])


def _kill_a_repair(model, draw, fresh):
    root, rows = model.root, model.draw_rows(draw, fresh)
    if failing(draw.randint(2, 50), "kill", *applying(root, *rows)) is None:
        return model.apply(rows)
    if draw.random() < 0.5:
        assert run("repair", root, "--undo") in (0, 65)
    else:
        assert move(root, *rows) in (0, 65)
        model.apply(rows)


def _undo(model, draw):
    if (
        model.can_undo()
        and draw.random() < 0.6
        and failing(draw.randint(1, 45), "kill", "repair", model.root, "--undo") is None
    ):
        return model.undo()
    assert run("repair", model.root, "--undo") == (0 if model.can_undo() else 65)
    if model.can_undo():
        model.undo()


@pytest.mark.parametrize("seed", SEEDS)
def test_random_sequences_do_what_the_model_does(root, seed):
    draw, model = random.Random(seed), Model(root)
    for fresh in range(10, 22):
        step = draw.choice(["repair", "kill", "kill", "undo", "undo", "add"])
        if step == "repair":
            rows = model.draw_rows(draw, fresh)
            assert move(root, *rows) == 0
            model.apply(rows)
        elif step == "kill":
            _kill_a_repair(model, draw, fresh)
        elif step == "undo":
            _undo(model, draw)
        elif (home := draw.choice(sorted(model.scans))[0], "T2w.nii.gz") not in model.scans:
            build(root, {f"{home}/anat/{home.replace('/', '_')}_T2w.nii.gz": f"added {fresh}"})
            model.scans[home, "T2w.nii.gz"] = f"added {fresh}"
        assert model.on_disk(root) == model.scans, (fresh, step)
        assert len(journal.applied(root)) == len(model.made) and not list(root.glob("code/*/pending*")), (fresh, step)
