"""How well the distances of one contrast tell the labelled relationships and groups apart."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from bids_sift.inference import statistics, verdicts
from bids_sift.inference.analysis import Analysis, Contrast
from bids_sift.inference.cohort import KINDS
from bids_sift.inference.groups import GroupPrediction
from bids_sift.settings import KERNELS

LABELS = ("SM", "MZ", "DZ", "FS", "HS", "SIB", "UR")
_MOST_STRATA = 4  # values of a column for which every combination is shown


@dataclass(frozen=True, eq=False)
class Samples:
    """The distances that the metrics and the figures are made from.

    ``rows`` picks each label's pairs, and ``independent`` counts the families or participants behind them.
    ``trends`` holds (years, distance) arrays, and ``strata`` the unrelated pairs split by each column.
    """

    contrast: Contrast
    distance: np.ndarray
    rows: dict[str, np.ndarray]
    independent: dict[str, int]
    trends: dict[str, tuple[np.ndarray, np.ndarray]]
    strata: dict[str, dict[str, np.ndarray]]

    def scores(self, label: str, kernel: str) -> tuple[np.ndarray, np.ndarray]:
        """Nearness of this label's pairs and of the unrelated ones."""
        nearness = -self.contrast.pairs.distance(kernel)
        return nearness[self.rows[label]], nearness[self.rows["UR"]]

    @property
    def testable(self) -> list[str]:
        """The relationships that can be set against unrelated pairs."""
        return [label for label in self.rows if label != "UR" and "UR" in self.rows]


def _split(values: list[str | None], a: np.ndarray, b: np.ndarray, distance: np.ndarray) -> dict[str, np.ndarray]:
    levels = sorted({value for value in values if value is not None})
    number = {level: i for i, level in enumerate(levels)}
    code = np.array([-1 if value is None else number[value] for value in values])
    low, high = np.minimum(code[a], code[b]), np.maximum(code[a], code[b])
    parts = {"same": (low >= 0) & (low == high), "different": (low >= 0) & (low != high)}
    if len(levels) <= _MOST_STRATA:
        for i, first in enumerate(levels):
            parts |= {f"{first} / {levels[j]}": (low == i) & (high == j) for j in range(i, len(levels))}
    return {name: distance[chosen] for name, chosen in parts.items() if chosen.any()}


def collect_samples(analysis: Analysis, contrast: Contrast) -> Samples:
    """Pairs with a scan that did not align are left out where others exist: their distances have another scale."""
    scans, pairs, labels = [analysis.scans[i] for i in contrast.members], contrast.pairs, analysis.labels
    aligned = np.array([scan.aligned for scan in scans])
    usable = aligned[pairs.a] & aligned[pairs.b] if aligned.sum() > 1 else np.ones(len(pairs.a), bool)
    usable &= (contrast.labelled != "UR") | pairs.sampled
    rows = {label: found for label in LABELS if len(found := np.flatnonzero(usable & (contrast.labelled == label)))}
    family = np.unique([labels.families.get(s.participant, s.participant) for s in scans], return_inverse=True)[1]
    independent = {label: len(np.union1d(family[pairs.a[r]], family[pairs.b[r]])) for label, r in rows.items()}
    distance, trends, strata = pairs.distance(analysis.kernel), {}, {}
    for name, label, years in (("age_difference", "UR", labels.ages), ("time_difference", "SM", labels.times)):
        if label in rows:
            when = np.array([years.get(scan.name, np.nan) for scan in scans])
            gap = np.abs(when[pairs.a[rows[label]]] - when[pairs.b[rows[label]]])
            if (known := np.isfinite(gap)).any():
                trends[name] = gap[known], distance[rows[label]][known]
    for column, values in labels.strata.items() if "UR" in rows else ():
        chosen = rows["UR"]
        if parts := _split([values.get(s.name) for s in scans], pairs.a[chosen], pairs.b[chosen], distance[chosen]):
            strata[column] = parts
    return Samples(contrast, distance, rows, independent, trends, strata)


def _auc(positive: np.ndarray, negative: np.ndarray, counts: tuple[int, int]) -> dict[str, Any]:
    value = statistics.auc(positive, negative)
    return {"auc": value, "ci95": statistics.auc_interval(value, *counts)}


def group_scores(
    prediction: GroupPrediction, participants: list[str], values: dict[str, str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each group, the left-out scores of its members and of the other labelled participants."""
    labels = np.array([values.get(name, "") for name in participants])
    scores = {}
    for column, group in enumerate(prediction.groups):
        known = np.isin(labels, prediction.groups) & np.isfinite(prediction.score[:, column])
        members, others = (prediction.score[known & side, column] for side in (labels == group, labels != group))
        if len(members) and len(others):
            scores[group] = members, others
    return scores


def _prediction_metrics(prediction: GroupPrediction, participants: list[str], values: dict[str, str]) -> dict[str, Any]:
    scores = group_scores(prediction, participants, values)
    counts = dict(Counter(values[name] for name in participants if name in values))
    if not scores:
        return {"auc": None, "ci95": None, "accuracy": None, "counts": counts, "note": "too few labelled participants"}
    each = [_auc(members, others, (len(members), len(others))) for members, others in scores.values()]
    guesses = [(prediction.predicted(row), values.get(name)) for row, name in enumerate(participants)]
    return {
        "auc": float(np.mean([one["auc"] for one in each])),
        "ci95": np.mean([one["ci95"] for one in each], axis=0).tolist(),
        "accuracy": float(np.mean([guess == label for guess, label in guesses if guess and label in scores])),
        "counts": counts,
    }


def _contrast_metrics(samples: Samples, analysis: Analysis) -> dict[str, Any]:
    by_label = {label: samples.distance[rows] for label, rows in samples.rows.items()}
    participants, units = samples.contrast.closeness.participants, samples.independent
    return {
        "contrast": samples.contrast.name,
        "distance": {label: statistics.summary(values) for label, values in by_label.items()},
        "relationship": {
            label: {kernel: _auc(*samples.scores(label, kernel), (units[label], units["UR"])) for kernel in KERNELS}
            for label in samples.testable
        },
        "ks": {f"{x}-{y}": statistics.ks_test(by_label[x], by_label[y]) for x, y in combinations(by_label, 2)},
        "trend": {name: statistics.trend(*points) for name, points in samples.trends.items()},
        "strata": {
            column: {
                "distance": {name: statistics.summary(values) for name, values in parts.items()},
                "ks": statistics.ks_test(parts["same"], parts["different"])
                if {"same", "different"} <= set(parts)
                else None,
            }
            for column, parts in samples.strata.items()
        },
        "prediction": {
            column: _prediction_metrics(prediction, participants, analysis.labels.targets[column])
            for column, prediction in samples.contrast.predictions.items()
        },
    }


def metrics(analysis: Analysis, samples: list[Samples]) -> dict[str, Any]:
    """The content of metrics.json. The main contrast is at the top level, the others under ``other_contrasts``."""
    each = [_contrast_metrics(one, analysis) for one in samples]
    found = Counter(finding.kind for finding in analysis.findings)
    return {
        "kernel": analysis.kernel,
        "checks": list(analysis.checks),
        "counts": {
            "scans": len(analysis.scans),
            "participants": len({scan.participant for scan in analysis.scans}),
            "unaligned": sum(not scan.aligned for scan in analysis.scans),
            "verified_pairs": len(analysis.verdicts),
            "findings": {kind: found[kind] for kind in KINDS},
        },
        "thresholds": verdicts.thresholds(),
        **(each[0] if each else {"prediction": {}}),
        "other_contrasts": {one["contrast"]: one for one in each[1:]},
    }
