"""A second measure of how alike two brains are: the cosine of their edge vectors."""

from dataclasses import dataclass

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.similarity.search.jaccard import Pairs

_LEAST = -2.0  # standard deviations; a flipped scan has the opposite asymmetry, which says nothing against kinship


@dataclass(frozen=True, eq=False)
class EdgeCloseness:
    """For each pair of scans, NaN where one has no vector.

    ``cosine`` is that of the two vectors, less the cohort's mean. ``excess`` is in standard deviations of all pairs,
    and weighs what the hemispheres share equally with what they do not: age and scanner affect only the former.
    ``asymmetry`` is the latter alone.
    """

    cosine: np.ndarray
    excess: np.ndarray
    asymmetry: np.ndarray


@bare_kernel
def _products(vectors: np.ndarray, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for pair in range(len(out)):
        first, second, total = vectors[a[pair]], vectors[b[pair]], np.float32(0)
        for i in range(len(first)):
            total += first[i] * second[i]
        out[pair] = total


def _cosines(vectors: np.ndarray, pairs: Pairs) -> np.ndarray:
    vectors = vectors - vectors[np.isfinite(vectors[:, 0])].mean(axis=0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + np.float32(1e-20)
    cosines = np.empty(len(pairs.a), np.float32)
    _products(vectors, pairs.a.astype(np.int32), pairs.b.astype(np.int32), cosines)
    return cosines


def _standard(values: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    usual = values[sampled & np.isfinite(values)]
    low, middle, high = np.quantile(usual, [0.16, 0.5, 0.84]) if len(usual) else (0, 0, 0)
    return (values - middle) / ((high - low) / 2 or np.nan)


def measure_edges(vectors: np.ndarray, pairs: Pairs) -> EdgeCloseness:
    """``vectors`` (scans, 2, length) are those of each scan and of its mirror image, or NaN."""
    scan, mirror = vectors[:, 0], vectors[:, 1]
    even, odd = (_standard(_cosines(part, pairs), pairs.sampled) for part in (scan + mirror, scan - mirror))
    return EdgeCloseness(_cosines(scan, pairs), (even + np.maximum(odd, _LEAST)) / np.sqrt(2), odd)
