"""The search for the template's place in a scan: ever more starting poses, until one fits beyond doubt.

Matrices here go from template to scan.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.volume import Volume, sample
from bids_sift.registration import intensity
from bids_sift.registration.atlas import Template
from bids_sift.registration.cuts import uncut_part
from bids_sift.registration.edge_probe import edge_agreement
from bids_sift.registration.poses import Poses
from bids_sift.registration.solvers import apply, from_parts, scale_of
from bids_sift.registration.views import comparison_grid, make_view

# docs/preparation.md gives the measurements behind these limits.
MIN_CORRELATION = 0.4
SURE_CORRELATION = 0.5
MIN_EDGES = 0.05
SURE_EDGES = 0.15
_CLOSE_CORRELATION = 0.7  # a template whose outline has settled on the scalp reached 0.54
_SCALP_TO_BRAIN = (0.9, 0.8)
_BONE = 0.7  # of the brightness on either side of it
_MOST_SKULL = 0.15  # true fits have 0.02 at most, and those on the scalp up to 0.57
_AFFINE_COVERAGE = 0.4
_SAME_VALLEY_MM = 5.0
_MOST_BLANK = 0.01  # of the brain's interior; with more zeros there, the scan may have been cut
_SIZE_RANGE = (0.42, 1.35)  # of a scan's lengths over the template's; a newborn has about 0.6
_MAX_STRETCH = 2.0  # longest over shortest axis of the affine part: heads reach 1.35, wrong voxel sizes more


@dataclass(frozen=True, eq=False)
class Fit:
    """A matrix, and how well the template agrees with the scan there.

    ``correlation``, ``edges`` and ``coverage`` are of the interior. ``outline`` is the correlation with the brain's
    surface included, which still tells where a tumour has changed the interior. ``skull`` is the share of that
    surface which has a dark layer beneath it, and so lies on the scalp.
    """

    matrix: np.ndarray
    correlation: float = 0.0
    edges: float = 0.0
    coverage: float = 0.0
    outline: float = 0.0
    skull: float = 0.0

    @property
    def _weight(self) -> float:
        """A small part of the template agrees by chance more easily than the whole."""
        return self.coverage**0.25

    @property
    def holds(self) -> bool:
        """Whether this is a brain, in its place. Any ball correlates well, but its edges do not agree."""
        spare = self.edges - MIN_EDGES  # good edges make up for ventricles that are far from the template's
        return spare >= 0 and max(self.correlation, self.outline) * self._weight + spare >= MIN_CORRELATION

    @property
    def is_sure(self) -> bool:
        """Whether no other pose need be tried."""
        agrees = self.correlation * self._weight >= SURE_CORRELATION and self.edges * self._weight >= SURE_EDGES
        return agrees and self.skull < _MOST_SKULL

    @property
    def merit(self) -> float:
        """By which the better of two fits is chosen."""
        return (self.correlation + self.outline) * max(self.edges + MIN_EDGES, 0) * (1 - self.skull) * self._weight**2


def _merit(fit: Fit) -> float:
    return fit.merit


def _plausible(matrix: np.ndarray) -> bool:
    stretch = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return _SIZE_RANGE[0] < scale_of(matrix) < _SIZE_RANGE[1] and stretch[0] < _MAX_STRETCH * stretch[2]


@functools.lru_cache(maxsize=2)
def _rays(template: Template) -> np.ndarray:
    """(N, D, 3) points that lead from the template's surface towards its centre."""
    surface = intensity.spread_points(np.abs(template.depth.data) < 1.5, template.depth.affine, 300)
    inwards = template.coarse.centre - surface
    inwards /= np.linalg.norm(inwards, axis=1, keepdims=True)
    return surface[:, None] + inwards[:, None] * np.arange(0.0, 21, 2)[:, None]


