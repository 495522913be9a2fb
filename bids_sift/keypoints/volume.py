"""Scalar volumes in world space, and the isotropic grid on which keypoints are found."""

from dataclasses import dataclass

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from bids_sift.cache import kernel

MAX_WORKING_VOXELS = 24_000_000  # six float32 levels of this size take 580 MB
_CROP_MARGIN_MM = 4.0
_SAME_SPACING = 0.02  # voxels this close to the working size are used as they are


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D array, and the 4x4 matrix from its voxel indices to world RAS millimetres."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def zooms(self) -> np.ndarray:
        """Voxel sizes in millimetres."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def masked(self, mask: np.ndarray) -> "Volume":
        """The volume with zeros outside a boolean mask on the same grid."""
        return Volume(self.data * mask, self.affine)


def canonical(volume: Volume) -> Volume:
    """A view whose axes are permuted and flipped to lie nearest to right, anterior and superior."""
    order = io_orientation(volume.affine)
    return Volume(apply_orientation(volume.data, order), volume.affine @ inv_ornt_aff(order, volume.data.shape))


def zero_background(volume: Volume) -> Volume:
    """Shift the values so that a constant background, as in a stripped and z-scored scan, becomes 0."""
    corner = volume.data[0, 0, 0]
    if corner != 0 and np.mean(volume.data[::4, ::4, ::4] == corner) > 0.2:
        return Volume(np.subtract(volume.data, corner, dtype=np.float32), volume.affine)
    return volume


def cropped(volume: Volume, margin: float = _CROP_MARGIN_MM) -> Volume:
    """A view of the box around the non-zero voxels, with a margin in millimetres where the array has one."""
    filled = volume.data != 0
    slowest = int(np.argmax(np.abs(filled.strides)))
    flat = filled.any(axis=slowest, keepdims=True)
    box = []
    for axis, zoom in enumerate(volume.zooms):
        others = tuple(a for a in range(3) if a != axis)
        used = np.flatnonzero((filled if axis == slowest else flat).any(axis=others))
        pad = int(np.ceil(margin / zoom - 0.01))
        box.append(slice(max(used[0] - pad, 0), used[-1] + 1 + pad) if len(used) else slice(0, None))
    shift = np.eye(4)
    shift[:3, 3] = [edge.start for edge in box]
    return Volume(volume.data[tuple(box)], volume.affine @ shift)


def _resampling_matrix(size: int, step: float) -> tuple[np.ndarray, float]:
    """Weights (new size, size) of a centred cubic resampling, and where its first sample lies."""
    count = int((size - 1) / step + 1e-3) + 1
    start = (size - 1 - (count - 1) * step) / 2
    width = max(step, 1.0)  # a wider kernel when shrinking, against aliasing
    taps = np.arange(-int(2 * width) - 1, size + int(2 * width) + 1)
    t = np.abs(start + step * np.arange(count)[:, None] - taps) / width
    weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, np.where(t < 2, ((2.5 - 0.5 * t) * t - 4) * t + 2, 0))
    matrix = np.zeros((size, count))
    np.add.at(matrix, np.clip(taps, 0, size - 1), weights.T)
    return (matrix / matrix.sum(axis=0)).T.astype(np.float32), start


def isotropic(volume: Volume, spacing: float) -> Volume:
    """Resample along the volume's own axes to cubic voxels; the result is float32 in Fortran order."""
    steps = spacing / volume.zooms
    data = np.asfortranarray(volume.data, dtype=np.float32).T  # [z, y, x], so that products need no copies
    grid = np.eye(4)
    if np.ptp(steps) > 1e-3 or abs(steps[0] - 1) > _SAME_SPACING:
        for axis in np.argsort(-steps):  # shrink first, enlarge last
            if abs(steps[axis] - 1) < 1e-4:
                continue
            matrix, grid[axis, 3] = _resampling_matrix(data.shape[2 - axis], steps[axis])
            grid[axis, axis] = steps[axis]
            if axis == 0:
                data = (data.reshape(-1, data.shape[2]) @ matrix.T).reshape(*data.shape[:2], -1)
            elif axis == 1:
                data = matrix @ data
            else:
                data = (matrix @ data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])
    return _unsheared(Volume(data.T, volume.affine @ grid))


