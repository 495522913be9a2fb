"""How well the distances of one contrast tell the labelled relationships apart, and metrics.json."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from bids_sift.inference import statistics
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.kinds import FINDINGS
from bids_sift.inference.identity import verdicts
from bids_sift.inference.kinship.closeness import MIN_PARTICIPANTS
from bids_sift.inference.prediction.contrast import Contrast
from bids_sift.inference.prediction.groups import MIN_TO_BORROW, MIN_TO_CONTRADICT
from bids_sift.inference.prediction.label_metrics import declined, prediction_metrics
from bids_sift.settings import KERNELS

LABELS = ("SM", "MZ", "DZ", "FS", "HS", "SIB", "UR")
MIN_PAIRS = 10  # for a ROC curve, a test or a trend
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
        nearness = self.contrast.pairs.jaccard[:, KERNELS.index(kernel)]
        return nearness[self.rows[label]], nearness[self.rows["UR"]]

    def measures(self, label: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The same for each kernel, and for the ``edges`` where the scans have their vectors."""
        found = {kernel: self.scores(label, kernel) for kernel in KERNELS}
        if (cosine := self.contrast.edge_cosine) is not None:
            kin, others = (
                values[np.isfinite(values)] for values in (cosine[self.rows[label]], cosine[self.rows["UR"]])
            )
            found |= {"edges": (kin, others)} if len(kin) and len(others) else {}
        return found

    @property
    def testable(self) -> list[str]:
        """The relationships that can be set against unrelated pairs."""
        return [label for label in self.rows if label != "UR" and "UR" in self.rows]

    @property
    def ample(self) -> list[str]:
        """Those of them with more than a handful of pairs."""
        return [label for label in self.testable if min(len(self.rows[label]), len(self.rows["UR"])) >= MIN_PAIRS]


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
            if (known := np.isfinite(gap)).sum() >= MIN_PAIRS:
                trends[name] = gap[known], distance[rows[label]][known]
    for column, values in labels.strata.items() if "UR" in rows else ():
        chosen = rows["UR"]
        if parts := _split([values.get(s.name) for s in scans], pairs.a[chosen], pairs.b[chosen], distance[chosen]):
            strata[column] = parts
    return Samples(contrast, distance, rows, independent, trends, strata)


def _relationship_metrics(samples: Samples, label: str) -> dict[str, Any]:
    """By each measure of scans; and by participants' ``excess``, which joins the measures and allows for sites."""
    units, closeness = (samples.independent[label], samples.independent["UR"]), samples.contrast.closeness
    scores = samples.measures(label)
    excess = [np.append(closeness.excess, np.nan)[closeness.of_scans[samples.rows[kind]]] for kind in (label, "UR")]
    if all(np.isfinite(values).any() for values in excess):
        scores["excess"] = excess[0][np.isfinite(excess[0])], excess[1][np.isfinite(excess[1])]
    return {name: statistics.auc_with_interval(*both, units) for name, both in scores.items()}


def _ks(first: np.ndarray | None, second: np.ndarray | None) -> dict[str, float] | None:
    if first is None or second is None or min(len(first), len(second)) < MIN_PAIRS:
        return None
    return statistics.ks_test(first, second)


def _contrast_metrics(samples: Samples, analysis: Analysis) -> dict[str, Any]:
    by_label, contrast = {label: samples.distance[rows] for label, rows in samples.rows.items()}, samples.contrast
    return {
        "contrast": contrast.name,
        "distance": {label: statistics.summary(values) for label, values in by_label.items()},
        "relationship": {label: _relationship_metrics(samples, label) for label in samples.testable},
        "enough_pairs": samples.ample,
        "ks": {f"{x}-{y}": test for x, y in combinations(by_label, 2) if (test := _ks(by_label[x], by_label[y]))},
        "trend": {name: statistics.trend(*points) for name, points in samples.trends.items()},
        "strata": {
            column: {
                "distance": {name: statistics.summary(values) for name, values in parts.items()},
                "ks": _ks(parts.get("same"), parts.get("different")),
            }
            for column, parts in samples.strata.items()
        },
        "sites": {factor.name: factor.sizes for factor in contrast.factors},
        "prediction": {
            column: prediction_metrics(contrast, column, analysis.labels.targets[column])
            for column in contrast.predictions
        },
    }


def not_checked(analysis: Analysis) -> list[str]:
    """A clause for each check that was asked for, and that this cohort is too small or too little labelled for."""
    skipped = []
    if "relatives" in analysis.checks and not any(np.isfinite(c.closeness.excess).any() for c in analysis.contrasts):
        skipped.append(f"relatives (needs {MIN_PARTICIPANTS} participants)")
    for column, values in analysis.labels.targets.items() if "labels" in analysis.checks else ():
        counts = [contrast.predictions[column].counts for contrast in analysis.contrasts]
        has_records = column == "sex" and any(scan.recorded.sex for scan in analysis.scans)  # which are checked
        what = f"the anatomy against the {column}" if has_records else column
        if not values:
            skipped.append(f"{what} (no labels were found)")
        elif counts and (main := analysis.contrasts[0].predictions[column]).borrowed:
            if count := declined(main):
                skipped.append(f"{what} of {count} (their scans are unlike the model's)")
            if count := sum(value not in main.groups for value in values.values()):
                skipped.append(f"{what} of {count} (the model knows only {', '.join(main.groups)})")
        elif not any((sizes >= MIN_TO_CONTRADICT).sum() > 1 for sizes in counts):
            skipped.append(f"{what} (needs two groups of {MIN_TO_CONTRADICT} labelled participants)")
        elif count := declined(analysis.contrasts[0].predictions[column]):
            skipped.append(f"{what} of {count} (needs over {MIN_TO_BORROW} labelled participants from their scanner)")
    return skipped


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
            "findings": {kind: found[kind] for kind in FINDINGS},
        },
        "thresholds": verdicts.thresholds(len(analysis.scans)),
        **(each[0] if each else {"prediction": {}}),
        "other_contrasts": {one["contrast"]: one for one in each[1:]},
    }
