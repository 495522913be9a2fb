"""Whether a near pair is near enough to be named as relatives, given how many pairs of its kind there are.

A shared protocol or disease brings real strangers to 4 or 5 standard deviations, far more often than the bulk of a
small cohort suggests. What a protocol adds can be measured and taken off only where other pairs share it.
"""

from collections.abc import Sequence

import numpy as np

from bids_sift.inference.kinship.sites import LOOK, Factor

_LEAST_EXCESS = 5.5  # standard deviations, for a pair with many peers
_FEW_PEERS = 4  # so many leave as much doubt about the kind as there is chance in one pair
_SHARED_ASYMMETRY = 3.0  # standard deviations


def count_peers(factors: Sequence[Factor], count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For pairs of ``count`` participants, the other pairs of their kind, by the factor that has the fewest.

    Two scanners or two values of a column give a pair nothing in common. Two looks may, as thick slices of two sorts.
    """
    pairs = np.full(len(a), count * (count - 1) // 2)
    for factor in factors:
        level = factor.level + 1
        size = np.bincount(level)[level]
        across = size[a] * size[b] if factor.name == LOOK else pairs
        pairs = np.minimum(pairs, np.where(level[a] == level[b], size[a] * (size[a] - 1) // 2, across))
    return pairs - 1


def is_convincing(excess: np.ndarray, peers: np.ndarray, asymmetry: np.ndarray) -> np.ndarray:
    """The fewer peers, the less of the excess counts, and with none it counts for nothing.

    Protocols, age and most diseases act on both hemispheres alike. So a pair that shares its ``asymmetry`` needs no
    peers, also if one of the two is flipped.
    """
    shared = np.nan_to_num(np.abs(asymmetry))
    trust = np.where(shared >= _SHARED_ASYMMETRY, 1, np.sqrt(peers / (peers + _FEW_PEERS)))
    return np.maximum(trust * excess, shared) >= _LEAST_EXCESS
