"""Scalar volumes in world space, and the isotropic grid on which keypoints are found."""

import math
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import LANES, backwards, flattened, load, store

MAX_WORKING_VOXELS = 24_000_000  # six float32 levels of this size take 580 MB
_BAND = 16  # rows of a resampling matrix that are applied together
_SLAB = 4  # slices that stay in the processor's cache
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


def _forwards(strides: tuple[int, ...]) -> tuple[slice, ...]:
    """The index that turns flipped axes back to the order of memory, in which NumPy is several times as fast."""
    return tuple(slice(None, None, -1 if stride < 0 else 1) for stride in strides)


def _filled_box(volume: Volume, margin: float) -> tuple[tuple[slice, ...], np.ndarray]:
    """The slices of the box around the non-zero voxels, and its affine."""
    forwards = _forwards(volume.data.strides)
    filled = volume.data[forwards] if volume.data.dtype == bool else volume.data[forwards] != 0
    slowest = int(np.argmax(np.abs(filled.strides)))
    flat = filled.any(axis=slowest, keepdims=True)
    box = []
    for axis, zoom in enumerate(volume.zooms):
        others = tuple(a for a in range(3) if a != axis)
        used = np.flatnonzero(np.logical_or.reduce(filled if axis == slowest else flat, others)[forwards[axis]])
        pad = int(np.ceil(margin / zoom - 0.01))
        box.append(slice(max(used[0] - pad, 0), used[-1] + 1 + pad) if len(used) else slice(0, None))
    shift = np.eye(4)
    shift[:3, 3] = [edge.start for edge in box]
    return tuple(box), volume.affine @ shift


def cropped(volume: Volume, margin: float = _CROP_MARGIN_MM) -> Volume:
    """A view of the box around the non-zero voxels, with a margin in millimetres where the array has one."""
    box, affine = _filled_box(volume, margin)
    return Volume(volume.data[box], affine)


def cut_out(volume: Volume, mask: np.ndarray) -> Volume:
    """The masked volume, within the box around its mask."""
    box, affine = _filled_box(Volume(mask, volume.affine), _CROP_MARGIN_MM)
    return Volume(volume.data[box] * mask[box], affine)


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


