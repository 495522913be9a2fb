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
from bids_sift.similarity.search.shards import ALL_PAIRS_UP_TO, Votes, best_block_rows, intersections, sampled_offsets
from bids_sift.similarity.search.votes import FORMULAS, set_sizes, soft_intersections

MIN_JACCARD = 1e-9  # keeps the distance of a pair with no vote finite, at 20.7
_NEAREST = 160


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

    @classmethod
    def of_distances(cls, distance: np.ndarray, also: Sequence[tuple[int, int]] = ()) -> "Pairs":
        """Take the pairs of an (S, S) matrix, which stands for every kernel.

        Of a large cohort these are each scan's nearest, a sample, and ``also`` those, as a search would keep them.
        """
        count, scans = len(distance), np.arange(len(distance))
        if count <= ALL_PAIRS_UP_TO:
            a, b = np.triu_indices(count, 1)
        else:
            nearest = np.array([np.argpartition(row, _NEAREST)[:_NEAREST].copy() for row in distance])
            others = np.c_[nearest, (scans[:, None] + sampled_offsets(count, 0)) % count]
            first, second = np.reshape(also, (-1, 2)).T
            keys = np.r_[_keys(scans[:, None], others, count).ravel(), _keys(first, second, count)]
            a, b = np.divmod(np.setdiff1d(keys.astype(np.int64), scans * (count + 1)), count)
        jaccard = np.maximum(np.exp(-distance[a, b].astype(np.float32)), MIN_JACCARD)
        return cls(count, a, b, jaccard[:, None].repeat(len(KERNELS), axis=1), _sampled(a, b, count, 0))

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


def _sampled(a: np.ndarray, b: np.ndarray, n_scans: int, seed: int) -> np.ndarray:
    if n_scans <= ALL_PAIRS_UP_TO:
        return np.ones(len(a), bool)
    return np.isin(np.minimum(b - a, n_scans - (b - a)), sampled_offsets(n_scans, seed))


def symmetrise(votes: Votes, sizes: np.ndarray, seed: int) -> Pairs:
    """Take the smaller of each pair's two directions. One that was dropped counts as its upper bound."""
    n_scans = len(sizes)
    keys, row = np.unique(_keys(votes.source, votes.target, n_scans), return_inverse=True)
    a, b = (values.astype(np.int32) for values in np.divmod(keys, n_scans))
    cutoff, forward = votes.cutoff.astype(np.float32), votes.source < votes.target
    there, back = cutoff[a], cutoff[b]
    there[row[forward]], back[row[~forward]] = votes.mu[forward], votes.mu[~forward]
    sizes = sizes.astype(np.float32)[:, None]
    return Pairs(
        n_scans, a, b, jaccard_index(np.minimum(there, back), sizes[a], sizes[b]), _sampled(a, b, n_scans, seed)
    )


def nearest_rows(a: np.ndarray, b: np.ndarray, distance: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """For pairs (a, b), each item's ``count`` nearest: the item, the rank from 0, and the pair's row."""
    by_distance = np.argsort(distance, kind="stable")
    items = np.stack([a[by_distance], b[by_distance]], axis=1).ravel()
    order = np.argsort(items, kind="stable")
    items = items[order]
    rank = np.arange(len(items)) - np.searchsorted(items, np.arange(items.max(initial=0) + 1))[items]
    near = rank < count
    return items[near], rank[near], by_distance[order[near] // 2]


def _all_pairs(index: Index, settings: SimilaritySettings) -> np.ndarray:
    """Return the (S, S) float32 soft Jaccard indices of an index's scans. No other array of that size is made."""
    matrix, kernel = np.empty((index.n_scans, index.n_scans), np.float32), KERNELS.index(settings.kernel)
    for scan, mu in intersections(index, (0, index.n_scans), settings, best_block_rows(len(index.owners))):
        matrix[scan] = mu[:, kernel]
    sizes = set_sizes(index, FORMULAS[settings.formulas]).astype(np.float32)
    for scan, size in enumerate(sizes):
        mu = np.minimum(matrix[scan, scan:], matrix[scan:, scan])
        matrix[scan, scan:] = matrix[scan:, scan] = jaccard_index(mu, size, sizes[scan:])
    np.fill_diagonal(matrix, 1)
    return matrix


def all_distances(index: Index, settings: SimilaritySettings) -> np.ndarray:
    """Return the (S, S) float32 distances, -log J, of an index's scans."""
    matrix = _all_pairs(index, settings)
    return np.subtract(0, np.log(matrix, out=matrix), out=matrix)


def index_of(keypoint_sets: Sequence[Keypoints], folder: Path, settings: SimilaritySettings) -> Index:
    """Write an index of keypoint sets that lie in one space."""
    counts = [len(keypoints.matchable()) for keypoints in keypoint_sets]
    if not all(counts) or len({keypoints.layout for keypoints in keypoint_sets}) != 1:
        raise ValueError("need keypoint sets that are not empty and have one kind of descriptor")
    cells = uses_cells(settings.search, sum(counts))
    return build_index(((Rows.of(one), True) for one in keypoint_sets), folder, cells=cells, seed=settings.seed)


def jaccard_matrix(keypoint_sets: Sequence[Keypoints], settings: SimilaritySettings) -> np.ndarray:
    """Return the (S, S) soft Jaccard indices of keypoint sets that lie in one space."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return _all_pairs(index_of(keypoint_sets, Path(folder), settings), settings).astype(float)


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
