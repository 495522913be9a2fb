"""Iterative closest point (Besl and McKay 1992), kept as the baseline that the thesis compares with."""

import numpy as np
from scipy.spatial import KDTree

from bids_sift.registration.solvers import apply, fit


def iterative_closest_point(
    fixed: np.ndarray,
    moving: np.ndarray,
    start: np.ndarray,
    *,
    model: str = "similarity",
    iterations: int = 100,
) -> np.ndarray:
    """Refine the matrix ``start`` between (N, 3) and (M, 3) points, with no rejection of outliers."""
    tree, matrix, partners = KDTree(fixed), start, np.empty(0, int)
    for _ in range(iterations):
        previous, partners = partners, tree.query(apply(matrix, moving))[1]
        if np.array_equal(previous, partners):
            break
        matrix = fit(fixed[partners], moving, model)
    return matrix
