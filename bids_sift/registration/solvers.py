"""Closed-form least-squares transforms between weighted point sets (Myronenko and Song 2010).

Transforms throughout this package are 4x4 matrices from moving to fixed world RAS millimetres.
"""

import numpy as np

from bids_sift.settings import MODELS, require_choice


def apply(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move (..., 3) points by a 4x4 matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def scale_of(matrix: np.ndarray) -> float:
    """The factor by which a matrix changes lengths, on average."""
    return float(np.cbrt(abs(np.linalg.det(matrix[:3, :3]))))


def from_parts(linear: np.ndarray, moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The matrix with this 3x3 part that takes the point ``moving`` to the point ``fixed``."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, fixed - linear @ moving
    return matrix


def fit(fixed: np.ndarray, moving: np.ndarray, model: str, weights: np.ndarray | None = None) -> np.ndarray:
    """The transform of one of ``MODELS`` that brings (N, 3) moving points nearest to their fixed partners.

    It never mirrors: points that do not span a volume, or that only a reflection fits, get a similarity
    transform in place of an affine one.
    """
    require_choice("model", model, MODELS)
    weights = np.full(len(fixed), 1 / len(fixed)) if weights is None else weights / weights.sum()
    fixed_mean, moving_mean = weights @ fixed, weights @ moving
    centred = moving - moving_mean
    weighted = centred * weights[:, None]
    cross, spread = (fixed - fixed_mean).T @ weighted, centred.T @ weighted
    if model == "affine" and np.linalg.cond(spread) < 1e6:
        linear = cross @ np.linalg.inv(spread)
        if np.linalg.det(linear) > 0:
            return from_parts(linear, moving_mean, fixed_mean)
    u, singular, vt = np.linalg.svd(cross)
    proper = np.array([1, 1, np.sign(np.linalg.det(u @ vt))])
    scale = 1.0 if model == "rigid" or not singular[0] > 0 else singular @ proper / np.trace(spread)
    return from_parts(scale * (u * proper) @ vt, moving_mean, fixed_mean)
