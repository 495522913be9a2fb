"""Comparing a CT, PET or perfusion scan on its own terms, and a poor MRI scan by its folds.

Three things dilute the lead of a true pair there, and none of them tells people apart. The other scan has the edges
of single sulci, which this one runs together. The strongest edges, as of the ventricles, match the mirror image just
as well. And in CT most gradients are noise. The direct and the mirrored fit are treated alike, so that strangers
still lead by 0 on average.
"""

import functools
from dataclasses import dataclass, fields, replace

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.solvers import apply
from bids_sift.similarity.edges.comparison import MIRROR
from bids_sift.similarity.edges.fields import EdgeField, drawn_by_weight, eroded, fine_field
from bids_sift.similarity.edges.fit import Warp, refine
from bids_sift.similarity.edges.kernels import UNIT
from bids_sift.similarity.edges.likeness import Likeness

#: Suffixes of scans that show the folds faintly.
FAINT = ("CT", "pet", "asl", "m0scan")
# Of the difference in scale. Real PET and ASL scans lead most at 0.4 to 0.7: a brain is smooth in part already.
_SHARE = 0.55
_LEAST_MM, _MOST_MM = 0.8, 3.0  # beyond 3 mm little of the folds is left, and chance goes further
_NOISE_WEIGHT = 0.87  # |n|^2 of a gradient 1.8 times as long as the median, which will count half
_NEARBY_VOXELS = 2.0
_POINTS = 48_000  # with fewer, the draw alone changes a lead by 0.015
# How steeply an edge loses weight by being on both sides. The steepest at which strangers' leads spread no wider.
_STEEPNESS, _STEEPNESS_WITH_CT, _STEEPNESS_OF_FOLDS = 2, 3, 4
_GROSS_VOXELS = 2.0  # a blur that leaves the rims of tumours and ventricles, and no folds
_GROSS = 3.0  # the squared slope that then counts half, in medians


def _weighted(edges: EdgeField, factors: np.ndarray) -> EdgeField:
    """With each voxel's |n|^2 times its factor."""
    field = np.empty_like(edges.field)
    field[..., :3] = np.rint(edges.field[..., :3] * np.sqrt(factors)[..., None]).clip(-UNIT, UNIT)
    field[..., 3] = np.rint(edges.field[..., 3] * factors).clip(edges.field[..., 3] > 0, UNIT)
    return drawn_by_weight(replace(edges, field=field), _POINTS)


def _above_noise(edges: EdgeField) -> EdgeField:
    """Weak edges count for next to nothing: the odds of each weight are squared."""
    weight = np.arange(UNIT + 1).clip(0.5, UNIT - 0.5) / UNIT
    odds = np.square(weight / (1 - weight) * (1 - _NOISE_WEIGHT) / _NOISE_WEIGHT)
    return _weighted(edges, (odds / (1 + odds) / weight).astype(np.float32)[edges.field[..., 3]])


def _one_sided(edges: EdgeField, to_atlas: np.ndarray, steepness: int) -> EdgeField:
    """Edges count less, the better their surroundings agree with the other hemisphere."""
    across = refine(edges, edges, Warp.of(np.linalg.solve(to_atlas, MIRROR @ to_atlas), edges.centre), 5, 14)[0].matrix
    in_voxels, usable = np.linalg.solve(edges.affine, across @ edges.affine), edges.field[..., 3] > 0
    here = edges.field[usable][:, :3] / np.float32(UNIT)
    there = edges.at(apply(in_voxels, np.argwhere(usable)[:, ::-1])) @ in_voxels[:3, :3].astype(np.float32)
    along, most = np.zeros((2, *usable.shape), np.float32)
    along[usable] = np.square(np.einsum("ij,ij->i", here, there))
    most[usable] = np.einsum("ij,ij->i", here, here) * np.einsum("ij,ij->i", there, there)
    share = gaussian_blur(along, _NEARBY_VOXELS) / (gaussian_blur(most, _NEARBY_VOXELS) + np.float32(1e-6))
    return _weighted(edges, np.clip(1.5 * (1 - share), 0, 1) ** steepness)


