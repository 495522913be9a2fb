"""Finding a scan's owner among many, by one short vector a scan.

A *sketch* is the part of the edge vector that changes sign in the mirror image. What age, contrast and scanner do to
a brain is nearly symmetric and drops out, so a score needs no cohort. A flipped scan has the negative sketch.
Sketches are small integers: their products are exact, also in single precision, in whatever blocks they are made.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.similarity.edges.sketch_products import Multiplier

NEAREST = 8
_UNIT = 1000.0  # the length of a sketch
_BLOCK = (240, 512)  # rows and columns, which fit in the second-level cache with their products
_RUN = 64  # products that are held against the lists' last entries at once
_MOST_SPANS = 48  # each one starts with empty lists, and leaves a list for every scan


def sketch_of(vector: np.ndarray) -> np.ndarray:
    """The int8 sketch of a likeness's (2, LENGTH) vector."""
    odd = vector[0].astype(float) - vector[1]
    return np.clip(np.rint(odd * _UNIT / max(float(np.linalg.norm(odd)), 1e-30)), -127, 127).astype(np.int8)


def cosines(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(R, C) between two stacks of sketches."""
    return rows.astype(np.float32) @ columns.astype(np.float32).T / np.float32(_UNIT**2)


def scores(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The absolute cosines, which a flip does not change."""
    return np.abs(cosines(rows, columns))


@dataclass(frozen=True, eq=False)
class Nearest:
    """For each scan, the nearest scan of each of the nearest other owners, best first; -1 and 0 where there is none.

    ``scans`` and ``products`` are (N, NEAREST).
    """

    scans: np.ndarray
    products: np.ndarray

    @classmethod
    def empty(cls, count: int) -> "Nearest":
        """Before any search."""
        return cls(np.full((count, NEAREST), -1, np.int32), np.zeros((count, NEAREST), np.float32))

    @property
    def scores(self) -> np.ndarray:
        """The absolute cosines."""
        return self.products / np.float32(_UNIT**2)

    def add(self, other: "Nearest", owners: np.ndarray) -> None:
        """Take in what another search has found."""
        _merge(other.scans, other.products, owners, self.scans, self.products)


@bare_kernel
def _offer(scans: np.ndarray, products: np.ndarray, owners: np.ndarray, scan: int, product: float) -> None:
    """Put a scan into one sorted list, in place of its owner's entry or else of the last."""
    at = len(scans) - 1
    for place in range(len(scans)):
        if scans[place] >= 0 and owners[scans[place]] == owners[scan]:
            at = place
    if product < products[at] or (product == products[at] and scan >= scans[at]):
        return
    while at and (product > products[at - 1] or (product == products[at - 1] and scan < scans[at - 1])):
        scans[at], products[at] = scans[at - 1], products[at - 1]
        at -= 1
    scans[at], products[at] = scan, product


@bare_kernel
def _merge(found: np.ndarray, values: np.ndarray, owners: np.ndarray, scans: np.ndarray, products: np.ndarray) -> None:
    for row in range(len(found)):
        for place in range(found.shape[1]):
            if found[row, place] >= 0:
                _offer(scans[row], products[row], owners, found[row, place], values[row, place])


@bare_kernel
def _take_block(
    block: np.ndarray, rows: np.ndarray, columns: np.ndarray, owners: np.ndarray, floors: np.ndarray, lists: tuple
) -> None:
    """Offer each product to the lists of both its scans. Nearly all fall below the last entries of both."""
    scans, products = lists
    for c in range(len(columns)):
        floors[c] = products[columns[c], -1]
    for r in range(len(rows)):
        a = rows[r]
        floor = np.int32(products[a, -1])
        for first in range(0, len(columns), _RUN):
            lows, found, any_high = floors[first : first + _RUN], block[r, first:], False
            for c in range(len(lows)):
                any_high |= bool(np.int32(abs(found[c])) >= min(floor, lows[c]))
            for c in range(len(lows) if any_high else 0):
                product, b = abs(found[c]), columns[first + c]
                if product >= min(floor, lows[c]) and owners[a] != owners[b]:
                    if product >= floor:
                        _offer(scans[a], products[a], owners, b, np.float32(product))
                    if product >= lows[c]:
                        _offer(scans[b], products[b], owners, a, np.float32(product))
                    floor, lows[c] = np.int32(products[a, -1]), products[b, -1]


def search_span(sketches: Any, owners: np.ndarray, order: np.ndarray, span: tuple[int, int]) -> Nearest:
    """Compare each scan of ``order[start:stop]`` with all that follow it in ``order``.

    ``sketches`` is an int8 array, or anything with a length that gives rows as one does.
    """
    found, own = Nearest.empty(len(sketches)), order[span[0] : span[1]]
    stack, lists = sketches[own], (found.scans, found.products)
    for first in range(span[0], len(order), _BLOCK[1]):
        columns = order[first : first + _BLOCK[1]]
        multiplier, floors = Multiplier(sketches[columns]), np.empty(len(columns), np.int32)
        for start in range(0, min(len(own), first + len(columns) - span[0]), _BLOCK[0]):
            rows = slice(start, start + _BLOCK[0])
            _take_block(multiplier.times(stack[rows]), own[rows], columns, owners, floors, lists)
    return found


def plan_spans(new: int, count: int, products: float = 4e8) -> list[tuple[int, int]]:
    """Cut the first ``new`` of ``count`` scans into spans of about so many products each, or of more."""
    spans, start, products = [], 0, max(products, new * (count - new / 2) / _MOST_SPANS)
    while start < new:
        spans.append((start, min(new, start + max(int(products / (count - start)), 1))))
        start = spans[-1][1]
    return spans
