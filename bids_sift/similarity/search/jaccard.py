"""The soft Jaccard index (Chauvin et al. 2021): of all pairs as a sparse table, or of one new scan and an index."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.settings import KERNELS, SimilaritySettings
from bids_sift.similarity.search.index import Index, Rows, build_index
from bids_sift.similarity.search.neighbours import find_neighbours, uses_cells
from bids_sift.similarity.search.shards import ALL_PAIRS_UP_TO, Votes, sampled_offsets, search_shard
from bids_sift.similarity.search.votes import FORMULAS, set_sizes, soft_intersections

MIN_JACCARD = 1e-9  # keeps the distance of a pair with no vote finite, at 20.7


def jaccard_index(mu: np.ndarray, size_a: np.ndarray | float, size_b: np.ndarray) -> np.ndarray:
    """Soft intersection over union."""
    mu = np.minimum(mu, np.minimum(size_a, size_b))
    return np.maximum(mu / (size_a + size_b - mu), MIN_JACCARD)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of scans a < b in rising order, with (P, 3) indices for the kernels.

    ``sampled`` marks pairs that are there whatever their distance; in a small cohort that is all of them.
    """

    n_scans: int
    a: np.ndarray
    b: np.ndarray
    jaccard: np.ndarray
    sampled: np.ndarray

    def distance(self, kernel: str) -> np.ndarray:
        """(P,) -log J."""
        return 0.0 - np.log(self.jaccard[:, KERNELS.index(kernel)].astype(float))

    def find(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The rows of these pairs, in either order; -1 for one that is not in the table."""
        keys, wanted = _keys(self.a, self.b, self.n_scans), _keys(np.asarray(a), np.asarray(b), self.n_scans)
        rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[rows] == wanted, rows, -1)


def _keys(a: np.ndarray, b: np.ndarray, n_scans: int) -> np.ndarray:
    return np.minimum(a, b).astype(np.int64) * n_scans + np.maximum(a, b)


def symmetrise(votes: Votes, sizes: np.ndarray, seed: int) -> Pairs:
    """Take the smaller of each pair's two directions. One that was dropped counts as its upper bound."""
    n_scans = len(sizes)
    keys, row = np.unique(_keys(votes.source, votes.target, n_scans), return_inverse=True)
    a, b = (values.astype(np.int32) for values in np.divmod(keys, n_scans))
    cutoff, forward = votes.cutoff.astype(np.float32), votes.source < votes.target
    there, back = cutoff[a], cutoff[b]
    there[row[forward]], back[row[~forward]] = votes.mu[forward], votes.mu[~forward]
    sizes = sizes.astype(np.float32)[:, None]
    sampled = np.ones(len(a), bool)
    if n_scans > ALL_PAIRS_UP_TO:
        sampled = np.isin(np.minimum(b - a, n_scans - (b - a)), sampled_offsets(n_scans, seed))
    return Pairs(n_scans, a, b, jaccard_index(np.minimum(there, back), sizes[a], sizes[b]), sampled)


def nearest_rows(a: np.ndarray, b: np.ndarray, distance: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For pairs (a, b), each item's ``count`` nearest: the item, the rank from 0, and the pair's row."""
    by_distance = np.argsort(distance, kind="stable")
    items = np.stack([a[by_distance], b[by_distance]], axis=1).ravel()
    order = np.argsort(items, kind="stable")
    items = items[order]
    rank = np.arange(len(items)) - np.searchsorted(items, np.arange(items.max(initial=0) + 1))[items]
    near = rank < count
    return items[near], rank[near], by_distance[order[near] // 2]


def jaccard_matrix(keypoint_sets: Sequence[Keypoints], settings: SimilaritySettings) -> np.ndarray:
    """The dense (S, S) soft Jaccard indices of keypoint sets that lie in one space."""
    scans = [(Rows.of(keypoints), True) for keypoints in keypoint_sets]
    counts = [len(rows.descriptors) for rows, _ in scans]
    if not all(counts) or len({keypoints.layout for keypoints in keypoint_sets}) != 1:
        raise ValueError("need keypoint sets that are not empty and have one kind of descriptor")
    everyone = dict.fromkeys(range(len(scans)), range(len(scans)))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        index = build_index(scans, Path(folder), cells=uses_cells(settings.search, sum(counts)), seed=settings.seed)
        votes = search_shard(index, (0, len(scans)), settings, also=everyone)
        pairs = symmetrise(votes, set_sizes(index, FORMULAS[settings.formulas]), settings.seed)
    matrix = np.eye(len(scans))
    matrix[pairs.a, pairs.b] = matrix[pairs.b, pairs.a] = pairs.jaccard[:, KERNELS.index(settings.kernel)]
    return matrix


def distances_to(
    index: Index, keypoints: Keypoints, aligned: bool, settings: SimilaritySettings, polarity: int = 1, own: int = -1
) -> np.ndarray:
    """(S,) -log J from keypoints in atlas space to each indexed scan; ``polarity`` -1 inverts their contrast.

    Only the votes from the new scan are counted, since those towards it would need a search of the cohort.
    ``own`` is the scan's number if it is in the index itself.
    """
    rows, formulas = Rows.of(keypoints, polarity), FORMULAS[settings.formulas]
    neighbours = find_neighbours(index, rows.descriptors, np.full(len(rows.descriptors), own), settings.neighbors)
    mu = soft_intersections(index, rows, aligned, neighbours, formulas)[:, KERNELS.index(settings.kernel)]
    size = rows.opens_place.sum() if formulas.per_place else len(rows.opens_place)
    return 0.0 - np.log(jaccard_index(mu, float(size), set_sizes(index, formulas)))


def nearest_scans(index: Index, distances: np.ndarray, count: int) -> list[int]:
    """The ``count`` nearest among the aligned scans, and among the others, whose distances have another scale."""
    order = np.argsort(distances, kind="stable")
    aligned = np.asarray(index.aligned)[order]
    return [*order[aligned][:count].tolist(), *order[~aligned][:count].tolist()]
