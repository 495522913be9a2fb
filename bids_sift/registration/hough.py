"""The Hough transform: each match votes for the similarity transform between its two frames."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.symmetry import STATES
from bids_sift.registration.matching import Matches
from bids_sift.registration.solvers import fit, from_parts, scale_of

MIN_COSINE = 0.7  # between corresponding axes
MAX_LOG_SCALE = np.log(1.5)
_LEVER = 0.3  # one keypoint's frame is good to some 15 degrees, an error that grows with the distance from it
_MOST_VOTERS = 4000


@dataclass(frozen=True)
class Tolerance:
    """An inlier lands within ``millimetres`` plus ``per_scale`` times its scale of its partner."""

    millimetres: float
    per_scale: float = 0.0


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A moving-to-fixed matrix, the matches that agree with it (one per place), and their errors in mm."""

    matrix: np.ndarray
    inliers: Matches
    errors: np.ndarray


class _Ballots(NamedTuple):
    fixed: np.ndarray  # (M, 3) locations
    moving: np.ndarray
    rotation: np.ndarray  # (M, 3, 3)
    ratio: np.ndarray  # (M,) fixed scale over moving scale
    slack: np.ndarray  # (M,) how far from its partner a point may land, in mm
    fixed_place: np.ndarray
    moving_place: np.ndarray


@bare_kernel
def _count_votes(
    ballots: tuple, elements: np.ndarray, voters: np.ndarray, trace: np.ndarray, agrees: np.ndarray
) -> None:
    """``agrees[v, m]``: whether match ``m`` lies near the transform of match ``voters[v]``.

    ``elements`` has the rotations once more, as a (9, M) array.
    """
    fixed, moving, rotation, ratio, slack = ballots
    for v in range(len(voters)):
        h = voters[v]
        for m in range(len(fixed)):  # on its own, this loop runs a vector at a time
            total = np.float32(0)
            for e in range(9):
                total += elements[e, h] * elements[e, m]
            trace[m] = total
        for m in range(len(fixed)):
            if trace[m] < 1 + 2 * MIN_COSINE or abs(np.log(ratio[m] / ratio[h])) > MAX_LOG_SCALE:
                continue
            error = lever = 0.0
            for i in range(3):
                arm, predicted = fixed[m, i] - fixed[h, i], 0.0
                for j in range(3):
                    predicted += ratio[h] * rotation[h, i, j] * (moving[m, j] - moving[h, j])
                error += (arm - predicted) * (arm - predicted)
                lever += arm * arm
            agrees[v, m] = np.sqrt(error) < slack[m] + _LEVER * np.sqrt(lever)


@bare_kernel
def _fitting(
    ballots: tuple, matrix: np.ndarray, scale: float, extra_mm: float, closest: np.ndarray, errors: np.ndarray
) -> None:
    """Each match's error in mm; infinite if it does not fit, or if one of its places has a closer match."""
    fixed, moving, rotation, ratio, slack, fixed_place, moving_place = ballots
    for m in range(len(fixed)):
        squared, least_cosine = 0.0, 1.0
        for i in range(3):
            landed, cosine = matrix[i, 3], 0.0
            for j in range(3):
                landed += matrix[i, j] * moving[m, j]
                cosine += matrix[i, j] * rotation[m, i, j] / scale
            off = landed - fixed[m, i]
            squared, least_cosine = squared + off * off, min(least_cosine, cosine)
        fits = np.sqrt(squared) < slack[m] + extra_mm and least_cosine > MIN_COSINE
        errors[m] = np.sqrt(squared) if fits and abs(np.log(ratio[m] / scale)) < MAX_LOG_SCALE else np.inf
    for place in (fixed_place, moving_place):
        for m in range(len(fixed)):
            closest[place[m]] = -1
        for m in range(len(fixed)):
            rival = closest[place[m]]
            if rival >= 0 and errors[rival] <= errors[m]:
                errors[m] = np.inf
            else:
                closest[place[m]] = m
                if rival >= 0:
                    errors[rival] = np.inf


