"""Blobs: extrema of the difference of Gaussians among 80 neighbours, refined between the samples."""

import functools
from dataclasses import dataclass

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.blur import blur_around
from bids_sift.keypoints.lanes import LANES, bits, element, first_lane, larger, load, prefetch, smaller, spread

# Not a contrast threshold: it only keeps rounding noise in flat regions from counting as structure.
_NOISE_FLOOR = 1e-5
_STEPS = np.indices((3, 3, 3, 3)).reshape(4, -1).T - 1
_ROUND = 6  # neighbours
_LEVEL = 27  # of the _STEPS, in each level


@dataclass(frozen=True, eq=False)
class Blobs:
    """Extrema of one octave: (N, 3) voxel x, y, z, the fractional level, and the Laplacian's sign."""

    position: np.ndarray
    level: np.ndarray
    sign: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Blobs":
        return Blobs(self.position[rows], self.level[rows], self.sign[rows])


@bare_kernel
def _promising(levels: np.ndarray, shape: tuple, z: int, floor: float, listed: np.ndarray) -> int:
    """List the vectors of a slice with a voxel that beats its two neighbours along x, y and the levels.

    An entry is the vector's position, followed by a bit for each such voxel. Adjacent levels share their loads, and
    the list grows without a branch, which no processor could foresee.
    """
    n_levels, nz, ny, nx = shape
    size, count = nz * ny * nx, 0
    for first in range((z * ny + 1) * nx + 1, (z * ny + ny - 1) * nx, LANES):
        at = first + size
        prefetch(levels, first + ny * nx)
        prefetch(levels, at + ny * nx)
        centre = load(levels, at)
        below = centre - load(levels, first)
        a, b, c, d = load(levels, at - nx), load(levels, at - 1), load(levels, at + 1), load(levels, at + nx)
        for level in range(1, n_levels - 2):
            up = at + size
            prefetch(levels, up + ny * nx)
            following = load(levels, up)
            e, f, g, h = load(levels, up - nx), load(levels, up - 1), load(levels, up + 1), load(levels, up + nx)
            above = below if level == n_levels - 3 else load(levels, up + size) - following
            value, a, b, c, d = following - centre, e - a, f - b, g - c, h - d
            high = larger(larger(larger(a, b), larger(c, d)), larger(larger(below, above), floor))
            low = smaller(smaller(smaller(a, b), smaller(c, d)), smaller(smaller(below, above), -floor))
            left = bits((value > high) | (value < low))
            listed[np.uintp(count)] = at << LANES | left
            count += left != 0
            at, centre, below, a, b, c, d = up, following, value, e, f, g, h
    return count


