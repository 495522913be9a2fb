"""Registering two keypoint sets: a Hough vote, then one of the thesis's five refinements."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bids_sift.errors import BadDataError
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.symmetry import STATES, gradient_part
from bids_sift.registration.cpd import coherent_point_drift
from bids_sift.registration.hough import Hypothesis, Tolerance, support, vote
from bids_sift.registration.matching import Matches, join, match
from bids_sift.registration.solvers import apply, fit, scale_of
from bids_sift.settings import METHODS, require_choice

BETWEEN_PEOPLE = Tolerance(8.0, 0.6)
MIN_INLIERS = 9
MIN_LEAD = 2.0  # inliers of the best transform over those of the best different one
_PEAKS = 12
_MOST_ROWS = 3500


class RegistrationError(BadDataError):
    """The two volumes have too little in common for a transform to be trusted."""


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of registering a moving to a fixed keypoint set.

    Attributes
    ----------
    matrix : (4, 4)
        From moving to fixed world RAS millimetres.
    fixed, moving : Keypoints
        The inliers, row for row.
    state_transitions : (4,)
        How many inliers matched in each orientation state; 0 is no change.
    residual : float
        Median distance between inliers after the transform, in mm. NaN if there are none, which edges allow.
    edge_agreement : float or None
        With the method ``edges``, how nearly those of the two images are parallel: 0 by chance, 1 at best.
    """

    matrix: np.ndarray
    fixed: Keypoints
    moving: Keypoints
    state_transitions: np.ndarray
    residual: float
    edge_agreement: float | None = None

    @property
    def inliers(self) -> int:
        """How many places agree with the transform."""
        return len(self.fixed)

    @property
    def inverted(self) -> int:
        """How many of them are bright in one volume and dark in the other."""
        return int((self.fixed.sign != self.moving.sign).sum())


def for_registration(keypoints: Keypoints) -> Keypoints:
    """The gradient histograms of the largest keypoints, which are those that two people have in common."""
    keypoints = gradient_part(keypoints.matchable())
    if len(keypoints) <= _MOST_ROWS:
        return keypoints
    return keypoints[np.sort(np.argsort(-keypoints.scale, kind="stable")[:_MOST_ROWS])]


def both_polarities(fixed: Keypoints, moving: Keypoints) -> Matches:
    """The matches in any state and of either sign: from T1w to T2w some blobs are inverted, and some are not."""
    return join([match(fixed, moving, polarity=polarity, states=fixed.layout == "hog") for polarity in (1, -1)])


def find_hypotheses(fixed: Keypoints, moving: Keypoints) -> tuple[list[Hypothesis], Matches]:
    """Distinct candidate transforms for equal and for inverted contrast, best first, and all the matches."""
    matches = both_polarities(fixed, moving)
    distinct: list[Hypothesis] = []
    for peak in vote(fixed, moving, matches, BETWEEN_PEOPLE, _PEAKS):
        if not any(_similar(peak.matrix, other.matrix, moving.location) for other in distinct):
            distinct.append(peak)
    return distinct, matches


def _similar(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> bool:
    apart = np.linalg.norm(apply(first - second, points), axis=1).mean()
    return bool(apart < 0.35 * scale_of(first) * np.linalg.norm(points - points.mean(axis=0), axis=1).mean())


def is_convincing(hypotheses: list[Hypothesis]) -> bool:
    """Whether the best hypothesis stands clear of chance, which the runner-up measures."""
    best, rival, *_ = [len(h.inliers) for h in hypotheses] + [0, 0]
    return best >= MIN_INLIERS and best >= MIN_LEAD * rival


def count_inliers(fixed: Keypoints, moving: Keypoints, matches: Matches, matrix: np.ndarray) -> int:
    """How many places agree with a matrix, as closely as those of two people do."""
    return len(support(fixed, moving, matches, matrix, BETWEEN_PEOPLE).inliers)


def _closest_points(fixed: np.ndarray, moving: np.ndarray, start: np.ndarray, model: str, steps: int) -> np.ndarray:
    """Refine ``start`` by iterative closest point (Besl and McKay 1992), the baseline that the thesis compares with."""
    tree, matrix, partners = KDTree(fixed), start, np.empty(0, int)
    for _ in range(steps):
        previous, partners = partners, tree.query(apply(matrix, moving))[1]
        if np.array_equal(previous, partners):
            break
        matrix = fit(fixed[partners], moving, model)
    return matrix


def polish(
    fixed: Keypoints,
    moving: Keypoints,
    start: Hypothesis,
    method: str = "sift-cpd",
    model: str = "similarity",
) -> np.ndarray:
    """Refine a Hough hypothesis by one of ``METHODS``."""
    require_choice("method", method, METHODS)
    variance = max(float(np.mean(start.errors**2)), 1.0)
    if method.startswith("icp"):
        return _closest_points(fixed.places().location, moving.places().location, start.matrix, model, int(method[3:]))
    if method == "cpd":
        places = fixed.places(), moving.places()
        return coherent_point_drift(*places, start.matrix, model=model, geometry=False, variance=variance)
    inliers = fixed[start.inliers.fixed], moving[start.inliers.moving]
    polarity = int(np.rint(np.mean(inliers[0].sign * inliers[1].sign)))  # 0, for either, if both are common
    sets = inliers if method == "sift-cpd-star" else (fixed, moving)
    return coherent_point_drift(*sets, start.matrix, model=model, polarity=polarity, variance=variance)


def register_keypoints(
    fixed: Keypoints, moving: Keypoints, *, method: str = "sift-cpd", model: str = "similarity"
) -> Registration:
    """Find the moving-to-fixed transform from any starting pose, or raise ``RegistrationError``."""
    fixed, moving = for_registration(fixed), for_registration(moving)
    if fixed.layout != moving.layout:
        raise RegistrationError(f"{fixed.layout} and {moving.layout} descriptors cannot be matched")
    hypotheses, matches = find_hypotheses(fixed, moving)
    if not is_convincing(hypotheses):
        best, rival, *_ = [len(h.inliers) for h in hypotheses] + [0, 0]
        raise RegistrationError(
            f"too little in common for a transform: {best} keypoints agree on the best one and {rival} on another "
            f"(needed: {MIN_INLIERS}, and {MIN_LEAD:g} times the other)"
        )
    matrix = polish(fixed, moving, hypotheses[0], method, model)
    final = support(fixed, moving, matches, matrix, BETWEEN_PEOPLE)
    if len(final.inliers) < MIN_INLIERS / 2:
        raise RegistrationError(f"the {model} {method} fit lost the matches that the Hough vote had found")
    return _registration(fixed, moving, final)


def registration_at(fixed: Keypoints, moving: Keypoints, matrix: np.ndarray) -> Registration:
    """A transform that was found in another way, with the keypoints that agree with it."""
    fixed, moving = for_registration(fixed), for_registration(moving)
    return _registration(fixed, moving, support(fixed, moving, both_polarities(fixed, moving), matrix, BETWEEN_PEOPLE))


def _registration(fixed: Keypoints, moving: Keypoints, final: Hypothesis) -> Registration:
    return Registration(
        matrix=final.matrix,
        fixed=fixed[final.inliers.fixed],
        moving=moving[final.inliers.moving],
        state_transitions=np.bincount(final.inliers.state, minlength=len(STATES)),
        residual=float(np.median(final.errors)) if len(final.errors) else np.nan,
    )
