"""With --fail-on-findings, the exit code is 0 only if all that could show a person was judged."""

import shutil

import numpy as np

import bids_sift
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import load_image, save_image
from tests.similarity.organs import organ
from tests.support import dataset, finished, run_here, scan_path, table

STRICT = ("--checks", "identity", "--fail-on-findings")


def test_a_scan_that_was_not_processed_bars_the_all_clear_until_it_is_left_out(tmp_path, capsys):
    bids, out = finished(tmp_path, ["02", "03", "04"])
    shutil.copy(scan_path(bids, "03"), late := scan_path(bids, "02").with_name("sub-02_ses-1_T2w.nii.gz"))

    def first_line(*options, code):
        capsys.readouterr()
        assert run_here(bids, out, *options, *STRICT) == code
        return next(line for line in capsys.readouterr().out.splitlines() if "Scans: " in line)

    assert "1 scan could not be judged" in first_line("group", code=4)
    assert [row["source"] for row in table(out / "group/unjudged.tsv")] == [late.relative_to(bids).as_posix()]
    assert "1 scan could not be judged" in (out / "group.html").read_text()
    assert "Scope: only T1w" in first_line("group", "--modalities", "T1w", code=0)
    line = first_line("group", "--exclude", "*_T2w.*", "sub-04", code=0)
    assert line.startswith("No problems found in 2 scans") and "2 images left out by --exclude" in line
    first_line("participant", "group", "--exclude", str(late), code=0)
    assert "1 image left out by --exclude" in first_line("group", code=0)
    assert first_line("participant", "group", code=3).startswith("1 case to check")


def test_a_leak_in_a_later_channel_is_found_and_an_unread_file_is_no_all_clear(tmp_path):
    bids = dataset(tmp_path / "bids", ["01", "02"])
    own, again, other = (load_image(scan_path(bids, *key)).volume for key in (("01", "1"), ("01", "2"), ("02", "1")))
    save_image(own, tmp_path / "train/a.nii")
    common = tuple(map(slice, np.minimum(again.data.shape, other.data.shape)))
    channels = np.stack([other.data[common], other.data[common] > 0, again.data[common]], axis=-1)
    save_image(Volume(channels, other.affine), tmp_path / "test/b.nii")
    paths, out = [tmp_path / "train", tmp_path / "test"], tmp_path / "out"
    assert run_here("check", *paths, "-o", out, "--fail-on-findings") == 3
    overlap, mixed = table(out / "group/cases.tsv")
    assert overlap["kind"] == "overlap" and "test/b.nii holds two people" in mixed["explanation"]
    assert [row["path"] for row in table(out / "group/unchecked.tsv")] == ["test/b.nii#2"]

    save_image(other, tmp_path / "test/b.nii")
    (tmp_path / "test/more.7z").write_bytes(b"7z")
    assert run_here("check", *paths, "-o", out, "--fail-on-findings") == 4
    tables = bids_sift.check(paths, out, exclude="*.7z", nprocs=1)
    assert tables.all_clear and tables.unjudged.empty
    assert tables.summary.startswith("Nobody was found in both test and train. Scope: 1 image left out by --exclude.")


def test_a_volume_whose_header_fits_no_head_is_unjudged_for_its_header(tmp_path, capsys):
    data, folder = organ(1).data, tmp_path / "set"
    save_image(Volume(data, np.eye(4)), folder / "lost.nii")
    save_image(Volume(organ(2).data, np.diag([2, 2, 500 / data.shape[2], 1])), folder / "stale.nii")
    save_image(organ(3), folder / "x_brainmask.nii")  # no mask, whatever it is called
    assert run_here("check", folder, "-o", tmp_path / "out", "--fail-on-findings") == 4
    assert "(in 2, the header is lost or stale; in 1, no brain was found)" in capsys.readouterr().out.splitlines()[0]
    rows = table(tmp_path / "out/group/unjudged.tsv")
    assert ["header" in row["reason"] for row in rows] == [True, True, False]
