"""A simulated brain as other sequences would show it."""

import numpy as np

from bids_sift.demo.brains import scan
from bids_sift.keypoints.volume import Volume, isotropic, sample

_T1W = (0.0, 0.12, 0.2, 0.6, 1.0)  # outside, the brain's rim, fluid, grey matter and white matter
_T2W = (0.0, 0.6, 1.0, 0.58, 0.36)
_BOLD = (0.0, 0.6, 1.0, 0.8, 0.58)
_BOLD_MM = 2.5
_DISTORTION_MM = 3.0
_DUMMIES = (1.25, 1.1)  # how much brighter the first volumes are


def _shown_as(brain: Volume, levels: tuple[float, ...]) -> Volume:
    return Volume(np.asfortranarray(np.interp(brain.data, _T1W, levels), np.float32), brain.affine)


def t2w_scan(brain: Volume, seed: int) -> Volume:
    """As ``scan``, but with bright fluid and dark white matter."""
    return scan(_shown_as(brain, _T2W), seed)


def bold_run(brain: Volume, seed: int, volumes: int = 10) -> Volume:
    """A short 4D run: coarse, stretched at the front as by a field's inhomogeneity, and with dummy volumes."""
    coarse = isotropic(scan(_shown_as(brain, _BOLD), seed), _BOLD_MM)
    points = np.moveaxis(np.indices(coarse.data.shape), 0, -1) @ coarse.affine[:3, :3].T + coarse.affine[:3, 3]
    points[..., 1] -= _DISTORTION_MM * np.exp(-np.sum((points - (0, 60, -20)) ** 2, axis=-1) / (2 * 30.0**2))
    still = sample(coarse, points)[..., None]
    gains = np.concatenate([_DUMMIES, np.ones(volumes)])[:volumes]
    noise = np.random.default_rng(seed).normal(0, 0.015, (*still.shape[:3], volumes))
    return Volume(np.clip(5 * still * (gains + noise), 0, None).astype(np.int16), coarse.affine)
