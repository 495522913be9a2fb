"""Predicting a categorical label from the aligned image, the keypoints and the size of the brain.

Everything that is fitted to labels (the weights, the pools of keypoints, the sites' shifts, the odds) is fitted
again for each fold of families, so no participant's label touches their own prediction.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_sift.inference.kinship.closeness import Closeness
from bids_sift.inference.kinship.sites import LOOK, Factor
from bids_sift.inference.prediction.head_features import BRAIN, HEAD
from bids_sift.inference.prediction.odds import WRONG_LABEL_RATE, Bar, Odds, fit_odds, joined
from bids_sift.inference.prediction.portraits import View
from bids_sift.inference.prediction.ridge import LeftOutRidge

MIN_PER_GROUP = 3  # labelled participants, outside the fold that is left out
MOST_GROUPS = 30
MOST_FOLDS = 50
MIN_TO_CONTRADICT = 10  # labelled participants in each of the two groups
KEYPOINTS = "keypoints"
# The most that false mismatches may make up of a cohort's. It is less for the models that lean more on size,
# since to them an unusually large or small brain looks just like a wrong label.
FALSE_DISCOVERIES = {HEAD: 0.2, BRAIN: 0.1, KEYPOINTS: 0.05}
_SIZE_T = 3.0  # without an image, size counts only if it differs between the groups by this many standard errors
_SIZE_WEIGHT = {HEAD: 0.03, BRAIN: 0.2}  # its variance beside the image's
_SIZE_AMONG_FEW = 2.6  # over the number of labels: a few teach one number, but not yet an image
_KEYPOINT_WEIGHT = {HEAD: 0.1, BRAIN: 0.2}
_LOOK_SHIFT, _SITE_SHIFT = 5.0, 1.0  # standard deviations by which a site's scores are likely to be off
_MOST_SITES = 60  # of one factor, that get a shift of their own
MIN_TO_BORROW = 5  # other labelled participants whose scans look alike


@dataclass(frozen=True, eq=False)
class GroupPrediction:
    """For N participants and G ``groups``, the (N, G) scores of each group against the rest.

    A score is in within-group standard deviations from the middle; NaN where nothing could be fitted.
    ``probability`` rests on anatomy alone, and is NaN too where no labelled scans look alike. ``sure`` marks those
    whose most probable group the cohort supports as a prediction. ``fit`` is the share of a group's members that score
    as low, and ``counts`` has the members of each group who taught the model.
    ``basis`` names each participant's model, and ``thesis`` has the scores of the pooled keypoints alone.
    A ``borrowed`` prediction is that of a model which another cohort taught.
    """

    groups: list[str]
    score: np.ndarray
    probability: np.ndarray
    fit: np.ndarray
    counts: np.ndarray
    basis: np.ndarray
    thesis: np.ndarray
    sure: np.ndarray
    borrowed: bool = False

    def predicted(self, row: int) -> str | None:
        """Return the most probable group, or None where that is not sure enough."""
        return self.groups[int(np.nanargmax(self.probability[row]))] if self.sure[row] else None

    def doubt(self) -> np.ndarray:
        """(N, G) probabilities that a participant's label is wrong, were it that group."""
        wrong = (1 - self.probability) * WRONG_LABEL_RATE / max(len(self.groups) - 1, 1)
        return wrong / (wrong + self.probability * (1 - WRONG_LABEL_RATE))

    def contradicted(self, rank: int, among: int | None = None) -> np.ndarray:
        """(N, G) whether that label would be a mismatch, as the ``rank``-th ``among`` so many, or all who taught.

        It must be more likely wrong than right, and pass Benjamini and Hochberg's limit for that rank.
        """
        large = self.counts >= MIN_TO_CONTRADICT
        if large.sum() < 2:
            return np.zeros(self.score.shape, bool)
        guess = np.nan_to_num(self.probability).argmax(axis=1)
        limit = np.select([self.basis == name for name in FALSE_DISCOVERIES], list(FALSE_DISCOVERIES.values()))
        rare = self.fit * (among or self.counts.sum()) < rank * limit[:, None]
        return large & large[guess, None] & rare & (self.doubt() > 0.5) & self.sure[:, None]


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


