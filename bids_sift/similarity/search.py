"""k nearest descriptors among the members of chosen cells.

Descriptors stay bytes. A cell is widened to float32 only while one matrix product compares it with all the
queries that visit it. Such sums are exact and ties go to the lower row, so the result does not depend on
threads, blocks or shards.
"""

import mmap
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_sift.cache import kernel

_ROW_BITS = 40
_EMPTY = np.int64(1 << 62)
_TILE = 256  # queries and members a product, which keeps it in the second-level cache
RESIDENT_ROWS = 1 << 21  # of a memory map, between releases of its pages


@dataclass(frozen=True, eq=False)
class Neighbours:
    """(Q, k) rows of the nearest members and their squared distances, nearest first; row -1 pads."""

    rows: np.ndarray
    squared: np.ndarray


@kernel
def _replace_worst(heap: np.ndarray, key: int) -> None:
    at, size = 0, len(heap)
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += heap[child + 1] > heap[child]
        if heap[child] <= key:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = key


@kernel
def _widen(source: np.ndarray, out: np.ndarray, factor: np.float32) -> np.float32:
    """Copy a descriptor times ``factor``, and return its squared length."""
    total = np.float32(0)
    for i in range(len(source)):
        value = np.float32(source[i])
        out[i] = factor * value
        total += value * value
    return total


@kernel
def _visit(members: tuple, cells: tuple, queries: tuple, visits: tuple, heaps: np.ndarray) -> None:
    """Offer the members of cells ``first`` to ``last`` to the heaps of their visitors."""
    descriptors, owners = members
    bounds, first, last = cells
    vectors, query_owners = queries
    visitors, visit_bounds = visits
    width = descriptors.shape[1]
    a, b = np.empty((_TILE, width), np.float32), np.empty((2 * _TILE, width), np.float32)
    a_norm, b_norm = np.empty(_TILE, np.float32), np.empty(2 * _TILE, np.float32)
    scratch, hits = np.empty(2 * _TILE * _TILE, np.float32), np.empty(2 * _TILE + 1, np.uint32)
    for cell in range(first, last):
        if visit_bounds[cell] == visit_bounds[cell + 1]:
            continue
        for start in range(bounds[cell], bounds[cell + 1], 2 * _TILE):
            m = min(2 * _TILE, bounds[cell + 1] - start)
            for j in range(m):
                b_norm[j] = _widen(descriptors[start + j], b[j], np.float32(1))
            for begin in range(visit_bounds[cell], visit_bounds[cell + 1], _TILE):
                n = min(_TILE, visit_bounds[cell + 1] - begin)
                for i in range(n):
                    a_norm[i] = _widen(vectors[visitors[begin + i]], a[i], np.float32(-2))
                products = scratch[: n * m].reshape(n, m)
                np.dot(a[:n], b[:m].T, products)
                for i in range(n):
                    query, row = visitors[begin + i], products[i]
                    heap = heaps[query]
                    limit = np.float32(heap[0] >> _ROW_BITS) - a_norm[i]
                    count = 0
                    for j in range(m):  # these two loops have no branch; most rows end after the first
                        count += row[j] + b_norm[j] <= limit
                    if count == 0:
                        continue
                    found = np.uintp(0)
                    for j in range(m):
                        hits[found] = j
                        found += np.uintp(row[j] + b_norm[j] <= limit)
                    for h in range(count):
                        j = int(hits[h])
                        key = (np.int64(row[j] + b_norm[j] + a_norm[i]) << _ROW_BITS) + start + j
                        if key < heap[0] and owners[start + j] != query_owners[query]:
                            _replace_worst(heap, key)


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """A view that numba types as it does a memory map, so that one compiled kernel serves both."""
    view = np.ascontiguousarray(array, dtype).view(np.ndarray)
    view.flags.writeable = False
    return view


class Search:
    """The running k nearest of a block of queries. Members with a query's own owner number are passed over."""

    def __init__(self, queries: np.ndarray, owners: np.ndarray, k: int) -> None:
        self._queries = read_only(queries, np.uint8), read_only(owners, np.int32)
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
