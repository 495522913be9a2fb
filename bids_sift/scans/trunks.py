"""A glance that tells a CT of the trunk, and spares it the search for a head, which takes ten times as long."""

import numpy as np

from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.volumes.views import resized

_AIR_HU, _FAT_HU = -900, (-150, -40)
_LEAST_FAT = 0.2  # of the tissue in a slice; one through a brain has fat only in the scalp
_LEAST_AREA = 0.15  # of the largest slice
_LONGEST_MM = 600  # a longer scan may have a head between raised arms


def _least_fat(volume: Volume) -> float:
    """Measure the share of fat in the leanest slice of some size, across the last axis of the array."""
    small = resized(volume, np.minimum(volume.data.shape, (96, 96, 48))).data
    tissue, fat = (part.sum(axis=(0, 1)) for part in (small > _FAT_HU[0], (small > _FAT_HU[0]) & (small < _FAT_HU[1])))
    return float((fat / np.maximum(tissue, 1))[tissue >= _LEAST_AREA * tissue.max()].min())


def is_trunk_ct(volume: Volume) -> bool:
    """Tell whether an image is in Hounsfield units, and has too much fat in every axial slice to hold a brain.

    A lean trunk does not pass, nor does one that is stored in other slices than square axial ones.
    """
    x, y, z = volume.data.shape
    is_axial = x == y and np.abs(volume.affine[:3, 2]).argmax() == 2
    if not is_axial or z * volume.zooms[2] > _LONGEST_MM or volume.data[::8, ::8, ::4].min() > _AIR_HU:
        return False
    return _least_fat(volume) > _LEAST_FAT
