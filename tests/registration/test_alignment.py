import numpy as np
import pytest

from bids_sift.keypoints.extraction import extract_keypoints
from bids_sift.keypoints.formats import save_keypoints
from bids_sift.keypoints.volume import Volume, canonical, isotropic
from bids_sift.registration.alignment import align
from bids_sift.registration.mni import mni_atlas, mni_template, mni_volume
from bids_sift.registration.solvers import apply, from_parts
from bids_sift.scans.images import load_image, save_image
from bids_sift.scans.preparation import prepare
from bids_sift.settings import ScanSettings
from tests.synthetic import random_motion, texture

HEAD = "volumes/head_T1w.nii.gz"
BRAIN = "oasis/sub-0101/ses-1/anat/sub-0101_ses-1_T1w.nii.gz"


def apart(first, second):
    """Mean distance in mm between two scan-to-atlas matrices, over the brain."""
    points = mni_template().glance.points
    return np.linalg.norm(apply(first @ np.linalg.inv(second), points) - points, axis=1).mean()


def prepared(volume, tmp_path, **settings):
    save_image(volume, tmp_path / "scan.nii")
    return prepare(tmp_path / "scan.nii", ScanSettings(**settings))


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def head(data):
    return prepare(data / HEAD, ScanSettings())


@pytest.mark.parametrize("inverted", [False, True])
def test_the_template_in_any_pose_and_contrast_finds_itself(inverted):
    coarse, motion = isotropic(mni_volume(), 2.0), random_motion(np.random.default_rng(3), 0.9)
    data = np.where(coarse.data > 40, 300 - coarse.data if inverted else coarse.data, 0)
    volume = Volume(data, motion @ coarse.affine)
    found = align(extract_keypoints(volume), volume, mni_atlas())
    assert found.aligned and apart(found.matrix, np.linalg.inv(motion)) < 1.5


def test_what_is_no_brain_does_not_align():
    volume = Volume(texture(0).data, np.diag([2.0, 2, 2, 1]))
    assert not align(extract_keypoints(volume), volume, mni_atlas()).aligned


def test_a_chest_is_kept_whole_and_marked(data):
    scan = prepare(data / "volumes/chest_b_ct.nii.gz", ScanSettings())
    assert not scan.alignment.aligned and scan.mask is None and "No brain" in scan.notes[0]


def test_a_head_is_stripped(data, head):
    assert head.mask_source == "atlas"
    assert dice(head.mask, load_image(data / "volumes/head_mask.nii.gz").volume.data > 0) > 0.93


@pytest.mark.parametrize(
    "name", [BRAIN, "volumes/stroke_T2w.nii.gz", *(f"contrasts/sub-{n}/anat/sub-{n}_T2w.nii.gz" for n in ("07", "19"))]
)
def test_stripped_scans_of_any_contrast_align_and_are_left_alone(data, name):
    scan = prepare(data / name, ScanSettings())
    assert scan.alignment.aligned and scan.mask_source == "stripped"
    np.testing.assert_array_equal(scan.mask, scan.volume.data != 0)


@pytest.mark.parametrize(
    "name", ["ixi/sub-IXI013/anat/sub-IXI013_T1w.nii.gz", "clinical/sub-04/ses-1/anat/sub-04_ses-1_T1w.nii.gz"]
)
def test_a_head_with_a_wrong_header_aligns_as_with_the_right_one(data, tmp_path, name):
    upright, motion = prepare(data / name, ScanSettings()), random_motion(np.random.default_rng(5))
    turned = prepared(Volume(upright.volume.data, motion @ upright.volume.affine), tmp_path)
    assert turned.alignment.aligned and apart(turned.alignment.matrix @ motion, upright.alignment.matrix) < 1.5


def test_the_noisy_background_of_unit1_does_not_mislead(head, tmp_path):
    data = head.volume.data.astype(np.float32)
    noise = np.random.default_rng(0).uniform(0, 160, data.shape).astype(np.float32)
    scan = prepared(Volume(np.where(data < 20, noise, data), head.volume.affine), tmp_path)
    assert scan.alignment.aligned and apart(scan.alignment.matrix, head.alignment.matrix) < 3
    assert dice(scan.mask, head.mask) > 0.9


def test_a_slab_aligns_and_knows_that_it_is_one(head, tmp_path):
    upright = canonical(head.volume)
    middle = int(apply(np.linalg.inv(head.alignment.matrix @ upright.affine), np.array([0.0, -18, 15]))[2])
    shift = from_parts(np.eye(3), np.zeros(3), np.array([0, 0, middle - 25]))
    scan = prepared(Volume(upright.data[:, :, middle - 25 : middle + 25], upright.affine @ shift), tmp_path)
    heights = apply(np.linalg.inv(head.alignment.matrix @ upright.affine), mni_template().detail.points)[:, 2]
    assert scan.alignment.aligned and scan.mask_source == "atlas" and "of the brain is in the image" in scan.notes[0]
    assert scan.alignment.coverage == pytest.approx(np.mean(np.abs(heights - middle + 0.5) < 25), abs=0.04)
    assert apart(scan.alignment.matrix, head.alignment.matrix) < 3


def test_none_keeps_the_head(data):
    scan = prepare(data / "ixi/sub-IXI013/anat/sub-IXI013_T1w.nii.gz", ScanSettings(skull_strip="none"))
    assert scan.mask is None and scan.alignment.aligned and not scan.notes


@pytest.mark.parametrize("kind", ["image", "keypoints"])
def test_a_users_own_atlas(data, tmp_path, kind):
    volume, motion, atlas = load_image(data / BRAIN).volume, random_motion(np.random.default_rng(0)), data / BRAIN
    if kind == "keypoints":
        save_keypoints(extract_keypoints(volume), atlas := tmp_path / "atlas.key")
    scan = prepared(Volume(volume.data, motion @ volume.affine), tmp_path, atlas=str(atlas))
    landed = apply(scan.alignment.matrix @ motion - np.eye(4), extract_keypoints(volume).location)
    assert scan.alignment.aligned and np.linalg.norm(landed, axis=1).mean() < 0.5


def test_deepbet(data):
    pytest.importorskip("deepbet", reason="needs the deepbet extra")
    name = "sub-IXI013/anat/sub-IXI013_"
    scan = prepare(data / f"ixi/{name}T1w.nii.gz", ScanSettings(skull_strip="deepbet"))
    given = load_image(data / f"ixi/derivatives/masks/{name}desc-brain_mask.nii.gz").volume.data > 0
    assert scan.mask_source == "deepbet" and scan.alignment.aligned and dice(scan.mask, given) > 0.93
