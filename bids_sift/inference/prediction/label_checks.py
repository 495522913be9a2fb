"""Each column's labels set against their prediction: which are doubtful, and how many wrong ones would show."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.cohort import CohortLabels, Finding, Scan
from bids_sift.inference.kinship.closeness import Closeness
from bids_sift.inference.kinship.sites import Factor
from bids_sift.inference.prediction.groups import GroupPrediction, predict_groups, shared_keypoints
from bids_sift.inference.prediction.model import Classifier, Model, Teachers, large_groups, teach
from bids_sift.inference.prediction.odds import WRONG_LABEL_RATE
from bids_sift.inference.prediction.portraits import LikenessOf


@dataclass(frozen=True, eq=False)
class LabelCheck:
    """For N participants, the probability that the label is wrong (NaN without one), and whether it is a mismatch.

    ``would_catch`` is the share of the other labelled participants for whom a wrong label would be a mismatch.
    """

    doubt: np.ndarray
    mismatch: np.ndarray
    would_catch: float | None


def check_labels(prediction: GroupPrediction, labels: Sequence[str | None]) -> LabelCheck:
    """The more mismatches a cohort has, the less far off each needs to be."""
    own = np.array(labels, object)[:, None] == np.array(prediction.groups, object)
    labelled = own.any(axis=1)
    doubt = np.full(len(labels), np.nan)
    doubt[labelled] = prediction.doubt()[own]
    rank, among = len(labels), int(labelled.sum())
    while (count := int((prediction.contradicted(rank, among) & own).sum())) < rank:
        rank = count
    mismatch = (prediction.contradicted(rank, among) & own).any(axis=1)
    wrong = ~own & (labelled & ~mismatch)[:, None]
    return LabelCheck(
        doubt, mismatch, float(prediction.contradicted(rank + 1, among)[wrong].mean()) if wrong.any() else None
    )


def log_sizes(scans: Sequence[Scan], names: Sequence[str], skipped: set[int]) -> np.ndarray | None:
    """Each participant's mean log size, or the cohort's where theirs is not known."""
    row = {name: number for number, name in enumerate(names)}
    sized = [scan for number, scan in enumerate(scans) if scan.size and not scan.headerless and number not in skipped]
    if not sized:
        return None
    owner, size = [row[scan.participant] for scan in sized], np.log([scan.size or 1 for scan in sized])
    count = np.bincount(owner, minlength=len(names))
    return np.where(count > 0, np.bincount(owner, size, len(names)) / np.maximum(count, 1), size.mean())


def _unexplained(level: np.ndarray, values: Sequence[str | None]) -> float:
    """The labels that a guess from the level gets wrong, as a share of those that a blind guess does."""
    cells = Counter((site, value) for site, value in zip(level.tolist(), values, strict=True) if value is not None)
    right = {site: count for (site, _), count in reversed(cells.most_common())}
    commonest = max(Counter(filter(None, values)).values(), default=0)
    return (cells.total() - sum(right.values())) / max(cells.total() - commonest, 1)


def _confounders(
    factors: Sequence[Factor], column: str, values: Sequence[str | None], labels: CohortLabels
) -> list[Factor]:
    """The factors to allow for: all but those that are the column itself, as the scanner is for a column of sites.

    A scanner is never taken to be a sex, however closely the two go together.
    """
    if column.lower() == "sex":
        return [f for f in factors if f.name not in labels.strata or _unexplained(f.level, values) > 0]
    return [factor for factor in factors if _unexplained(factor.level, values) > 0.1]


def predict_columns(
    closeness: Closeness, teachers: Teachers, labels: CohortLabels, model: Model | None, likeness_of: LikenessOf
) -> dict[str, GroupPrediction]:
    """Predict each column of ``labels.targets``: by the ``model`` if it has the column, or else from the cohort."""
    family, portraits = teachers.family, teachers.portraits
    shared, predictions = shared_keypoints(closeness, family), {}
    for column, given in labels.targets.items():
        if model and model.of(column):
            heads = (likeness.head if likeness else None for likeness in map(likeness_of, portraits.scans))
            predictions[column] = model.predict(column, zip(teachers.scans, heads, strict=True))
        else:
            values = [given.get(name) for name in closeness.participants]
            sites = _confounders(teachers.factors, column, values, labels)
            predictions[column] = predict_groups(shared, values, family, teachers.log_size, portraits.views, sites)
    return predictions


def teach_columns(teachers: Teachers, labels: CohortLabels) -> Iterator[Classifier]:
    """Yield the classifiers that these participants can teach, for each column of ``labels.targets``."""
    for column, given in labels.targets.items():
        values = [given.get(scan.participant) for scan in teachers.scans]
        sites = _confounders(teachers.factors, column, values, labels)
        yield from teach(teachers, column, large_groups(given.values()), values, sites)


def label_findings(
    column: str,
    prediction: GroupPrediction,
    check: LabelCheck,
    shown: Sequence[tuple[str, int]],
    given: Mapping[str, str],
) -> list[Finding]:
    """One finding for each mismatch. ``shown`` has each participant's name and the number of one of their scans."""
    findings = []
    for row in np.flatnonzero(check.mismatch).tolist():
        (name, scan), doubt = shown[row], float(check.doubt[row])
        explanation = (
            f"{name} has the {column} label {given[name]}, but the anatomy is much more like that of those labelled "
            f"{prediction.predicted(row)}: if {WRONG_LABEL_RATE:.0%} of labels are wrong, the chance that this one is "
            f"comes to {min(doubt, 0.99):.0%}."
        )
        findings.append(Finding("label_mismatch", scan, None, explanation, doubt))
    return findings
