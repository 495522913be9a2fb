"""The image around a keypoint, resampled in the keypoint's own scale and frame."""

import math
from typing import NamedTuple

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.detection import Blobs
from bids_sift.keypoints.lanes import LANES, converted, element, larger, load, load_pairs, prefetch, smaller, store
from bids_sift.keypoints.scale_space import level_sigma

RADIUS = 5  # samples from the centre of the 11^3 patch to a face
REACH = 4.0  # the same distance in sigmas, which is two scales
#: (729, 3) positions of the gradients in a patch, in samples from its centre.
GRID = np.indices((2 * RADIUS - 1,) * 3).reshape(3, -1).T - (RADIUS - 1)


class Stencil(NamedTuple):
    """(3, P) positions to sample, and (3, M) numbers of the samples on either side of each gradient."""

    points: np.ndarray
    ahead: np.ndarray
    behind: np.ndarray


def _stencil(centres: np.ndarray) -> Stencil:
    sides = centres + np.stack([np.eye(3), -np.eye(3)])[:, :, None, :]
    points, number = np.unique(sides.reshape(-1, 3), axis=0, return_inverse=True)
    ahead, behind = number.reshape(2, 3, -1).astype(np.uint32)
    return Stencil(np.ascontiguousarray(points.T, np.float32), ahead, behind)


CUBE = _stencil(GRID)
#: The inscribed ball, whose content does not depend on how the patch is turned.
BALL = _stencil(GRID[(GRID**2).sum(axis=1) < RADIUS**2])


@bare_kernel
def sample_gradients(levels: np.ndarray, place: np.ndarray, frame: np.ndarray, sampler: tuple, out: np.ndarray) -> None:
    """The gradients at one of the ``blob_rows``, along the axes of a (3, 3) frame."""
    _, nz, ny, nx = levels.shape
    grid, runs, cell, part, patch = sampler
    count, level, sign, step = grid.shape[1], np.intp(place[3]), np.float32(place[4]), place[5]
    for axis in range(2, -1, -1):
        length, origin = levels.shape[3 - axis], place[axis]
        a, b, c = frame[0, axis] * step, frame[1, axis] * step, frame[2, axis] * step
        for i in range(0, count, LANES):
            p = load(grid, i) * a + origin + load(grid, count + i) * b + load(grid, 2 * count + i) * c
            p = smaller(larger(p, 0), length - 1.001)
            whole = converted(p)
            store(part, axis * count + i, p - converted(whole))
            store(cell, i, whole if axis == 2 else load(cell, i) * length + whole)
    near, far = level * nz * ny * nx, (level * nz + 1) * ny * nx
    for i in range(0, count, LANES):
        x, y, z = load(part, i), load(part, count + i), load(part, 2 * count + i)
        left, right = load_pairs(levels, near, cell, i)
        first = left + x * (right - left)
        left, right = load_pairs(levels, near + nx, cell, i)
        first += y * (left + x * (right - left) - first)
        left, right = load_pairs(levels, far, cell, i)
        second = left + x * (right - left)
        left, right = load_pairs(levels, far + nx, cell, i)
        second += y * (left + x * (right - left) - second)
        store(patch, i, (first + z * (second - first)) * sign)
    for run in range(0, runs.size, 3):  # each writes past its end, where the next begins
        store(out, element(runs, run), load(patch, element(runs, run + 1)) - load(patch, element(runs, run + 2)))


@bare_kernel
def fetch_patch(levels: np.ndarray, place: np.ndarray) -> None:
    """Have the processor fetch the ball around one of the ``blob_rows``. Sampling would wait for it bit by bit."""
    _, nz, ny, nx = levels.shape
    reach, x = np.intp(place[5] * RADIUS) + 1, np.intp(place[0])
    centre = ((np.intp(place[3]) * nz + np.intp(place[2])) * ny + np.intp(place[1])) * nx + x
    for z in range(1 - reach, reach + 1):
        across = np.intp(math.sqrt(reach * reach - (z - 0.5) ** 2)) + 1
        for y in range(1 - across, across + 1):
            for along in (1 - reach, 0, reach):
                prefetch(levels, centre + (z * ny + y) * nx + along)


def _layout(stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """The points, filled up to whole vectors, and the runs of gradients that come from consecutive samples.

    A run is given by its first gradient and the first samples on either side.
    """
    grid = np.pad(np.asarray(stencil.points, np.float32), [(0, 0), (0, -stencil.points.shape[1] % LANES)])
    ahead, behind = stencil.ahead.ravel().astype(np.intp), stencil.behind.ravel().astype(np.intp)
    breaks = (np.diff(ahead, prepend=-2) != 1) | (np.diff(behind, prepend=-2) != 1)
    position = np.arange(len(ahead))
    starts = np.flatnonzero((position - np.maximum.accumulate(position * breaks)) % LANES == 0)
    return np.ascontiguousarray(grid), np.stack([starts, ahead[starts], behind[starts]], axis=1)


_LAYOUTS = [(stencil, _layout(stencil)) for stencil in (CUBE, BALL)]


def sampler_of(stencil: Stencil) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The ``sampler`` and the (3, M) ``out`` that ``sample_gradients`` needs, which has lanes to spare behind it."""
    grid, runs = next((layout for known, layout in _LAYOUTS if known is stencil), None) or _layout(stencil)
    room = np.empty(grid.shape[1], np.int32), np.empty_like(grid), np.zeros(grid.shape[1] + LANES, np.float32)
    out = np.empty(stencil.ahead.size + LANES, np.float32)[: stencil.ahead.size]
    return (grid, runs, *room), out.reshape(stencil.ahead.shape)


def blob_rows(blobs: Blobs) -> np.ndarray:
    """(N, 6) position, whole level, sign, and distance between the samples of each blob's patch."""
    columns = blobs.position, np.rint(blobs.level), blobs.sign, level_sigma(blobs.level) * REACH / RADIUS
    return np.array(np.column_stack(columns), float, order="C")


def patch_gradients(levels: np.ndarray, blobs: Blobs, frames: np.ndarray, stencil: Stencil) -> np.ndarray:
    """(N, 3, M) gradients of ``sign`` times the image, along the axes of the blobs' (N, 3, 3) frames."""
    levels, (sampler, one) = np.ascontiguousarray(levels), sampler_of(stencil)
    out = np.empty((len(frames), *one.shape), np.float32)
    for place, frame, gradients in zip(blob_rows(blobs), np.array(frames, float, order="C"), out, strict=True):
        sample_gradients(levels, place, frame, sampler, one)
        gradients[:] = one
    return out
