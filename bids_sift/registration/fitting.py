"""The search for the template's place in a scan: ever more starting poses, until one fits beyond doubt.

Matrices here go from template to scan.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_sift.keypoints.volume import Volume, sample
from bids_sift.registration import intensity
from bids_sift.registration.atlas import Template
from bids_sift.registration.crude_brain import crude_brains, dimmed, tissue_level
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
#: An adult brain's width, length and height over the template's.
TYPICAL = np.array([0.90, 0.93, 0.82])
_TYPICAL_WITHIN = 0.13  # of the logarithm of each
_MIN_EDGES_IF_TYPICAL = 0.03
#: What no chest, pelvis or mouse brain reaches in any pose and shape: they have 0.085 at most.
FIRM_MERIT = 0.11
_FIRM_OUTLINE = 0.03  # times the edges, where a tumour has lowered the merit; those others have 0.024 at most
_CLOSE_CORRELATION = 0.7  # a template whose outline has settled on the scalp reached 0.54
_BRAIN_HEIGHTS = (0.7, 0.55, 0.4)
_SCALP_TO_BRAIN = (0.9, 0.8)
_BONE = 0.7  # of the brightness on either side of it
_MOST_SKULL = 0.15  # true fits have 0.02 at most, and those on the scalp up to 0.57
_AFFINE_COVERAGE = 0.4
_SAME_VALLEY_MM = 5.0
_SAME_PLACE_MM = 8.0  # for two fits to different images of one head
_CLEARLY_BETTER = 1.1  # in merit; two fits in one valley differ by less
_MOST_BLANK = 0.01  # of the brain's interior; with more zeros there, the scan may have been cut
_SIZE_RANGE = (0.42, 1.35)  # of a scan's lengths over the template's; a newborn has about 0.6
_MAX_STRETCH = 2.0  # longest over shortest axis of the affine part: heads reach 1.35, wrong voxel sizes more
_MAX_STRETCH_ANY_AXES = 3.0  # the first guess of a lost voxel size squeezes a head that has a long neck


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
    min_edges: float = MIN_EDGES

    @property
    def _weight(self) -> float:
        """A small part of the template agrees by chance more easily than the whole."""
        return self.coverage**0.25

    @property
    def holds(self) -> bool:
        """Whether this is a brain, in its place. Any ball correlates well, but its edges do not agree."""
        spare = self.edges - self.min_edges  # good edges make up for ventricles that are far from the template's
        return spare >= 0 and max(self.correlation, self.outline) * self._weight + spare >= MIN_CORRELATION

    @property
    def by_shape(self) -> bool:
        """Whether it holds only since it has an adult brain's size and shape, with edges that noise can reach."""
        return self.holds and self.edges < MIN_EDGES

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


def _plausible(matrix: np.ndarray, max_stretch: float = _MAX_STRETCH) -> bool:
    stretch = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return _SIZE_RANGE[0] < scale_of(matrix) < _SIZE_RANGE[1] and stretch[0] < max_stretch * stretch[2]


@functools.lru_cache(maxsize=2)
def _rays(template: Template) -> np.ndarray:
    """(N, D, 3) points that lead from the template's surface towards its centre."""
    surface = intensity.spread_points(np.abs(template.depth.data) < 1.5, template.depth.affine, 300)
    inwards = template.coarse.centre - surface
    inwards /= np.linalg.norm(inwards, axis=1, keepdims=True)
    return surface[:, None] + inwards[:, None] * np.arange(0.0, 21, 2)[:, None]


class _Fitter:
    """Refines and judges matrices on one scan."""

    def __init__(self, grid: Volume, template: Template, known: np.ndarray | None, any_axes: bool = False) -> None:
        self.template, self.view = template, make_view(grid, template.coarse, template.fine, known)
        self.max_stretch = _MAX_STRETCH_ANY_AXES if any_axes else _MAX_STRETCH

    def judge(self, matrix: np.ndarray) -> Fit:
        if not _plausible(matrix, self.max_stretch):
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
            if len(chosen) < kept and all(self.apart(matrix, other) > _SAME_VALLEY_MM for other in chosen):
                chosen.append(matrix)
        return np.array(chosen)

    def apart(self, first: np.ndarray, second: np.ndarray) -> float:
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

    def polished(self, matrix: np.ndarray) -> Fit:
        """The fit that is nearest to a matrix which is about right."""
        return self.judge(self._refined(self.view.fine, self.template.fine, matrix[None])[0])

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


