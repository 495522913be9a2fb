"""k nearest descriptors among the members of chosen cells.

Descriptors stay bytes. A cell is unpacked only while it is compared with all the queries that visit it. The
sums are exact and ties go to the lower row, so the result does not depend on
threads, blocks or shards.
"""

import mmap
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import LANES, count_lanes, element, first_lane, prefetch
from bids_sift.keypoints.products import (
    GROUP,
    NOBODY,
    TILE,
    aligned_zeros,
    are_ranks,
    compare_group,
    compare_ranks,
    pack_ranks,
    within,
)
from bids_sift.similarity.search.pools import EMPTY, ROW_BITS, capacity, cut_back, drain

_AHEAD = 4  # visits, for which the queries are fetched early
_HALVINGS = 7  # of the range in which a query's first limit is sought
# A query's record is its values, then these: squared length, owner, the largest score of use, and keys in its pool.
_LENGTH, _OWNER, _LIMIT, _COUNT, _FIELDS = range(5)
RESIDENT_ROWS = 1 << 21  # of a memory map, between releases of its pages


@dataclass(frozen=True, eq=False)
class Neighbours:
    """(Q, k) rows of the nearest members and their squared distances, nearest first; row -1 pads."""

    rows: np.ndarray
    squared: np.ndarray


@bare_kernel
def _pack_pairs(descriptors: np.ndarray, row: int, out: np.ndarray, at: int, stride: int) -> None:
    """Write a descriptor's values in pairs, ``stride`` apart, and then its squared length."""
    pairs, length = descriptors.shape[1] // 2, 0
    for i in range(pairs):
        low, high = int(descriptors[row, 2 * i]), int(descriptors[row, 2 * i + 1])
        out[np.uintp(at + i * stride)] = low + high * 65536
        length += low * low + high * high
    out[np.uintp(at + pairs * stride)] = length


@bare_kernel
def _first_limit(scores: np.ndarray, count: int, owners: np.ndarray, query: tuple, k: int) -> int:
    """A limit within which ``k`` of a tile's members of other owners lie, and few more; or else the query's own.

    Without it, a query's first tile would fill its pool several times over. The scores of its owner are spoilt.
    """
    start, length, owner, limit = query
    for member in range(count):
        scores[member] = NOBODY if element(owners, start + member) == owner else element(scores, member)
    low, step = -length, np.int64(length)
    for _ in range(_HALVINGS):
        step >>= 1
        reached = 0
        for group in range(0, count, GROUP):
            reached += count_lanes(within(scores, group, low + step))
        limit, low = (low + step, low) if reached >= k else (limit, low + step)
    return limit


@bare_kernel
def _list_near(scores: np.ndarray, count: int, limit: int, listed: np.ndarray) -> int:
    """List and count the members within a limit. They are written four at a time, so that the loop can be foreseen."""
    hits = 0
    for group in range(0, count, GROUP):
        near = within(scores, group, limit)
        at, hits = hits, hits + count_lanes(near)
        while True:
            for _ in range(4):
                listed[np.uintp(at)] = group + first_lane(near)
                near, at = near & near - 1, at + 1
            if not near:
                break
    return hits


