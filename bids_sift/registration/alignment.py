"""Aligning a scan to the atlas: hypotheses from keypoints and from the header, judged on the images."""

from dataclasses import dataclass, replace

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, working_grid
from bids_sift.registration import intensity
from bids_sift.registration.atlas import Atlas, Template
from bids_sift.registration.hough import Hypothesis
from bids_sift.registration.pairwise import (
    both_polarities,
    count_inliers,
    find_hypotheses,
    for_registration,
    is_convincing,
    polish,
)
from bids_sift.registration.poses import Poses
from bids_sift.registration.solvers import from_parts, scale_of

# Limits on the correlation of local structure with the template; docs/method.md gives what was measured.
MIN_CORRELATION = 0.4
SURE_CORRELATION = 0.5
_CLOSE_CORRELATION = 0.7  # a template whose outline has settled on the scalp reached 0.54
_SCALP_TO_BRAIN = 0.9
_SIZE_RANGE = (0.55, 1.35)  # of a scan's lengths over the template's; a newborn has about 0.6
_MAX_STRETCH = 1.45  # longest over shortest axis of the affine part


@dataclass(frozen=True, eq=False)
class Alignment:
    """A scan-to-atlas matrix and its quality. Where ``aligned`` is False the matrix is only a best guess.

    ``inliers`` counts the keypoint places that match the atlas's, ``correlation`` is that of the images'
    local structure, and ``coverage`` the share of the atlas within the scan's field of view. The last two
    are None when either side has no image.
    """

    matrix: np.ndarray
    aligned: bool
    inliers: int
    correlation: float | None = None
    coverage: float | None = None

    def supported_by(self, keypoints: Keypoints, atlas: Atlas) -> "Alignment":
        """The same alignment, with the inliers counted among other keypoints of the scan."""
        fixed, moving = for_registration(atlas.keypoints), for_registration(keypoints)
        return replace(self, inliers=count_inliers(fixed, moving, both_polarities(fixed, moving), self.matrix))


def comparison_grid(volume: Volume) -> Volume:
    """The scan at 2 mm, with values from 0 to 1 and fat and vessels clipped so that they do not dominate."""
    grid = working_grid(volume, intensity.SPACING)
    values = grid.data[::2, ::2, ::2].ravel()
    bright = values[values > values.mean()]
    top = 1.3 * np.percentile(bright, 90) if len(bright) else 1.0
    low = min(np.percentile(values, 1), 0)
    return Volume(np.clip((grid.data - np.float32(low)) / np.float32(max(top - low, 1e-30)), 0, 1), grid.affine)


def _plausible(to_scan: np.ndarray) -> bool:
    stretch = np.linalg.svd(to_scan[:3, :3], compute_uv=False)
    return _SIZE_RANGE[0] < scale_of(to_scan) < _SIZE_RANGE[1] and stretch[0] < _MAX_STRETCH * stretch[2]


