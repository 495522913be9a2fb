"""Agreement between echo-planar scans, whose anatomy is displaced along the phase-encoding axis.

The displacement varies over the brain, reverses with the encoding's direction, and reaches several millimetres.
Across that axis positions hold, so a match is judged by that part of its error.
"""

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.hough import Hypothesis, Tolerance

DISPLACED = Tolerance(8.0)
_FEWEST_MATCHES = 8  # twice as many as determine an affine transform


def _affine_errors(fixed: np.ndarray, moving: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 4x4 matrix fitted to the ``used`` of (M, 3) points, and each point's (M, 3) error.

    An error is the one that the point would have if left out, as a fit bends towards a few chance matches.
    """
    design = np.c_[moving, np.ones(len(moving))]
    inverse = np.linalg.pinv(design[used])
    matrix = np.r_[(inverse @ fixed[used]).T, [[0, 0, 0, 1]]]
    errors = fixed - design @ matrix[:3].T
    errors[used] /= np.maximum(1 - np.einsum("ij,ji->i", design[used], inverse), 1e-6)[:, None]
    return matrix, errors


def despite_distortion(fixed: Keypoints, moving: Keypoints, loose: Hypothesis, limit: float) -> Hypothesis:
    """Those inliers of a ``DISPLACED`` vote that agree within ``limit`` mm across the axis of most error."""
    here = fixed.location[loose.inliers.fixed].astype(float)
    there = moving.location[loose.inliers.moving].astype(float)
    used = np.ones(len(here), bool)
    for widen in (2.0, 1.5, 1.25, 1.0):
        if used.sum() < _FEWEST_MATCHES:
            return Hypothesis(loose.matrix, loose.inliers[np.empty(0, np.intp)], np.empty(0))
        matrix, errors = _affine_errors(here, there, used)
        across = np.linalg.svd(errors[used], full_matrices=False)[2][1:]
        used = np.linalg.norm(errors @ across.T, axis=1) < widen * limit
    return Hypothesis(matrix, loose.inliers[used], np.linalg.norm(errors[used], axis=1))
