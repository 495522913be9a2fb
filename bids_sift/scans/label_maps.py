"""Masks and label maps, told from scans by their values."""

import numpy as np

_FEWEST_LEVELS = 8
_PIECEWISE = 0.6  # of neighbouring voxels that are equal: under 0.3 in scans, and over 0.75 in label maps


def is_label_map(data: np.ndarray) -> bool:
    """Tell whether a 3D image has only a few values, or is made of patches of one value. Background does not count."""
    levels, counts = np.unique(data[::3, ::3, ::3], return_counts=True)
    if len(levels) < _FEWEST_LEVELS:
        return True
    size = [(n - 1) // 3 * 3 for n in data.shape]
    here, *beside = (data[x : size[0] : 3, y : size[1] : 3, z : size[2] : 3] for x, y, z in np.eye(4, 3, -1, int))
    inside = here != levels[counts.argmax()]
    return bool(inside.any() and all(np.mean((here == other)[inside]) > _PIECEWISE for other in beside))
