"""The k smallest of a stream of keys, for many streams at once.

A heap pays a chain of unpredictable branches for every key that it takes. A pool only appends, and when it is full
is cut back to a little over k by counting, which the processor does a vector at a time.
"""

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import element

#: A key is a squared distance, followed by a row in this many bits.
ROW_BITS = 40
EMPTY = np.int64((1 << 63) - 1)
_AT_ONCE = 1 << 15  # keys that are sorted and unpacked while they are in the cache


def capacity(k: int) -> int:
    """The size of a pool for ``k`` keys."""
    return 2 * k + 8


@bare_kernel
def cut_back(pools: np.ndarray, start: int, count: int, least: int, most: int) -> tuple[int, np.int64]:
    """Keep the smallest ``least`` to ``most`` of ``count`` keys, and return their number and their upper bound."""
    nearest, furthest = np.int32(1 << 30), np.int32(0)
    for i in range(count):
        squared = np.int32(element(pools, start + i) >> ROW_BITS)
        nearest, furthest = min(nearest, squared), max(furthest, squared)
    low, high = (np.int64(nearest) << ROW_BITS) - 1, (np.int64(furthest) << ROW_BITS) + (1 << ROW_BITS) - 1
    within = count
    while within > most and high - low > 1:
        middle, below = low + (high - low) // 2, 0
        for i in range(count):
            below += element(pools, start + i) <= middle
        if below < least:
            low = middle
        else:
            high, within = middle, below
    kept = 0
    for i in range(count):
        key = element(pools, start + i)
        pools[np.uintp(start + kept)] = key
        kept += key <= high
    return min(kept, most), high


@bare_kernel
def _smallest(pools: np.ndarray, size: int, counts: np.ndarray, first: int, out: np.ndarray) -> None:
    k = out.shape[1]
    for n in range(len(out)):
        start, count = (first + n) * size, np.intp(counts[first + n])
        if count > k:
            count = cut_back(pools, start, count, k, k)[0]
        for i in range(k):
            key = element(pools, start + i)
            out[n, i] = key if i < count else EMPTY


@bare_kernel
def _unpack(keys: np.ndarray, rows: np.ndarray, squared: np.ndarray) -> None:
    for n in range(len(keys)):
        for i in range(keys.shape[1]):
            rows[n, i] = -1 if keys[n, i] == EMPTY else keys[n, i] & (1 << ROW_BITS) - 1
            squared[n, i] = keys[n, i] >> ROW_BITS


def drain(pools: np.ndarray, counts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """(Q, k) rows and squared distances of each pool's smallest keys, in order. The rows take the pools' place."""
    rows, squared = pools[: len(counts) * k].reshape(len(counts), k), np.empty((len(counts), k), np.int32)
    room = np.empty((_AT_ONCE // k + 1, k), np.int64)
    for first in range(0, len(counts), len(room)):
        keys = room[: len(counts) - first]
        _smallest(pools, capacity(k), counts, first, keys)
        keys.sort(axis=1)
        _unpack(keys, rows[first:], squared[first:])
    return rows, squared
