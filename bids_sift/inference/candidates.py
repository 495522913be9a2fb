"""Which pairs are worth verifying: a few for each scan, however large the cohort."""

from collections.abc import Sequence

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity import Pair, pairs_within
from bids_sift.similarity.jaccard import Pairs, nearest_rows

ALL_VERIFIED_UP_TO = 12  # scans
_ALWAYS = {"geometry": 2, "appearance": 1}  # nearest scans of other participants
_LOOKED_AT = 12
_STANDS_OUT = 0.4  # nearer than the last one looked at, in -log J; one person's scans are by 1.3 or more


def labelled_candidates(scans: Sequence[Scan]) -> set[Pair]:
    """Pairs with one id or one picture, in any contrast; in a very small cohort, all."""
    if len(scans) <= ALL_VERIFIED_UP_TO:
        return set(pairs_within([0] * len(scans)))
    return {*pairs_within(s.participant for s in scans), *pairs_within(s.digest or i for i, s in enumerate(scans))}


def near_candidates(scans: Sequence[Scan], pairs: Pairs) -> set[Pair]:
    """Each scan's nearest scans of other participants, among scans of one contrast."""
    owner = np.unique([scan.participant for scan in scans], return_inverse=True)[1]
    aligned = np.array([scan.aligned for scan in scans])
    found: set[Pair] = set()
    for kernel, always in _ALWAYS.items():
        usable = owner[pairs.a] != owner[pairs.b]
        if kernel == "geometry":
            usable &= aligned[pairs.a] & aligned[pairs.b]
        a, b, distance = pairs.a[usable], pairs.b[usable], pairs.distance(kernel)[usable]
        scan, rank, row = nearest_rows(a, b, distance, _LOOKED_AT)
        last = np.zeros(len(scans))
        np.maximum.at(last, scan, distance[row])
        row = row[(rank < always) | (distance[row] < last[scan] - _STANDS_OUT)]
        found.update(zip(a[row].tolist(), b[row].tolist(), strict=True))
    return found
