"""After ``forget``, no byte below the output folder is a participant's, and everybody else's results stay."""

import base64
import gzip
import io
import json
import os
import shutil
import zipfile

import pytest

from bids_sift import files
from bids_sift.steps import forget
from bids_sift.store import cohort_table
from bids_sift.store.mentions import Mentions, scrub_table
from bids_sift.store.ownership import files_below
from bids_sift.store.stored_scans import read_stored_scan, sidecars
from tests.release.holdings import unpacked
from tests.support import finished, reference, run, run_here, scan_path, stamps, table


def unpacked_bytes(content):
    """A file's bytes, and those of all that is packed in it."""
    yield content
    if content.startswith(b"\x1f\x8b"):
        yield from unpacked_bytes(gzip.decompress(content))
    elif content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                yield from unpacked_bytes(archive.read(name))


def traces_of(home):
    """A participant's id, and samples of their sketches, descriptors and pictures, as bytes and as a page has them."""
    found = [home.name.encode()]
    for stored in (read_stored_scan(path, home) for path in sidecars(home)):
        picture = stored.files.figure("slices").read_bytes()
        found += [stored.sketch[:64], files.read_json(stored.files.sidecar)["Likeness"]["Sketch"][:64].encode()]
        found += [row.tobytes() for row in stored.keypoints().descriptor[:3]]
        found += [picture[3000:3060], base64.b64encode(picture[3000:3060]), stored.scan.digest.encode()]
    return found


def holding(out, traces):
    """The files whose names or bytes have any of them."""
    parts = {str(name): [bytes(name), *unpacked_bytes(own)] for name, own in content(out).items()}
    return [name for name, own in parts.items() if any(trace in part for part in own for trace in traces)]


def content(out):
    return {path.relative_to(out): path.read_bytes() for path in files_below(out)}


@pytest.fixture
def study(tmp_path):
    """Of the last release: sub-02 and sub-03 are one person, and sub-05 has a copy of the scan of sub-04."""
    return [unpacked(tmp_path) / "study" / name for name in ("bids", "out", "reviewed.tsv")]


def test_nothing_is_left_of_them_and_a_rescan_finds_nobody(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cohort_table, "KEPT_FROM", 0)
    bids, out = finished(tmp_path, ["01", "02", "03", "04"])
    for folder in (bids, out):
        shutil.rmtree(folder / "sub-01/ses-3")
    assert run_here(bids, out, "group") == 0
    files.write_text(out / "logs/job.log", "sub-01_ses-1_T1w: a note\nsub-011 and sub-02: fine\n")
    files.write_text(out / ".bids_sift-work-0a1b2c3d-1-0a1b2c3d/plan.pickle", "sub-01")
    files.write_text(out / "group/.partial-0a1b2c3d-1-0a1b2c3d.part", "sub-01")
    traces, others = traces_of(out / "sub-01"), stamps(out / "sub-02", "*")
    pairs = [row for row in table(out / "group/pairs.tsv") if not row["scan_a"].startswith("sub-01")]
    assert any("descriptors.bin" in name for name in holding(out, traces[1:]))

    assert run("forget", out, "01") == 0
    assert (out / "logs/job.log").read_text() == "sub-011 and sub-02: fine\n" and holding(out, traces) == [
        "logs/job.log"
    ]
    assert table(out / "group/pairs.tsv") == pairs and "sub-04_ses-1_T1w" in (out / "group.html").read_text()
    said = capsys.readouterr().out
    assert all(words in said for words in ("Erased", "The dataset still has", "journal", "packs", "backups"))
    assert run("query", out, scan_path(reference().with_name("bids"), "01", "3"), "--json") == 0
    assert {row["predicted"] for row in json.loads(capsys.readouterr().out)[0]["matches"]} <= {
        "unrelated",
        "undetermined",
    }

    shutil.rmtree(bids / "sub-01")
    (out / "logs/job.log").unlink()
    assert run_here(bids, out, "participant", "group", "--fail-on-findings") == 0
    assert holding(out, traces) == [] and stamps(out / "sub-02", "*") == others


def test_the_decisions_of_others_stay_and_it_says_what_it_left(study, capsys):
    bids, out, reviewed = study
    assert run_here(bids, out, "group", "--reviewed", reviewed) == 0
    kept = shutil.copy(out / "group/cases.tsv", out / "reviewed.tsv")
    files.write_text(out / "sub-04/notes.txt", "mine")
    files.write_text(out / "thoughts.txt", "sub-04 moved")
    capsys.readouterr()
    assert run("forget", out, "sub-04", "77") == 0
    said = capsys.readouterr().out
    assert "same person under sub-05" in said and "no outputs of sub-77" in said
    assert "notes.txt" in said and "thoughts.txt" in said
    assert sorted(holding(out, [b"sub-04"])) == ["sub-04/notes.txt", "thoughts.txt"]
    for path in (kept, out / "group/cases.tsv"):
        assert [(row["decision"], row["note"]) for row in table(path)] == [("accepted", "In both arms")]
    assert [row["split_group"] for row in table(out / "group/people.tsv")] == [
        "sub-01",
        "sub-02",
        "sub-02",
        "sub-05",
    ]
    assert run("repair", bids, out) == 0