@bare_kernel
def _extrema(levels: np.ndarray, shape: tuple, rivals: np.ndarray, floor: float, room: tuple) -> int:
    """Flat indices of the extrema, leaving the last level out of account.

    The promising vectors meet the other neighbours in rounds, after each of which few are left. ``rivals`` has the
    offsets by round, and these once more for the voxels next to the last level.
    """
    n_levels, nz, ny, nx = shape
    listed, found = room
    size, count = nz * ny * nx, 0
    for z in range(1, nz - 1):
        remaining = _promising(levels, shape, z, floor, listed)
        for first in range(0, rivals.size // 2, _ROUND):
            kept = 0
            for entry in range(remaining):
                at, high, low = element(listed, entry) >> LANES, spread(floor), spread(-floor)
                own = first + (at >= (n_levels - 3) * size) * (rivals.size // 2)
                for n in range(_ROUND):
                    other_at = at + element(rivals, own + n)
                    other = load(levels, other_at + size) - load(levels, other_at)
                    high, low = larger(high, other), smaller(low, other)
                value = load(levels, at + size) - load(levels, at)
                left = element(listed, entry) & bits((value > high) | (value < low))
                listed[np.uintp(kept)] = at << LANES | left
                kept += left != 0
            remaining = kept
        for entry in range(remaining):
            at, left = element(listed, entry) >> LANES, element(listed, entry) & (1 << LANES) - 1
            while left:
                here = at + first_lane(left)
                left &= left - 1
                if here % size < (z * ny + ny - 1) * nx and 0 < here % nx < nx - 1:
                    found[np.uintp(count)] = here
                    count += 1
    return count


def _derivatives() -> np.ndarray:
    """(81, 4, 5) weights of the samples at ``_STEPS`` in the middle's Hessian, and then in its gradient."""
    used = np.abs(_STEPS)
    count = used.sum(axis=1)[:, None]
    hessian = _STEPS[:, :, None] * _STEPS[:, None, :] * (count == 2)[..., None] / 4
    hessian[:, range(4), range(4)] = used * (count == 1) - 2 * (count == 0)
    return np.dstack([hessian, _STEPS * (count == 1) / 2])


_DERIVATIVES = _derivatives()


def _newton_step(cube: np.ndarray) -> np.ndarray:
    """(N, 4) offset of the peak of the quadratic through (N, 81) samples at ``_STEPS``."""
    both = np.tensordot(cube, _DERIVATIVES, 1)
    hessian, gradient, curvature = both[..., :4], both[..., 4], both.diagonal(axis1=1, axis2=2)
    # A strict extremum always has a peak along each axis, which serves where the joint one is far off.
    step = -gradient / curvature
    solvable = np.linalg.det(hessian) > 1e-12 * np.abs(hessian).max(axis=(1, 2)) ** 4
    joint = np.full_like(step, np.inf)
    joint[solvable] = -np.linalg.solve(hessian[solvable], gradient[solvable, :, None])[..., 0]
    return np.where(np.abs(joint).max(axis=1, keepdims=True) < 1, joint, step)


@functools.cache
def _rivals(dense: bool) -> np.ndarray:
    """The numbers of the ``_STEPS`` that an extremum must beat, nearest first."""
    order = np.lexsort((np.abs(_STEPS[:, 0]), np.abs(_STEPS).sum(axis=1)))[1:]
    return order[(_STEPS[order, 0] == 0) | ~_STEPS[order, 1:].any(axis=1)] if dense else order


@functools.cache
def _rounds(dense: bool) -> np.ndarray:
    """The ``_rivals`` that ``_promising`` leaves, in whole rounds; and again, with the first for any a level up."""
    steps = _STEPS[rivals := _rivals(dense)]
    left = rivals[(np.abs(steps).sum(axis=1) > 1) | (steps[:, 1] != 0)]
    left = np.resize(left, len(left) + -len(left) % _ROUND)
    return np.stack([left, np.where(_STEPS[left, 0] > 0, left[0], left)])


def find_blobs(levels: np.ndarray, *, dense: bool = False, last_blur: float | None = None) -> Blobs:
    """Find and refine the extrema of an octave ``levels[level, z, y, x]``.

    With ``dense``, a point need only beat its 26 neighbours in space and itself at the two adjacent scales.
    That keeps the blobs that drift as the scale grows, about three times as many.

    With ``last_blur`` the last level is still empty. It is made from the one before, by a blur of that many voxels,
    around the few points that need it.
    """
    strides, rivals = np.array(levels.strides) // levels.itemsize, _rivals(dense)
    offsets, flat = _STEPS @ strides, levels.reshape(-1)
    floor = _NOISE_FLOOR * float(np.abs(levels[0, ::3, ::3, ::3]).max())
    found = np.empty(levels[0].size, np.intp)  # more than can exist; only the used pages take memory
    room = np.empty(len(levels) * (strides[1] // LANES + 1), np.int64), found
    found = found[: _extrema(flat, levels.shape, offsets[_rounds(dense)], floor, room)]
    found = found[np.lexsort((found, found % strides[0] // strides[1]))]  # by slice, then level
    points = np.stack(np.unravel_index(found, levels.shape), axis=-1)
    if last_blur is not None:
        blur_around(levels[-2], last_blur, points[points[:, 0] == len(levels) - 3, 1:], levels[-1])
    around = flat.take(found[:, None] + np.r_[offsets, offsets[-_LEVEL:] + strides[0]])  # in four levels
    dog = around[:, _LEVEL:] - around[:, : len(_STEPS)]
    middle, above = dog[:, len(_STEPS) // 2], dog.T[rivals[rivals >= 2 * _LEVEL]]  # the others are beaten already
    sign = np.sign(middle)
    kept = (sign * above).max(axis=0) < sign * middle
    refined = points[kept] + _newton_step(dog[kept].astype(np.float64))
    return Blobs(refined[:, :0:-1], refined[:, 0], sign[kept].astype(np.int8))
