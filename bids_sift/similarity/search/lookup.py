"""One new scan against a finished index."""

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.settings import KERNELS, SimilaritySettings
from bids_sift.similarity.search.index import Index, Rows
from bids_sift.similarity.search.jaccard import jaccard_index
from bids_sift.similarity.search.neighbours import find_neighbours
from bids_sift.similarity.search.votes import FORMULAS, set_sizes, soft_intersections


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
