"""What a labelled cohort has taught, in a form that applies to scans of other studies.

A model is sums over the whole cohort: a weight for each voxel, the mean image, and the mean look of each scanner.
Keypoints play no part, since their votes need the cohort's own.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.kinship.sites import LOOK, ONE_SCANNER, Factor
from bids_sift.inference.prediction import head_grid
from bids_sift.inference.prediction.groups import (
    MIN_TO_BORROW,
    MIN_TO_CONTRADICT,
    MOST_GROUPS,
    GroupPrediction,
    site_columns,
    size_weight,
    standardised,
)
from bids_sift.inference.prediction.head_features import HEAD, brightness_and_edges, has_skull, look
from bids_sift.inference.prediction.odds import Bar, Curves, fit_odds, joined
from bids_sift.inference.prediction.portraits import Portraits, View
from bids_sift.inference.prediction.ridge import LeftOutRidge

_REACH = 3.0  # times as far from their scanner's mean look as the cohort's median scan, if that is beyond ONE_SCANNER
_SIZES = 4.0  # standard deviations from the cohort's mean
_COARSER = 1.3  # times the length of the cohort's voxels


@dataclass(frozen=True, eq=False)
class Scorer:
    """One group against the rest: ``weights`` for an image and its edges, and ``curves`` for each scanner."""

    weights: np.ndarray
    size_weight: float
    constant: float
    curves: Curves


@dataclass(frozen=True, eq=False)
class Classifier:
    """Predicts one label ``column`` from one ``view`` of scans of one ``contrast``.

    ``counts`` has the members of each of the ``groups`` who taught it, and ``accuracy`` the share of them whose most
    probable group was their own when their family was left out. ``scorers`` go by the number of the group.
    It suits scans whose look is within ``reach`` of one of its scanners' ``looks``, whose ``log_size`` is within
    these limits, and whose voxels are no longer than ``voxel_mm``.
    """

    column: str
    contrast: str
    view: str
    groups: list[str]
    counts: np.ndarray
    accuracy: float
    mean: np.ndarray
    scorers: dict[int, Scorer]
    bar: Bar
    looks: np.ndarray
    reach: float
    log_size: tuple[float, float]
    voxel_mm: float

    def unlike(self, scan: Scan, head: np.ndarray | None) -> str:
        """Say how a scan differs from those that taught it, or return an empty string."""
        if scan.contrast not in ("", self.contrast) or scan.misnamed:
            return f"it is no {self.contrast} scan"
        if head is None or not head_grid.is_head_image(head) or not scan.size:
            return "it has no image in the atlas"
        if self.view == HEAD and not has_skull(head):
            return "it has no skull"
        if scan.headerless:
            return "its header does not tell its size"
        if (scan.voxel_mm or 0) > self.voxel_mm:
            return "its voxels are coarser"
        if not self.log_size[0] <= np.log(scan.size) <= self.log_size[1]:
            return "its brain has another size"
        return "its shading, contrast or scalp are another scanner's" * bool(self._gaps(head).min() > self.reach)

    def _gaps(self, head: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.looks - look(head), axis=1)

    def apply(self, scan: Scan, head: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (1, G) scores, probabilities and fits of a scan that it suits."""
        shape, scanner = next(iter(self.scorers.values())).weights.shape[1:], self._gaps(head).argmin(0, keepdims=True)
        grids, odds = brightness_and_edges(head, self.view, self.mean, shape).astype(float), {}
        for group, scorer in self.scorers.items():
            value = np.vdot(grids, scorer.weights) + scorer.size_weight * np.log(scan.size or 1) + scorer.constant
            odds[group] = scorer.curves[scanner].odds(value)
        return joined(odds, len(self.groups))


@dataclass(frozen=True, eq=False)
class Model:
    """Classifiers, of which the first to suit a scan speaks for it. Brains' sizes are those in this ``atlas``."""

    classifiers: Sequence[Classifier]
    atlas: str

    @property
    def columns(self) -> list[str]:
        """The label columns that it predicts."""
        return list(dict.fromkeys(classifier.column for classifier in self.classifiers))

    def of(self, column: str) -> list[Classifier]:
        """List the classifiers of a column."""
        return [classifier for classifier in self.classifiers if classifier.column.lower() == column.lower()]

    def predict(self, column: str, heads: Iterable[tuple[Scan, np.ndarray | None]]) -> GroupPrediction:
        """Predict a column for scans with their head images. No label of theirs plays a part."""
        classifiers = self.of(column)
        groups, rows, basis, sure = classifiers[0].groups, [], [], []
        for scan, head in heads:
            suited = next((classifier for classifier in classifiers if not classifier.unlike(scan, head)), None)
            rows.append(
                suited.apply(scan, head) if suited and head is not None else np.full((3, 1, len(groups)), np.nan)
            )
            basis.append(suited.view if suited else "")
            sure.append(bool(suited and suited.bar.passed(*rows[-1][:2])))
        score, probability, fit = np.concatenate(rows, axis=1)
        counts, thesis = classifiers[0].counts, np.full(score.shape, np.nan)
        return GroupPrediction(
            groups, score, probability, fit, counts, np.array(basis, object), thesis, np.array(sure), True
        )


