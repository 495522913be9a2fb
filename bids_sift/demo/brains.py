"""Simulated brains, and the scans that different sequences would make of them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, cropped, isotropic, resampled, sample
from bids_sift.registration.mni import mni_volume
from bids_sift.registration.solvers import from_parts

_FOLD_SIGMA = 2.6  # mm, which gives folds about a centimetre apart
_FOLD_DEPTH = 0.3
_WARP_MM = 2.0
_CSF, _GREY, _WHITE = 0.2, 0.6, 1.0
_SHAPE = (168, 200, 168)
_CENTRE = np.array([0.0, -18.0, 8.0])
_T1W = (0.0, 0.12, 0.2, 0.6, 1.0)  # outside, the brain's rim, fluid, grey matter and white matter
_T2W = (0.0, 0.6, 1.0, 0.58, 0.36)
_BOLD = (0.0, 0.6, 1.0, 0.8, 0.58)
_BOLD_MM = 2.5
_DISTORTION_MM = 3.0
_VOLUMES = 10
_DUMMIES = (1.25, 1.1)  # how much brighter the first volumes are


@dataclass(frozen=True)
class Individual:
    """``sources`` maps seeds of random fields to their shares, which add up to 1. Kin have seeds in common."""

    sources: dict[int, float]
    size: float


class Simulator:
    """Makes brains on the template's grid, and scans of them."""

    def __init__(self) -> None:
        box = np.s_[14:-14, 14:-14, :-22]  # all of the brain, and less to compute
        t1, grey, white = (mni_volume(tissue) for tissue in ("t1", "gm", "wm"))
        t1 = Volume(t1.data[box], from_parts(np.eye(3), np.zeros(3), np.array([14, 14, 0])) @ t1.affine)
        self.template = Volume(
            np.asfortranarray(t1.data / np.float32(np.percentile(t1.data[t1.data > 0], 95))), t1.affine
        )
        self.inside = gaussian_blur((t1.data > 0).astype(np.float32), 1.0)
        self.whiteness = gaussian_blur((white.data[box] + np.float32(0.35) * grey.data[box]) / 255, 4.0)
        self.cortex = np.clip((0.995 - gaussian_blur(self.inside, 9.0)) * 40, 0, 1)

    def _field(self, individual: Individual, stream: int, shape: tuple[int, ...], sigma: float) -> np.ndarray:
        """Smooth noise of unit variance, correlated between individuals as far as they share sources."""
        noise = sum(
            np.float32(np.sqrt(share)) * np.random.default_rng([seed, stream]).standard_normal(shape[::-1], np.float32)
            for seed, share in individual.sources.items()
        )
        smooth = gaussian_blur(np.asarray(noise), sigma).T
        return smooth / smooth[tuple(slice(n // 4, -n // 4) for n in shape)].std()

    def brain(self, individual: Individual) -> Volume:
        """The individual's noiseless anatomy."""
        shape, affine = self.inside.shape, self.template.affine
        level = self.whiteness + _FOLD_DEPTH * self._field(individual, 0, shape, _FOLD_SIGMA)
        folded = (
            _CSF + (_GREY - _CSF) * np.clip(level * 12 - 0.3, 0, 1) + (_WHITE - _GREY) * np.clip(level * 12 - 6.5, 0, 1)
        )
        deep = np.clip(1.9 * self.template.data - 0.85, _CSF, _WHITE) * (1 + 0.1 * (level - self.whiteness))
        anatomy = Volume(np.asfortranarray((self.cortex * folded + (1 - self.cortex) * deep) * self.inside), affine)

        coarse = tuple(n // 6 + 2 for n in shape)
        points = np.moveaxis(np.indices(shape[::-1], np.float32)[::-1], 0, -1) + affine[:3, 3].astype(np.float32)
        for axis in range(3):
            shift = Volume(
                np.clip(self._field(individual, 1 + axis, coarse, 2.0), -3, 3), affine @ np.diag([6, 6, 6, 1])
            )
            points[..., axis] += _WARP_MM * resampled(shift, shape, affine).data.T
        return Volume(sample(anatomy, points).T, from_parts(np.eye(3) * individual.size, _CENTRE, np.zeros(3)) @ affine)


def scan(brain: Volume, seed: int) -> Volume:
    """A stripped 1 mm scan with a pose, a bias field and noise of its own."""
    rng = np.random.default_rng(seed)
    turn = Rotation.from_euler("xyz", rng.normal(0, 5, 3), degrees=True).as_matrix()
    posed = Volume(brain.data, from_parts(turn, np.zeros(3), rng.normal(0, 2, 3)) @ brain.affine)
    affine = from_parts(np.eye(3), np.array(_SHAPE) / 2, np.zeros(3))
    data = resampled(posed, _SHAPE, affine).data
    bias = 1 + sum(
        rng.normal(0, 0.05) * axis
        for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in _SHAPE), indexing="ij", sparse=True)
    )
    noisy = (data * bias + rng.normal(0, 0.03, _SHAPE)) * rng.uniform(180, 220)
    return cropped(Volume(np.where(data > _CSF / 2, np.clip(noisy, 1, None), 0).astype(np.int16), affine))


def _shown_as(brain: Volume, levels: tuple[float, ...]) -> Volume:
    return Volume(np.asfortranarray(np.interp(brain.data, _T1W, levels), np.float32), brain.affine)


def t2w_scan(brain: Volume, seed: int) -> Volume:
    """As ``scan``, but with bright fluid and dark white matter."""
    return scan(_shown_as(brain, _T2W), seed)


def bold_run(brain: Volume, seed: int) -> Volume:
    """A short 4D run: coarse, stretched at the front as by a field's inhomogeneity, and with dummy volumes."""
    coarse = isotropic(scan(_shown_as(brain, _BOLD), seed), _BOLD_MM)
    points = np.moveaxis(np.indices(coarse.data.shape), 0, -1) @ coarse.affine[:3, :3].T + coarse.affine[:3, 3]
    points[..., 1] -= _DISTORTION_MM * np.exp(-np.sum((points - (0, 60, -20)) ** 2, axis=-1) / (2 * 30.0**2))
    still = sample(coarse, points)[..., None]
    gains = np.concatenate([_DUMMIES, np.ones(_VOLUMES - len(_DUMMIES))])
    noise = np.random.default_rng(seed).normal(0, 0.015, (*still.shape[:3], _VOLUMES))
    return Volume(np.clip(5 * still * (gains + noise), 0, None).astype(np.int16), coarse.affine)
