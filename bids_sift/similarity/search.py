"""k nearest descriptors among the members of chosen cells.

Descriptors stay bytes. A cell is unpacked only while it is compared with all the queries that visit it. The
sums are exact and ties go to the lower row, so the result does not depend on
threads, blocks or shards.
"""

import mmap
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from bids_sift.cache import kernel
from bids_sift.similarity.products import GROUP, compare_group

_ROW_BITS = 40
_EMPTY = np.int64(1 << 62)
_TILE = 192  # members at a time, which fit in the first-level cache
RESIDENT_ROWS = 1 << 21  # of a memory map, between releases of its pages


@dataclass(frozen=True, eq=False)
class Neighbours:
    """(Q, k) rows of the nearest members and their squared distances, nearest first; row -1 pads."""

    rows: np.ndarray
    squared: np.ndarray


@kernel
def _replace_worst(heaps: np.ndarray, top: int, size: int, key: int) -> None:
    """Put ``key`` in the place of the largest in the heap that begins at ``top``."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += heaps[np.uintp(top + child + 1)] > heaps[np.uintp(top + child)]
        if heaps[np.uintp(top + child)] <= key:
            break
        heaps[np.uintp(top + at)] = heaps[np.uintp(top + child)]
        at = child
    heaps[np.uintp(top + at)] = key


@kernel
def _pack(descriptors: np.ndarray, row: int, out: np.ndarray, at: int, stride: int) -> None:
    """Write a descriptor's values in pairs, ``stride`` apart, and then its squared length."""
    pairs, length = descriptors.shape[1] // 2, 0
    for i in range(pairs):
        low, high = int(descriptors[row, 2 * i]), int(descriptors[row, 2 * i + 1])
        out[np.uintp(at + i * stride)] = low + high * 65536
        length += low * low + high * high
    out[at + pairs * stride] = length


@kernel
def _visit(members: tuple, cells: tuple, queries: tuple, visits: tuple, heaps: np.ndarray) -> None:
    """Offer the members of cells ``first`` to ``last`` to the heaps of their visitors."""
    descriptors, owners = members
    bounds, first, last = cells
    packed, query_owners = queries
    visitors, visit_bounds = visits
    pairs, k = descriptors.shape[1] // 2, heaps.shape[1]
    heap, size = heaps.reshape(-1), (pairs + 1) * GROUP
    tile, scores = np.zeros(_TILE // GROUP * size + 16, np.int32), np.empty(GROUP, np.int32)
    tile = tile[(64 - np.intp(tile.ctypes.data) % 64) // 4 :]  # so that no load straddles two cache lines
    for cell in range(first, last):
        if visit_bounds[cell] == visit_bounds[cell + 1]:
            continue
        for start in range(bounds[cell], bounds[cell + 1], _TILE):
            count = min(_TILE, bounds[cell + 1] - start)
            for j in range(count):
                _pack(descriptors, start + j, tile, j // GROUP * size + j % GROUP, np.intp(GROUP))
            for visit in range(visit_bounds[cell], visit_bounds[cell + 1]):
                query = visitors[visit]
                own, top = query * (pairs + 1), query * k
                length, worst = packed[own + pairs], heap[top]
                for group in range(0, count, GROUP):
                    limit = np.int32((worst >> _ROW_BITS) - length)
                    near: int = compare_group(tile, group // GROUP * size, packed, own, pairs, limit, scores)  # type: ignore[call-arg]
                    while near:
                        lane = trailing_zeros(near)
                        near &= near - 1
                        row = start + group + lane
                        key = (np.int64(scores[lane] + length) << _ROW_BITS) + row
                        if key < worst and group + lane < count and owners[row] != query_owners[query]:
                            _replace_worst(heap, top, k, key)
                            worst = heap[top]


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """A view that numba types as it does a memory map, so that one compiled kernel serves both."""
    view = np.ascontiguousarray(array, dtype).view(np.ndarray)
    view.flags.writeable = False
    return view


class Search:
    """The running k nearest of a block of queries. Members with a query's own owner number are passed over."""

    def __init__(self, queries: np.ndarray, owners: np.ndarray, k: int) -> None:
        pairs = np.asarray(queries, np.int16, order="C")
        lengths = np.einsum("ij,ij->i", pairs, pairs, dtype=np.int32)
        self._queries = np.column_stack([pairs.view(np.int32), lengths]).ravel(), read_only(owners, np.int32)
        self._heaps = np.full((len(queries), k), _EMPTY)

    def visit(self, descriptors: np.ndarray, owners: np.ndarray, bounds: np.ndarray, probes: np.ndarray) -> None:
        """Compare each query with the cells in its row of ``probes``; cell c is ``bounds[c]:bounds[c + 1]``."""
        cells = probes.ravel()
        order = np.argsort(cells.astype(np.uint16) if len(bounds) <= 1 << 16 else cells, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(cells, minlength=len(bounds) - 1))])
        members = read_only(descriptors, np.uint8), read_only(owners, np.int32)
        visits, bounds = (order // max(probes.shape[1], 1), starts), read_only(bounds, np.int64)
        cuts = [
            *np.unique(np.searchsorted(bounds[:-1], np.arange(0, len(owners), RESIDENT_ROWS))),
            len(bounds) - 1,
        ]
        for first, last in pairwise(cuts):
            _visit(members, (bounds, int(first), int(last)), self._queries, visits, self._heaps)
            if len(cuts) > 2:
                release(descriptors)

    def result(self) -> Neighbours:
        """Sort and unpack the heaps."""
        self._heaps.sort(axis=1)
        squared = (self._heaps >> _ROW_BITS).astype(np.int32)
        missing = self._heaps == _EMPTY
        self._heaps &= (1 << _ROW_BITS) - 1
        self._heaps[missing] = -1
        return Neighbours(self._heaps, squared)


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