def _along(data: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Multiply one axis of a C-ordered array by a banded matrix, a band at a time, which skips its zeros."""
    before, after = data.shape[:axis], data.shape[axis + 1 :]
    source = data.reshape(math.prod(before), data.shape[axis], math.prod(after))
    out = np.empty((len(source), len(matrix), source.shape[2]), np.float32)
    for start in range(0, len(matrix), _BAND):
        rows = slice(start, start + _BAND)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1)
        band = source[:, columns].astype(np.float32, copy=False)
        if after:
            np.matmul(matrix[rows, columns], band, out=out[:, rows])
        else:
            np.matmul(band[..., 0], matrix[rows, columns].T, out=out[:, rows, 0])
    return out.reshape(*before, len(matrix), *after)


@bare_kernel
def _reverse_rows(rows: np.ndarray, width: int, out: np.ndarray) -> None:
    for start in range(0, rows.size, width):
        for block in range(0, width, LANES):
            x = min(block, width - LANES)
            store(out, start + x, backwards(load(rows, start + width - LANES - x)))


def _in_fortran_order(data: np.ndarray) -> np.ndarray:
    """As float32. NumPy converts a row that runs backwards, as in every left-handed scan, one value at a time."""
    if data.strides[0] != -data.itemsize or len(data) < LANES:
        return np.asfortranarray(data, dtype=np.float32)
    out = np.empty(data.shape[::-1], np.float32)
    for z in range(0, len(out), _SLAB):
        _reverse_rows(np.array(data.T[z : z + _SLAB, :, ::-1], np.float32, order="C"), len(data), out[z : z + _SLAB])
    return out.T


def isotropic(volume: Volume, spacing: float) -> Volume:
    """Resample along the volume's own axes to cubic voxels; the result is float32 in Fortran order."""
    steps, data, grid = spacing / volume.zooms, volume.data, np.eye(4)
    if np.ptp(steps) > 1e-3 or abs(steps[0] - 1) > _SAME_SPACING:
        # The work is done in the order of memory. The weights are centred, so an axis may as well run backwards.
        strides = data.strides if steps.prod() > 1 else (1, 2, 3)  # an array that grows is reordered first
        forwards = _forwards(strides)
        order = np.argsort(-np.abs(strides), kind="stable").tolist()
        data = np.ascontiguousarray(data[forwards].transpose(order))
        for axis in sorted(order, key=lambda axis: -round(steps[axis], 3)):  # shrink first, enlarge last
            if abs(steps[axis] - 1) >= 1e-4:
                matrix, grid[axis, 3] = _resampling_matrix(volume.data.shape[axis], steps[axis])
                grid[axis, axis], data = steps[axis], _along(data, matrix, order.index(axis))
        data = data.transpose(np.argsort(order))[forwards]
    return _unsheared(Volume(_in_fortran_order(data), volume.affine @ grid))


def enlarged(data: np.ndarray, shape: tuple[int, ...], step: int | np.ndarray) -> np.ndarray:
    """Linear interpolation between every ``step``-th voxel of an array of this shape, in Fortran order."""
    data = np.ascontiguousarray(data.T, np.float32)
    for axis, (size, every) in enumerate(zip(shape, np.broadcast_to(step, 3), strict=True)):
        if every == 1 and size == data.shape[2 - axis]:
            continue
        position = np.minimum(np.arange(size) / every, data.shape[2 - axis] - 1)
        hats = np.maximum(1 - np.abs(position[:, None] - np.arange(data.shape[2 - axis])), 0)
        data = _along(data, hats.astype(np.float32), 2 - axis)
    return data.T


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


@bare_kernel
def _interpolate(data: np.ndarray, points: np.ndarray, fill: float, out: np.ndarray) -> None:
    """Trilinear values of ``data[z, y, x]`` at (3, N) points x, y, z; edge voxels reach half a voxel out."""
    nz, ny, nx = data.shape
    flat, zero, half, one = flattened(data), np.float32(0), np.float32(0.5), np.uintp(1)
    row, layer = np.uintp(nx), np.uintp(nx * ny)  # unsigned, which spares the test for negative indices
    for n in range(len(out)):
        x, y, z = points[0, n], points[1, n], points[2, n]
        if not (-half <= x <= nx - half and -half <= y <= ny - half and -half <= z <= nz - half):
            out[n] = fill
            continue
        x, y, z = max(x, zero), max(y, zero), max(z, zero)
        i, j, k = np.int32(x), np.int32(y), np.int32(z)
        x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        a = np.uintp(k) * layer + np.uintp(j) * row + np.uintp(i)
        di, dj, dk = one * np.uintp(i < nx - 1), row * np.uintp(j < ny - 1), layer * np.uintp(k < nz - 1)
        b, c, d = a + dj, a + dk, a + dj + dk
        va, vb = flat[a] + x * (flat[a + di] - flat[a]), flat[b] + x * (flat[b + di] - flat[b])
        vc, vd = flat[c] + x * (flat[c + di] - flat[c]), flat[d] + x * (flat[d + di] - flat[d])
        near, far = va + y * (vb - va), vc + y * (vd - vc)
        out[n] = near + z * (far - near)


@bare_kernel
def _resample(data: np.ndarray, matrix: np.ndarray, fill: float, room: tuple, out: np.ndarray) -> None:
    """Fill ``out[z, y, x]``, whose indices the matrix takes to those of ``data``. Each row is clipped to it first."""
    width, (points, start) = out.shape[2], room
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            first, last = 0.0, float(width)
            for axis in range(3):
                start[axis] = matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]
                step = matrix[axis, 0] if abs(matrix[axis, 0]) > 1e-9 else 1e-9
                enters, leaves = (-1 - start[axis]) / step, (data.shape[2 - axis] - start[axis]) / step
                first, last = max(first, min(enters, leaves)), min(last, max(enters, leaves) + 1)
            for x in range(width):
                out[z, y, x] = fill
            if first < last:
                left, right = int(first), int(last)
                for axis in range(3):
                    origin, slope = start[axis] + matrix[axis, 0] * left, matrix[axis, 0]
                    for x in range(right - left):
                        points[axis, x] = origin + slope * x
                _interpolate(data, points, fill, out[z, y, left:right])