@bare_kernel
def _visit(members: tuple, cells: tuple, queries: tuple, visits: tuple, room: tuple) -> None:
    """Offer the members of cells ``first`` to ``last`` to the pools of their visitors."""
    descriptors, owners = members
    bounds, first, last = cells
    values, query_ranks, records, pools, k = queries
    visitors, visit_bounds = visits
    tile, scores, listed, spare = room
    size, stride = len(pools) // len(values), len(records) // len(values)
    for cell in range(first, last):
        if visit_bounds[cell] == visit_bounds[cell + 1]:
            continue
        for start in range(bounds[cell], bounds[cell + 1], TILE):
            count = min(TILE, bounds[cell + 1] - start)
            ranks = query_ranks and pack_ranks(descriptors, start, count, spare, tile)
            words = descriptors.shape[1] // (4 if ranks else 2)
            for j in range(count if ranks else 0, count + -count % GROUP):
                at = j // GROUP * (words + 1) * GROUP + j % GROUP
                if j < count:
                    _pack_pairs(descriptors, start + j, tile, at, np.intp(GROUP))
                else:
                    tile[at + words * GROUP] = NOBODY
            for visit in range(visit_bounds[cell], visit_bounds[cell + 1]):
                later = element(visitors, visit + 2 * _AHEAD) * stride
                prefetch(records, later)
                prefetch(records, later + stride - 1)
                later = element(visitors, visit + _AHEAD)
                prefetch(pools, later * size + element(records, (later + 1) * stride - _FIELDS + _COUNT))
                query = np.intp(element(visitors, visit))
                fields, pool = (query + 1) * stride - _FIELDS, query * size
                length, owner = element(records, fields + _LENGTH), element(records, fields + _OWNER)
                limit, held = element(records, fields + _LIMIT), np.intp(element(records, fields + _COUNT))
                if not ranks:
                    _pack_pairs(values, query, spare, np.intp(0), np.intp(1))
                for group in range(0, count, GROUP):
                    if ranks:
                        compare_ranks(tile, group, records, query * stride, words, scores)
                    else:
                        compare_group(tile, group, spare, 0, words, scores)
                if not held and count > k:
                    limit = np.int32(_first_limit(scores, count, owners, (start, length, owner, limit), k))
                for hit in range(_list_near(scores, count, limit, listed)):
                    member = element(listed, hit)
                    score = element(scores, member)
                    pools[np.uintp(pool + held)] = (np.int64(score + length) << ROW_BITS) + start + member
                    held += (score <= limit) & (element(owners, start + member) != owner)
                    if held == size:
                        held, bound = cut_back(pools, pool, size, k, k + k // 8)
                        limit = np.int32((bound >> ROW_BITS) - length)
                records[np.uintp(fields + _LIMIT)], records[np.uintp(fields + _COUNT)] = limit, held


@bare_kernel
def _list_visitors(probes: np.ndarray, filled: np.ndarray, visitors: np.ndarray) -> None:
    """Sort the queries by the cells that they probe. ``filled`` starts at where each cell's visitors begin."""
    for query in range(len(probes)):
        for cell in probes[query]:
            if cell >= 0:
                visitors[filled[cell]] = query
                filled[cell] += 1


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """A view that numba types as it does a memory map, so that one compiled kernel serves both."""
    view = np.ascontiguousarray(array, dtype).view(np.ndarray)
    view.flags.writeable = False
    return view


class Search:
    """The running k nearest of a block of queries. Members with a query's own owner number are passed over."""

    def __init__(self, queries: np.ndarray, owners: np.ndarray, k: int) -> None:
        self._values, self._k = read_only(queries, np.uint8), k
        count, width = self._values.shape
        self._are_ranks = are_ranks(self._values)
        self._records = np.zeros((count, width // 4 + _FIELDS), np.int32)
        if self._are_ranks:
            self._records[:, :-_FIELDS] = self._values.view(np.int32)
        fields = self._records[:, -_FIELDS:]
        fields[:, _LENGTH] = np.einsum("ij,ij->i", self._values, self._values, dtype=np.int32)
        fields[:, _OWNER], fields[:, _LIMIT] = owners, (EMPTY >> ROW_BITS) - 1 - fields[:, _LENGTH]
        self._pools = np.empty(count * capacity(k), np.int64)

    def visit(self, descriptors: np.ndarray, owners: np.ndarray, bounds: np.ndarray, probes: np.ndarray) -> None:
        """Compare each query with the cells in its row of ``probes``; cell c is ``bounds[c]:bounds[c + 1]``.

        A probe of -1 is passed over.
        """
        if not probes.size:
            return
        probes = read_only(probes, np.int64)
        starts = np.bincount(probes.ravel() + 1, minlength=len(bounds)).cumsum()
        starts -= starts[0]
        visitors = np.zeros(starts[-1] + 2 * _AHEAD, np.int32)
        _list_visitors(probes, starts.copy(), visitors)
        members, bounds = (read_only(descriptors, np.uint8), read_only(owners, np.int32)), read_only(bounds, np.int64)
        queries = self._values, self._are_ranks, self._records.ravel(), self._pools, int(self._k)
        words = descriptors.shape[1] // 2 + 1
        room = (
            aligned_zeros(TILE * words),
            aligned_zeros(TILE),
            aligned_zeros(TILE + LANES),
            aligned_zeros(words + LANES),
        )
        cuts = [
            *np.unique(np.searchsorted(bounds[:-1], np.arange(0, len(owners), RESIDENT_ROWS))),
            len(bounds) - 1,
        ]
        for first, last in pairwise(cuts):
            _visit(members, (bounds, int(first), int(last)), queries, (visitors, starts), room)
            if len(cuts) > 2:
                release(descriptors)

    def result(self) -> Neighbours:
        """Sort and unpack the pools, which ends the search."""
        return Neighbours(*drain(self._pools, self._records[:, _COUNT - _FIELDS].copy(), self._k))


def release(array: np.ndarray) -> None:
    """Give back the pages of a memory map, so that a pass over a large index does not hold it all."""
    mapping = getattr(array, "_mmap", None)
    if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def exact_search(
    queries: np.ndarray, query_owners: np.ndarray, descriptors: np.ndarray, owners: np.ndarray, k: int
) -> Neighbours:
    """The true k nearest rows of ``descriptors``."""
    search = Search(queries, query_owners, k)
    search.visit(descriptors, owners, np.array([0, len(owners)]), np.zeros((len(queries), 1), np.intp))
    return search.result()
