"""The single votes that ``votes`` sums: which keypoint of one scan matches which of another, and with what weight."""

import numpy as np

from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.index import Index, gather
from bids_sift.similarity.search.neighbours import find_neighbours
from bids_sift.similarity.search.votes import FORMULAS

_GEOMETRY = ("x", "y", "z", "scale")


def weighted_matches(index: Index, source: int, target: int, settings: SimilaritySettings) -> dict[str, np.ndarray]:
    """Return the columns of a table of one scan's votes for another. Their weights add up to the soft intersection.

    Each element of the source's set has at most one row, for its best match by the kernel.
    """
    rows, formulas = index.rows(source, source + 1), FORMULAS[settings.formulas]
    found = find_neighbours(index, rows.descriptors, np.full(len(rows.descriptors), source), settings.neighbors)
    squared = np.where(found.rows >= 0, found.squared, 0)
    counted = np.cumsum(squared > 0, axis=1) <= formulas.bandwidth_rank
    bandwidth = np.maximum((squared * counted).max(axis=1), 1)
    voting = (found.rows >= 0) & (np.asarray(index.owners)[found.rows] == target)
    by_geometry = settings.kernel == "geometry" and index.aligned[source] and index.aligned[target]
    if not by_geometry:
        voting[:, formulas.voting_by_appearance(index.n_scans, voting.shape[1]) :] = False
    own, rank = np.nonzero(voting)
    here, there = rows.geometry[own].astype(float), gather(index.geometry, found.rows[own, rank]).astype(float)
    exponent = (squared[own, rank] / bandwidth[own]) ** formulas.power * (settings.kernel != "hard")
    if by_geometry:
        apart = ((here - there)[:, :3] ** 2).sum(axis=1) / (formulas.location_variance * here[:, 3] * there[:, 3])
        exponent = np.where(apart < 40, exponent + apart + np.log(here[:, 3] / there[:, 3]) ** 2, np.inf)
    element = np.cumsum(rows.opens_place)[own] if formulas.per_place else own
    order = np.lexsort((squared[own, rank], exponent))
    best = order[np.sort(np.unique(element[order], return_index=True)[1])]
    best = best[exponent[best] < 80]  # as in the sums, where less is 0
    return {
        **{f"from_{name}": here[best, axis] for axis, name in enumerate(_GEOMETRY)},
        **{f"to_{name}": there[best, axis] for axis, name in enumerate(_GEOMETRY)},
        "descriptor_distance": np.sqrt(squared[own, rank][best]),
        "weight": np.exp(-exponent[best]),
    }
