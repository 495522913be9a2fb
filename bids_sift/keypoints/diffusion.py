"""Diffusion Orientation Histograms (DOH), and a check that the fibres which they describe run along their tracts.

A DOH is 8 octants of the patch by 8 diffusion directions, as ranks: element ``8 * octant + direction``, with the patch
and octants of the gradient descriptor. The diffusivity along each direction is read off a fitted tensor, so it does
not matter which directions the scanner measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.descriptor import CORNERS, OCTANT_WEIGHTS, rank
from bids_sift.keypoints.model import LAYOUTS, Keypoints
from bids_sift.keypoints.patches import GRID, RADIUS, REACH
from bids_sift.keypoints.volume import Volume, sample
from bids_sift.settings import require_choice

#: Rows and columns of a symmetric tensor's six elements: xx, xy, yy, xz, yz, zz.
ELEMENTS = np.tril_indices(3)
_LEAST_RATIO = 0.05  # of a direction's diffusivity over the mean; noise can make it negative
_TIE = 1e-5  # bins closer than this differ by rounding alone
_BATCH = 256
_TRACT_FA = 0.25
_STEP_MM = 6.0
_FEWEST_VOXELS = 500
_CLEARLY_BETTER = 1.03


def _half_sphere() -> np.ndarray:
    """The frame's third axis and a ring of seven, of which no two lines are within 45 degrees."""
    tilt, turn = np.radians(63.0), 2 * np.pi * np.arange(7) / 7
    ring = np.c_[np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.full(7, np.cos(tilt))]
    return np.r_[[[0.0, 0.0, 1.0]], ring]


#: (8, 3) unit directions of the bins, in the keypoint's frame.
DIRECTIONS = {"doh-full": CORNERS / np.sqrt(3), "doh-half": _half_sphere()}


@dataclass(frozen=True, eq=False)
class TensorField:
    """(X, Y, Z, 6) ``ELEMENTS`` of diffusion tensors along the world's RAS axes, zero outside the brain.

    The unit is free. ``affine`` takes voxel indices to world millimetres.
    """

    elements: np.ndarray
    affine: np.ndarray


def quadratic_terms(directions: np.ndarray) -> np.ndarray:
    """(..., 6) factors that turn a tensor's ``ELEMENTS`` into its diffusivity along (..., 3) unit directions."""
    rows, columns = ELEMENTS
    return directions[..., rows] * directions[..., columns] * np.where(rows == columns, 1, 2)


def anisotropic_part(field: TensorField) -> list[Volume]:
    """The six elements of each tensor over its mean diffusivity, less the identity; zero outside the brain."""
    diagonal = ELEMENTS[0] == ELEMENTS[1]
    mean = field.elements[..., diagonal].mean(axis=-1)
    inside = mean > 0
    parts = (field.elements[..., i] / np.where(inside, mean, 1) - diagonal[i] for i in range(6))
    return [Volume(np.asfortranarray(part * inside, np.float32), field.affine) for part in parts]


def _histograms(parts: list[Volume], keypoints: Keypoints, directions: np.ndarray) -> np.ndarray:
    frames = keypoints.orientation.astype(float)
    points = keypoints.location[:, None] + GRID @ frames * _sample_step(keypoints)[:, None, None]
    tensors = np.stack([sample(part, points) for part in parts], axis=-1)
    ratio = 1 + tensors @ quadratic_terms(directions @ frames).transpose(0, 2, 1)
    # The propagator exp(-r^2 / (4 t ADC)), at the distance r where r^2 / (4 t) is the mean diffusivity.
    increments = np.exp(-1 / np.maximum(ratio, _LEAST_RATIO))
    return (OCTANT_WEIGHTS.T @ increments / OCTANT_WEIGHTS.sum(axis=0, dtype=float)[:, None]).reshape(-1, 64)


def _sample_step(keypoints: Keypoints) -> np.ndarray:
    return keypoints.scale / 2 * REACH / RADIUS


def diffusion_histograms(field: TensorField, keypoints: Keypoints, directions: np.ndarray) -> np.ndarray:
    """(N, 64) mean increments, for (8, 3) unit ``directions`` given in each keypoint's frame."""
    parts = anisotropic_part(field)
    zooms = parts[0].zooms
    octave = np.floor(np.log2(np.maximum(_sample_step(keypoints) / zooms.min(), 1))).astype(int)
    histograms = np.empty((len(keypoints), 64))
    for level in np.unique(octave):
        sigma = 2.0 ** (level - 1) * zooms.min() / zooms  # samples far apart would skip over thin tracts
        smooth = [Volume(gaussian_blur(part.data, sigma), part.affine) for part in parts] if level else parts
        rows = np.flatnonzero(octave == level)
        for batch in np.array_split(rows, len(rows) // _BATCH + 1):
            histograms[batch] = _histograms(smooth, keypoints[batch], directions)
    return histograms


def steady_rank(histograms: np.ndarray) -> np.ndarray:
    """Ranks in which bins that tie keep their own order, whichever way rounding has tipped them.

    Opposite directions of the full sphere always tie, and so do octants outside the brain.
    """
    order = np.argsort(histograms, axis=1)
    rising = np.take_along_axis(histograms, order, axis=1)
    levels = np.empty(histograms.shape, np.intp)
    np.put_along_axis(levels, order, np.cumsum(np.diff(rising, axis=1, prepend=0) > _TIE, axis=1), axis=1)
    return rank(levels)


def with_diffusion(keypoints: Keypoints, field: TensorField, layout: str) -> Keypoints:
    """Keypoints of the ``hog`` layout, described again in any of ``LAYOUTS``."""
    require_choice("layout", layout, LAYOUTS)
    if keypoints.layout != "hog":
        raise ValueError(f"need keypoints with gradient histograms alone, not {keypoints.layout}")
    blocks = [
        keypoints.descriptor if name == "hog" else steady_rank(diffusion_histograms(field, keypoints, DIRECTIONS[name]))
        for name in layout.split("+")
    ]
    return replace(keypoints, descriptor=np.hstack(blocks), layout=layout)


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