class _Fitter:
    """Refines and judges matrices on one scan."""

    def __init__(self, grid: Volume, template: Template, known: np.ndarray | None = None) -> None:
        self.template, self.view = template, make_view(grid, template.coarse, template.fine, known)

    def judge(self, matrix: np.ndarray) -> Fit:
        if not _plausible(matrix):
            return Fit(matrix)
        correlation, coverage = intensity.agreement(self.view.fine, self.template.detail, matrix)
        edges = edge_agreement(self.view.smooth, self.template.edges, matrix) if self.template.edges else 1.0
        outline, _ = intensity.agreement(self.view.fine, self.template.fine, matrix)
        return Fit(matrix, correlation, edges, coverage, outline, self._skull(matrix))

    def _skull(self, matrix: np.ndarray) -> float:
        values = sample(self.view.smooth, apply(matrix, _rays(self.template)), np.nan)
        values = values[~np.isnan(values).any(axis=1)]
        if not len(values):
            return 0.0
        outer = np.maximum.accumulate(values, axis=1)
        inner = np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
        return float((values < _BONE * np.minimum(outer, inner)).any(axis=1).mean())

    def _most_promising(self, guesses: np.ndarray, count: int) -> np.ndarray:
        scores = intensity.screen(self.view.coarse, self.template.glance, guesses)
        return guesses[np.argsort(-scores, kind="stable")[:count]]

    def shortlist(self, guesses: np.ndarray, tried: int, kept: int) -> np.ndarray:
        """A few cheap steps from many guesses tell the right valley from those that only start well."""
        glance, starts = self.template.glance, self._most_promising(guesses, tried)
        moved = intensity.refine(self.view.coarse, glance, starts, affine=False, iterations=8)
        chosen: list[np.ndarray] = []
        for matrix in self._most_promising(moved, tried):
            if len(chosen) < kept and all(self._apart(matrix, other) > _SAME_VALLEY_MM for other in chosen):
                chosen.append(matrix)
        return np.array(chosen)

    def _apart(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.abs(apply(first - second, self.template.glance.points[::40])).max())

    def _refined(self, scan: Volume, probe: intensity.Probe, matrices: np.ndarray) -> np.ndarray:
        """A thin slab does not pin down twelve parameters, and keeps its shape."""
        wide = np.array([intensity.agreement(scan, probe, matrix)[1] > _AFFINE_COVERAGE for matrix in matrices])
        parts = [(matrices[wide == affine], affine) for affine in np.unique(wide).tolist()]
        return np.concatenate([intensity.refine(scan, probe, m, affine=affine, iterations=20) for m, affine in parts])

    def descend(self, starts: np.ndarray, finalists: int) -> Fit:
        """The best fit from these starts."""
        view, template = self.view, self.template
        rough = intensity.refine(view.coarse, template.coarse, starts, affine=False, iterations=8)
        fits = sorted(map(self.judge, self._refined(view.coarse, template.coarse, rough)), key=_merit)
        ends = self._refined(view.fine, template.fine, np.array([fit.matrix for fit in fits[-finalists:]]))
        return max(map(self.judge, ends), key=_merit)

    def off_the_scalp(self, fit: Fit) -> Fit:
        """A fit that is only fair may have the template's outline on the scalp, so it is also tried smaller."""
        if fit.correlation >= _CLOSE_CORRELATION and fit.is_sure:
            return fit
        centre, fine = self.template.coarse.centre, self.template.fine
        factors = _SCALP_TO_BRAIN[:1] if fit.is_sure else _SCALP_TO_BRAIN
        smaller = np.array([fit.matrix @ from_parts(factor * np.eye(3), centre, centre) for factor in factors])
        fits = [fit, self.descend(smaller, 1)]
        if not max(fits, key=_merit).is_sure:  # the coarse level sees no skull, and can lead back to the scalp
            rough = intensity.refine(self.view.fine, fine, smaller, affine=False, iterations=10)
            fits += map(self.judge, self._refined(self.view.fine, fine, rough))
        return max(fits, key=_merit)


def _likely(fitter: _Fitter, poses: Poses) -> Fit:
    """The fit to a head or a brain of the usual size that lies as its header says."""
    starts = np.concatenate([poses.stripped_upright(), fitter.shortlist(poses.head_upright(), 12, 2)])
    return fitter.off_the_scalp(fitter.descend(starts, 1))


def _less_likely(fitter: _Fitter, poses: Poses, voted: Callable[[], list[np.ndarray]]) -> Iterator[Fit]:
    """Fits from ever more costly starts."""
    yield fitter.descend(fitter.shortlist(poses.odd_upright(), 120, 8), 2)
    yield fitter.descend(np.array([*filter(_plausible, voted()[:8]), *poses.stripped_any()]), 2)
    yield fitter.descend(fitter.shortlist(poses.head_any(), 240, 12), 3)


def fit_template(volume: Volume, template: Template, voted: Callable[[], list[np.ndarray]]) -> Fit:
    """The best fit found. ``voted`` gives further starts, and is called only if those near the header's pose fail."""
    grid = comparison_grid(volume)
    fitter, poses = _Fitter(grid, template), Poses(grid, template.coarse.points)
    best = _likely(fitter, poses)
    blank = np.mean(sample(grid, apply(best.matrix, template.detail.points), 1.0) == 0)
    doubtful = blank > _MOST_BLANK or not best.is_sure or best.correlation < _CLOSE_CORRELATION
    if doubtful and (known := uncut_part(grid)) is not None:
        fitter = _Fitter(grid, template, known)
        best = max(fitter.descend(best.matrix[None], 1), _likely(fitter, poses), key=_merit)
    attempts = _less_likely(fitter, poses, voted)
    while not best.is_sure and (fit := next(attempts, None)):
        best = max(best, fitter.off_the_scalp(fit), key=_merit)
    return best
