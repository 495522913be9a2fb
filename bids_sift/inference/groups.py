"""Predicting a categorical label from the distance to each group's pooled keypoints, and from brain size.

Everything that is fitted (the pools, the weight of size, the threshold, the confidence) is fitted again for
each left-out family, so no participant's label touches their own prediction.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, stdtr

from bids_sift.inference.closeness import Closeness

MIN_PER_GROUP = 3  # labelled participants, outside the family that is left out
MOST_GROUPS = 30
MOST_FOLDS = 200  # beyond this many families, several are left out together
CONFIDENT = 0.97
MIN_TO_CONTRADICT = 10  # labelled participants in each of the two groups
_SIZE_T = 3.0  # size counts only if it differs between the groups by this many standard errors
_FALSE_ALARMS = 0.2


@dataclass(frozen=True, eq=False)
class GroupPrediction:
    """For N participants and G ``groups``, the (N, G) scores of each group against the rest.

    A score is in within-group standard deviations from the threshold; NaN where nothing could be fitted.
    ``probability`` is the score's, with equal priors, and ``fit`` the share of a group's members that score
    as low. ``counts`` has each group's labelled members.
    """

    groups: list[str]
    score: np.ndarray
    probability: np.ndarray
    fit: np.ndarray
    counts: np.ndarray

    def predicted(self, row: int) -> str | None:
        """The nearest group."""
        return None if np.isnan(self.score[row]).all() else self.groups[int(np.nanargmax(self.score[row]))]

    def contradicts(self, row: int, label: str | None) -> bool:
        """Whether the label is improbable, and further off than any true member of its group should be."""
        guess = self.predicted(row)
        if label not in self.groups or guess is None or guess == label:
            return False
        if min(self.counts[self.groups.index(group)] for group in (label, guess)) < MIN_TO_CONTRADICT:
            return False
        own = row, self.groups.index(label)
        return bool(self.probability[own] < 1 - CONFIDENT and self.fit[own] * len(self.score) < _FALSE_ALARMS)


def shared_keypoints(closeness: Closeness, family: np.ndarray) -> sparse.csr_array:
    """(N, N) soft Jaccard indices between families, divided by how much each participant shares with everyone."""
    rows = closeness.comparable & (family[closeness.a] != family[closeness.b])
    a, b, jaccard = closeness.a[rows], closeness.b[rows], np.exp(-closeness.distance[rows])
    matrix = sparse.coo_array((np.r_[jaccard, jaccard], (np.r_[a, b], np.r_[b, a])), (len(family),) * 2).tocsr()
    return (matrix * (1 / np.maximum(matrix.sum(axis=0), 1e-30))).tocsr()


def _pooled_lead(shared: sparse.csr_array, inside: np.ndarray, outside: np.ndarray, family: np.ndarray) -> np.ndarray:
    """Distance to the pool of ``outside`` minus distance to the pool of ``inside``, for everyone.

    A pool's share is taken per member, without the participant's own family: the raw Jaccard index depends
    on a pool's size, which would betray the group that a participant was taken out of.
    """
    near, far = (
        shared @ members.astype(float) / np.maximum(members.sum() - np.bincount(family, members)[family], 1)
        for members in (inside, outside)
    )
    with np.errstate(invalid="ignore"):
        return 2 * (near - far) / (near + far)  # the difference of logarithms, but bounded


def _contrast(values: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, float]:
    """Values from the midpoint of two groups in their pooled standard deviation, and the gap between them."""
    first, second = values[inside], values[outside]
    spread = np.sqrt((first.var() * len(first) + second.var() * len(second)) / (len(first) + len(second) - 2)) + 1e-12
    return (values - (first.mean() + second.mean()) / 2) / spread, float((first.mean() - second.mean()) / spread)


def _one_against_rest(
    shared: sparse.csr_array, log_size: np.ndarray | None, inside: np.ndarray, outside: np.ndarray, family: np.ndarray
) -> tuple[np.ndarray, float]:
    """Everyone's score, and the gap between the groups less its standard error."""
    error = np.sqrt(1 / inside.sum() + 1 / outside.sum())
    score, gap = _contrast(_pooled_lead(shared, inside, outside, family), inside, outside)
    if log_size is not None:
        size, size_gap = _contrast(log_size, inside, outside)
        if abs(size_gap) > _SIZE_T * error:
            # Fisher's discriminant, except that the nearer pool never counts against its group.
            known, side = inside | outside, inside - 0.5
            within = np.corrcoef((score - gap * side)[known], (size - size_gap * side)[known])[0, 1]
            weights = max(gap - within * size_gap, 0), size_gap - within * gap
            score, gap = _contrast(weights[0] * score + weights[1] * size, inside, outside)
    return score, max(gap - error, 0.0)


def predict_groups(
    shared: sparse.csr_array, labels: Sequence[str | None], family: np.ndarray, log_size: np.ndarray | None
) -> GroupPrediction:
    """Predict everyone, labelled or not. ``family`` numbers the participants who are left out together."""
    counts = Counter(label for label in labels if label is not None)
    groups = sorted(group for group, count in counts.most_common(MOST_GROUPS) if count > MIN_PER_GROUP)
    member = np.array([[label == group for group in groups] for label in labels], bool).reshape(len(labels), -1)
    reachable = shared @ member.any(axis=1).astype(float) > 0
    score, gap = np.full((2, len(labels), len(groups)), np.nan)
    for fold in np.unique(family % MOST_FOLDS):
        left_out = family % MOST_FOLDS == fold
        known = member.any(axis=1) & ~left_out
        known &= shared @ known.astype(float) > 0
        for column in range(len(groups)):
            inside, outside = known & member[:, column], known & ~member[:, column]
            if min(inside.sum(), outside.sum()) >= MIN_PER_GROUP:
                values, gap[left_out, column] = _one_against_rest(shared, log_size, inside, outside, family)
                score[left_out & reachable, column] = values[left_out & reachable]
    return GroupPrediction(
        groups, score, expit(gap * score), stdtr(max(member.sum() - 3, 1), score - gap / 2), member.sum(axis=0)
    )
