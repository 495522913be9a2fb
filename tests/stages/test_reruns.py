import json
import os
import shutil

import pytest

from benchmarks.interruptions import contents, differences
from bids_sift.store.stored_scans import read_stored_scan
from tests.support import dataset, finished, reference, run_here, scan_path, sidecar_path, stamps, table


@pytest.fixture
def pair(tmp_path):
    return finished(tmp_path, ["02", "03"])


def redone(bids, out, *options, code=0):
    """Run the participant level, and list the participants whose keypoints it wrote."""
    before = stamps(out, "*_keypoints.npz")
    assert run_here(bids, out, "participant", *options) == code
    return sorted(path.name[4:6] for path, _ in stamps(out, "*_keypoints.npz").items() - before.items())


def test_finished_scans_are_skipped_wherever_they_were_copied(pair, capsys):
    os.utime(scan_path(pair[0], "02"))
    assert redone(*pair, "--neighbors", 7, "--nprocs", 1) == []
    assert "2 scans skipped" in capsys.readouterr().out


def test_a_changed_image_is_noticed_despite_its_date(pair):
    bids, out = pair
    changed, status = scan_path(bids, "02"), scan_path(bids, "02").stat()
    shutil.copy(scan_path(bids, "03"), changed)
    os.utime(changed, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert redone(bids, out) == ["02"]
    assert len({path.read_bytes() for path in out.rglob("*_keypoints.npz")}) == 1


def test_changed_settings_leave_nothing_of_the_old(tmp_path):
    bids, out = finished(tmp_path, ["02"])
    original, atlas = contents(out), sidecar_path(reference(), "03").with_suffix(".npz")
    assert redone(bids, out, "--skull-strip", "none", "--atlas", atlas) == ["02"]
    assert not list(out.rglob("*_mask.*")) and not list(out.rglob("*MNI*"))
    assert redone(bids, out, "--skull-strip", "none", "--atlas", shutil.copy(atlas, tmp_path)) == []
    assert redone(bids, out) == ["02"]
    assert contents(out) == original


def test_a_new_mask_is_noticed_and_counts_as_stripping(pair, tmp_path):
    mask = scan_path(tmp_path / "masks", "02").with_name("sub-02_ses-1_desc-brain_mask.nii.gz")
    mask.parent.mkdir(parents=True)
    shutil.copy(next(pair[1].glob("sub-02/*/*/*_mask.nii.gz")), mask)
    assert redone(*pair, "--derivatives", tmp_path / "masks") == ["02"]
    assert redone(*pair, "--derivatives", tmp_path / "masks") == []
    options = "--derivatives", tmp_path / "masks", "--skull-strip", "none", "--participant-label", "02"
    assert redone(*pair, *options) == ["02"]
    assert run_here(*pair, "group") == 0


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*_keypoints.npz", lambda content: content[:-1] + b"x"),
        ("*_mask.nii.gz", lambda content: content[:100]),
        ("*_keypoints.json", lambda content: content[:100]),
        ("*_keypoints.json", lambda content: content.replace(b'"View"', b'"Vue"')),
    ],
)
def test_damaged_outputs_are_made_again(pair, pattern, damage):
    original, path = contents(pair[1]), next((pair[1] / "sub-02").rglob(pattern))
    path.write_bytes(damage(path.read_bytes()))
    (pair[1] / "sub-03.html").unlink()
    assert redone(*pair) == ["02"]
    assert contents(pair[1]) == original


def test_a_scan_that_goes_bad_and_is_repaired(pair):
    bids, out = pair
    original, good = contents(out), scan_path(bids, "02").read_bytes()
    scan_path(bids, "02").write_bytes(good[:1000])
    assert redone(bids, out, code=65) == []
    assert not list((out / "sub-02").rglob("*_keypoints.*"))
    scan_path(bids, "02").write_bytes(good)
    assert redone(bids, out) == ["02"]
    assert contents(out) == original


def test_datalad_links_before_and_after_their_content_is_dropped(tmp_path):
    bids, out = dataset(tmp_path / "bids", ["02"]), tmp_path / "out"
    link, annexed = scan_path(bids, "02"), bids / ".git/annex/objects/Xk/MD5E-s1--0f3a"
    annexed.parent.mkdir(parents=True)
    link.rename(annexed)
    link.symlink_to(os.path.relpath(annexed, link.parent))
    assert redone(bids, out) == ["02"]
    assert differences(out / "sub-02", reference() / "sub-02") == []
    annexed.unlink()
    assert redone(bids, out) == []
    assert sidecar_path(out, "02").exists()


def test_the_group_level_leaves_out_damaged_and_orphaned_outputs(tmp_path):
    bids, out = finished(tmp_path, ["02", "03", "04", "05", "06"])
    sidecar_path(out, "04").with_suffix(".npz").write_bytes(b"PK")
    sidecar_path(out, "05").write_text("[]")
    shutil.rmtree(bids / "sub-06")
    assert run_here(bids, out, "group") == 0
    status = {row["participant_id"]: row["status"] for row in table(out / "group/scans.tsv")}
    assert status == {"sub-02": "ok", "sub-03": "ok", "sub-04": "failed", "sub-05": "failed"}


@pytest.mark.parametrize("pattern", ["*.npz", "descriptors.bin"])
def test_a_damaged_index_is_made_again(pair, pattern):
    assert run_here(*pair, "group") == 0
    original, paths = contents(pair[1]), list((pair[1] / "group/index").rglob(pattern))
    for path in paths:
        path.write_bytes(path.read_bytes()[:200])
    assert paths and run_here(*pair, "group") == 0
    assert contents(pair[1]) == original


@pytest.mark.parametrize("value", [None, "text", [], {}, float("inf")])
def test_a_sidecar_with_a_wrong_value_is_failed_or_well_typed(pair, value):
    path, failed = sidecar_path(pair[1], "02"), 0
    text = path.read_text()
    for section in (None, "Alignment"):
        for key in json.loads(text)[section] if section else json.loads(text):
            stored = json.loads(text)
            (stored[section] if section else stored)[key] = value
            path.write_text(json.dumps(stored))
            stored_scan = read_stored_scan(path, pair[1] / "sub-02")
            numbers = stored_scan.scan.coverage, stored_scan.scan.voxel_mm, stored_scan.inliers, stored_scan.correlation
            assert all(isinstance(number, int | float | None) for number in numbers)
            assert isinstance(stored_scan.source, str) and isinstance(stored_scan.scan.session, str | None)
            failed += "is damaged" in (stored_scan.error or "")
    assert failed


def test_the_verdict_names_what_it_does_not_cover(pair, tmp_path, capsys):
    bids, out = pair
    os.utime(scan_path(bids, "02"))
    assert run_here(bids, out, "group") == 0
    headline, skipped, _ = capsys.readouterr().out.splitlines()
    assert headline.startswith("No problems") and "relatives (needs 8" in skipped and "sex (no labels" in skipped
    shutil.copytree(dataset(tmp_path / "more", ["04"]) / "sub-04", bids / "sub-04")
    shutil.copy(scan_path(bids, "02"), scan_path(bids, "03"))
    assert run_here(bids, out, "group", "--participant-label", "02", "03", "04", "99") == 0
    for text in (capsys.readouterr().out, (out / "group.html").read_text()):
        assert "went unchecked: sub-04_ses-1_T1w." in text and "went unchecked: sub-04, sub-99." in text
        assert "old versions were compared: sub-03_ses-1_T1w." in text
