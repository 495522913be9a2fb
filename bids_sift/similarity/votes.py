"""The soft intersection mu(A -> B) of one scan with every other, from its descriptors' neighbours."""

from dataclasses import dataclass

import numpy as np

from bids_sift.cache import kernel
from bids_sift.similarity.index import Index, Rows
from bids_sift.similarity.search import Neighbours, read_only


@dataclass(frozen=True)
class Formulas:
    """The constants of the kernels.

    appearance = exp(-(d^2 / alpha^2)^power), where alpha is the distance to the ``bandwidth_rank``-th
    neighbour, zero distances skipped. geometry = appearance x exp(-|x_i - x_j|^2 / (``location_variance``
    s_i s_j) - log^2(s_i / s_j)). With ``per_place`` the set's elements are places, not descriptors. With
    ``few_by_appearance`` the kernels that have no geometry to reject chance matches count only the nearest few
    neighbours: in a small cohort all k would reach every scan.
    """

    bandwidth_rank: int
    power: int
    location_variance: float
    per_place: bool
    few_by_appearance: bool


FORMULAS = {
    "printed": Formulas(bandwidth_rank=1, power=1, location_variance=1.0, per_place=False, few_by_appearance=False),
    # With the nearest neighbour as bandwidth, a rescan in the cohort shrinks all of a scan's other votes.
    "tuned": Formulas(bandwidth_rank=10, power=2, location_variance=2.0, per_place=True, few_by_appearance=True),
}


@kernel
def _accumulate(query: tuple, neighbours: tuple, targets: tuple, constants: tuple, mu: np.ndarray) -> None:
    """For each element of the query, add its best kernel value with each scan to ``mu[scan, kernel]``."""
    geometry, opens, is_aligned = query
    rows, squared = neighbours
    target_geometry, owners, aligned = targets
    bandwidth_rank, power, variance, few = constants
    best, touched, count = np.zeros((len(mu), 3)), np.empty(len(mu), np.intp), 0
    seen = np.zeros(len(mu), np.bool_)
    for i in range(len(rows)):
        bandwidth, passed = 1.0, 0
        for t in range(rows.shape[1]):
            if rows[i, t] >= 0 and squared[i, t] > 0 and passed < bandwidth_rank:
                bandwidth, passed = np.float64(squared[i, t]), passed + 1
        for t in range(rows.shape[1]):
            j = rows[i, t]
            if j < 0:
                break
            scan, ratio = owners[j], squared[i, t] / bandwidth
            appearance = np.exp(-ratio * ratio if power == 2 else -ratio)
            hard = 1.0 if t < few else 0.0
            both = hard * appearance
            if is_aligned and aligned[scan]:
                apart = 0.0
                for axis in range(3):
                    apart += (geometry[i, axis] - target_geometry[j, axis]) ** 2
                apart /= variance * geometry[i, 3] * target_geometry[j, 3]
                both = (
                    appearance * np.exp(-apart - np.log(geometry[i, 3] / target_geometry[j, 3]) ** 2)
                    if apart < 40
                    else 0.0
                )
            if not seen[scan]:
                seen[scan], touched[count] = True, scan
                count += 1
            best[scan, 0] = max(best[scan, 0], hard)
            best[scan, 1] = max(best[scan, 1], hard * appearance)
            best[scan, 2] = max(best[scan, 2], both)
        if i + 1 == len(rows) or opens[i + 1]:
            for n in range(count):
                seen[touched[n]] = False
                for column in range(3):
                    mu[touched[n], column] += best[touched[n], column]
                    best[touched[n], column] = 0.0
            count = 0


def soft_intersections(
    index: Index, rows: Rows, aligned: bool, neighbours: Neighbours, formulas: Formulas
) -> np.ndarray:
    """(S, 3) mu from one scan to each indexed scan, for the hard, appearance and geometry kernels.

    Where either scan did not align, the geometry kernel is the appearance kernel.
    """
    opens = rows.opens_place if formulas.per_place else np.ones(len(rows.opens_place), bool)
    few = min(max(index.n_scans // 12, 2), 30) if formulas.few_by_appearance else neighbours.rows.shape[1]
    mu = np.zeros((index.n_scans, 3))
    _accumulate(
        (read_only(rows.geometry, np.float32), read_only(opens, np.bool_), bool(aligned)),
        (read_only(neighbours.rows, np.int64), read_only(neighbours.squared, np.int32)),
        (
            read_only(index.geometry, np.float32),
            read_only(index.owners, np.int32),
            read_only(index.aligned, np.bool_),
        ),
        (formulas.bandwidth_rank, formulas.power, formulas.location_variance, few),
        mu,
    )
    return mu


def set_sizes(index: Index, formulas: Formulas) -> np.ndarray:
    """(S,) cardinality of each indexed scan."""
    return np.array(index.places if formulas.per_place else np.diff(index.offsets), float)
