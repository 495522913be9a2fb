"""Faults of conversion that show in the voxels and can be undone: overflow, and slices that came out empty."""

from itertools import pairwise

import numpy as np

from bids_sift.keypoints.volume import Volume

_WIDEST_GAP_MM = 12.0
_WELL_FILLED = 0.1  # of the fullest slice; beside less than this, an empty slice is just background


def _jumps(data: np.ndarray, size: float) -> int:
    """How many neighbours differ by more than ``size``. The step down to a background of zeros does not count."""
    data = np.where(data == 0, np.float32(np.nan), data)
    return sum(int(np.count_nonzero(np.abs(np.diff(data, axis=axis)) > size)) for axis in range(3))


def undo_overflow(data: np.ndarray) -> np.ndarray | None:
    """The values as they were before unsigned integers were read as signed; None if nothing points to that.

    Overflow makes neighbours jump from the top of the range to its bottom. Values that are really signed pass
    through zero instead, and would jump if read as unsigned.
    """
    if data.dtype.kind not in "if" or (low := float(data.min())) >= 0:
        return None
    high = float(data.max())
    period = 65536.0 if data.dtype == np.int16 else high - low  # scaled or converted since, or of 8 bits
    if min(high, -low) < (0.4 if data.dtype == np.int16 else 0.495) * period:
        return None
    signed = data.astype(np.float32)
    negative = signed < 0
    unsigned = signed + np.float32(period) * negative
    if signed[negative].max() == low or _jumps(signed, period / 2) <= 2 * _jumps(unsigned, period / 2) + 10:
        return None  # one negative value alone is padding
    return unsigned


def _gaps(layers: np.ndarray, widest: int) -> list[tuple[int, int]]:
    """For each run of empty layers along the first axis, the well filled layers on both sides of it."""
    filled = np.count_nonzero(layers[:, ::6, ::6], axis=(1, 2))
    used = np.flatnonzero(filled).tolist()
    return [
        (a, b)
        for a, b in pairwise(used)
        if 1 < b - a <= widest + 1 and min(filled[[a, b]]) > _WELL_FILLED * filled.max() and not layers[a + 1 : b].any()
    ]


def fill_empty_slices(volume: Volume) -> tuple[Volume, int]:
    """Interpolate the slices that are all zeros in the midst of the image, and count them."""
    data, count = volume.data, 0
    for axis, zoom in enumerate(volume.zooms):
        for before, after in _gaps(np.moveaxis(data, axis, 0), max(int(_WIDEST_GAP_MM / zoom), 2)):
            data = data if count else data.astype(np.float32)
            layers, weights = np.moveaxis(data, axis, 0), np.linspace(0, 1, after - before + 1)[1:-1, None, None]
            layers[before + 1 : after] = layers[before] * (1 - weights) + layers[after] * weights
            count += after - before - 1
    return Volume(data, volume.affine), count
