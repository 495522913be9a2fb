"""Real scans on which the file that a case blames, or would rename, could easily be a right one."""

import shutil

import nibabel as nib
import pytest

from benchmarks.common import add_scan
from tests.cli.cohorts import oasis_scan, run
from tests.support import stamps

OPTIONS = "--modalities", "all", "--checks", "identity"


def told(tables):
    return [(row["kind"], row["explanation"]) for row in tables["cases"]]


@pytest.fixture
def built(mishaps, tmp_path):
    def build(name):
        mishaps.MISHAPS[name](tmp_path / "bids")
        return tmp_path / "bids", tmp_path / "out"

    return build


def test_a_stale_derivative_is_named_and_no_raw_file_is_renamed(built, data, damage):
    bids_dir, out_dir = built("stale_derivatives")
    for folder in bids_dir.rglob("ses-2"):
        shutil.rmtree(folder)
    options = *OPTIONS, "--derivatives", bids_dir / "derivatives/prep"
    stale = [f"prep/sub-0{n}/ses-3/anat/sub-0{n}_ses-3_desc-preproc_T1w.nii.gz" for n in (1, 2)]

    tables = run(bids_dir, out_dir, *options)
    assert [(kind, text.split()[2]) for kind, text in told(tables)] == [("stale_derivative", path) for path in stale]
    assert not tables["repairs"] and {row["identity"] for row in tables["scans"]} == {"confirmed"}

    # The pipeline is run again: rightly for the first, and with left and right exchanged for the second.
    before = stamps(out_dir, "*ses-1*_keypoints.json")
    shutil.copyfile(oasis_scan(data, "0101", "2"), bids_dir / "derivatives" / stale[0])
    nib.save(damage.left_right_flip(nib.load(oasis_scan(data, "0111", "2"))), bids_dir / "derivatives" / stale[1])
    tables = run(bids_dir, out_dir, *options)
    assert [(kind, text.split()[2]) for kind, text in told(tables)] == [("stale_derivative", stale[1])]
    assert [row["identity"] for row in tables["scans"]] == ["confirmed"] * 4
    assert "left and right exchanged" in tables["scans"][-1]["notes"]
    assert stamps(out_dir, "*ses-1*_keypoints.json") == before


def test_flipped_runs_do_not_outvote_the_t1w(built):
    ((kind, text),) = told(run(*built("flipped_bold_runs"), *OPTIONS))
    assert kind == "flip" and text.startswith("Left and right are exchanged either in sub-01_T1w, or in sub-01_task")


def test_without_the_copy_a_mistyped_id_is_a_second_one(built):
    tables = run(*built("copy_in_place_of_mistyped"), *OPTIONS)
    assert told(tables) == [
        ("copy", "sub-02_ses-2_T1w is a copy of sub-01_ses-2_T1w."),
        ("enrolled_twice", "sub-02 and sub-O2 are one person."),
    ]
    assert not tables["repairs"]


def test_a_strangers_scan_among_poor_ones_that_confirm_each_other_merges_nobody(data, tmp_path):
    for path in sorted(data.glob("tumours/sub-000[46]/anat/*.nii.gz")):
        person, suffix = path.name[:8], path.name.split("_")[-1].split(".")[0]
        stray = (person, suffix) == ("sub-0004", "FLAIR")
        add_scan(tmp_path / "bids", "sub-0006" if stray else person, path, "2" if stray else "1", suffix)
    tables = run(tmp_path / "bids", tmp_path / "out", *OPTIONS)
    ((kind, text),) = told(tables)
    assert text.startswith(
        "Either sub-0006 ses-2 belongs to sub-0004, or sub-0006 ses-1 and sub-0004 ses-1 are swapped"
    )
    assert kind == "misfiled" and not tables["repairs"]
