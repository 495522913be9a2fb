"""The compiled kernels against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_sift.keypoints import orientation
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.descriptor import CORNERS, OCTANT_WEIGHTS, gradient_histograms, rank
from bids_sift.keypoints.detection import Blobs, find_blobs
from bids_sift.keypoints.patches import CUBE, GRID, patch_gradients
from bids_sift.keypoints.scale_space import level_sigma, octaves
from bids_sift.keypoints.volume import Volume, isotropic, resampled, sample, working_grid
from bids_sift.registration.solvers import apply
from tests.synthetic import random_motion, texture


@pytest.mark.parametrize("shape", [(9, 7, 5), (20, 31, 64), (13, 6, 141), (1, 1, 70)])
@pytest.mark.parametrize("order", "CF")
def test_blur(shape, order):
    data, sigma = np.random.default_rng(0).normal(size=shape).astype(np.float32, order=order), np.array([1.2, 3.1, 0.7])
    expected = ndimage.gaussian_filter(data, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(gaussian_blur(data, sigma), expected, atol=1e-5)


def test_levels_have_the_blur_that_they_claim():
    impulse = np.zeros((61, 61, 61), np.float32)
    impulse[30, 30, 30] = 1
    profiles = next(octaves(impulse, 0.0)).levels.sum(axis=(1, 2))
    np.testing.assert_allclose(np.sqrt(profiles @ (np.arange(61) - 30) ** 2), level_sigma(np.arange(6)), rtol=0.02)


@pytest.mark.parametrize("dense", [False, True])
def test_extrema(dense):
    levels = next(octaves(texture(1).data)).levels[:, 20:50, 20:55, 20:53].copy()
    dog, footprint = np.diff(levels, axis=0), np.ones((3, 3, 3, 3), bool)
    if dense:
        footprint[[0, 2]] = False
        footprint[:, 1, 1, 1] = True
    footprint[1, 1, 1, 1] = False
    highest, lowest = (f(dog, footprint=footprint) for f in (ndimage.maximum_filter, ndimage.minimum_filter))
    extreme = np.where(dog > 0, dog > highest, dog < lowest)
    expected = np.argwhere(extreme[1:-1, 1:-1, 1:-1, 1:-1]) + 1
    blobs = find_blobs(levels, dense=dense)
    found = np.c_[blobs.level, blobs.position[:, ::-1]]
    assert len(found) == len(expected) > 10
    assert (np.abs(found[:, None] - expected).max(axis=2).min(axis=0) < 1).all()


def test_patch_gradients():
    levels, frame = next(octaves(texture(2).data)).levels, Rotation.random(random_state=0).as_matrix()
    blobs = Blobs(np.array([[30.3, 41.7, 35.1]]), np.array([1.8]), np.array([-1], np.int8))

    def at(grid):
        points = blobs.position + grid @ frame * level_sigma(1.8) * 0.8
        return ndimage.map_coordinates(levels[2], points.T[::-1], order=1)

    expected = [-(at(GRID + step) - at(GRID - step)) for step in np.eye(3)]
    np.testing.assert_allclose(patch_gradients(levels, blobs, frame[None], CUBE)[0], expected, atol=1e-4)


def test_histograms_and_ranks():
    gradients = np.random.default_rng(0).normal(size=(5, 3, len(GRID))).astype(np.float32)
    length = np.linalg.norm(gradients, axis=1, keepdims=True)
    spread = np.maximum(CORNERS @ gradients / np.sqrt(3) / length, 0) ** 8 * length
    expected = np.einsum("ndp,po->nod", spread, OCTANT_WEIGHTS).reshape(5, 64)
    np.testing.assert_allclose(gradient_histograms(gradients), expected, rtol=1e-4)
    assert (rank(expected) == expected.argsort().argsort()).all()


@pytest.mark.parametrize("seed", range(5))
def test_both_estimators_find_a_planted_frame(seed):
    rng = np.random.default_rng(seed)
    frame = Rotation.random(random_state=rng).as_matrix()
    gradients = np.repeat(frame * [[3], [2], [0.5]], 160, axis=0) + rng.normal(0, 0.2, (480, 3))
    ball = orientation.with_unit_power(gradients.T[None].astype(np.float32))
    owner, frames = orientation.gradient_maxima(ball)
    assert owner.tolist() == [0]
    np.testing.assert_allclose(frames[0], frame, atol=0.05)
    np.testing.assert_allclose(orientation.structure_tensor(ball)[1][0], frame, atol=0.05)


def test_sheets_and_tubes_are_rejected():
    assert orientation.is_localised(np.array([[1, 1, 1], [1, 0.02, 0.02], [1, 1, 0.02]])).tolist() == [
        True,
        False,
        False,
    ]


def test_trilinear_sampling():
    rng = np.random.default_rng(0)
    volume = Volume(rng.normal(size=(9, 11, 13)), random_motion(rng, 1.7))
    voxels = rng.uniform(0, 8, (200, 3))
    expected = ndimage.map_coordinates(volume.data, voxels.T, order=1)
    np.testing.assert_allclose(sample(volume, apply(volume.affine, voxels)), expected, atol=1e-4)
    assert sample(volume, apply(volume.affine, np.array([[-1.0, 2, 2]])), fill=7) == 7
    np.testing.assert_allclose(resampled(volume, (9, 11, 13), volume.affine).data, volume.data, atol=1e-4)


@pytest.mark.parametrize("linear", [np.diag([0.5, 0.9, 3.0]), [[1, 0, 0], [0, 1, 0.3], [0, 0, -2]]])
def test_resampling_keeps_world_positions(linear):
    affine, slope = np.eye(4), np.array([1.0, 2, 3])
    affine[:3, :3] = linear
    volume = Volume(500 + apply(affine, np.moveaxis(np.indices((60, 40, 20)), 0, -1)) @ slope, affine)
    points = apply(affine, np.random.default_rng(0).uniform([15, 12, 6], [45, 28, 14], (50, 3)))
    for grid in (isotropic(volume, 1.0), working_grid(volume)):
        np.testing.assert_allclose(grid.affine[:3, :3].T @ grid.affine[:3, :3], np.eye(3), atol=1e-6)
        np.testing.assert_allclose(sample(grid, points), 500 + points @ slope, atol=0.1)
