"""What a journal holds, who may read it and all else that a repair writes, and dropping it."""

import json
import os
import random
import stat

import pytest

from bids_sift.repair import deltas, journal
from bids_sift.repair.access import Access
from tests.release.holdings import unpacked
from tests.repair.judges import at, build, last_journal, move, repaired, snapshot
from tests.support import run

T1W, EPI = "anat/T1w.nii.gz", "fmap/dir-AP_epi"
PRIVATE = {"PatientName": "Müller^Zoë", "PatientBirthDate": "1961-02-03", "InstitutionName": "St Elsewhere"}
FILES = {at(ids, end): None for ids in ("1/1", "2/1") for end in (T1W, f"{EPI}.nii.gz")} | {
    at("1/1", f"{EPI}.json"): PRIVATE | {"IntendedFor": [at("1/1", T1W)[6:]]},
    at("1", "T1w.json"): PRIVATE,
    at("2", "T1w.json"): json.dumps({"PatientName": "山田^太郎"}, ensure_ascii=False).encode("utf-16"),
    at("1/1", "scans.tsv"): "filename\tacq_time\nanat/sub-1_ses-1_T1w.nii.gz\t2019-04-05T06:07:08\n",
    at("1", "sessions.tsv"): "session_id\tseen_by\nses-1\tDr Quist\n",
    "participants.tsv": "participant_id\tname\tborn\nsub-1\tAnn Obuya\t1961-02-03\nsub-2\tAnn Obuya\tn/a\n3\tIves\n",
    "CHANGES": "1.0.0 2020-01-01\n  - Added Mr Oakeshott\n",
}
WORDS = ["ller", "Zo", "1961-", "Elsewhere", "山田", "2019-04", "Quist", "Obuya", "Ives", "Oakeshott", "PatientName"]
MOVES = [
    [("sub-1/ses-1", "sub-2/ses-1"), ("sub-2/ses-1", "sub-1/ses-1")],
    [("sub-1/ses-1", "sub-2/ses-2")],
    [("sub-1", "sub-9")],
    [("sub-1/ses-1", "sourcedata/")],
]


@pytest.fixture
def root(tmp_path):
    return tmp_path / "bids"


@pytest.mark.parametrize("rows", MOVES)
def test_a_journal_repeats_nothing_that_the_dataset_still_holds(root, rows):
    with repaired(root, FILES, *rows, judged=False):
        text = json.dumps(last_journal(root), ensure_ascii=False)
        assert not [word for word in WORDS if word in text]
    (undone,) = root.glob("code/bids_sift/*")
    assert "Before" not in json.loads(undone.read_bytes())


def test_of_two_rows_that_disagree_only_the_dropped_value_is_kept(root):
    files = FILES | {"participants.tsv": "participant_id\tname\nsub-1\tDropped\nsub-2\tRemaining\n"}
    with repaired(root, files, ("sub-1/ses-1", "sub-2/ses-2"), judged=False):
        assert "Dropped" in json.dumps(last_journal(root)["Before"]) and "Remaining" not in str(last_journal(root))


def test_any_bytes_are_rebuilt_from_their_delta():
    draw = random.Random(0)
    for _ in range(300):
        words = [draw.choice([b"a", b"bb", b"\t", b"\r\n", b'"', b"\xc3\xa9", b"\xff", b"\0"]) for _ in range(40)]
        old, *sources = (b"".join(word for word in words if draw.random() < 0.8) for _ in range(draw.randint(1, 4)))
        assert deltas.rebuilt(json.loads(json.dumps(deltas.delta(old, sources))), sources) == old


def test_a_damaged_delta_restores_nothing(root, capsys):
    assert move(build(root, FILES), *MOVES[2]) == 0
    after, content = snapshot(root), last_journal(root)
    content["Before"]["participants.tsv"]["Pieces"].pop()
    (root / "code/bids_sift/repair-0001.json").write_text(json.dumps(content))
    assert run("repair", root, "--undo") == 65 and "is damaged" in capsys.readouterr().err and snapshot(root) == after


def test_journals_of_any_release_are_dropped(tmp_path, capsys):
    bids = unpacked(tmp_path) / "repaired/bids"
    assert move(bids, ("sub-04", "sub-40")) == 0 and journal.former_paths(bids)
    data = snapshot(bids)
    assert run("repair", bids, "--drop-journals") == 0 and "can no longer be undone" in capsys.readouterr().out
    assert not list(bids.glob("code/bids_sift/*")) and snapshot(bids) == data
    assert run("repair", bids, "--undo") == 65
    assert run("repair", tmp_path / "interrupted/bids", "--drop-journals") == 65


def test_former_paths_follow_chains_and_undos(root):
    build(root, {at("1", T1W): None})
    assert [move(root, row) for row in (("sub-1", "sub-2"), ("sub-2", "sub-3"), ("sub-3", "sub-4"))] == [0] * 3
    assert run("repair", root, "--undo") == 0
    assert journal.former_paths(root) == {at("3", T1W): at("1", T1W)}


def restrict(root, file, folder):
    """Gives all to another owner and group, if this user may."""
    ids = (4321, 4322) if os.geteuid() == 0 else (os.geteuid(), os.getgroups()[-1] if os.getgroups() else os.getegid())
    for path in root.rglob("*"):
        os.chown(path, *ids)
        path.chmod(folder if path.is_dir() else file)
    return {(False, file, *ids), (True, folder, *ids)}


def rights(root):
    return {(p.is_dir(), stat.S_IMODE(p.stat().st_mode), p.stat().st_uid, p.stat().st_gid) for p in root.rglob("*")}


@pytest.mark.parametrize("rows", MOVES)
@pytest.mark.parametrize(("file", "folder"), [(0o640, 0o750), (0o660, 0o2770)])
def test_all_that_is_written_keeps_mode_group_and_owner(root, rows, file, folder):
    expected = restrict(build(root, FILES), file, folder)
    assert move(root, *rows) == 0 and rights(root) == expected
    assert run("repair", root, "--undo") == 0 and rights(root) == expected


def test_an_undo_does_not_open_what_was_closed_since(root):
    assert move(build(root, FILES), *MOVES[1]) == 0
    expected = restrict(root, 0o640, 0o750)
    assert run("repair", root, "--undo") == 0 and rights(root) == expected


def test_the_journal_is_closed_to_those_who_may_not_read_a_table(root):
    (build(root, FILES) / "participants.tsv").chmod(0o600)
    assert move(root, *MOVES[2]) == 0
    assert (root / "code/bids_sift/repair-0001.json").stat().st_mode & 0o077 == 0


def test_a_group_that_cannot_be_kept_hands_its_rights_to_no_other(tmp_path, monkeypatch):
    def refused(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refused)
    (path := tmp_path / "file").touch()
    Access(0o660, 0, path.stat().st_gid + 1).give(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
