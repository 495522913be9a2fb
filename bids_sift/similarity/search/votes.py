"""The soft intersection mu(A -> B) of one scan with every other, from its descriptors' neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import LANES, converted, element, load, prefetch, reinterpreted, spread, store, where
from bids_sift.similarity.search.index import Index, Rows
from bids_sift.similarity.search.nearest import Neighbours, read_only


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

    def voting_by_appearance(self, n_scans: int, k: int) -> int:
        """Return how many of a descriptor's ``k`` neighbours count for the kernels without geometry."""
        return min(max(n_scans // 12, 2), 30) if self.few_by_appearance else k


FORMULAS = {
    "printed": Formulas(bandwidth_rank=1, power=1, location_variance=1.0, per_place=False, few_by_appearance=False),
    # With the nearest neighbour as bandwidth, a rescan in the cohort shrinks all of a scan's other votes.
    "tuned": Formulas(bandwidth_rank=10, power=2, location_variance=2.0, per_place=True, few_by_appearance=True),
}


@bare_kernel
def _decay(x: Any) -> Any:
    """exp(-x) of a vector that is not negative, in single precision; 0 from 80 on."""
    twos = where(x < 80, x, 0) * 1.4426950408889634
    whole = converted(twos + 0.5)
    rest = (converted(whole) - twos) * 0.6931471805599453
    series = spread(1 / 720)
    for factor in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = series * rest + factor
    return where(x < 80, reinterpreted(reinterpreted(series) - (whole << 23)), 0)


@bare_kernel
def _logarithm(x: Any) -> Any:
    """log(x) of a positive vector, from its exponent and the series of 2 artanh((m - 1) / (m + 1))."""
    twos = (reinterpreted(x) - 0x3F3504F3) >> 23  # so that the mantissa lies between sqrt(1/2) and sqrt(2)
    mantissa = reinterpreted(reinterpreted(x) - (twos << 23))
    t = (mantissa - 1) / (mantissa + 1)
    return t * (t * t * (t * t * (t * t * (2 / 7) + 2 / 5) + 2 / 3) + 2) + converted(twos) * 0.6931471805599453


@bare_kernel
def _accumulate(query: tuple, neighbours: tuple, targets: tuple, constants: tuple, room: tuple, mu: np.ndarray) -> None:
    """For each element of the query, add its best kernel value with each scan to ``mu[kernel, scan]``.

    ``best`` and ``stamp`` hold the best so far and the element that it was for, so that nothing needs clearing.
    """
    geometry, opens, is_aligned = query
    rows, squared = neighbours
    target_geometry, owners, aligned = targets
    bandwidth_rank, power, variance, few = constants
    gathered, scans, values, best, stamp = room
    k, width, number = rows.shape[1], len(scans), 0
    for i in range(len(rows)):
        number += opens[i]
        count = k
        while count and rows[i, count - 1] < 0:
            count -= 1
        bandwidth, passed = 1, 0
        for t in range(count):
            if squared[i, t] > 0:
                bandwidth, passed = squared[i, t], passed + 1
                if passed == bandwidth_rank:
                    break
        following = min(i + 1, len(rows) - 1) * k
        for t in range(count):
            j, later = element(rows, i * k + t), element(rows, following + t)
            prefetch(owners, later)
            prefetch(target_geometry, 4 * later)
            scans[t], values[0, t] = element(owners, j), element(squared, i * k + t)
            for axis in range(4):
                gathered[axis, t] = element(target_geometry, 4 * j + axis)
        for t in range(0, count, LANES):
            ratio = load(values, t) / bandwidth
            exponent = ratio * ratio if power == 2 else ratio
            if t < few:
                store(values, t, _decay(exponent))
            x, y = load(gathered, t) - geometry[i, 0], load(gathered, width + t) - geometry[i, 1]
            z, scale = load(gathered, 2 * width + t) - geometry[i, 2], load(gathered, 3 * width + t)
            apart, stretch = (
                (x * x + y * y + z * z) / (scale * (variance * geometry[i, 3])),
                _logarithm(scale / geometry[i, 3]),
            )
            store(values, width + t, where(apart < 40, _decay(exponent + apart + stretch * stretch), 0))
        for t in range(min(count, few)):
            scan = np.uintp(scans[t])
            if stamp[0, scan] != number:
                mu[0, scan] += 1
            earlier = best[0, scan] if stamp[0, scan] == number else np.float32(0)
            best[0, scan], stamp[0, scan] = max(earlier, values[0, t]), number
            mu[1, scan] += np.float64(best[0, scan]) - earlier
        for t in range(count):
            scan = np.uintp(scans[t])
            value = values[1, t]
            if not (is_aligned and aligned[scan]):
                value = values[0, t] if t < few else np.float32(0)
            earlier = best[1, scan] * np.float32(stamp[1, scan] == number)
            value = max(earlier, value)
            best[1, scan], stamp[1, scan] = value, number
            mu[2, scan] += np.float64(value) - earlier


def soft_intersections(
    index: Index, rows: Rows, aligned: bool, neighbours: Neighbours, formulas: Formulas
) -> np.ndarray:
    """(S, 3) mu from one scan to each indexed scan, for the hard, appearance and geometry kernels.

    Where either scan did not align, the geometry kernel is the appearance kernel.
    """
    opens = rows.opens_place if formulas.per_place else np.ones(len(rows.opens_place), bool)
    few = formulas.voting_by_appearance(index.n_scans, neighbours.rows.shape[1])
    mu, width = np.zeros((3, index.n_scans)), neighbours.rows.shape[1] + LANES
    lists = np.ones((4, width), np.float32), np.zeros(width, np.int32), np.zeros((2, width), np.float32)
    _accumulate(
        (read_only(rows.geometry, np.float32), read_only(opens, np.bool_), bool(aligned)),
        (read_only(neighbours.rows, np.int64), read_only(neighbours.squared, np.int32)),
        (
            read_only(index.geometry, np.float32),
            read_only(index.owners, np.int32),
            read_only(index.aligned, np.bool_),
        ),
        (formulas.bandwidth_rank, formulas.power, formulas.location_variance, few),
        (*lists, np.zeros((2, index.n_scans), np.float32), np.full((2, index.n_scans), -1, np.int32)),
        mu,
    )
    return mu.T


def set_sizes(index: Index, formulas: Formulas) -> np.ndarray:
    """(S,) cardinality of each indexed scan."""
    return np.array(index.places if formulas.per_place else np.diff(index.offsets), float)
