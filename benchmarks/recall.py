"""The recall of an approximate search, on a sample of an index's own descriptors."""

import numpy as np

from bids_sift.similarity.search.index import Index
from bids_sift.similarity.search.nearest import exact_search
from bids_sift.similarity.search.neighbours import find_neighbours


class Sample:
    """Random rows of an index, with the true distance to their ``k``-th neighbour in other scans."""

    def __init__(self, index: Index, k: int, count: int) -> None:
        self.index, self.k, total = index, k, len(index.owners)
        self.numbers = np.random.default_rng(0).choice(total, min(count, total), replace=False)
        rows = index.position[self.numbers]
        self.descriptors, self.owners = index.descriptors[rows], index.owners[rows]
        self.furthest = exact_search(self.descriptors, self.owners, index.descriptors, index.owners, k).squared[:, -1:]

    def recall(self, squared: np.ndarray) -> float:
        """The share of these (count, k) squared distances that are among the true k smallest."""
        return float((squared <= self.furthest).mean())

    def own_recall(self) -> float:
        """That of the search which the group level uses."""
        return self.recall(find_neighbours(self.index, self.descriptors, self.owners, self.k).squared)