class _Fitter:
    """Refines template-to-scan matrices on one scan, and remembers the best."""

    def __init__(self, grid: Volume, template: Template) -> None:
        self.template = template
        self.coarse = intensity.filtered(grid, template.coarse.sigma, template.coarse.surround)
        self.fine = intensity.filtered(grid, template.fine.sigma, template.fine.surround)
        self.best, self.correlation, self.coverage = np.eye(4), 0.0, 0.0

    def most_promising(self, guesses: np.ndarray, count: int) -> list[np.ndarray]:
        parts = np.array_split(guesses, len(guesses) // 500 + 1)
        scores = np.concatenate([intensity.screen(self.coarse, self.template.glance, part) for part in parts])
        return list(guesses[np.argsort(-scores, kind="stable")[:count]])

    def shortlist(self, guesses: np.ndarray, count: int) -> list[np.ndarray]:
        """A few cheap steps from many guesses tell the right valley from those that only start well."""
        starts = self.most_promising(guesses, 16 * count)
        moved = [intensity.refine(self.coarse, self.template.glance, m, affine=False, iterations=7) for m in starts]
        return self.most_promising(np.array(moved), count)

    def judge(self, matrix: np.ndarray) -> tuple[float, float]:
        return intensity.agreement(self.fine, self.template.detail, matrix) if _plausible(matrix) else (0.0, 0.0)

    def _refined(self, scan: Volume, probe: intensity.Probe, matrix: np.ndarray) -> np.ndarray:
        in_view = intensity.agreement(scan, probe, matrix)[1]  # a slab does not pin down twelve parameters
        return intensity.refine(scan, probe, matrix, affine=in_view > 0.6, iterations=20)

    def attempt(self, starts: list[np.ndarray], finalists: int) -> None:
        """Fit from each start. A new best that is only fair may lie on the scalp, so it is also tried smaller."""
        before, centre = self.merit, self.template.coarse.centre
        self._descend(starts, finalists)
        if self.merit > before and self.correlation < _CLOSE_CORRELATION:
            self._descend([self.best @ from_parts(_SCALP_TO_BRAIN * np.eye(3), centre, centre)], finalists=1)

    def _descend(self, starts: list[np.ndarray], finalists: int) -> None:
        probe = self.template.coarse
        rough = [intensity.refine(self.coarse, probe, start, affine=False, iterations=10) for start in starts]
        rough = [self._refined(self.coarse, probe, matrix) for matrix in rough]
        for matrix in sorted(rough, key=lambda m: -_merit(*self.judge(m)))[:finalists]:
            matrix = self._refined(self.fine, self.template.fine, matrix)
            if _merit(*(quality := self.judge(matrix))) > self.merit:
                self.best, (self.correlation, self.coverage) = matrix, quality

    @property
    def merit(self) -> float:
        return _merit(self.correlation, self.coverage)


def _merit(correlation: float, coverage: float) -> float:
    """A small part of the template correlates well by chance more easily than the whole."""
    return correlation * coverage**0.25


def _fit_images(volume: Volume, template: Template, hypotheses: list[Hypothesis]) -> _Fitter:
    """Try ever more starting poses, until one fits beyond doubt."""
    grid = comparison_grid(volume)
    fitter = _Fitter(grid, template)
    voted = [m for m in (np.linalg.inv(h.matrix) for h in hypotheses) if _plausible(m)]
    fitter.attempt(voted[:1] if is_convincing(hypotheses) else [], finalists=1)
    if fitter.merit < SURE_CORRELATION:
        poses = Poses(grid, template.coarse.points)
        fitter.attempt([*poses.stripped_upright(), *fitter.most_promising(poses.head_upright(), 3)], finalists=1)
    if fitter.merit < SURE_CORRELATION:
        fitter.attempt([*voted[:6], *poses.stripped_any(), *fitter.shortlist(poses.head_upright(), 3)], finalists=2)
    if fitter.merit < SURE_CORRELATION:
        fitter.attempt(fitter.shortlist(poses.head_any(), 12), finalists=3)
    return fitter


def align(keypoints: Keypoints, volume: Volume | None, atlas: Atlas) -> Alignment:
    """Find where a scan lies in the atlas. With an image on both sides the result is affine."""
    fixed, moving = for_registration(atlas.keypoints), for_registration(keypoints)
    hypotheses, matches = find_hypotheses(fixed, moving)
    if volume is None or atlas.template is None:
        if not is_convincing(hypotheses):
            return Alignment(np.eye(4), False, len(hypotheses[0].inliers) if hypotheses else 0)
        matrix = polish(fixed, moving, hypotheses[0])
        return Alignment(matrix, True, count_inliers(fixed, moving, matches, matrix))
    fit = _fit_images(volume, atlas.template, hypotheses)
    matrix = np.linalg.inv(fit.best)
    aligned = fit.merit >= MIN_CORRELATION
    return Alignment(matrix, aligned, count_inliers(fixed, moving, matches, matrix), fit.correlation, fit.coverage)
