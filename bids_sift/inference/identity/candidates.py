"""Which pairs are worth comparing: a few for each scan, however large the cohort."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, pairs_within
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.similarity.edges.sketches import Nearest
from bids_sift.similarity.search.jaccard import Pairs, nearest_rows

ALL_COMPARED_UP_TO = 12  # scans
NEAREST_COMPARED_UP_TO = 200  # scans; in a larger cohort, the nearest to a sketch must also stand out
_ALWAYS = {"geometry": 2, "appearance": 1}  # nearest scans of other participants
_LOOKED_AT = 12
_PER_OWNER = 3


def copy_candidates(scans: Sequence[Scan]) -> set[Pair]:
    """Pairs with one picture, each scan with a few; in a very small cohort, all pairs."""
    if len(scans) <= ALL_COMPARED_UP_TO:
        return set(pairs_within([0] * len(scans)))
    earlier: dict[str, list[int]] = defaultdict(list)
    found: set[Pair] = set()
    for number, scan in enumerate(scans):
        for digest in scan.digests:
            found.update((other, number) for other in earlier[digest][:_PER_OWNER])
            earlier[digest].append(number)
    return found


def near_candidates(scans: Sequence[Scan], pairs: Pairs) -> set[Pair]:
    """Each scan's nearest scans of other participants, and its nearest of its own, among scans of one contrast."""
    owner = np.unique([scan.participant for scan in scans], return_inverse=True)[1]
    aligned = np.array([scan.aligned for scan in scans])
    sketched = np.array([scan.anatomy is not None and len(scans) > NEAREST_COMPARED_UP_TO for scan in scans])
    own = np.flatnonzero(owner[pairs.a] == owner[pairs.b])
    own = own[nearest_rows(pairs.a[own], pairs.b[own], pairs.distance("appearance")[own], 1)[2]]
    found: set[Pair] = set(zip(pairs.a[own].tolist(), pairs.b[own].tolist(), strict=True))
    for kernel, always in _ALWAYS.items():
        usable = owner[pairs.a] != owner[pairs.b]
        if kernel == "geometry":
            usable &= aligned[pairs.a] & aligned[pairs.b]
        a, b, distance = pairs.a[usable], pairs.b[usable], pairs.distance(kernel)[usable]
        scan, rank, row = nearest_rows(a, b, distance, _LOOKED_AT)
        last = np.zeros(len(scans))
        np.maximum.at(last, scan, distance[row])
        row = row[((rank < always) & ~sketched[scan]) | (distance[row] < last[scan] - LIMITS.distance_stands_out)]
        found.update(zip(a[row].tolist(), b[row].tolist(), strict=True))
    return found


def sketch_candidates(nearest: Nearest, owners: np.ndarray) -> set[Pair]:
    """The pairs whose sketches stand out. A scan is held against only a few scans of any other participant."""
    scores = nearest.scores
    chosen = (scores >= LIMITS.candidate_cosine) | (scores >= scores[:, -1:] + LIMITS.cosine_stands_out)
    chosen[:, 0] |= len(scores) <= NEAREST_COMPARED_UP_TO
    scan, place = np.nonzero(chosen & (nearest.scans >= 0))
    order = np.argsort(-scores[scan, place], kind="stable")
    asked: Counter[tuple[int, int]] = Counter()
    found: set[Pair] = set()
    for a, b in zip(scan[order].tolist(), nearest.scans[scan, place][order].tolist(), strict=True):
        asked[b, owners[a]] += 1
        if asked[b, owners[a]] <= _PER_OWNER:
            found.add((min(a, b), max(a, b)))
    return found
