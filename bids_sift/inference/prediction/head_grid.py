"""Where the bytes of a stored head image lie in the MNI template's space, and what they mean.

A head image is one byte for each voxel of ``region()``, in C order. The top bit marks the brain. The other seven
are 0 for a voxel that was not seen or not kept, and otherwise its brightness from 0 to ``BRIGHTEST``.
Stored images depend on every number here.
"""

import functools

import numpy as np

SHAPE = (48, 56, 46)
SPACING = 4.0
ORIGIN = np.array([-94.0, -128.0, -76.0])
AFFINE = np.block([[SPACING * np.eye(3), ORIGIN[:, None]], [0, 0, 0, 1]])
BRIGHTEST = 1.6  # of the brain's median; fat is clipped
_CENTRE, _RADII, _SQUARENESS = np.array([0.0, -18.0, 8.0]), np.array([93.0, 111.0, 95.0]), 2.4
_BRAIN_BIT, _LEVELS = 128, 126
_BRIGHTNESS = np.tile(np.r_[np.nan, np.linspace(0, BRIGHTEST, _LEVELS + 1)], 2).astype(np.float32)


def positions() -> np.ndarray:
    """(*SHAPE, 3) millimetres."""
    return np.moveaxis(np.indices(SHAPE), 0, -1) * SPACING + ORIGIN


@functools.cache
def region() -> np.ndarray:
    """A rounded box that reaches about 2 cm beyond the brain."""
    return (np.abs((positions() - _CENTRE) / _RADII) ** _SQUARENESS).sum(axis=-1) <= 1


def encode(brightness: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The bytes for the voxels of the region. ``brightness`` is NaN where nothing is to be kept."""
    level = np.rint(np.clip(brightness, 0, BRIGHTEST) * (_LEVELS / BRIGHTEST)) + 1 + _BRAIN_BIT * brain
    return np.nan_to_num(level).astype(np.uint8)


def is_head_image(head: np.ndarray | None) -> bool:
    """Whether this is an array that ``encode`` could have made."""
    return head is not None and head.dtype == np.uint8 and head.shape == (np.count_nonzero(region()),)


def decode(head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The float32 brightness, NaN where there is none, and which voxels are brain."""
    return _BRIGHTNESS.take(head), head >= _BRAIN_BIT


def on_grid(values: np.ndarray) -> np.ndarray:
    """The region's values as a float32 array of ``SHAPE``, with 0 outside it."""
    grid = np.zeros(SHAPE, np.float32)
    grid[region()] = values
    return grid
