"""Coherent point drift (Myronenko and Song 2010), and SIFT-CPD, which weighs it by keypoint geometry."""

import numpy as np

from bids_sift.cache import kernel
from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.solvers import apply, fit

LOCATION_K, LOCATION_FLOOR = 12.0, 200.0  # the thesis's k and sigma_T^2
_NEGLIGIBLE = 20.0  # exponent beyond which a pair is skipped
_MOST_STEPS = 150
_MIN_VARIANCE = 1e-4


@kernel
def _expect(
    fixed: tuple,
    moving: tuple,
    variance: float,
    background: float,
    geometry: bool,
    polarity: int,
    sums: np.ndarray,
) -> None:
    """The E step, one fixed point at a time, so that no N x M array exists.

    Row ``m`` of ``sums`` gains the sums over ``n`` of p, of p times x_n, and of p times |x_n|^2.
    """
    x, x_scale, x_frame, x_sign = fixed
    y, y_scale, y_frame, y_sign = moving
    near, weight = np.empty(len(y), np.intp), np.empty(len(y))
    for n in range(len(x)):
        count, total = 0, background
        for m in range(len(y)):
            squared = (x[n, 0] - y[m, 0]) ** 2 + (x[n, 1] - y[m, 1]) ** 2 + (x[n, 2] - y[m, 2]) ** 2
            if squared > 2 * variance * _NEGLIGIBLE or x_sign[n] * y_sign[m] * polarity < 0:
                continue
            exponent = squared / (2 * variance)
            if geometry:
                a = b = c = 0.0
                for i in range(3):
                    a += x_frame[n, 0, i] * y_frame[m, 0, i]
                    b += x_frame[n, 1, i] * y_frame[m, 1, i]
                    c += x_frame[n, 2, i] * y_frame[m, 2, i]
                exponent += 3 - max(a + abs(b + c), abs(b - c) - a)  # the best of the four states
                exponent += np.log(x_scale[n] / y_scale[m]) ** 2
                exponent += squared / (LOCATION_K * x_scale[n] * y_scale[m] + LOCATION_FLOOR)
            near[count], weight[count] = m, np.exp(-exponent)
            total += weight[count]
            count += 1
        for i in range(count):
            p = weight[i] / total
            sums[near[i], 0] += p
            for axis in range(3):
                sums[near[i], 1 + axis] += p * x[n, axis]
                sums[near[i], 4] += p * np.float64(x[n, axis]) ** 2


def expectation(
    fixed: Keypoints, moved: Keypoints, variance: float, background: float, *, geometry: bool, polarity: int = 0
) -> np.ndarray:
    """(M, 5) sums over the fixed points of p, p x and p |x|^2, for the thesis's probabilities p."""
    sums = np.zeros((len(moved), 5))
    first, second = ((k.location, k.scale, k.orientation, k.sign) for k in (fixed, moved))
    _expect(first, second, float(variance), float(background), geometry, int(polarity), sums)
    return sums


def coherent_point_drift(
    fixed: Keypoints,
    moving: Keypoints,
    start: np.ndarray,
    *,
    model: str,
    geometry: bool = True,
    polarity: int = 0,
    variance: float,
) -> np.ndarray:
    """Refine the moving-to-fixed matrix ``start``, whose error has about this ``variance`` in mm^2.

    ``geometry`` turns on the scale, orientation and location kernels. ``polarity`` 1 or -1 allows only
    blobs of the same or the opposite sign to correspond. The share of outliers is estimated too.
    """
    matrix, outliers = start, 0.5
    room = float(np.prod(np.ptp(fixed.location, axis=0) + 1.0))
    for _ in range(_MOST_STEPS):
        moved = moving.transformed(matrix)
        background = (2 * np.pi * variance) ** 1.5 * outliers / (1 - outliers) * len(moving) / room
        sums = expectation(fixed, moved, variance, background, geometry=geometry, polarity=polarity)
        weights = sums[:, 0]
        if np.count_nonzero(weights > 1e-6) < 3:
            break
        matrix = fit(sums[:, 1:4] / np.maximum(weights, 1e-300)[:, None], moving.location, model, weights)
        landed = apply(matrix, moving.location)
        squares = sums[:, 4].sum() - 2 * (landed * sums[:, 1:4]).sum() + weights @ (landed**2).sum(axis=1)
        previous, variance = variance, max(squares / (3 * weights.sum()), _MIN_VARIANCE)
        outliers = float(np.clip(1 - weights.sum() / len(fixed), 0.05, 0.95))
        if abs(variance / previous - 1) < 1e-3 and np.abs(landed - moved.location).max() < 5e-3:
            break
    return matrix
