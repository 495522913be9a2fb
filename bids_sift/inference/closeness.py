"""How much nearer two participants are than unrelated people, in a way that allows for scans near to everything."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from bids_sift.inference.cohort import Scan
from bids_sift.similarity.jaccard import Pairs, nearest_rows

MIN_PARTICIPANTS = 8
FALSE_ALARMS = 0.05  # expected among all the unrelated pairs of a cohort
_NEIGHBOURHOOD = 100


@dataclass(frozen=True, eq=False)
class Closeness:
    """Pairs a < b of ``participants``, in rising order, with the mean distance of their scans.

    ``comparable`` is False where a participant has no aligned scan. ``excess`` is by how much the distance
    is below the one expected for these two, in the spread of unrelated pairs, and ``p`` is the chance that
    an unrelated pair is as near. Both are NaN where the cohort cannot tell. ``scan_row`` is the row of the
    nearest pair of scans, and ``of_scans`` gives each pair of scans its row here, or -1.
    """

    participants: list[str]
    a: np.ndarray
    b: np.ndarray
    distance: np.ndarray
    labelled: np.ndarray
    comparable: np.ndarray
    excess: np.ndarray
    p: np.ndarray
    scan_row: np.ndarray
    of_scans: np.ndarray

    @property
    def n_pairs(self) -> int:
        """All pairs of participants, stored or not."""
        return len(self.participants) * (len(self.participants) - 1) // 2

    def without(self, rows: np.ndarray) -> "Closeness":
        """The same table with no opinion on the kinship of these pairs."""
        return replace(self, excess=np.where(rows, np.nan, self.excess), p=np.where(rows, np.nan, self.p))

    @cached_property
    def related(self) -> np.ndarray:
        """Pairs too near to be the nearest of so many unrelated ones."""
        return self.p * self.n_pairs < FALSE_ALARMS


def pair_labels(
    names: Sequence[str], a: np.ndarray, b: np.ndarray, related: Mapping[tuple[str, str], str]
) -> np.ndarray:
    """SM, UR or the labelled relationship of each pair of numbers into the sorted ``names``."""
    number = {name: i for i, name in enumerate(names)}
    known = {number[x] * len(names) + number[y]: kind for (x, y), kind in related.items() if {x, y} <= number.keys()}
    keys = np.minimum(a, b).astype(np.int64) * len(names) + np.maximum(a, b)
    labels = np.where(a == b, "SM", "UR").astype("U3")
    rows = np.flatnonzero(np.isin(keys, list(known)))
    labels[rows] = [known[key] for key in keys[rows].tolist()]
    return labels


def _usual_distances(a: np.ndarray, b: np.ndarray, distance: np.ndarray, count: int) -> np.ndarray:
    """Each participant's mean distance to the others nearby, without the very nearest, who may be kin."""
    item, rank, row = nearest_rows(a, b, distance, _NEIGHBOURHOOD)
    used = rank >= np.minimum(np.bincount(item, minlength=count) // 5, 5)[item]
    with np.errstate(invalid="ignore"):
        return np.bincount(item[used], distance[row[used]], count) / np.bincount(item[used], minlength=count)


def _standardised(nearness: np.ndarray, unrelated: np.ndarray, count: int, total: int) -> tuple[np.ndarray, float]:
    """Fit Student's t to the near tail of the ``total`` unrelated pairs, which is all that a large cohort stores.

    Two quantiles fix it. Both lie below the pairs that relatives without a label could make up. Returns
    each pair's t, and the degrees of freedom.
    """
    ranked = np.sort(nearness[unrelated])[::-1]
    ranks = np.array([min(10 * count, len(ranked) // 2), min(3 * count // 2, len(ranked) // 7)])
    freedom = float(np.clip(total / 6, 4, 30))
    quantiles = stdtrit(freedom, 1 - (ranks + 0.5) / total)
    spread = np.diff(ranked[ranks]).item() / np.diff(quantiles).item()
    excess = quantiles[0] + (nearness - ranked[ranks[0]]) / (spread if spread > 0 else np.nan)
    return excess, freedom


def _dataset_likeness(names: np.ndarray, a: np.ndarray, b: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """For pooled datasets, the median excess of each one's own pairs, which its scanner makes alike.

    ``excess`` is NaN for pairs that are not labelled unrelated. Pairs that were not stored are the distant ones.
    """
    dataset = np.unique([name.rpartition(":")[0] for name in names], return_inverse=True)[1]
    sizes, likeness = np.bincount(dataset), np.zeros(len(a))
    if len(sizes) == 1:
        return likeness
    of_a, of_b, unknown = dataset[a], dataset[b], np.isnan(excess)
    for number, size in enumerate(sizes):
        own = (of_a == number) & (of_b == number)
        ranked, total = np.sort(excess[own & ~unknown])[::-1], size * (size - 1) // 2 - (own & unknown).sum()
        if total >= 3 and total // 2 < len(ranked):
            likeness[own] = max(ranked[total // 2], 0)
    return likeness


def measure_closeness(
    scans: Sequence[Scan], pairs: Pairs, kernel: str, related: Mapping[tuple[str, str], str], skipped: set[int]
) -> Closeness:
    """Pool the scans of one contrast by participant, without the ``skipped`` ones that show someone else."""
    names, owner = np.unique([scan.participant for scan in scans], return_inverse=True)
    aligned = np.array([scan.aligned or kernel != "geometry" for scan in scans])
    usable = ~np.isin(np.arange(len(scans)), list(skipped))
    has_aligned = np.bincount(owner, aligned & usable, len(names)) > 0
    usable &= aligned | ~has_aligned[owner]

    rows = np.flatnonzero(usable[pairs.a] & usable[pairs.b] & (owner[pairs.a] != owner[pairs.b]))
    between_scans = pairs.distance(kernel)
    rows = rows[np.argsort(between_scans[rows], kind="stable")]
    first, second = owner[pairs.a[rows]], owner[pairs.b[rows]]
    keys = np.minimum(first, second) * len(names) + np.maximum(first, second)
    keys, nearest, group = np.unique(keys, return_index=True, return_inverse=True)
    a, b = np.divmod(keys, len(names))
    distance = np.bincount(group, between_scans[rows]) / np.bincount(group)
    of_scans = np.full(len(pairs.a), -1)
    of_scans[rows] = group

    labelled, comparable = pair_labels(names.tolist(), a, b, related), has_aligned[a] & has_aligned[b]
    unrelated, count = comparable & (labelled == "UR"), int(has_aligned.sum())
    excess = p = np.full(len(a), np.nan)
    if count >= MIN_PARTICIPANTS and unrelated.sum() >= 2 * count:
        usual = _usual_distances(a[unrelated], b[unrelated], distance[unrelated], len(names))
        # Being near to everything is discounted, but being far from everything earns no credit: two brains
        # that are unusual in the same way, as with age or a scanner, would pass for relatives.
        usual = np.minimum(usual, np.nanmedian(usual))
        total = count * (count - 1) // 2 - int((comparable & ~unrelated).sum())
        excess, freedom = _standardised(usual[a] + usual[b] - distance, unrelated, count, total)
        excess -= _dataset_likeness(names, a, b, np.where(unrelated, excess, np.nan))
        p = stdtr(freedom, -excess)
    return Closeness(names.tolist(), a, b, distance, labelled, comparable, excess, p, rows[nearest], of_scans)