def _agreeing(ballots: _Ballots, matrix: np.ndarray, extra_mm: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The matches that fit ``matrix``, the closest one for each place of either set, and their errors."""
    errors = np.empty(len(ballots.ratio))
    closest = np.empty(max(ballots.fixed_place.max(initial=0), ballots.moving_place.max(initial=0)) + 1, np.intp)
    _fitting(tuple(ballots), np.array(matrix, float, order="C"), scale_of(matrix), extra_mm, closest, errors)
    rows = np.flatnonzero(errors < np.inf)
    return rows, errors[rows]


def _refined(ballots: _Ballots, seed: int, voters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit the seed's voters, then fit again to ever closer inliers."""
    matrix = from_parts(ballots.ratio[seed] * ballots.rotation[seed], ballots.moving[seed], ballots.fixed[seed])
    rows, fitted = np.flatnonzero(voters), np.empty(0, np.intp)
    for extra_mm in (7.0, 3.5, 1.5, 0.0, 0.0):
        if not np.array_equal(rows, fitted):
            if min(len(set(place[rows].tolist())) for place in (ballots.fixed_place, ballots.moving_place)) < 3:
                break
            matrix, fitted = fit(ballots.fixed[rows], ballots.moving[rows], "similarity"), rows
        rows = _agreeing(ballots, matrix, extra_mm)[0]
    return matrix, *_agreeing(ballots, matrix)


def _ballots(fixed: Keypoints, moving: Keypoints, matches: Matches, tolerance: Tolerance) -> _Ballots:
    a, b = fixed[matches.fixed], moving[matches.moving]
    return _Ballots(
        fixed=a.location.astype(float),
        moving=b.location.astype(float),
        rotation=np.ascontiguousarray(
            a.orientation.transpose(0, 2, 1) @ (b.orientation * STATES[matches.state][..., None])
        ),
        ratio=(a.scale / b.scale).astype(float),
        slack=tolerance.millimetres + tolerance.per_scale * a.scale.astype(float),
        fixed_place=fixed.place[matches.fixed],
        moving_place=moving.place[matches.moving],
    )


def support(
    fixed: Keypoints, moving: Keypoints, matches: Matches, matrix: np.ndarray, tolerance: Tolerance
) -> Hypothesis:
    """The matches that agree with a given matrix."""
    rows, errors = _agreeing(_ballots(fixed, moving, matches, tolerance), matrix)
    return Hypothesis(matrix, matches[rows], errors)


def vote(fixed: Keypoints, moving: Keypoints, matches: Matches, tolerance: Tolerance, count: int) -> list[Hypothesis]:
    """The ``count`` strongest peaks of the vote, refined; the one with most inliers comes first."""
    ballots = _ballots(fixed, moving, matches, tolerance)
    seeds = np.argsort(-fixed.scale[matches.fixed], kind="stable")[:_MOST_VOTERS]
    agrees = np.zeros((len(seeds), len(matches)), bool)
    elements = np.array(ballots.rotation.reshape(-1, 9).T, np.float32, order="C")
    _count_votes(ballots[:5], elements, seeds, np.empty(len(matches), np.float32), agrees)
    votes = np.count_nonzero(agrees, axis=1)
    hypotheses: list[Hypothesis] = []
    # A peak with fewer votes than a quarter of the best one's inliers can neither win nor cast doubt.
    while len(hypotheses) < count and 4 * votes.max(initial=0) > max((len(h.inliers) for h in hypotheses), default=0):
        peak = int(votes.argmax())
        matrix, rows, errors = _refined(ballots, seeds[peak], agrees[peak])
        hypotheses.append(Hypothesis(matrix, matches[rows], errors))
        votes[agrees[peak, seeds] | np.isin(seeds, rows)] = votes[peak] = 0
    return sorted(hypotheses, key=lambda hypothesis: -len(hypothesis.inliers))
