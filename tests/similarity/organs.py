"""Made-up volumes that are no heads."""

import numpy as np
from scipy import ndimage

from bids_sift.keypoints.volume import Volume


def _waves(seed, shape, millimetres, zooms):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), millimetres / np.array(zooms))
    return noise / noise.std()


def organ(seed, shape=(64, 72, 16), zooms=(1.0, 1.0, 3.0), noise=0):
    """A stack of thick slices. All seeds share their large shapes, as strangers do; ``noise`` makes a rescan."""
    data = (
        _waves(999, shape, 6, zooms)
        + 0.6 * _waves(seed, shape, 3, zooms)
        + 0.25 * _waves(seed + 500, shape, 1.5, zooms)
    )
    data += 0.11 * np.random.default_rng([seed, noise]).normal(size=shape) * (noise > 0)
    return Volume((500 + 100 * data).astype(np.float32), np.diag([*zooms, 1]))
