"""Cells: descriptors grouped by k-means, so that a query needs to visit only the groups nearest to it.

Cells keep their size as a cohort grows, and their centres are grouped into cells in turn. A query therefore
costs a constant amount at each of a logarithmic number of levels.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from bids_sift.keypoints.products import are_ranks, nearest_ranks
from bids_sift.similarity.search.nearest import Search, exact_search, release

CELL_SIZE = 256
SAMPLES_PER_CELL = 32  # descriptors that k-means learns from
_MOST_AT_ONCE = 2048  # centres that are learned, or compared with a query, in one go
_UPPER_CELL_SIZE = 64
_CHUNK = 1 << 16  # descriptors that all threads together place at once
_MOST_THREADS = 16


def _means(sample: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The mean of each group that has members, in whole numbers, whose arithmetic is the same on every machine."""
    sizes = np.bincount(member)
    grouping = sparse.csr_array((np.ones(len(member), np.int32), (member, np.arange(len(member)))))
    used = np.flatnonzero(sizes)
    return np.rint((grouping @ sample)[used] / sizes[used, None]).astype(np.uint8)


def _kmeans(sample: np.ndarray, count: int, rng: np.random.Generator, threads: int = 1) -> np.ndarray:
    """Lloyd's algorithm."""
    centres = sample[rng.choice(len(sample), count, replace=False)]
    for _ in range(6):
        centres = _means(sample, Router([centres], []).cells_of(sample, threads))
    return centres


def train_centres(sample: np.ndarray, count: int, rng: np.random.Generator, threads: int = 1) -> np.ndarray:
    """About ``count`` centres for (N, D) bytes. Many are learned part by part, which avoids quadratic time."""
    count = max(min(count, len(sample)), 1)
    if count <= _MOST_AT_ONCE:
        return _kmeans(sample, count, rng, threads)
    branches = int(np.sqrt(count))
    trunk = _kmeans(sample[rng.choice(len(sample), min(len(sample), 100 * branches), replace=False)], branches, rng)
    branch = Router([trunk], []).cells_of(sample, threads)
    parts = np.split(np.argsort(branch, kind="stable"), np.cumsum(np.bincount(branch))[:-1])
    centres = np.concatenate(
        [_kmeans(sample[rows], max(len(rows) * count // len(sample), 1), rng) for rows in parts if len(rows)]
    )
    for _ in range(2):  # lets the cells reach across the borders of the parts
        centres = _means(sample, Router.over(centres, rng).cells_of(sample, threads))
    return centres


def _no_owners(count: int, number: int) -> np.ndarray:
    return np.full(count, number, np.int32)


def _nearest_of_all(queries: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    if count == 1 and are_ranks(queries) and are_ranks(centres):
        return nearest_ranks(queries, centres)[:, None]
    return exact_search(queries, _no_owners(len(queries), -1), centres, _no_owners(len(centres), 0), count).rows


def bounds_of(cell: np.ndarray, count: int) -> np.ndarray:
    """Where each of ``count`` cells begins and ends, once the rows are sorted by cell."""
    return np.concatenate([[0], np.cumsum(np.bincount(cell, minlength=count))])


class Router:
    """Finds the cells whose centres are nearest to a query.

    ``levels`` lists the centres from the finest up; ``bounds[i]`` groups those of level i under level i + 1.
    """

    def __init__(self, levels: list[np.ndarray], bounds: list[np.ndarray]) -> None:
        self.levels, self.bounds = levels, bounds

    @classmethod
    def over(cls, centres: np.ndarray, rng: np.random.Generator) -> "Router":
        """Build the upper levels. The centres are put in a new order, that of ``levels[0]``."""
        if len(centres) <= _MOST_AT_ONCE:
            return cls([centres], [])
        upper = cls.over(train_centres(centres, len(centres) // _UPPER_CELL_SIZE, rng), rng)
        cell = upper.nearest(centres, 1)[:, 0]
        ordered = centres[np.argsort(cell, kind="stable")]
        return cls([ordered, *upper.levels], [bounds_of(cell, len(upper)), *upper.bounds])

    def __len__(self) -> int:
        return len(self.levels[0])

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        """(Q, count) cells, nearest first. -1 pads, which happens only among very few cells."""
        centres = self.levels[0]
        if not self.bounds:
            return _nearest_of_all(queries, centres, min(count, len(centres)))
        probes = Router(self.levels[1:], self.bounds[1:]).nearest(queries, 8 + count // 2)
        search = Search(queries, _no_owners(len(queries), -1), count)
        visit_nearest_first(search, centres, _no_owners(len(centres), 0), self.bounds[0], probes)
        return search.result().rows

    def cells_of(self, descriptors: np.ndarray, threads: int = 1) -> np.ndarray:
        """(N,) the nearest cell of each descriptor, found a part at a time, so that a memory map stays on disk."""
        cells, threads = np.empty(len(descriptors), np.int32), min(threads, _MOST_THREADS)
        size = min(len(descriptors), _CHUNK) // threads + 1

        def place(start: int) -> None:
            cells[start : start + size] = self.nearest(descriptors[start : start + size], 1)[:, 0]
            release(descriptors)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(place, range(0, len(descriptors), size)))
        return cells


def visit_nearest_first(
    search: Search, descriptors: np.ndarray, owners: np.ndarray, bounds: np.ndarray, probes: np.ndarray
) -> None:
    """Visit the probed cells. The nearest few go first, so that the rest can be rejected at a glance."""
    for columns in np.split(probes, [max(probes.shape[1] // 8, 1)], axis=1):
        search.visit(descriptors, owners, bounds, columns)