class _SecondTry:
    """Fits to a head without its bright parts, started from crude brains.

    Only the fit to the head says whether there is a brain, since whatever is cut out round has a brain's outline.
    """

    def __init__(self, grid: Volume, template: Template, known: np.ndarray | None, any_axes: bool) -> None:
        tissue, points = tissue_level(grid), template.coarse.points
        self.head = _Fitter(dimmed(grid, tissue), template, known, any_axes)
        self.best, self._sure = Fit(np.eye(4)), False
        for brain in crude_brains(grid, tissue):
            bare, poses = _Fitter(brain, template, known, any_axes), Poses(brain, points)
            starts = poses.stripped_stretched(any_axes)
            if any_axes:
                starts = bare.shortlist(starts, len(starts), 8)
            else:
                starts = np.concatenate([starts, bare.shortlist(poses.head_upright(), 24, 3)])
            found = bare.off_the_scalp(bare.descend(starts, 3))
            self.best = max(self.best, fit := self.head.polished(found.matrix), key=_merit)
            if found.is_sure and fit.holds:
                self._sure = True
                return
        if any_axes:
            poses = Poses(grid, points)  # flat shapes start better than right ones, so each height has its own list
            starts = np.concatenate([self.head.shortlist(poses.head_stretched(h), 90, 5) for h in _BRAIN_HEIGHTS])
            self.best = max(self.best, self.head.off_the_scalp(self.head.descend(starts, 3)), key=_merit)
        elif np.abs(np.log(np.linalg.norm(self.best.matrix[:3, :3], axis=0) / TYPICAL)).max() < _TYPICAL_WITHIN:
            self.best = replace(self.best, min_edges=_MIN_EDGES_IF_TYPICAL)  # other things seldom have a brain's shape

    def settles(self, first: Fit) -> bool:
        """Whether no other pose need be tried: this fit is beyond doubt, or the ``first`` has ended in its place."""
        agree = first.holds and self.head.apart(first.matrix, self.best.matrix) < _SAME_PLACE_MM
        return self._sure or self.best.is_sure or (agree and self.best.holds and self.best.merit >= FIRM_MERIT)

    def or_else(self, first: Fit) -> Fit:
        """The better of the two fits, judged on one image."""
        better = self.best.merit > _CLEARLY_BETTER * self.head.judge(first.matrix).merit
        return self.best if self.best.holds and (better or not first.holds) else first


def fit_template(volume: Volume, template: Template, voted: Callable[[], list[np.ndarray]]) -> Fit:
    """Find the best fit. ``voted`` gives further starts, and is called only if those near the header's pose fail."""
    grid, known = comparison_grid(volume), None
    fitter, poses = _Fitter(grid, template, None), Poses(grid, template.coarse.points)
    best = _likely(fitter, poses)
    blank = np.mean(sample(grid, apply(best.matrix, template.detail.points), 1.0) == 0)
    doubtful = blank > _MOST_BLANK or not best.is_sure or best.correlation < _CLOSE_CORRELATION
    if doubtful and (known := uncut_part(grid)) is not None:
        fitter = _Fitter(grid, template, known)
        best = max(fitter.descend(best.matrix[None], 1), _likely(fitter, poses), key=_merit)
    if best.is_sure:
        return best
    second = _SecondTry(grid, template, known, any_axes=False)
    attempts = iter(()) if second.settles(best) else _less_likely(fitter, poses, voted)
    while not best.is_sure and (fit := next(attempts, None)):
        best = max(best, fitter.off_the_scalp(fit), key=_merit)
    return second.or_else(best)


def fit_any_axes(volume: Volume, template: Template) -> Fit | None:
    """Fit a head of roughly the usual size whose axes lie in any order and direction. None if there is no head.

    With so much freedom other things fit better than they otherwise do, so holding is not enough.
    """
    grid = comparison_grid(volume)
    fit = _SecondTry(grid, template, uncut_part(grid), any_axes=True).best
    return fit if fit.holds and (fit.merit >= FIRM_MERIT or fit.outline * fit.edges >= _FIRM_OUTLINE) else None
