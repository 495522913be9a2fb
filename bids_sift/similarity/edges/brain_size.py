"""The working grid of a small brain, on which it has as many keypoints and edges as an adult's."""

import numpy as np

from bids_sift.registration.solvers import scale_of

_SMALLEST_ADULT = 0.8  # of the MNI template's lengths


def grid_factor(to_mni: np.ndarray | None) -> float:
    """By what to multiply the size of a working voxel: 1 for an adult or an unaligned scan, and less for an infant."""
    return 1.0 if to_mni is None else min(1 / (scale_of(to_mni) * _SMALLEST_ADULT), 1.0)
