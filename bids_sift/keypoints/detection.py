"""Blobs: extrema of the difference of Gaussians among 80 neighbours, refined between the samples."""

from dataclasses import dataclass

import numpy as np

from bids_sift.cache import kernel

# Not a contrast threshold: it only keeps rounding noise in flat regions from counting as structure.
_NOISE_FLOOR = 1e-5


@dataclass(frozen=True, eq=False)
class Blobs:
    """Extrema of one octave: (N, 3) voxel x, y, z, the fractional level, and the Laplacian's sign."""

    position: np.ndarray
    level: np.ndarray
    sign: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Blobs":
        return Blobs(self.position[rows], self.level[rows], self.sign[rows])


@kernel
def _beats_all(levels: np.ndarray, at: int, around: np.ndarray, size: int) -> bool:
    value = levels[at + size] - levels[at]
    for offset in around:
        other = levels[at + offset + size] - levels[at + offset]
        if (other >= value) if value > 0 else (other <= value):
            return False
    return True


@kernel
def _extrema(levels: np.ndarray, shape: tuple, around: np.ndarray, floor: float, found: np.ndarray) -> int:
    """Flat indices of the extrema. A branch-free test of four neighbours spares most voxels the full one."""
    n_levels, nz, ny, nx = shape
    size, span = nz * ny * nx, (ny - 2) * nx
    dog = np.empty(ny * nx, np.float32)
    flags = np.zeros((span + 7) // 8 * 8, np.uint8)
    words = flags.view(np.uint64)
    centre, left, right, below, above = dog[nx:], dog[nx - 1 :], dog[nx + 1 :], dog[:], dog[2 * nx :]
    least, count = np.float32(floor), 0
    for z in range(1, nz - 1):
        for level in range(1, n_levels - 2):
            start = level * size + z * ny * nx
            fine, coarse = levels[start:], levels[start + size :]
            for i in range(ny * nx):
                dog[i] = coarse[i] - fine[i]
            for i in range(span):
                v, a, b, c, d = centre[i], left[i], right[i], below[i], above[i]
                peak = (v > least) & (v > a) & (v > b) & (v > c) & (v > d)
                flags[i] = peak | ((v < -least) & (v < a) & (v < b) & (v < c) & (v < d))
            for word in range(len(words)):
                if words[word]:
                    for i in range(8 * word, 8 * word + 8):
                        at = start + nx + i
                        if flags[i] and _beats_all(levels, at, around, size) and 0 < i % nx < nx - 1:
                            found[count] = at
                            count += 1
    return count


def _newton_step(cube: np.ndarray) -> np.ndarray:
    """(N, 4) offset of the peak of the quadratic through (N, 3, 3, 3, 3) samples."""
    axes = np.eye(4, dtype=int)

    def at(offset: np.ndarray) -> np.ndarray:
        return cube[(slice(None), *(offset + 1))]

    gradient = np.stack([(at(a) - at(-a)) / 2 for a in axes], axis=-1)
    hessian = np.empty((len(cube), 4, 4))
    for i, a in enumerate(axes):
        hessian[:, i, i] = at(a) + at(-a) - 2 * at(0 * a)
        for j, b in enumerate(axes[:i]):
            hessian[:, i, j] = hessian[:, j, i] = (at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / 4
    # A strict extremum always has a peak along each axis, which serves where the joint one is far off.
    step = -gradient / np.einsum("nii->ni", hessian)
    solvable = np.linalg.det(hessian / np.abs(hessian).max(axis=(1, 2), keepdims=True)) > 1e-12
    joint = np.full_like(step, np.inf)
    joint[solvable] = -np.linalg.solve(hessian[solvable], gradient[solvable, :, None])[..., 0]
    return np.where(np.abs(joint).max(axis=1, keepdims=True) < 1, joint, step)


def find_blobs(levels: np.ndarray, *, dense: bool = False) -> Blobs:
    """Find and refine the extrema of an octave ``levels[level, z, y, x]``.

    With ``dense``, a point need only beat its 26 neighbours in space and itself at the two adjacent scales.
    That keeps the blobs that drift as the scale grows, about three times as many.
    """
    strides = np.array(levels.strides) // levels.itemsize
    steps = np.indices((3, 3, 3, 3)).reshape(4, -1).T - 1
    offsets = steps @ strides
    rivals = steps[(steps[:, 0] == 0) | ~steps[:, 1:].any(axis=1)] if dense else steps
    nearest_first = rivals[np.lexsort((np.abs(rivals[:, 0]), np.abs(rivals).sum(axis=1)))][1:] @ strides
    flat = levels.reshape(-1)
    floor = _NOISE_FLOOR * float(np.abs(levels[0, ::3, ::3, ::3]).max())
    found = np.empty(levels[0].size, np.intp)  # more than can exist; only the used pages take memory
    found = found[: _extrema(flat, levels.shape, nearest_first, floor, found)]
    cube = found[:, None] + offsets
    dog = (flat[cube + strides[0]] - flat[cube]).astype(np.float64).reshape(-1, 3, 3, 3, 3)
    refined = np.stack(np.unravel_index(found, levels.shape), axis=-1) + _newton_step(dog)
    return Blobs(refined[:, :0:-1], refined[:, 0], np.sign(dog[:, 1, 1, 1, 1]).astype(np.int8))
