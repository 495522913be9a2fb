"""Two scans of one person that differ in length along an axis: a header misstates its voxel size."""

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.shared_keypoints import Evidence

_AS_THE_TEMPLATE = 0.05  # of the logarithm of each length; few brains are as high as the template by themselves
_AXES = ("left-right (x)", "front-back (y, anterior-posterior)", "head-foot (z, superior-inferior)")


def voxel_size_note(
    evidence: Evidence, scans: tuple[Scan, Scan], alignments: tuple[np.ndarray, np.ndarray]
) -> tuple[int, str] | None:
    """For two scans of one person: which of them is the less like a head, 0 or 1, and a note on it."""
    if evidence.stretch is None or any(scan.contrast in IDENTITY_ONLY or scan.headerless for scan in scans):
        return None
    lengths = -np.log([np.linalg.norm(matrix[:3, :3], axis=1) for matrix in alignments])
    if np.count_nonzero(np.abs(lengths).max(axis=1) < _AS_THE_TEMPLATE) == 1:  # it is in the template's space
        return None
    stretch = np.array(evidence.stretch)
    wrong, right = np.flatnonzero(stretch > LIMITS.wrong_stretch), stretch < LIMITS.right_stretch
    if not len(wrong) or not right.any():
        return None
    shapes = lengths - lengths[:, right].mean(axis=1, keepdims=True)
    odd = int(np.abs(shapes[:, wrong]).sum(axis=1).argmax())
    factors = stretch ** np.sign(lengths[odd] - lengths[1 - odd])
    found = " and ".join(f"{factors[axis]:.2f} times as long along the {_AXES[axis]} axis" for axis in wrong)
    mend = " and ".join(f"{1 / factors[axis]:.2f}" for axis in wrong)
    return odd, (
        f"The voxel size looks wrong: the brain is {found} as in {scans[1 - odd].name}. "
        f"A factor of {mend} on this header's voxel size would mend it, unless the other header is the wrong one."
    )
