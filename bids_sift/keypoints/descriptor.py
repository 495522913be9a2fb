"""The SIFT-Rank descriptor: 8 octants of the patch by 8 gradient directions, replaced by their ranks.

Element ``8 * octant + direction``. Bits 4, 2 and 1 of either number are set on the positive side of the
frame's first, second and third axis.
"""

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import LANES, converted, element, load, root, spread, store, total, where
from bids_sift.keypoints.patches import GRID

#: (8, 3) signs of the octants, which are also the directions of the bins.
CORNERS = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
#: (729, 8) share of each patch sample in each octant; samples near a dividing plane are split.
OCTANT_WEIGHTS = np.clip(0.5 + GRID[:, None, :] * CORNERS / 2.0, 0, 1).prod(axis=2).astype(np.float32)
_SLABS, _SLAB = 9, 81  # a patch's samples are in slabs across its first axis


@bare_kernel
def _count_smaller(values: np.ndarray, earlier: np.ndarray, ranks: np.ndarray) -> None:
    """Ranks of (N, 64) integers. ``earlier`` is 1 below the diagonal, so that equal values keep their order."""
    for n in range(len(values)):
        for i in range(64):
            own, count = element(values, 64 * n + i), converted(spread(0))
            for j in range(0, 64, LANES):
                count = where(load(values, 64 * n + j) - load(earlier, 64 * i + j) < own, count + 1, count)
            ranks[n, i] = total(count)


def rank(histograms: np.ndarray) -> np.ndarray:
    """Replace each row's values by their ranks, from 0 for the smallest."""
    ranks = np.empty(histograms.shape, np.uint8)
    if histograms.dtype == np.float32 and histograms.shape[1] == 64 and (histograms >= 0).all():
        # Floats without a sign are in the order of their bits.
        _count_smaller(np.abs(histograms, order="C").view(np.int32), np.tri(64, k=-1, dtype=np.int32), ranks)
    else:
        np.put_along_axis(ranks, np.argsort(histograms, axis=1, kind="stable"), np.arange(histograms.shape[1]), axis=1)
    return ranks


def _quadrant_weights() -> tuple[np.ndarray, np.ndarray]:
    """Where the vectors that cover a slab begin, and the (4, V, LANES) shares of their samples in each quadrant."""
    wanted = np.arange(0, _SLAB, LANES)
    starts = np.minimum(wanted, _SLAB - LANES)
    samples = starts[:, None] + np.arange(LANES)
    return starts, np.ascontiguousarray(OCTANT_WEIGHTS[:, :4].T[:, samples] * (samples >= wanted[:, None]))


_STARTS, _QUADRANTS = _quadrant_weights()


@bare_kernel
def fill_histogram(gradients: np.ndarray, room: tuple, out: np.ndarray) -> None:
    """Share the magnitude of each of (3, 729) gradients among the 8 directions by cos^8, which varies smoothly.

    ``sums`` adds up the slabs before, in and behind the middle, for each direction and place in a slab.
    """
    starts, quadrants, sums = room
    count, width = _SLABS * _SLAB, len(starts) * LANES
    for at in range(0, sums.size, LANES):
        store(sums, at, spread(0))
    for slab in range(_SLABS):
        side = (slab >= _SLABS // 2) + (slab > _SLABS // 2)
        for part in range(len(starts)):
            at = slab * _SLAB + element(starts, part)
            x, y, z = load(gradients, at), load(gradients, at + count), load(gradients, at + 2 * count)
            squared = x * x + y * y + z * z + 1e-30
            length, scale = root(squared), spread(1 / 3) / squared
            towards = 8 * side * width + part * LANES
            away = towards + 7 * width
            for along in (spread(0) - y - z - x, z - y - x, y - z - x, y + z - x):
                w = along * along * scale
                w = where(w > 0.01, w, 0)
                w *= w
                w *= w * length
                store(sums, towards, load(sums, towards) + where(along > 0, w, 0))
                store(sums, away, load(sums, away) + where(along > 0, spread(0), w))
                towards, away = towards + width, away - width
    for half in range(2):
        for direction in range(8):
            a = b = c = d = spread(0)
            for at in range(0, width, LANES):
                w = load(sums, (16 * half + direction) * width + at) + load(sums, (8 + direction) * width + at) * 0.5
                a += w * load(quadrants, at)
                b += w * load(quadrants, width + at)
                c += w * load(quadrants, 2 * width + at)
                d += w * load(quadrants, 3 * width + at)
            for quadrant, value in enumerate((total(a), total(b), total(c), total(d))):
                out[32 * half + 8 * quadrant + direction] = value


def histogram_room() -> tuple[np.ndarray, ...]:
    """The ``room`` that ``fill_histogram`` needs."""
    return _STARTS, _QUADRANTS, np.empty((3, 8, len(_STARTS), LANES), np.float32)


def gradient_histograms(gradients: np.ndarray) -> np.ndarray:
    """(N, 64) histograms of (N, 3, 729) patch gradients."""
    gradients = np.require(gradients, np.float32, ["C", "W"]).reshape(len(gradients), 3, len(GRID))
    room, out = histogram_room(), np.empty((len(gradients), 64), np.float32)
    for patch, histogram in zip(gradients, out, strict=True):
        fill_histogram(patch, room, histogram)
    return out
