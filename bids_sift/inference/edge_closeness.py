"""A second measure of how alike two brains are: the cosine of their edge vectors."""

from dataclasses import dataclass

import numpy as np

from bids_sift.similarity.jaccard import Pairs

_ALL_PRODUCTS_UP_TO = 3000  # scans
_BLOCK = 256  # pairs
_LEAST = -2.0  # standard deviations; a flipped scan has the opposite asymmetry, which says nothing against kinship


@dataclass(frozen=True, eq=False)
class EdgeCloseness:
    """For each pair of scans, NaN where one has no vector.

    ``cosine`` is that of the two vectors, less the cohort's mean. ``excess`` is in standard deviations of all pairs,
    and weighs what the hemispheres share equally with what they do not: age and scanner affect only the former.
    """

    cosine: np.ndarray
    excess: np.ndarray


def _cosines(vectors: np.ndarray, pairs: Pairs) -> np.ndarray:
    vectors = vectors - vectors[np.isfinite(vectors[:, 0])].mean(axis=0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + np.float32(1e-20)
    if len(vectors) <= _ALL_PRODUCTS_UP_TO:
        return (vectors @ vectors.T)[pairs.a, pairs.b]
    blocks = (np.s_[start : start + _BLOCK] for start in range(0, len(pairs.a), _BLOCK))
    return np.concatenate([np.einsum("ij,ij->i", vectors[pairs.a[rows]], vectors[pairs.b[rows]]) for rows in blocks])


def _standard(values: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    usual = values[sampled & np.isfinite(values)]
    low, middle, high = np.quantile(usual, [0.16, 0.5, 0.84]) if len(usual) else (0, 0, 0)
    return (values - middle) / ((high - low) / 2 or np.nan)


def measure_edges(vectors: np.ndarray, pairs: Pairs) -> EdgeCloseness:
    """``vectors`` (scans, 2, length) are those of each scan and of its mirror image, or NaN."""
    scan, mirror = vectors[:, 0], vectors[:, 1]
    even, odd = (_standard(_cosines(part, pairs), pairs.sampled) for part in (scan + mirror, scan - mirror))
    return EdgeCloseness(_cosines(scan, pairs), (even + np.maximum(odd, _LEAST)) / np.sqrt(2))
