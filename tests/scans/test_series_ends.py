"""Real runs, joined or moved, and whether their two ends are taken for two people."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.registration.solvers import apply, from_parts
from bids_sift.scans import series_ends
from bids_sift.scans.any_scan import prepare_any
from bids_sift.scans.images import load_image, save_image
from bids_sift.settings import ScanSettings
from tests.support import run_here, table

BOLD = "epi/sub-02/ses-2/func/sub-02_ses-2_task-oneback_bold.nii.gz"
STRANGER = "epi/sub-01/ses-HFS/dwi/sub-01_ses-HFS_dwi.nii.gz"


def middle(volume):
    return apply(volume.affine, np.array(volume.data.shape[:3]) / 2)


@pytest.fixture(scope="module")
def run(data):
    return load_image(data / BOLD, series=True).volume


@pytest.fixture(scope="module")
def stranger(data, run):
    """Somebody else's b=0 image on the run's grid."""
    other = load_image(data / STRANGER, series=True).volume
    centred = Volume(other.data[..., 0], from_parts(np.eye(3), middle(other), middle(run)) @ other.affine)
    return resampled(centred, run.data.shape[:3], run.affine).data


def moved(run, degrees):
    turn = Rotation.from_euler("xz", [degrees, degrees], degrees=True).as_matrix()
    motion = from_parts(turn, middle(run), middle(run) + np.array([0, degrees / 2, degrees]))
    return resampled(Volume(run.data[..., -1], motion @ run.affine), run.data.shape[:3], run.affine).data


def ending_in(run, end, path):
    data = np.concatenate([run.data[..., :16], np.repeat(end[..., None], 8, axis=3)], axis=3).astype(np.float32)
    save_image(Volume(data, run.affine), path)
    return path


def shaken(run):
    """The head moves between the odd and the even slices."""
    return np.where(np.arange(run.data.shape[2]) % 2, moved(run, 4), moved(run, -4))


@pytest.mark.parametrize(
    ("end", "note"),
    [
        (lambda run: run.data[..., -1], None),
        (lambda run: moved(run, 15), None),
        (shaken, None),
        (lambda run: np.random.default_rng(0).uniform(0, 900, run.data.shape[:3]), "too little"),
        (lambda run: 0 * run.data[..., 0], "too little"),
        (lambda run: run.data[::-1, ..., -1], "mirror image"),
    ],
    ids=["still", "moved", "shaken", "noise", "blank", "mirrored"],
)
def test_motion_and_damage_are_not_another_person(run, tmp_path, end, note):
    scan = prepare_any(ending_in(run, end(run), tmp_path / "run.nii"), "bold", ScanSettings())
    said = [text for text in scan.notes if "this series" in text]
    assert scan.changes_person is False
    assert [note in text for text in said] == [True] if note else not said


def test_a_joined_run_is_named_and_a_long_one_unless_the_user_gives_that_up(run, stranger, tmp_path, monkeypatch):
    bids, out = tmp_path / "bids", tmp_path / "out"
    path = ending_in(run, stranger, bids / "sub-1/func/sub-1_task-a_bold.nii.gz")
    save_image(Volume(run.data[..., :1], run.affine), bids / "sub-2/func/sub-2_task-a_bold.nii.gz")
    (bids / "dataset_description.json").write_text('{"Name": "joined", "BIDSVersion": "1.10.0"}')
    monkeypatch.setattr(series_ends, "_MOST_SKIPPED_BYTES", 1e6)
    nib.save(nib.load(path), plain := tmp_path / "run.nii")
    assert prepare_any(plain, "bold", ScanSettings()).changes_person  # its end costs nothing to reach
    options = ("participant", "group", "--checks", "identity")
    assert run_here(bids, out, *options, "--no-whole-series") == 0
    assert "end was not read" in table(out / "group/unjudged.tsv")[0]["reason"]
    assert "--no-whole-series" in table(out / "group/scans.tsv")[0]["notes"]
    assert "series_changes_person" not in (out / "group/findings.tsv").read_text()
    assert run_here(bids, out, *options) == 0
    assert "series_changes_person" in (out / "group/findings.tsv").read_text()


def test_a_stranger_between_two_runs_of_one_person_is_found(run, stranger, tmp_path):
    joined = load_image(ending_in(run, stranger, tmp_path / "joined.nii"), series=True).volume
    for volumes, changes in (([*range(24), *range(16)], True), ([*range(16)] * 3, False)):
        save_image(Volume(joined.data[..., volumes], joined.affine), path := tmp_path / "three.nii")
        assert prepare_any(path, "bold", ScanSettings()).changes_person == changes


@pytest.mark.parametrize("suffix", ["MEGRE", "epi"])
def test_each_of_a_few_volumes_is_looked_at(run, stranger, tmp_path, suffix):
    joined = load_image(ending_in(run, stranger, tmp_path / "joined.nii"), series=True).volume
    for volumes, changes in (([0, -1, 1], True), ([0, 1, 2], False)):
        save_image(Volume(joined.data[..., volumes], joined.affine), path := tmp_path / "few.nii")
        assert prepare_any(path, suffix, ScanSettings()).changes_person == changes


def test_diffusion_is_compared_within_one_shell(data, tmp_path):
    own, other = (data / f"epi/sub-01/ses-{session}/dwi/sub-01_ses-{session}_dwi" for session in ("HFS", "HFDL"))
    first = load_image(own.with_suffix(".nii.gz"), series=True).volume
    (bval := tmp_path / "dwi.bval").write_text(" ".join(own.with_suffix(".bval").read_text().split() * 2))
    for second, two in ((other, False), (data / "diffusion/sub-b/dwi/sub-b_acq-straight_dwi", True)):
        end = load_image(second.with_suffix(".nii.gz"), series=True).volume
        centred = from_parts(np.eye(3), middle(end), middle(first)) @ end.affine
        volumes = [resampled(Volume(v.T, centred), first.data.shape[:3], first.affine).data for v in end.data.T]
        joined = np.concatenate([first.data, np.stack(volumes, axis=3)], axis=3, dtype=np.float32)
        save_image(Volume(joined, first.affine), path := tmp_path / "dwi.nii")
        assert prepare_any(path, "dwi", ScanSettings(), bval=bval).changes_person is two
