"""How much nearer two participants are than unrelated people, in a way that allows for scans near to everything."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from bids_sift.inference.cohort import Scan
from bids_sift.inference.kinship.peers import count_peers, is_convincing
from bids_sift.inference.kinship.sites import LOOK, Factor, dataset_factor
from bids_sift.similarity.search.jaccard import Pairs, nearest_rows

MIN_PARTICIPANTS = 8
FALSE_ALARMS = 0.05  # expected among all the unrelated pairs of a cohort
EDGE_WEIGHT = 0.7  # beside the keypoints' 1
_NEIGHBOURHOOD = 100
_CREDIT = 0.85  # not all, since distances between scanners vary more than those on one
_AGE_REACH = 0.25  # of the logarithm of age: two years count for as much in a child as fifteen at sixty
_MIN_AGED_PAIRS = 100


@dataclass(frozen=True, eq=False)
class Circumstances:
    """What makes participants alike without making them kin: their sites, their ``ages``, and being one ``person``."""

    factors: Sequence[Factor]
    ages: np.ndarray
    person: np.ndarray

    @classmethod
    def of_names(cls, names: Sequence[str]) -> "Circumstances":
        """What the names alone tell, which is the pooled dataset."""
        return cls([dataset_factor(names)], np.full(len(names), np.nan), np.arange(len(names)))


@dataclass(frozen=True, eq=False)
class Closeness:
    """Pairs a < b of ``participants``, in rising order, with the mean distance of their scans.

    ``comparable`` is False where a participant has no aligned scan. ``excess`` is by how much they are nearer
    than expected for their sites and ages, in the spread of unrelated pairs, and ``p`` is the chance that
    an unrelated pair is as near. Both are NaN where the cohort cannot tell. ``scan_row`` is the row of the
    nearest pair of scans, and ``of_scans`` gives each pair of scans its row here, or -1. ``peers`` counts the other
    pairs of the same kind, and ``convincing`` is False where they are too few for so small an excess.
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
    peers: np.ndarray
    convincing: np.ndarray

    @property
    def n_pairs(self) -> int:
        """All pairs of participants, stored or not."""
        return len(self.participants) * (len(self.participants) - 1) // 2

    @cached_property
    def near(self) -> np.ndarray:
        """Pairs too near to be the nearest of so many unrelated ones, whatever made them so."""
        return self.p * self.n_pairs < FALSE_ALARMS

    @cached_property
    def related(self) -> np.ndarray:
        """The near pairs that a shared protocol or disease would not explain."""
        return self.near & self.convincing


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