def _unsheared(volume: Volume) -> Volume:
    """Resample a grid whose axes are not at right angles, as after a gantry tilt."""
    axes = volume.affine[:3, :3] / volume.zooms
    if np.abs(axes.T @ axes - np.eye(3)).max() < 2e-3:
        return volume
    u, _, vt = np.linalg.svd(axes)
    affine = volume.affine.copy()
    affine[:3, :3] = u @ vt * volume.zooms.mean()
    corners = np.indices((2, 2, 2)).reshape(3, -1) * (np.array(volume.data.shape)[:, None] - 1)
    corners = np.linalg.solve(affine[:3, :3], volume.affine[:3, :3] @ corners)
    affine[:3, 3] += affine[:3, :3] @ corners.min(axis=1)
    shape = tuple(np.ceil(np.ptp(corners, axis=1)).astype(int) + 1)
    return resampled(volume, shape, affine, fill=float(volume.data[0, 0, 0]))


def working_grid(volume: Volume, spacing: float = 1.0) -> Volume:
    """The cropped, right-handed, isotropic copy on which the scale space is built.

    It does not depend on the order or direction in which the axes were stored. A field of view too large
    for ``spacing``, such as a whole body, gets coarser voxels.
    """
    volume = cropped(zero_background(canonical(volume)))
    cubic_mm = volume.data.size * abs(np.linalg.det(volume.affine))
    grid = isotropic(volume, max(spacing, float(np.cbrt(cubic_mm / MAX_WORKING_VOXELS))))
    peak = float(np.abs(grid.data[::3, ::3, ::3]).max())
    if peak and not 1e-3 < peak < 1e9:  # squared gradients must stay within float32
        return Volume(grid.data / np.float32(peak), grid.affine)
    return grid


@kernel
def _interpolate(data: np.ndarray, points: np.ndarray, fill: float, out: np.ndarray) -> None:
    """Trilinear values of ``data[z, y, x]`` at (N, 3) points x, y, z; edge voxels reach half a voxel out."""
    nz, ny, nx = data.shape
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        if not (-0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5):
            out[n] = fill
            continue
        x, y, z = max(x, 0.0), max(y, 0.0), max(z, 0.0)
        i, j, k = int(x), int(y), int(z)
        i1, j1, k1 = min(i + 1, nx - 1), min(j + 1, ny - 1), min(k + 1, nz - 1)
        x, y, z = x - i, y - j, z - k
        near = (data[k, j, i] * (1 - x) + data[k, j, i1] * x) * (1 - y)
        near += (data[k, j1, i] * (1 - x) + data[k, j1, i1] * x) * y
        far = (data[k1, j, i] * (1 - x) + data[k1, j, i1] * x) * (1 - y)
        far += (data[k1, j1, i] * (1 - x) + data[k1, j1, i1] * x) * y
        out[n] = near * (1 - z) + far * z


def _kernel_array(volume: Volume) -> np.ndarray:
    return np.require(volume.data.T, np.float32, ["C", "W", "A"])


def sample(volume: Volume, points: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Trilinear values at (..., 3) world points. Fastest for float32 data in Fortran order."""
    inverse = np.linalg.inv(volume.affine)
    voxels = np.asarray(points.reshape(-1, 3) @ inverse[:3, :3].T + inverse[:3, 3], dtype=np.float32)
    out = np.empty(len(voxels), np.float32)
    _interpolate(_kernel_array(volume), voxels, float(fill), out)
    return out.reshape(points.shape[:-1])


def resampled(volume: Volume, shape: tuple[int, ...], affine: np.ndarray, fill: float = 0.0) -> Volume:
    """Trilinear resampling onto the grid given by ``shape`` and ``affine``."""
    to_source = np.linalg.inv(volume.affine) @ affine
    y, x = np.indices(shape[1::-1]).reshape(2, -1)
    plane = np.outer(x, to_source[:3, 0]) + np.outer(y, to_source[:3, 1]) + to_source[:3, 3]
    flat_plane, step = plane.astype(np.float32).ravel(), np.tile(to_source[:3, 2], len(x)).astype(np.float32)
    data, out = _kernel_array(volume), np.empty(shape[::-1], np.float32)
    for z, layer in enumerate(out):
        _interpolate(data, (flat_plane + z * step).reshape(-1, 3), float(fill), layer.reshape(-1))
    return Volume(out.T, affine)