@dataclass(frozen=True, eq=False)
class Teachers:
    """A cohort's participants in one contrast, with a scan of each. A ``family`` is left out together."""

    scans: Sequence[Scan]
    portraits: Portraits
    factors: Sequence[Factor]
    log_size: np.ndarray | None
    family: np.ndarray


def _classifier(
    teachers: Teachers, view: View, column: str, groups: list[str], member: np.ndarray, factors: Sequence[Factor]
) -> Classifier | None:
    """Fit as the cohort's own predictions are fitted. Of its sites, a new scan can only tell the look."""
    sites, site = site_columns([factor for factor in factors if factor.name == LOOK], len(member))
    scanner = site_columns(teachers.factors, len(member))[1]  # as ``site``, unless the column is the scanner itself
    among = member.any(axis=1) & view.suits
    scanners = [n for n, count in Counter(scanner[among].tolist()).items() if n >= 0 and count >= MIN_TO_BORROW]
    among &= np.isin(scanner, scanners)
    if teachers.log_size is None or member[among].sum(axis=0).min() < MIN_TO_CONTRADICT:
        return None
    log_size, weight = teachers.log_size, size_weight(view.name, among.sum())
    size = weight * standardised(log_size, among)
    centre, spread = log_size[among].mean(), log_size[among].std() + 1e-12
    ridge = LeftOutRidge(np.c_[view.features, size], sites > 0, among, teachers.family)
    first_rows = np.array([np.argmax(among & (scanner == number)) for number in scanners])
    scorers, untouched, odds = {}, {}, {}
    for group in [1] if len(groups) == 2 else range(len(groups)):
        inside, outside = among & member[:, group], among & ~member[:, group]
        untouched[group] = fit_odds(ridge.scores(inside.astype(float)), inside, outside, sites, site + 1)
        target = untouched[group].membership(inside, outside)  # with the doubtful labels turned round
        odds[group], dual = fit_odds(ridge.scores(target), inside, outside, sites, site + 1), ridge.dual(target)
        (weights, constant), per_size = view.sketches.weights(dual), float(dual @ size * weight / spread)
        scorers[group] = Scorer(weights, per_size, constant - per_size * centre, odds[group].curves[first_rows])
    alike = [teachers.portraits.looks[among & (scanner == number)] for number in scanners]
    gaps = np.concatenate([np.linalg.norm(own - own.mean(axis=0), axis=1) for own in alike])
    guesses, counts = joined(untouched, len(groups))[1].argmax(axis=1), member[among].sum(axis=0)
    return Classifier(
        column=column,
        contrast=teachers.scans[0].contrast,
        view=view.name,
        groups=groups,
        counts=counts,
        accuracy=float(member[among, guesses[among]].mean()),
        mean=view.sketches.mean,
        scorers=scorers,
        bar=Bar.of(joined(odds, len(groups))[1][among], counts),
        looks=np.array([own.mean(axis=0) for own in alike]),
        reach=max(ONE_SCANNER, float(_REACH * np.median(gaps))),
        log_size=(float(centre - _SIZES * spread), float(centre + _SIZES * spread)),
        voxel_mm=_COARSER * max(teachers.scans[row].voxel_mm or 1.0 for row in np.flatnonzero(among).tolist()),
    )


def teach(
    teachers: Teachers, column: str, groups: list[str], labels: Sequence[str | None], factors: Sequence[Factor]
) -> Iterator[Classifier]:
    """Yield a classifier for each view in which every group has ``MIN_TO_CONTRADICT`` members.

    ``factors`` are the sites to allow for.
    """
    member = np.array(labels, object)[:, None] == np.array(groups, object)
    for view in teachers.portraits.views if len(groups) > 1 else ():
        if classifier := _classifier(teachers, view, column, groups, member, factors):
            yield classifier


def large_groups(labels: Iterable[str | None]) -> list[str]:
    """List the groups that have enough members to be part of a model."""
    counts = Counter(filter(None, labels))
    return sorted(group for group, count in counts.most_common(MOST_GROUPS) if count >= MIN_TO_CONTRADICT)
