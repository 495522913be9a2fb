"""The SIFT-Rank descriptor: 8 octants of the patch by 8 gradient directions, replaced by their ranks.

Element ``8 * octant + direction``. Bits 4, 2 and 1 of either number are set on the positive side of the
frame's first, second and third axis.
"""

import numpy as np

from bids_sift.cache import kernel
from bids_sift.keypoints.patches import GRID

#: (8, 3) signs of the octants, which are also the directions of the bins.
CORNERS = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
#: (729, 8) share of each patch sample in each octant; samples near a dividing plane are split.
OCTANT_WEIGHTS = np.clip(0.5 + GRID[:, None, :] * CORNERS / 2.0, 0, 1).prod(axis=2).astype(np.float32)
_AT_ONCE = 16  # patches, whose spread gradients then stay in the processor's cache


def rank(histograms: np.ndarray) -> np.ndarray:
    """Replace each row's values by their ranks, from 0 for the smallest."""
    ranks = np.empty(histograms.shape, np.uint8)
    np.put_along_axis(ranks, np.argsort(histograms, axis=1, kind="stable"), np.arange(histograms.shape[1]), axis=1)
    return ranks


@kernel
def _spread(gradients: np.ndarray, out: np.ndarray) -> None:
    """Share each gradient's magnitude among the 8 directions by cos^8, which varies smoothly as it turns."""
    zero, third = np.float32(0), np.float32(1 / 3)
    for n in range(len(gradients)):
        x, y, z = gradients[n, 0], gradients[n, 1], gradients[n, 2]
        for direction in range(4):
            b, c = np.float32((direction & 2) - 1), np.float32(2 * (direction & 1) - 1)
            towards, away = out[n, direction], out[n, 7 - direction]
            for i in range(len(x)):
                squared = x[i] * x[i] + y[i] * y[i] + z[i] * z[i] + np.float32(1e-30)
                along = b * y[i] + c * z[i] - x[i]
                w = along * along * third / squared
                w = w if w > np.float32(0.01) else zero
                w *= w
                w *= w * np.sqrt(squared)
                towards[i] = w if along > 0 else zero
                away[i] = zero if along > 0 else w


def gradient_histograms(gradients: np.ndarray) -> np.ndarray:
    """(N, 64) histograms of (N, 3, 729) patch gradients."""
    spread = np.empty((_AT_ONCE, 8, len(GRID)), np.float32)
    sums = np.empty((len(gradients), 8, 8), np.float32)
    for start in range(0, len(gradients), _AT_ONCE):
        part = np.ascontiguousarray(gradients[start : start + _AT_ONCE], np.float32)
        _spread(part, spread)
        sums[start : start + _AT_ONCE] = (spread[: len(part)].reshape(-1, len(GRID)) @ OCTANT_WEIGHTS).reshape(-1, 8, 8)
    return sums.transpose(0, 2, 1).reshape(-1, 64)
