"""The image around a keypoint, resampled in the keypoint's own scale and frame."""

from typing import NamedTuple

import numpy as np

from bids_sift.cache import kernel
from bids_sift.keypoints.detection import Blobs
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
    points, number = np.unique(sides.reshape(-1, 3)[:, ::-1], axis=0, return_inverse=True)  # in memory order
    ahead, behind = number.reshape(2, 3, -1).astype(np.uint32)
    return Stencil(np.ascontiguousarray(points[:, ::-1].T, np.float32), ahead, behind)


CUBE = _stencil(GRID)
#: The inscribed ball, whose content does not depend on how the patch is turned.
BALL = _stencil(GRID[(GRID**2).sum(axis=1) < RADIUS**2])


@kernel
def _gradients(
    levels: np.ndarray,
    shape: tuple,
    level: np.ndarray,
    sign: np.ndarray,
    centre: np.ndarray,
    steps: np.ndarray,
    stencil: tuple,
    out: np.ndarray,
) -> None:
    _, nz, ny, nx = shape
    grid, ahead, behind = stencil
    count = grid.shape[1]
    cell, part = np.empty((3, count), np.int32), np.empty((3, count), np.float32)
    patch = np.empty(count, np.float32)
    dx, dy, dz = np.uintp(1), np.uintp(nx), np.uintp(nx * ny)  # unsigned, which spares a test per access
    for n in range(len(centre)):
        for axis in range(3):
            last = np.float32(shape[3 - axis] - 1.001)
            origin, a, b, c = centre[n, axis], steps[n, 0, axis], steps[n, 1, axis], steps[n, 2, axis]
            for i in range(count):
                p = origin + a * grid[0, i] + b * grid[1, i] + c * grid[2, i]
                p = p if p > 0 else np.float32(0)
                p = p if p < last else last
                cell[axis, i] = np.int32(p)
                part[axis, i] = p - np.float32(np.int32(p))
        image = levels[level[n] * nz * ny * nx :]
        for i in range(count):
            at = np.uintp((cell[2, i] * ny + cell[1, i]) * nx + cell[0, i])
            x, y, z = part[0, i], part[1, i], part[2, i]
            a = image[at] + x * (image[at + dx] - image[at])
            b = image[at + dy] + x * (image[at + dy + dx] - image[at + dy])
            c = image[at + dz] + x * (image[at + dz + dx] - image[at + dz])
            d = image[at + dz + dy] + x * (image[at + dz + dy + dx] - image[at + dz + dy])
            a, c = a + y * (b - a), c + y * (d - c)
            patch[i] = a + z * (c - a)
        factor = np.float32(sign[n])
        for axis in range(3):
            for i in range(ahead.shape[1]):
                out[n, axis, i] = factor * (patch[ahead[axis, i]] - patch[behind[axis, i]])


def patch_gradients(levels: np.ndarray, blobs: Blobs, frames: np.ndarray, stencil: Stencil) -> np.ndarray:
    """(N, 3, M) gradients of ``sign`` times the image, along the axes of the blobs' (N, 3, 3) frames."""
    steps = frames * (level_sigma(blobs.level) * REACH / RADIUS)[:, None, None]
    out = np.empty((len(steps), *stencil.ahead.shape), np.float32)
    centre, steps = (np.ascontiguousarray(values, np.float32) for values in (blobs.position, steps))
    level = np.rint(blobs.level).astype(np.intp)
    _gradients(levels.reshape(-1), levels.shape, level, blobs.sign, centre, steps, tuple(stencil), out)
    return out
