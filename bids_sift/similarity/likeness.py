"""A small likeness of a scan, by which the group level compares images that it no longer has."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.volume import Volume


@dataclass(frozen=True, eq=False)
class Likeness:
    """What is kept of one aligned scan. None of it shows the face.

    Attributes
    ----------
    brain : Volume of uint8
        The brain at 2 mm in the scan's own world, with slow changes of intensity removed; 0 outside the mask.
    to_atlas : (4, 4)
        The affine alignment.
    vector : (2, 1024) float32
        A sketch of the edges in the atlas, for the scan and for its mirror image. Less the cohort's mean, the
        cosine of two tells how alike two brains are, in any contrast.
    anatomy : float
        How much individual anatomy the image shows.
    head : uint8 array or None
        What labels are predicted from.
    """

    brain: Volume
    to_atlas: np.ndarray
    vector: np.ndarray
    anatomy: float
    head: np.ndarray | None = None