def _site_effect(level: np.ndarray, a: np.ndarray, b: np.ndarray, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the pairs within a site, the median excess of the site's pairs, and the variance of that median.

    ``excess`` is NaN for pairs that are not labelled unrelated. Pairs that were not stored are the distant ones.
    """
    effect, variance = np.zeros((2, len(a)))
    own = np.flatnonzero((level[a] == level[b]) & (level[a] >= 0))
    own = own[np.argsort(level[a[own]], kind="stable")]
    sizes = np.bincount(level + 1)[1:]
    for rows in np.split(own, np.flatnonzero(np.diff(level[a[own]])) + 1) if len(own) else ():
        size, unknown = sizes[level[a[rows[0]]]], np.isnan(excess[rows])
        ranked, total = np.sort(excess[rows[~unknown]])[::-1], size * (size - 1) // 2 - unknown.sum()
        if total >= 3 and total // 2 < len(ranked) and ranked[total // 2] > 0:
            effect[rows], variance[rows] = ranked[total // 2], min(ranked[total // 2] ** 2, 1.5 / total)
    return effect, variance


def _age_effect(ages: np.ndarray, a: np.ndarray, b: np.ndarray, excess: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The excess that a like age explains, by a line fitted to the unrelated pairs that were ``sampled``."""
    stage = np.log1p(np.maximum(ages, 0))
    alike = np.exp(-np.abs(stage[a] - stage[b]) / _AGE_REACH)
    known = sampled & np.isfinite(alike + excess)
    if known.sum() < _MIN_AGED_PAIRS or alike[known].std() < 1e-6:
        return np.zeros(len(a))
    alike = np.nan_to_num(alike - alike[known].mean())
    return alike * max(alike[known] @ np.clip(excess[known], -3, 3) / (alike[known] @ alike[known]), 0)


def _allowed_for(
    given: Circumstances, a: np.ndarray, b: np.ndarray, excess: np.ndarray, unrelated: np.ndarray, sampled: np.ndarray
) -> np.ndarray:
    """The excess without what a shared site and a like age give to strangers."""
    for factor in given.factors:
        effect, variance = _site_effect(factor.level, a, b, np.where(unrelated, excess, np.nan))
        excess = (excess - effect) / np.sqrt(1 + variance)
    return excess - _age_effect(given.ages, a, b, excess, sampled & unrelated)


def _expected_distance(
    a: np.ndarray, b: np.ndarray, distance: np.ndarray, unrelated: np.ndarray, look: np.ndarray
) -> np.ndarray:
    """Up to a constant. Being near to everything is discounted, but being far from everything earns no credit.

    Two brains that are unusual in the same way, as with age, would pass for relatives. The exception is a scan from
    another scanner beside one from the cohort's main scanner: the scanner explains why it is far.
    """
    usual = _usual_distances(a[unrelated], b[unrelated], distance[unrelated], len(look))
    capped, main = np.minimum(usual, np.nanmedian(usual)), look == np.bincount(look).argmax()
    credit = np.where(main, 0, _CREDIT * (usual - capped))
    return capped[a] + capped[b] + np.where(main[a] != main[b], credit[a] + credit[b], 0)


def _means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Of each group's values that are known."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(group, np.where(known, values, 0)) / np.bincount(group, known)


def measure_closeness(
    scans: Sequence[Scan],
    pairs: Pairs,
    kernel: str,
    related: Mapping[tuple[str, str], str],
    skipped: set[int],
    circumstances: Circumstances | None = None,
    edges: np.ndarray | None = None,
    asymmetry: np.ndarray | None = None,
) -> Closeness:
    """Pool the scans of one contrast by participant, without the ``skipped`` ones that show someone else.

    ``edges`` has the excess of each pair of scans by its edge vectors, which then counts beside the keypoints, and
    ``asymmetry`` that of their asymmetric parts.
    """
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
    given = circumstances or Circumstances.of_names(names.tolist())
    one_person = given.person[a] == given.person[b]
    unrelated, count = comparable & (labelled == "UR") & ~one_person, int(has_aligned.sum())
    excess = p = np.full(len(a), np.nan)
    if count >= MIN_PARTICIPANTS and unrelated.sum() >= 2 * count:
        total = count * (count - 1) // 2 - int((comparable & ~unrelated).sum())
        look = next((factor.level for factor in given.factors if factor.name == LOOK), np.zeros(len(names), int))
        excess, _ = _standardised(
            _expected_distance(a, b, distance, unrelated, look) - distance, unrelated, count, total
        )
        if edges is not None:
            by_edges = _means(edges[rows], group)
            joined = excess + EDGE_WEIGHT * np.where(np.isnan(by_edges), excess / 2, by_edges)
            excess, _ = _standardised(joined, unrelated, count, total)
        excess = _allowed_for(given, a, b, excess, unrelated, pairs.sampled[rows[nearest]])
        excess, freedom = _standardised(excess, unrelated, count, total)
        excess[one_person] = np.nan
        p = stdtr(freedom, -excess)
    peers = count_peers(given.factors, len(names), a, b)
    convincing = is_convincing(excess, peers, np.zeros(len(a)) if asymmetry is None else _means(asymmetry[rows], group))
    columns = a, b, distance, labelled, comparable, excess, p, rows[nearest], of_scans, peers, convincing
    return Closeness(names.tolist(), *columns)
