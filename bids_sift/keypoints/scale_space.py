"""The Gaussian pyramid (Lowe 2004), with the reference program's constants."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur

BASE_SIGMA = 1.6
LEVELS_PER_OCTAVE = 3
INPUT_BLUR = 0.5  # in voxels of the scan as it was acquired
_SMALLEST_OCTAVE = 8
_MOST_KEPT = 6 * 7_000_000
_kept = threading.local()


@dataclass(frozen=True, eq=False)
class Octave:
    """Six blurred copies ``levels[level, z, y, x]``, whose voxels are ``step`` working voxels wide.

    With ``last_blur``, the last copy has not been made: it is the one before, blurred by that many voxels.
    """

    levels: np.ndarray
    step: int
    last_blur: float | None = None


def level_sigma(level: np.ndarray | float) -> np.ndarray:
    """The blur of a (fractional) level, in the voxels of its own octave."""
    return BASE_SIGMA * 2.0 ** (np.asarray(level) / LEVELS_PER_OCTAVE)


def _workspace(size: int) -> np.ndarray:
    """Memory for the levels. Up to a brain's size it is kept, since new pages cost a tenth of an extraction."""
    if size > _MOST_KEPT:
        return np.empty(size, np.float32)
    if not hasattr(_kept, "room"):
        _kept.room = np.empty(_MOST_KEPT, np.float32)  # only the pages that get used take memory
    return _kept.room


def octaves(data: np.ndarray, input_blur: np.ndarray | float = INPUT_BLUR, *, whole: bool = True) -> Iterator[Octave]:
    """Yield the octaves of ``data[z, y, x]``, finest first. ``input_blur`` is what each axis has already.

    An octave's levels are overwritten by the next octave, and by the thread's next pyramid. Unless ``whole``, the
    last and dearest level is left to ``find_blobs``, which needs little of it.
    """
    increments = np.sqrt(np.diff(level_sigma(np.arange(LEVELS_PER_OCTAVE + 3)) ** 2))
    step, count = 1, len(increments) + 1
    room = _workspace(count * data.size)
    while min(data.shape) >= _SMALLEST_OCTAVE:
        levels = room[: count * data.size].reshape(count, *data.shape)
        if step == 1:
            gaussian_blur(data, np.sqrt(np.maximum(BASE_SIGMA**2 - np.square(input_blur), 0.5**2)), levels[0])
        else:
            levels[0] = data
        for level, increment in enumerate(increments if whole else increments[:-1]):
            gaussian_blur(levels[level], increment, levels[level + 1])
        yield Octave(levels, step, None if whole else float(increments[-1]))
        data, step = levels[LEVELS_PER_OCTAVE, ::2, ::2, ::2].copy(), 2 * step
