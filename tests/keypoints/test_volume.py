"""Resampling against SciPy, for arrays in any order of memory."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from bids_sift.keypoints.volume import Volume, box_within, cropped, cut_out, isotropic, resampled, spread_over
from bids_sift.registration.solvers import apply, from_parts
from tests.synthetic import random_motion

DATA = np.random.default_rng(0).integers(1, 999, (40, 37, 9)).astype(np.int16)


@pytest.mark.parametrize("spacing", [0.6, 2.0])
def test_the_order_of_memory_changes_nothing(spacing):
    affine = np.diag([0.7, 0.9, 3, 1])
    expected = isotropic(Volume(DATA.astype(float), affine), spacing)
    for order in itertools.permutations(range(3)):
        stored = DATA[::-1].transpose(order).copy().transpose(np.argsort(order))[::-1]
        found = isotropic(Volume(stored, affine), spacing)
        np.testing.assert_allclose(found.data, expected.data, atol=0.01)
        assert found.data.flags.f_contiguous and found.data.dtype == np.float32


@pytest.mark.parametrize("width", [9, 16, 37])
def test_rows_that_run_backwards_are_copied_exactly(width):
    stored = np.asfortranarray(DATA)[:width][::-1]
    found = isotropic(Volume(stored, np.eye(4)), 1.0).data
    assert found.flags.f_contiguous and found.dtype == np.float32 and (found == stored).all()


def test_resampling_in_any_pose_reaches_half_a_voxel_out():
    for seed in range(5):
        turn = random_motion(np.random.default_rng(seed))[:3, :3]
        affine = from_parts(turn, np.full(3, 25.0), np.array([20, 18, 4]))
        voxels = apply(affine, np.moveaxis(np.indices((50, 50, 50)), 0, -1))
        inside = (np.abs(voxels + 0.5 - np.divide(DATA.shape, 2)) < np.divide(DATA.shape, 2)).all(axis=-1)
        expected = ndimage.map_coordinates(DATA, np.moveaxis(voxels, -1, 0), float, order=1, mode="nearest")
        found = resampled(Volume(DATA, np.eye(4)), (50, 50, 50), affine, -1).data
        np.testing.assert_allclose(found, np.where(inside, expected, -1), atol=0.02)


def test_a_linear_field_is_spread_exactly():
    field = Volume(np.indices((20, 20, 20)).sum(axis=0), from_parts(4 * np.eye(3), np.full(3, 2.0), np.zeros(3)))
    volume = Volume(DATA, np.diag([0.7, 0.9, 3, 1]))
    expected = resampled(field, DATA.shape, volume.affine).data
    np.testing.assert_allclose(spread_over(field, volume, 4.0), expected, atol=1e-4)


def test_cutting_out_is_masking_and_cropping():
    volume, mask = Volume(DATA[::-1], np.diag([2.0, 2, 2, 1])), np.zeros(DATA.shape, bool)[::-1]
    mask[5:9, 20:36, 4] = True
    found, expected = cut_out(volume, mask), cropped(volume.masked(mask))
    assert found.data.shape == (8, 19, 5) and found.data.sum() == volume.data[mask].sum()
    np.testing.assert_array_equal(found.data, expected.data)
    np.testing.assert_array_equal(found.affine, expected.affine)
    box, _ = box_within(volume, found)
    assert mask[box].sum() == mask.sum() and mask[box].size < mask.size / 8
