import itertools

import nibabel as nib
import numpy as np
import pytest

import bids_sift
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.symmetry import in_state, mirrored, signed_descriptors
from bids_sift.keypoints.volume import Volume, isotropic, resampled
from bids_sift.registration.matching import match
from bids_sift.similarity.shared_keypoints import compare_keypoints
from tests.synthetic import random_motion, share_repeated, texture

OASIS = "oasis/sub-0101/ses-1/anat/sub-0101_ses-1_T1w.nii.gz"


@pytest.fixture(scope="module")
def plain():
    return extract_keypoints(texture(0))


def assert_same(found, expected):
    """Rounding may tip a few of the decisions, so nearly all must agree."""
    pairs = match(expected, found)
    a, b = expected[pairs.fixed], found[pairs.moving]
    good = np.linalg.norm(a.location - b.location, axis=1) < 0.02
    good &= np.abs(a.orientation - b.orientation).max(axis=(1, 2)) < 0.05
    good &= np.abs(a.descriptor.astype(int) - b.descriptor).mean(axis=1) < 1
    assert good.sum() > 0.95 * max(len(expected), len(found)) > 100


@pytest.mark.parametrize(("sigma", "sign"), [(3.0, -1), (5.0, 1), (8.0, -1)])
def test_a_blob_is_found_at_its_place_scale_and_sign(sigma, sign):
    centre = np.array([40.3, 38.6, 41.2])
    squared = ((np.moveaxis(np.indices((80, 80, 80)), 0, -1) - centre) ** 2).sum(axis=-1)
    found = extract_keypoints(Volume(-sign * np.exp(-squared / (2 * sigma**2)), np.eye(4))).places()
    blob = found[np.linalg.norm(found.location - centre, axis=1) < 0.15]
    assert blob.sign.tolist() == [sign]
    # The Laplacian peaks at sqrt(2/3) sigma, and a difference of Gaussians is named after its finer one.
    assert blob.scale[0] == pytest.approx(2 * sigma * np.sqrt(2 / 3) / 2 ** (1 / 6), rel=0.06)


def test_frames_are_right_handed_and_descriptors_are_ranks(plain):
    np.testing.assert_allclose(np.linalg.det(plain.orientation), 1, atol=1e-3)
    assert (np.sort(plain.descriptor, axis=1) == np.arange(64)).all()


@pytest.mark.parametrize("seed", range(6))
def test_axis_order_does_not_matter(plain, seed):
    order = np.c_[list(itertools.permutations(range(3)))[seed], np.random.default_rng(seed).choice([-1, 1], 3)]
    image = nib.Nifti1Image(texture(0).data, np.eye(4)).as_reoriented(order)
    assert_same(bids_sift.extract(image), plain)


@pytest.mark.parametrize(("factor", "offset"), [(37.5, 0), (1e-12, 0), (1e25, 0), (2, -3)])
def test_intensity_scale_does_not_matter(plain, factor, offset):
    assert_same(extract_keypoints(Volume(texture(0).data * np.float32(factor) + offset, np.eye(4))), plain)


@pytest.mark.parametrize("estimator", ["gradient", "tensor"])
def test_inverted_contrast_changes_only_the_sign(estimator):
    settings = ExtractionSettings(orientation=estimator)
    first, second = (extract_keypoints(Volume(s * texture(0).data, np.eye(4)), settings) for s in (1, -1))
    assert len(first) > 50
    np.testing.assert_array_equal(first.sign, -second.sign)
    np.testing.assert_array_equal(first.descriptor, second.descriptor)
    np.testing.assert_array_equal(signed_descriptors(first), signed_descriptors(second, polarity=-1))


@pytest.mark.parametrize("seed", range(3))
def test_keypoints_follow_an_oblique_header(plain, seed):
    motion = random_motion(np.random.default_rng(seed))
    found = extract_keypoints(Volume(texture(0).data, motion))
    assert share_repeated(plain.transformed(motion), found, 0.5) > 0.9
    assert compare_keypoints(plain, found).fraction > 0.85


def test_keypoints_survive_a_rotation_and_other_voxels(plain):
    motion = random_motion(np.random.default_rng(0))
    grid = np.diag([0.8, 0.8, 1.3, 1])
    grid[:3, 3] = (motion @ [36, 40, 38, 1])[:3] - 42
    assert (
        compare_keypoints(
            plain, extract_keypoints(resampled(Volume(texture(0).data, motion), (105, 105, 65), grid))
        ).fraction
        > 0.5
    )


def test_mirroring_keypoints_is_mirroring_the_image():
    volume = texture(0, (110, 120, 114))  # with enough places that the few which fit by chance are a small share
    found = extract_keypoints(Volume(volume.data, np.diag([-1.0, 1, 1, 1])))
    evidence = compare_keypoints(mirrored(extract_keypoints(volume)), found)
    assert evidence.fraction > 0.85 and evidence.mirror_fraction < 0.05


@pytest.mark.parametrize("state", [1, 2, 3])
def test_a_state_is_the_descriptor_of_the_turned_frame(state, monkeypatch):
    from bids_sift.keypoints import description, symmetry

    settings, tensor = ExtractionSettings(orientation="tensor"), description.structure_tensor
    expected = in_state(extract_keypoints(texture(0), settings), state)
    signs = symmetry.STATES[state][:, None]
    monkeypatch.setattr(description, "structure_tensor", lambda ball: (tensor(ball)[0], tensor(ball)[1] * signs))
    found = extract_keypoints(texture(0), settings)
    np.testing.assert_allclose(found.orientation, expected.orientation, atol=1e-5)
    filled = expected.descriptor >= 16  # the lowest bins may all be empty, and then rank in the order of their numbers
    assert (found.descriptor == expected.descriptor)[filled].mean() > 0.999


def test_a_volume_without_structure_has_no_keypoints():
    assert len(extract_keypoints(Volume(np.indices((30, 30, 30))[0].astype(float), np.eye(4)))) == 0


def test_a_real_scan_in_another_axis_order_and_scale(data):
    image = nib.load(data / OASIS)
    turned = image.as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
    assert_same(bids_sift.extract(nib.Nifti1Image(turned.get_fdata() * 0.37, turned.affine)), bids_sift.extract(image))


def test_the_reference_programs_keypoints_are_found_and_matched(data):
    theirs, ours = bids_sift.load_keypoints(data / "volumes/sub-0101_ses-1_T1w.key"), bids_sift.extract(data / OASIS)
    assert share_repeated(theirs, ours, 2.0) >= 0.7
    assert compare_keypoints(theirs, ours).fraction > 0.5


def test_a_coarse_scan_keeps_enough_keypoints(data):
    image = nib.load(data / OASIS)
    fine = Volume(image.get_fdata(), image.affine)
    assert extract_keypoints(isotropic(fine, 2.0)).n_places > extract_keypoints(fine).n_places / 2