def _separation(values: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, float]:
    """Values from the midpoint of two groups in their pooled standard deviation, and the gap between them."""
    first, second = values[inside], values[outside]
    spread = np.sqrt((first.var() * len(first) + second.var() * len(second)) / (len(first) + len(second) - 2)) + 1e-12
    return (values - (first.mean() + second.mean()) / 2) / spread, float((first.mean() - second.mean()) / spread)


def _with_size(lead: np.ndarray, log_size: np.ndarray | None, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The model for scans without a stored image."""
    score, gap = _separation(lead, inside, outside)
    if log_size is not None:
        size, size_gap = _separation(log_size, inside, outside)
        if abs(size_gap) > _SIZE_T * np.sqrt(1 / inside.sum() + 1 / outside.sum()):
            # Fisher's discriminant, except that the nearer pool never counts against its group.
            known, side = inside | outside, inside - 0.5
            within = np.corrcoef((score - gap * side)[known], (size - size_gap * side)[known])[0, 1]
            return max(gap - within * size_gap, 0) * score + (size_gap - within * gap) * size
    return score


def standardised(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """In the standard deviations of some, and 0 for NaN."""
    known = values[among & np.isfinite(values)]
    return np.nan_to_num((values - known.mean()) / (known.std() + 1e-12)) if len(known) else np.zeros(len(values))


def site_columns(factors: Sequence[Factor], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A column for each site, holding its likely shift for its members; and each participant's look.

    Looks too rare for a column of their own are numbered -1.
    """
    columns, look = [np.zeros((count, 0))], np.zeros(count, int)
    for factor in factors:
        common = [level for level, size in Counter(factor.level.tolist()).most_common(_MOST_SITES) if size > 1]
        member = factor.level[:, None] == np.array([level for level in common if level >= 0])
        columns.append(member * (_LOOK_SHIFT if factor.name == LOOK else _SITE_SHIFT))
        if factor.name == LOOK:
            look = member @ np.arange(1, member.shape[1] + 1) - 1
    return np.hstack(columns), look


def size_weight(view: str, n_labels: int) -> float:
    """Return the factor by which the brain's standardised size stands beside the features of a view."""
    return float(np.sqrt(max(_SIZE_WEIGHT[view], _SIZE_AMONG_FEW / max(n_labels, 1))))


class _Models:
    """The models of one cohort, from the one that knows most to the one that suits everybody."""

    def __init__(
        self,
        shared: sparse.csr_array,
        family: np.ndarray,
        log_size: np.ndarray | None,
        views: Sequence[View],
        factors: Sequence[Factor],
    ) -> None:
        self.shared, self.family, self.log_size, self.views = shared, family, log_size, views
        self.sites, self.look = site_columns(factors, len(family))
        self.size = np.zeros(len(family)) if log_size is None else standardised(log_size, np.ones(len(family), bool))

    def leads(self, member: np.ndarray) -> np.ndarray:
        """(G, N) the thesis's scores, given the (N, G) labels to learn from; NaN for those near to neither pool."""
        known = member.any(axis=1)
        return np.array([_pooled_lead(self.shared, inside, known & ~inside, self.family) for inside in member.T])

    def _odds(self, values: np.ndarray, inside: np.ndarray, among: np.ndarray) -> Odds:
        return fit_odds(values, among & inside, among & ~inside, self.sites, self.look + 1)

    def _image_odds(
        self, view: View, ridge: LeftOutRidge, lead: np.ndarray, inside: np.ndarray, known: np.ndarray
    ) -> Odds:
        """Fitted twice, the second time with the labels that the first fit doubts turned round."""
        target, among = inside.astype(float), known & view.suits
        keypoints = _KEYPOINT_WEIGHT[view.name] * standardised(lead, among)
        for _ in range(2):
            odds = self._odds(standardised(ridge.scores(target), among) + keypoints, inside, among)
            target = np.where(among, odds.membership(among & inside, among & ~inside), target)
        return odds

    def fitted(
        self, member: np.ndarray, columns: Sequence[int], leads: np.ndarray, wanted: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray, dict[int, Odds]]]:
        """Yield each model that the ``wanted`` need: its name, whom it speaks for, who taught it, and the odds."""
        known = member.any(axis=1)

        def learnable(among: np.ndarray, least: int = MIN_PER_GROUP) -> list[int]:
            sizes = member[among].sum(axis=0)
            return [column for column in columns if min(sizes[column], sizes.sum() - sizes[column]) >= least]

        for view in self.views:
            groups = learnable(view.suits)
            if view is not self.views[-1] and learnable(view.suits, MIN_TO_CONTRADICT) != learnable(view.imaged):
                continue  # nearly all of a group are stripped, so the heads alone cannot show where it lies
            if (wanted & view.suits).any() and groups:
                features = np.c_[view.features, np.float32(size_weight(view.name, known.sum()) * self.size)]
                ridge = LeftOutRidge(features, self.sites > 0, known & view.imaged, self.family)
                odds = {g: self._image_odds(view, ridge, leads[g], member[:, g], np.asarray(known)) for g in groups}
                yield view.name, wanted & view.suits, known & view.suits, odds
                wanted = wanted & ~view.suits
        near = np.isfinite(leads).all(axis=0)
        if (wanted & near).any():
            odds, among = {}, known & near
            for g in learnable(near):
                values = _with_size(np.nan_to_num(leads[g]), self.log_size, among & member[:, g], among & ~member[:, g])
                odds[g] = self._odds(values, member[:, g], among)
            if odds:
                yield KEYPOINTS, wanted & near, among, odds


