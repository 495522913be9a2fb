"""The kernels of the image fit: a scan's values and slopes at moved points, and the sums of their products."""

import numpy as np

from bids_sift.cache import bare_kernel, ordered_kernel
from bids_sift.keypoints.lanes import flattened
from bids_sift.keypoints.volume import Volume, kernel_array

_FLAT = 1e-5  # of the values' sum of squares: less variance than this is rounding


@ordered_kernel
def _probe(data: np.ndarray, matrix: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """``out[:3]``: the trilinear slopes along the axes of (3, N) points that the matrix takes to voxels x, y, z.

    ``out[3]`` is the value, which is NaN outside the array and beside a NaN voxel.
    """
    nz, ny, nx = data.shape
    flat, half, m = flattened(data), np.float32(0.5), matrix
    one, row, layer = np.uintp(1), np.uintp(nx), np.uintp(nx * ny)
    for n in range(points.shape[1]):
        p, q, r = points[0, n], points[1, n], points[2, n]
        x = m[0, 3] + m[0, 0] * p + m[0, 1] * q + m[0, 2] * r
        y = m[1, 3] + m[1, 0] * p + m[1, 1] * q + m[1, 2] * r
        z = m[2, 3] + m[2, 0] * p + m[2, 1] * q + m[2, 2] * r
        if not (-half <= x <= nx - half and -half <= y <= ny - half and -half <= z <= nz - half):
            out[3, n] = np.nan
            continue
        i, j, k = min(np.int32(x), nx - 2), min(np.int32(y), ny - 2), min(np.int32(z), nz - 2)
        x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        a = np.uintp(k) * layer + np.uintp(j) * row + np.uintp(i)
        b, c, d = a + row, a + layer, a + row + layer
        xa, xb = flat[a + one] - flat[a], flat[b + one] - flat[b]
        xc, xd = flat[c + one] - flat[c], flat[d + one] - flat[d]
        va, vc = flat[a] + x * xa, flat[c] + x * xc
        y_near, y_far = flat[b] - va + x * xb, flat[d] - vc + x * xd
        x_near, near = xa + y * (xb - xa), va + y * y_near
        dx = x_near + z * (xc - x_near + y * (xd - xc))
        dy, dz = y_near + z * (y_far - y_near), vc - near + y * y_far
        for axis in range(3):
            out[axis, n] = dy * m[1, axis] + dx * m[0, axis] + dz * m[2, axis]
        out[3, n] = near + z * dz


@bare_kernel
def _regress_out(gram: np.ndarray, first: int, last: int) -> None:
    """Take these columns out of the later ones, in the upper half of a Gram matrix."""
    for pivot in range(first, last):
        for i in range(pivot + 1, len(gram)):
            factor = gram[pivot, i] / (gram[pivot, pivot] + 1e-5)
            for j in range(i, len(gram)):
                gram[i, j] -= factor * gram[pivot, j]


@bare_kernel
def _moments(data: np.ndarray, matrices: np.ndarray, probe: tuple, trend: int, room: tuple, results: tuple) -> None:
    (arms, basis), (values, table, gram), (residual, total, seen) = probe, room, results
    known, count, rest = len(basis), arms.shape[1], total.shape[1]
    size, zero = known + rest, np.float32(0)
    for h in range(len(matrices)):
        _probe(data, matrices[h], arms, values)
        in_view = 0
        for n in range(count):
            in_view += values[3, n] == values[3, n]
        seen[h] = in_view / count
        for i in range(size):  # the basis, each slope times each arm and alone, the value; all 0 if out of view
            source = basis[i] if i < known else values[3] if i == size - 1 else values[(i - known) // 4]
            for n in range(count):
                table[i, n] = source[n] if values[3, n] == values[3, n] else zero
            axis = (i - known) % 4
            if known <= i < size - 1 and axis < 3:
                for n in range(count):
                    table[i, n] *= arms[axis, n]
        for i in range(size):
            for j in range(i, size):
                product = zero
                for n in range(count):
                    product += table[i, n] * table[j, n]
                gram[i, j] = product
        squares = gram[-1, -1]
        _regress_out(gram, 0, trend)
        for i in range(rest):
            total[h, i] = gram[known + i, -1] if gram[-1, -1] > _FLAT * squares else 0.0
        _regress_out(gram, trend, known)
        for i in range(rest):
            for j in range(i, rest):
                residual[h, i, j] = residual[h, j, i] = gram[known + i, known + j]


def _to_voxels(scan: Volume, matrices: np.ndarray) -> np.ndarray:
    if min(scan.data.shape) < 2:  # no cell to interpolate in
        return np.full(matrices.shape, np.nan, np.float32)
    return np.ascontiguousarray(np.linalg.inv(scan.affine) @ matrices, np.float32)


def values_and_slopes(scan: Volume, matrix: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scan's (N,) values, NaN out of view, and (N, 3) slopes in the frame of points that the matrix takes to it."""
    out = np.zeros((4, len(points)), np.float32)
    _probe(kernel_array(scan), _to_voxels(scan, matrix), np.ascontiguousarray(points.T, np.float32), out)
    return out[3], out[:3].T


def moments(
    scan: Volume, matrices: np.ndarray, arms: np.ndarray, basis: np.ndarray, trend: int, slopes: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums that a least-squares fit needs, for (H, 4, 4) matrices from float32 (3, N) ``arms`` to the scan.

    The C columns are the scan's values, with ``slopes`` preceded by their derivatives by the twelve elements of a
    3x4 change of the arms. Returns their (H, C, C) products once the (K, N) ``basis`` is regressed out, their (H, C)
    products with the values once only its first ``trend`` rows are, and the (H,) shares of the points in view.
    """
    count, columns = len(matrices), 13 if slopes else 1
    results = np.empty((count, columns, columns)), np.empty((count, columns)), np.empty(count)
    size, points = len(basis) + columns, arms.shape[1]
    room = np.empty((4, points), np.float32), np.empty((size, points), np.float32), np.empty((size, size))
    _moments(kernel_array(scan), _to_voxels(scan, matrices), (arms, basis), trend, room, results)
    return results
