"""The compiled kernels against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_sift.keypoints import orientation
from bids_sift.keypoints.blur import blur_around, gaussian_blur
from bids_sift.keypoints.description import by_gradient_maxima
from bids_sift.keypoints.descriptor import CORNERS, OCTANT_WEIGHTS, gradient_histograms, rank
from bids_sift.keypoints.detection import Blobs, find_blobs
from bids_sift.keypoints.patches import BALL, CUBE, GRID, patch_gradients
from bids_sift.keypoints.scale_space import level_sigma, octaves
from bids_sift.keypoints.volume import Volume, isotropic, resampled, sample, working_grid
from bids_sift.registration.solvers import apply
from tests.synthetic import random_motion, texture


def gradient_maxima(ball, rows=None):
    """The keypoint that each frame belongs to, and the frames, from the kernel alone."""
    rows = np.arange(len(ball)) if rows is None else rows
    if ball.shape[2] < orientation.LANES:
        ball = np.pad(ball, [(0, 0), (0, 0), (0, orientation.LANES)])
    ball, room = np.require(ball, np.float32, ["C", "W"]), orientation.frame_room(ball.shape[2])
    frames = np.empty((len(rows), orientation.MOST_FRAMES, 3, 3))
    counts = np.array(
        [orientation.fill_frames(ball[row], 1.0, room, own) for row, own in zip(rows, frames, strict=True)], int
    )
    return np.repeat(rows, counts), frames[np.arange(orientation.MOST_FRAMES) < counts[:, None]].astype(np.float32)


@pytest.mark.parametrize("shape", [(9, 7, 5), (20, 31, 64), (13, 6, 141), (1, 1, 70)])
@pytest.mark.parametrize("order", "CF")
def test_blur(shape, order):
    data, sigma = np.random.default_rng(0).normal(size=shape).astype(np.float32, order=order), np.array([1.2, 3.1, 0.7])
    expected = ndimage.gaussian_filter(data, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(gaussian_blur(data, sigma), expected, atol=1e-5)


@pytest.mark.parametrize("sigma", [0, 0.1, 0.4, 12.0])
def test_blur_by_next_to_nothing_and_by_more_than_the_width(sigma):
    data = np.random.default_rng(0).normal(size=(6, 5, 23)).astype(np.float32)
    expected = ndimage.gaussian_filter(data, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(gaussian_blur(data, sigma), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(12, 30, 50), (8, 8, 21), (8, 9, 10)])
def test_blur_around_points_even_in_the_corners(shape):
    data, out = np.random.default_rng(0).normal(size=shape).astype(np.float32), np.full(shape, np.nan, np.float32)
    centres = np.array([[1, 1, 1], np.array(shape) // 2, np.array(shape) - 2])
    blur_around(data, 3.09, centres, out)
    expected = ndimage.gaussian_filter(data, 3.09, mode="nearest", truncate=3)
    for centre in centres:
        box = tuple(slice(at - 1, at + 2) for at in centre)
        np.testing.assert_allclose(out[box], expected[box], atol=1e-5)


@pytest.mark.parametrize("dense", [False, True])
def test_the_last_level_is_needed_only_around_the_candidates(dense):
    expected = find_blobs(next(octaves(texture(1).data)).levels, dense=dense)
    octave = next(octaves(texture(1).data, whole=False))
    octave.levels[-1] = np.nan
    found = find_blobs(octave.levels, dense=dense, last_blur=octave.last_blur)
    assert (expected.level > 2.5).sum() > 3
    np.testing.assert_allclose(np.c_[found.position, found.level], np.c_[expected.position, expected.level], atol=1e-3)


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


def test_patches_beyond_the_edge_repeat_it():
    levels = np.random.default_rng(0).normal(size=(6, 9, 10, 11)).astype(np.float32)
    blobs = Blobs(np.array([[1.2, 8.4, 1.0], [9.5, 1.1, 7.6]]), np.array([1.0, 1.0]), np.ones(2, np.int8))
    found = patch_gradients(levels, blobs, np.tile(np.eye(3), (2, 1, 1)), BALL)
    for position, gradients in zip(blobs.position, found, strict=True):
        points = position + BALL.points.T * level_sigma(1) * 0.8
        values = ndimage.map_coordinates(levels[1], points.T[::-1], order=1, mode="nearest")
        np.testing.assert_allclose(gradients, values[BALL.ahead] - values[BALL.behind], atol=0.02)


def test_ranks_of_equal_values_keep_their_order():
    values = np.random.default_rng(0).integers(0, 9, (20, 64)).astype(np.float32)
    for given in (values, values - 4, np.where(values == 1, np.float32(-0.0), values)):
        np.testing.assert_array_equal(rank(given), given.argsort(kind="stable").argsort())


def test_eigenvalues_by_formula():
    rng = np.random.default_rng(0)
    ball = (rng.normal(size=(50, 3, 3)) @ rng.normal(size=(50, 3, 90))).astype(np.float32)
    ball[0], ball[1] = np.tile(np.eye(3), 30), 0
    ball = orientation.with_unit_power(ball)
    expected = np.linalg.eigvalsh(ball @ ball.transpose(0, 2, 1))[:, ::-1]
    np.testing.assert_allclose(orientation.tensor_eigenvalues(ball), expected, atol=1e-5)


def test_the_first_axis_is_the_peak_of_the_smoothed_gradients():
    rng = np.random.default_rng(0)
    ball = orientation.with_unit_power((rng.normal(size=(6, 3, 485)) + rng.normal(size=(6, 3, 1))).astype(np.float32))
    owner, frames = gradient_maxima(ball, np.array([1, 2, 5]))
    directions = Rotation.random(2000, random_state=0).apply([1, 0, 0])
    assert set(owner) == {1, 2, 5}
    for n in set(owner):
        length = np.linalg.norm(ball[n], axis=0)
        heights = np.maximum(np.r_[frames[owner == n, 0], directions] @ ball[n] / length, 0) ** 16 @ length
        assert heights[: (owner == n).sum()].max() > 0.99 * heights.max()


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
    owner, frames = gradient_maxima(ball)
    assert owner.tolist() == [0]
    np.testing.assert_allclose(frames[0], frame, atol=0.05)
    np.testing.assert_allclose(orientation.structure_tensor(ball)[1][0], frame, atol=0.05)


def test_blob_by_blob_gives_what_the_steps_give_one_after_another():
    levels = next(octaves(texture(1).data)).levels
    blobs = find_blobs(levels)
    ball = orientation.with_unit_power(
        patch_gradients(levels, blobs, np.tile(np.eye(3), (len(blobs.sign), 1, 1)), BALL)
    )
    eigenvalues = orientation.tensor_eigenvalues(ball)
    owner, frames = gradient_maxima(ball, np.flatnonzero(orientation.is_localised(eigenvalues)))
    found = by_gradient_maxima(levels, blobs)
    assert len(owner) > 50 and found.blob.tolist() == owner.tolist()
    np.testing.assert_allclose(found.frames, frames, atol=1e-4)
    np.testing.assert_allclose(found.eigenvalues, eigenvalues[owner], atol=1e-5)
    expected = gradient_histograms(patch_gradients(levels, blobs[owner], found.frames, CUBE))
    np.testing.assert_allclose(found.histograms, expected, rtol=1e-4)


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
