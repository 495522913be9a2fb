"""The kernels of the image fit against SciPy, and the search on altered copies of the template."""

import numpy as np
import pytest
from scipy import ndimage

from bids_sift.keypoints.volume import Volume, isotropic, sample, working_grid
from bids_sift.registration.cuts import uncut_part
from bids_sift.registration.fitting import MIN_CORRELATION, fit_template
from bids_sift.registration.mni import mni_template, mni_volume
from bids_sift.registration.moments import moments, values_and_slopes
from bids_sift.registration.solvers import apply
from tests.synthetic import random_motion


def world(volume):
    return apply(volume.affine, np.moveaxis(np.indices(volume.data.shape), 0, -1))


@pytest.fixture(scope="module")
def brain():
    """The template at 2 mm, with room around it."""
    coarse = isotropic(mni_volume(), 2.0)
    return Volume(np.where(coarse.data > 40, coarse.data, 0), coarse.affine)


def error(fit, truth):
    return np.linalg.norm(apply(fit.matrix - truth, mni_template().glance.points), axis=1).mean()


def test_values_and_slopes_are_those_of_linear_interpolation():
    rng = np.random.default_rng(0)
    data, matrix = rng.normal(size=(9, 10, 11)), random_motion(rng, 1.3)
    voxels = rng.integers(0, 8, (200, 3)) + rng.uniform(0.1, 0.9, (200, 3))
    points = apply(np.linalg.inv(matrix), np.vstack([voxels, [-1, 3, 3]]))
    values, slopes = values_and_slopes(Volume(data, np.eye(4)), matrix, points)

    def at(shift):
        return ndimage.map_coordinates(data, apply(matrix, points[:-1] + shift).T, order=1)

    np.testing.assert_allclose(values[:-1], at(0), atol=1e-3)
    np.testing.assert_allclose(slopes[:-1].T, [(at(d) - at(-d)) / 0.02 for d in 0.01 * np.eye(3)], atol=2e-3)
    assert np.isnan(values[-1])


def test_moments_are_those_of_least_squares_on_the_points_in_view():
    rng = np.random.default_rng(1)
    scan, matrix = Volume(rng.normal(size=(12, 12, 12)), np.eye(4)), np.diag([5.0, 6, 7, 1])
    matrix[:3, 3] = 5
    arms, basis = (rng.uniform(-1, 1, (rows, 300)).astype(np.float32) for rows in (3, 5))
    (residual,), (total,), (share,) = moments(scan, matrix[None], arms, basis, 2, slopes=True)
    values, slopes = values_and_slopes(scan, matrix, arms.T)
    seen = ~np.isnan(values)
    columns = np.c_[(slopes[:, :, None] * np.c_[arms.T, np.ones(300)][:, None]).reshape(300, 12), values][seen]
    rest, detrended = (columns - b @ np.linalg.lstsq(b, columns)[0] for b in (basis.T[seen], basis.T[seen, :2]))
    assert share == pytest.approx(seen.mean()) and 0.5 < share < 0.9
    np.testing.assert_allclose(residual, rest.T @ rest, atol=0.05, rtol=1e-4)
    np.testing.assert_allclose(total, detrended.T @ detrended[:, -1], atol=0.05, rtol=1e-4)


def test_a_whole_brain_has_no_cut(brain):
    assert uncut_part(working_grid(brain, 2.0)) is None


@pytest.mark.parametrize("normal", [(0, 0, 1), (0, 0.86, -0.51), (-0.6, 0.64, 0.48)])
def test_a_cut_is_found_and_does_not_move_the_fit(brain, normal):
    grid = working_grid(brain.masked(world(brain) @ normal < 15), 2.0)
    known, height = uncut_part(grid), world(grid) @ normal - 15
    assert known[height < -9].all() and not known[height > -2].any()
    fit = fit_template(grid, mni_template(), list)
    assert fit.is_sure and error(fit, np.eye(4)) < 1.5
    assert fit.coverage == pytest.approx(np.mean(mni_template().detail.points @ normal < 10), abs=0.04)


@pytest.mark.parametrize("sizes", [(0.6, 0.6, 0.6), (0.9, 0.65, 0.9), (0.85, 0.85, 1.3)])
def test_small_brains_and_wrong_voxel_sizes(brain, sizes):
    truth = np.diag([*sizes, 1])
    fit = fit_template(Volume(brain.data, truth @ brain.affine), mni_template(), list)
    assert fit.is_sure and error(fit, truth) < 1


def test_a_fit_on_a_bright_scalp_is_not_kept(brain):
    depth = sample(mni_template().depth, world(brain), -99)
    head = Volume(np.where((depth < -5) & (depth > -11), 600, brain.data + 10 * (depth > -11)), brain.affine)
    fit = fit_template(head, mni_template(), list)
    assert fit.skull < 0.05 and error(fit, np.eye(4)) < 4  # the scalp's surface is 11 mm out


def test_gel_in_the_shape_of_a_brain_is_no_brain(brain):
    noise = np.random.default_rng(0).normal(0, 8, brain.data.shape)
    gel = np.abs(300 * ndimage.binary_fill_holes(brain.data > 0) + noise)
    fit = fit_template(Volume(gel, brain.affine), mni_template(), list)
    assert fit.outline > MIN_CORRELATION and not fit.holds
