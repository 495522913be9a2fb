"""Whether fitted fibres run along their own tracts, which tells b-vectors with a wrong sign."""

import numpy as np

from bids_sift.keypoints.diffusion import ELEMENTS, TensorField, anisotropic_part, quadratic_terms
from bids_sift.keypoints.volume import Volume, sample

_TRACT_FA = 0.25
_STEP_MM = 6.0
_FEWEST_VOXELS = 500
_CLEARLY_BETTER = 1.03


def reversed_axis(field: TensorField, fa: Volume, axes: np.ndarray) -> int | None:
    """The one of three ``axes`` (rows, in world space) whose reversal makes the fibres continue best, if any."""
    voxels = np.argwhere(fa.data > _TRACT_FA)
    if len(voxels) < _FEWEST_VOXELS:
        return None
    tensors = np.zeros((len(voxels), 3, 3))
    tensors[:, *ELEMENTS] = field.elements[*voxels.T]
    fibres = np.linalg.eigh(tensors, UPLO="L")[1][..., 2]
    points, parts = voxels @ fa.affine[:3, :3].T + fa.affine[:3, 3], anisotropic_part(field)

    def continuity(steps: np.ndarray) -> float:
        beside = points + _STEP_MM * np.stack([steps, -steps])
        return float((np.stack([sample(part, beside) for part in parts], axis=-1) * quadratic_terms(fibres)).sum())

    scores = [continuity(fibres - 2 * np.outer(fibres @ axis, axis)) for axis in axes]
    return int(np.argmax(scores)) if max(scores) > _CLEARLY_BETTER * abs(continuity(fibres)) else None
