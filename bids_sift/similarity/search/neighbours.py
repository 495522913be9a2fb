"""The three ways of finding a descriptor's neighbours in an index: exactly, by cells, and by pynndescent."""

import numpy as np

from bids_sift.cache import library_folder, numba_settings
from bids_sift.similarity.search.cells import visit_nearest_first
from bids_sift.similarity.search.index import Index
from bids_sift.similarity.search.nearest import Neighbours, Search, exact_search

EXACT_UP_TO = 50_000  # descriptors, about 40 scans; beyond, the cells are several times faster
# With fixed probes, each doubling of the descriptors loses 0.014 of recall. This share more makes up for it.
_PROBES_GROW_FROM, _MORE_PROBES = 500_000, 0.15


def uses_cells(search: str, n_rows: int) -> bool:
    """Whether an index needs cells. One for pynndescent has them too, since queries use them."""
    return search == "cells" or (search != "exact" and n_rows > EXACT_UP_TO)


def probes_for(k: int, n_rows: int = 0) -> int:
    """Cells that a query visits among ``n_rows`` descriptors, for a recall of about 0.94 on real ones."""
    doublings = np.log2(max(n_rows / _PROBES_GROW_FROM, 1))
    return int((14 + 2.15 * np.sqrt(k)) * (1 + _MORE_PROBES * doublings))


def find_neighbours(index: Index, descriptors: np.ndarray, owners: np.ndarray, k: int) -> Neighbours:
    """The ``k`` nearest rows that belong to other scans than ``owners``; a new scan's number is -1."""
    if index.router is None:
        return exact_search(descriptors, owners, index.descriptors, index.owners, k)
    search = Search(descriptors, owners, k)
    probes = index.router.nearest(descriptors, probes_for(k, len(index.owners)))
    visit_nearest_first(search, index.descriptors, index.owners, index.bounds, probes)
    return search.result()


def descent_graph(index: Index, k: int, seed: int) -> Neighbours:
    """Every row's neighbours by nearest-neighbour descent (Dong et al. 2011), in the order of the scans.

    The whole graph is in memory, and one thread builds it, since it changes with their number.
    """
    data = np.array(index.descriptors, np.float32)
    wanted = min(k + k // 4 + 5, len(data) - 1)  # with room for those of the row's own scan
    with numba_settings(library_folder("pynndescent")):
        from pynndescent import NNDescent

        rows = NNDescent(data, n_neighbors=wanted, random_state=seed, n_jobs=1).neighbor_graph[0].astype(np.int64)
    squared = np.stack([((data - data[column]) ** 2).sum(axis=1) for column in rows.T], axis=1).astype(np.int32)
    unusable = (rows < 0) | (index.owners[rows] == index.owners[:, None])
    rows[unusable], squared[unusable] = -1, np.iinfo(np.int32).max
    order = np.argsort(squared, axis=1, kind="stable")[:, :k]
    return Neighbours(*(np.take_along_axis(values, order, axis=1)[index.position] for values in (rows, squared)))
