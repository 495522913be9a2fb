from dataclasses import replace

import nibabel as nib
import nitransforms
import numpy as np
import pytest

from bids_sift.keypoints.model import concatenate
from bids_sift.keypoints.symmetry import STATES, in_state
from bids_sift.registration.cpd import expectation
from bids_sift.registration.itk import write_itk
from bids_sift.registration.pairwise import RegistrationError, register_keypoints
from bids_sift.registration.solvers import apply, fit
from bids_sift.settings import METHODS
from tests.synthetic import random_keypoints, random_motion

SHEAR = np.array([[1.08, 0.05, 0, 0], [0, 0.95, 0.04, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def true_matrix(model, rng):
    return random_motion(rng, 1.0 if model == "rigid" else 1.2) @ (SHEAR if model == "affine" else np.eye(4))


@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
def test_solvers_recover_the_matrix_and_heed_the_weights(model):
    rng = np.random.default_rng(0)
    true, moving = true_matrix(model, rng), rng.normal(100, 30, (40, 3))
    fixed, weights = apply(true, moving), rng.uniform(0.1, 1, 40)
    fixed[:5], weights[:5] = 0, 0
    np.testing.assert_allclose(fit(fixed, moving, model, weights), true, atol=1e-8)


@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
def test_solvers_never_mirror(model):
    points = np.random.default_rng(0).normal(size=(30, 3))
    assert np.linalg.det(fit(points * [-1, 1, 1], points, model)) > 0


@pytest.mark.parametrize("geometry", [False, True])
def test_the_e_step_equals_the_dense_formula(geometry):
    x, y, variance, background = random_keypoints(0, 40, spread=12), random_keypoints(1, 50, spread=12), 30.0, 0.01
    squared = ((x.location[:, None].astype(float) - y.location) ** 2).sum(axis=2)
    p = np.exp(-squared / (2 * variance))
    if geometry:
        cosines = np.einsum("nai,mai->nma", x.orientation, y.orientation)
        p *= np.exp(-3 + (cosines @ STATES.T).max(axis=2)) * np.exp(-(np.log(x.scale[:, None] / y.scale) ** 2))
        p *= np.exp(-squared / (12 * x.scale[:, None] * y.scale + 200))
    p /= p.sum(axis=1, keepdims=True) + background
    expected = p.T @ np.c_[np.ones(40), x.location, (x.location**2).sum(axis=1)]
    np.testing.assert_allclose(
        expectation(x, y, variance, background, geometry=geometry), expected, rtol=1e-3, atol=1e-4
    )


def disturbed_copy(keypoints, true, rng):
    """Two thirds of the keypoints, a little off, among others."""
    kept = keypoints[: 2 * len(keypoints) // 3]
    kept = replace(kept, location=kept.location + rng.normal(0, 0.2, kept.location.shape))
    return concatenate([kept, random_keypoints(99, 30)]).transformed(np.linalg.inv(true))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["rigid", "similarity", "affine"])
def test_any_pose_is_recovered(method, model):
    rng, fixed = np.random.default_rng(1), random_keypoints(0, 300)
    true = true_matrix(model, rng)
    found = register_keypoints(fixed, disturbed_copy(fixed, true, rng), method=method, model=model)
    error = np.linalg.norm(apply(found.matrix @ np.linalg.inv(true) - np.eye(4), fixed.location), axis=1).mean()
    assert error < (1.0 if method.startswith("icp") else 0.1)
    assert found.inliers >= 190 and found.inverted == 0


@pytest.mark.parametrize("state", range(4))
def test_inverted_contrast_and_state_changes_are_matched_and_reported(state):
    fixed, true = random_keypoints(0), random_motion(np.random.default_rng(state))
    moving = in_state(replace(fixed, sign=-fixed.sign), state).transformed(np.linalg.inv(true))
    found = register_keypoints(fixed, moving)
    np.testing.assert_allclose(found.matrix, true, atol=1e-2)
    assert found.state_transitions[state] == found.inverted == found.inliers == len(fixed)


@pytest.mark.parametrize("places", [0, 2, 600])
def test_unrelated_sets_are_refused(places):
    with pytest.raises(RegistrationError, match="too little in common"):
        register_keypoints(random_keypoints(0, 600), random_keypoints(1, 600)[:places])


def test_nitransforms_reads_the_itk_file_as_fixed_to_moving(tmp_path):
    true = true_matrix("affine", np.random.default_rng(0))
    write_itk(true, tmp_path / "xfm.txt")
    reference = nib.Nifti1Image(np.zeros((4, 4, 4)), np.eye(4))
    loaded = nitransforms.linear.load(tmp_path / "xfm.txt", fmt="itk", reference=reference)
    np.testing.assert_allclose(np.squeeze(loaded.matrix), np.linalg.inv(true), atol=1e-4)