def _folds(family: np.ndarray) -> Iterator[np.ndarray]:
    """Who is left out together. Small cohorts get many folds, since they cannot spare anybody."""
    count, families = min(MOST_FOLDS, max(4000 // len(family), 5)), np.unique(family)
    if len(families) <= count:
        return (family == one for one in families)
    from sklearn.model_selection import GroupKFold  # takes a second to import

    return (np.isin(np.arange(len(family)), rows) for _, rows in GroupKFold(count).split(family, groups=family))


def predict_groups(
    shared: sparse.csr_array,
    labels: Sequence[str | None],
    family: np.ndarray,
    log_size: np.ndarray | None,
    views: Sequence[View] = (),
    factors: Sequence[Factor] = (),
) -> GroupPrediction:
    """Predict everyone, labelled or not. ``family`` numbers the participants who are left out together."""
    counts = Counter(label for label in labels if label is not None)
    groups = sorted(group for group, count in counts.most_common(MOST_GROUPS) if count > MIN_PER_GROUP)
    member = np.array([[label == group for group in groups] for label in labels], bool).reshape(len(labels), -1)
    score, probability, fit, thesis = np.full((4, *member.shape), np.nan)
    basis, sure = np.full(len(labels), "", object), np.zeros(len(labels), bool)
    columns = [1] if len(groups) == 2 else range(len(groups))
    models = _Models(shared, family, log_size, views, factors)
    for left_out in _folds(family) if len(groups) > 1 else ():
        taught = member & ~left_out[:, None]
        leads = models.leads(taught)
        thesis[left_out] = leads.T[left_out]
        alike = np.bincount(models.look + 1, taught.any(axis=1))[models.look + 1]
        for name, rows, teachers, odds in models.fitted(taught, columns, leads, left_out):
            scores, chances, fits = joined(odds, len(groups))
            basis[rows], score[rows], probability[rows], fit[rows] = name, scores[rows], chances[rows], fits[rows]
            sure[rows] = Bar.of(chances[teachers], taught[teachers].sum(axis=0)).passed(scores[rows], chances[rows])
        probability[left_out & (alike < MIN_TO_BORROW) & (models.look >= 0)] = np.nan
    fit[models.look < 0] = 1  # a scan like no other is never held against its label
    sure &= np.isfinite(probability).any(axis=1)
    return GroupPrediction(groups, score, probability, fit, member.sum(axis=0), basis, thesis, sure)