def _away_from_gross_edges(brain: Volume) -> np.ndarray:
    """Return a weight for each voxel ``[z, y, x]`` that is low where an edge outlasts a wide blur."""
    inside = (brain.data > 0).astype(np.float32)
    total, weight = (gaussian_blur(part, _GROSS_VOXELS) for part in (brain.data.astype(np.float32), inside))
    slopes = np.square(np.gradient(total / np.maximum(weight, np.float32(1e-6)))).sum(axis=0)
    energy = gaussian_blur(slopes * inside, 0.75 * _GROSS_VOXELS)
    return (1 / (1 + np.square(energy / (_GROSS * np.median(energy[inside > 0]) + 1e-6)))).T.astype(np.float32)


@dataclass(frozen=True, eq=False)
class _Folds(Likeness):
    @functools.cached_property
    def fine(self) -> EdgeField:
        """The edges that are on one side only, and no part of a tumour's rim."""
        edges = _one_sided(fine_field(self.brain), self.to_atlas, _STEEPNESS_OF_FOLDS)
        return _weighted(edges, _away_from_gross_edges(self.brain))


@functools.lru_cache(maxsize=4)
def folds_of(likeness: Likeness) -> Likeness:
    """Weigh a likeness by its folds. Thick slices dilute those, and strangers' tumours can lie alike."""
    return _Folds(**{field.name: getattr(likeness, field.name) for field in fields(Likeness)})


@dataclass(frozen=True, eq=False)
class _Weighted(Likeness):
    noisy: bool = False
    steepness: int = _STEEPNESS

    @functools.cached_property
    def fine(self) -> EdgeField:
        """The brain's edges, weighted by what they can tell."""
        edges = fine_field(self.brain)
        return _one_sided(_above_noise(edges) if self.noisy else edges, self.to_atlas, self.steepness)


@functools.lru_cache(maxsize=4)
def _as_weighted(likeness: Likeness, noisy: bool, steepness: int) -> Likeness:
    kept = {field.name: getattr(likeness, field.name) for field in fields(Likeness)}
    return _Weighted(**kept, noisy=noisy, steepness=steepness)


def _scales(brain: Volume) -> np.ndarray:
    """Along each axis of the array, the variance in mm^2 of the blur that would make noise as smooth as the brain."""
    data, inside = brain.data.astype(np.int16), eroded(brain.data > 0, 2)
    ratios = []
    for axis in range(3):
        before, after = (np.roll(data, step, axis)[inside] for step in (1, -1))
        ratios.append(np.abs(after - before).sum() / 2 / max(np.abs(after + before - 2 * data[inside]).sum(), 1))
    return 1.5 * np.square(ratios * brain.zooms)


def _as_blurred_as(likeness: Likeness, other: Likeness) -> Likeness:
    brain = likeness.brain
    turn = np.linalg.solve(likeness.to_atlas @ brain.affine, other.to_atlas @ other.brain.affine)[:3, :3] ** 2
    excess = (turn / turn.sum(axis=1, keepdims=True)) @ _scales(other.brain) - _scales(brain)
    sigma = np.clip(_SHARE * np.sqrt(np.maximum(excess, 0)), 0.01, _MOST_MM)
    if sigma.max() < _LEAST_MM:
        return likeness
    inside = brain.data > 0
    total, weight = (gaussian_blur(part.astype(np.float32), sigma / brain.zooms) for part in (brain.data, inside))
    blurred = np.rint(total / np.maximum(weight, np.float32(1e-6))).clip(1, 255).astype(np.uint8) * inside
    return replace(likeness, brain=Volume(np.asfortranarray(blurred), brain.affine))


@functools.lru_cache(maxsize=2)  # a pair that does not match at once is compared again
def _adapted(likeness: Likeness, contrast: str, other: Likeness, other_contrast: str) -> Likeness:
    """Two faint scans are not weighted: so few edges would be left that chance went too far."""
    if other_contrast not in FAINT:
        return _as_weighted(likeness, contrast == "CT", _STEEPNESS_WITH_CT if contrast == "CT" else _STEEPNESS)
    blurred = _as_blurred_as(likeness, other)
    if other_contrast == "CT" and contrast not in FAINT:  # it knows better than the noisy CT what is on one side only
        return _as_weighted(blurred, False, _STEEPNESS_WITH_CT)
    return blurred


def on_equal_terms(first: Likeness, second: Likeness, contrasts: tuple[str, str]) -> tuple[Likeness, Likeness]:
    """The two as they are to be compared. Unless one is a CT, PET or perfusion scan, they stay as they are."""
    if not any(contrast in FAINT for contrast in contrasts):
        return first, second
    return _adapted(first, contrasts[0], second, contrasts[1]), _adapted(second, contrasts[1], first, contrasts[0])