def test_it_can_be_killed_at_any_step_and_repeated(study, tmp_path, monkeypatch):
    out = study[1]
    assert run("forget", whole := shutil.copytree(out, tmp_path / "study/whole"), "02") == 0
    assert holding(whole, [b"sub-02"]) == []
    left = []

    def dying(function):
        def counted(*given, **named):
            if not left or not left.pop():
                return function(*given, **named)
            raise KeyboardInterrupt

        return counted

    for name in ("remove", "write_text", "scrub_table", "scrub_json"):
        monkeypatch.setattr(forget, name, dying(getattr(forget, name)))
    for step in range(1000):
        folder = shutil.copytree(out, tmp_path / f"study/killed-{step}", copy_function=os.link)
        left[:] = [True] + [False] * step
        if run("forget", folder, "02") == 0:
            break
        assert run("forget", folder, "02") == 0 and content(folder) == content(whole), step
    assert step > 20


@pytest.mark.parametrize("put_aside", [False, True])
def test_an_image_of_check_is_forgotten_also_among_the_spares(tmp_path, capsys, put_aside):
    sets = unpacked(tmp_path) / "sets"
    (home,), out = (sets / "out").glob("sub-b-*/"), sets / "out"
    traces = [*traces_of(home), b"b.nii.gz"]
    (sets / "train/b.nii.gz").unlink()
    if put_aside:
        assert run("check", sets / "train", sets / "test", "--output", out, "--nprocs", 1) == 0
        assert "remain in" in capsys.readouterr().err and holding(out / ".spare", traces)
    files.write_text(out / "job.log", "train/b.nii.gz: a note\n")
    assert run("forget", out, "train/b.nii.gz") == 0
    assert holding(out, traces) == [] and len(table(out / "group/cases.tsv")) == 1


def test_an_id_is_told_from_longer_ones_and_from_a_pools():
    mentions = Mentions(["sub-1", "P17", "same"], ["in/a.nii"], ["other"])
    theirs = [
        "sub-1",
        "x/sub-1_T1w",
        "sub-2,sub-1.",
        "own:sub-1",
        "dicom/P17/3",
        "(in/a.nii)",
        "other:sub-2,sub-1",
        "x/same/a",
    ]
    others = ["sub-10", "sub-1b", "sub-1-b", "other:sub-1/sub-1_T1w", "XP17", "twin/a.nii", "x/in/a.nii", "the same."]
    assert all(map(mentions.are_in, theirs)) and not any(map(mentions.are_in, others))


def test_an_id_within_another_participants_leaves_that_one_alone(study, capsys):
    out = study[1]
    for path in (out / "group").glob("*.tsv"):
        path.write_text(path.read_text().replace("sub-03", "sub-01_b"))
    (out / "sub-01_b/anat").mkdir(parents=True)
    files.write_json(out / "sub-01_b/anat/sub-01_b_desc-T1w_failure.json", {"Participant": "sub-01_b"})
    cases, pairs = table(out / "group/cases.tsv"), table(out / "group/pairs.tsv")
    assert run("forget", out, "01") == 0 and "left as they are" not in capsys.readouterr().out
    assert table(out / "group/cases.tsv") == cases
    assert table(out / "group/pairs.tsv") == [row for row in pairs if "sub-01_ses" not in row["scan_a"] + row["scan_b"]]
    mentions = Mentions(["P1", "101"], ["in/P1_2.nii"], [], ["P1_2", "P1.5", "in/102/101/a.nii"])
    assert all(map(mentions.are_in, ["in/P1_2.nii", "P1.", "in/101/a.nii"]))
    assert not any(map(mentions.are_in, ["sub-P1_2_T1w", "P1.5", "/data/in/102/101/a.nii"]))


def test_logs_and_keys_lose_a_bare_label_and_what_cannot_be_searched_is_listed(study, capsys):
    out, key = study[1], "code\tparticipant_id\tscan_code\tscan\nsub-bcd\tsub-02\tx\ty\n"
    (out / "sub-AB1234").mkdir()
    files.write_text(out / "job.out", "--participant-label AB1234\n--participant-label AB12345\n")
    files.write_text(out / "keys/theirs.tsv", key + "sub-fgh\tsub-AB1234\tx\ty\n")
    files.write_json(out / "group/index/repaired.json", {"0a": "0b"})
    (out / "sheet.txt").write_text("sub-AB1234", "utf-16")
    shutil.copy(out / "group.html", out / "last-week.html")
    assert run("forget", out, "AB1234") == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("they are sub-fgh.", "sheet.txt", "last-week.html"))
    assert (out / "job.out").read_text() == "--participant-label AB12345\n"
    assert (out / "keys/theirs.tsv").read_text() == key and (out / "group/index/repaired.json").exists()


def test_the_row_of_an_equal_id_in_a_pool_stays(tmp_path):
    rows = ["source\tscan\n", "sub-1/a.nii\tsub-1_T1w\n", "sub-1/a.nii\tother:sub-1_T1w\n"]
    files.write_text(path := tmp_path / "unjudged.tsv", "".join(rows))
    scrub_table(path, Mentions(["sub-1"], [], ["other"]), ())
    assert path.read_text() == rows[0] + rows[2]


def test_a_closed_folder_is_refused_if_it_is_theirs_and_listed_if_not(study, monkeypatch, capsys):
    out, scandir = study[1], os.scandir
    before = content(out)

    def guarded(path):
        if str(path).endswith("sub-02"):
            raise PermissionError(13, "Permission denied", str(path))
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", guarded)
        assert run("forget", out, "02") == 73
    assert content(out) == before
    monkeypatch.setattr(os, "scandir", guarded)
    assert run("forget", out, "04") == 0 and f"searched: {out / 'sub-02'}." in capsys.readouterr().out


def test_any_other_folder_is_refused(study):
    before = content(study[0])
    assert run("forget", study[0], "01") == 66 and content(study[0]) == before
