"""Which volumes to compare: those whose descriptors are unusually near in an index of them all."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from scipy import sparse

from bids_sift.similarity.search.index import Index, Rows, build_index
from bids_sift.similarity.search.neighbours import find_neighbours, uses_cells
from bids_sift.similarity.volumes.description import Points, mirrored_descriptors

_INDEXED_ROWS = 1200  # of each volume, the largest
_QUERY_ROWS = 200
_NEIGHBOURS = 12
_LEAST_VOTE = 1e-3  # so that a dozen equal copies still find each other
_FEW_ASKING = 20  # for whom an exact search is quicker than sorting the index into cells
_AT_ONCE = 200  # volumes whose queries are searched together
_MOST_CANDIDATES = 12
_MISSES, _MISSES_IN_ALL = (2, 6), 3000


def _rows(points: Points) -> Rows:
    points = points[:_INDEXED_ROWS]
    return Rows(points.descriptor, points.location, np.ones(len(points), bool))


def _votes(index: Index, numbers: Sequence[int]) -> sparse.coo_array:
    """Let these volumes' largest keypoints, plain and mirrored, vote for the owners of their neighbours.

    A vote counts for as much as the neighbour is nearer than the last of them, so common shapes count for little.
    """
    spans = [index.position[index.offsets[n] : index.offsets[n + 1]][:_QUERY_ROWS] for n in numbers]
    plain, voters = index.descriptors[np.concatenate(spans)], np.repeat(numbers, [len(span) for span in spans])
    voters = np.r_[voters, voters]
    found = find_neighbours(index, np.r_[plain, mirrored_descriptors(plain)], voters, _NEIGHBOURS)
    squared = np.where(found.rows < 0, 0, found.squared) + 1.0
    weights = np.square(1 - squared / squared.max(axis=1, keepdims=True)) + _LEAST_VOTE
    owners = index.owners[found.rows]
    repeated = np.tril(owners[:, :, None] == owners[:, None], -1).any(axis=2)
    query, rank = np.nonzero(~repeated & (found.rows >= 0))
    return sparse.coo_array((weights[query, rank], (voters[query], owners[query, rank])), (index.n_scans,) * 2)


def nearest_volumes(volumes: Iterable[Points], count: int, asking: Sequence[int], folder: Path) -> dict[int, list[int]]:
    """Index the volumes, and list the nearest to each that is asking, best first."""
    remaining = (_rows(points) for points in volumes)
    leading = []
    for rows in remaining:
        leading.append(rows)
        if len(rows.descriptors):
            break
    else:  # an index cannot be empty
        return {}
    cells = len(asking) > _FEW_ASKING and uses_cells("auto", count * _INDEXED_ROWS)
    index = build_index(((rows, False) for rows in chain(leading, remaining)), folder, cells=cells)
    asking = [number for number in asking if index.places[number]]
    scores = sparse.csr_array((count, count))
    for start in range(0, len(asking), _AT_ONCE):
        votes = _votes(index, asking[start : start + _AT_ONCE]).tocsr()
        scores += votes + votes.T
    ranked = {}
    for number in asking:
        others, own = (
            values[scores.indptr[number] : scores.indptr[number + 1]] for values in (scores.indices, scores.data)
        )
        ranked[number] = others[np.lexsort((others, -own))[:_MOST_CANDIDATES]].tolist()
    return ranked


def search_copies(
    volumes: Iterable[Points], count: int, asking: Sequence[int], is_copy: Callable[[int, int], bool], folder: Path
) -> None:
    """Call ``is_copy`` on each volume in ``asking`` and its nearest others, until a few of them were no copies.

    The ``count`` volumes are indexed in the scratch ``folder``. Few that ask can afford more misses than many.
    """
    allowed = np.clip(_MISSES_IN_ALL // len(asking), *_MISSES)
    for number, others in nearest_volumes(volumes, count, asking, folder).items():
        misses = 0
        for other in others:
            misses += not is_copy(number, other)
            if misses == allowed:
                break