def kernel_array(volume: Volume) -> np.ndarray:
    """The values as kernels take them, float32 ``[z, y, x]``. Float32 data in Fortran order are not copied."""
    return np.require(volume.data.T, np.float32, ["C", "W", "A"])


def sample(volume: Volume, points: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Trilinear values at (..., 3) world points. Fastest for float32 data in Fortran order."""
    inverse = np.linalg.inv(volume.affine)
    voxels = np.ascontiguousarray(inverse[:3, :3] @ points.reshape(-1, 3).T + inverse[:3, 3:], dtype=np.float32)
    out = np.empty(voxels.shape[1], np.float32)
    _interpolate(kernel_array(volume), voxels, float(fill), out)
    return out.reshape(points.shape[:-1])


def resampled(volume: Volume, shape: tuple[int, ...], affine: np.ndarray, fill: float = 0.0) -> Volume:
    """Trilinear resampling onto the grid given by ``shape`` and ``affine``."""
    out, matrix = np.empty(shape[::-1], np.float32), np.ascontiguousarray(np.linalg.inv(volume.affine) @ affine)
    _resample(kernel_array(volume), matrix, float(fill), (np.empty((3, shape[0]), np.float32), np.empty(3)), out)
    return Volume(out.T, affine)


def spread_over(field: Volume, volume: Volume, every_mm: float, fill: float = 0.0) -> np.ndarray:
    """A smooth field on a volume's grid. It is resampled some millimetres apart and interpolated, which is quicker."""
    steps = np.maximum(every_mm // volume.zooms, 1).astype(int)
    shape = tuple((np.array(volume.data.shape) + steps - 2) // steps + 1)
    return enlarged(resampled(field, shape, volume.affine @ np.diag([*steps, 1]), fill).data, volume.data.shape, steps)


def box_within(volume: Volume, other: Volume) -> tuple[tuple[slice, ...], Volume]:
    """The slices of a volume that the grid of another reaches, and the view of them."""
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * other.data.shape - 0.5
    voxels = apply_affine(np.linalg.inv(volume.affine) @ other.affine, corners)
    first = np.clip(np.floor(voxels.min(axis=0)), 0, np.array(volume.data.shape) - 1).astype(int)
    box = tuple(map(slice, first, np.maximum(np.ceil(voxels.max(axis=0)).astype(int), first) + 1))
    return box, Volume(volume.data[box], volume.affine @ from_matvec(np.eye(3), first))


def nearest_values(volume: Volume, points: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """The values of the voxels nearest to (N, 3) world points. The array is never copied, whatever its type."""
    voxels = np.rint(apply_affine(np.linalg.inv(volume.affine), points)).astype(int)
    inside = ((voxels >= 0) & (voxels < volume.data.shape)).all(axis=1)
    values = np.full(len(points), fill, np.float32)
    values[inside] = volume.data[tuple(voxels[inside].T)]
    return values


def thinned(volume: Volume, step: int) -> Volume:
    """Every ``step``-th voxel along each axis, in Fortran order. Nothing is smoothed."""
    return Volume(np.asfortranarray(volume.data[::step, ::step, ::step]), volume.affine @ np.diag([*[step] * 3, 1]))
