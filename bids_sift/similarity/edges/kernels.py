"""The compiled loops of edge agreement.

A *field* is an int8 array [z, y, x, 4]. A voxel holds its normalised gradient n along the array's x, y and z, and
then |n|^2, all times 127. A voxel that is not to be used holds zeros, and a usable one has a last value of 1 or more.
"""

import numpy as np

from bids_sift.cache import bare_kernel, ordered_kernel
from bids_sift.keypoints.lanes import flattened

UNIT = 127.0


@bare_kernel
def gradient_lengths(image: np.ndarray, usable: np.ndarray, lengths: np.ndarray) -> None:
    """Central differences of ``image[z, y, x]``, at the usable voxels that are not on its faces."""
    nz, ny, nx = image.shape
    for z in range(1, nz - 1):
        for y in range(1, ny - 1):
            for x in range(1, nx - 1):
                gx, gy = image[z, y, x + 1] - image[z, y, x - 1], image[z, y + 1, x] - image[z, y - 1, x]
                gz = image[z + 1, y, x] - image[z - 1, y, x]
                lengths[z, y, x] = np.sqrt(gx * gx + gy * gy + gz * gz) * usable[z, y, x]


@bare_kernel
def fill_field(image: np.ndarray, lengths: np.ndarray, softness: float, field: np.ndarray) -> None:
    """n = g / sqrt(|g|^2 + softness^2), wherever the length of g is above 0."""
    nz, ny, nx = image.shape
    soft, half = np.float32(softness * softness), np.float32(128.5)  # to round by truncating
    for z in range(1, nz - 1):
        for y in range(1, ny - 1):
            for x in range(1, nx - 1):
                squared = lengths[z, y, x] * lengths[z, y, x]
                if squared > 0:
                    scale = np.float32(UNIT) / np.sqrt(squared + soft)
                    field[z, y, x, 0] = np.int32((image[z, y, x + 1] - image[z, y, x - 1]) * scale + half) - 128
                    field[z, y, x, 1] = np.int32((image[z, y + 1, x] - image[z, y - 1, x]) * scale + half) - 128
                    field[z, y, x, 2] = np.int32((image[z + 1, y, x] - image[z - 1, y, x]) * scale + half) - 128
                    field[z, y, x, 3] = max(np.int32(squared * scale * scale / UNIT + 0.5), 1)


@ordered_kernel
def directions_at(field: np.ndarray, voxels: np.ndarray, out: np.ndarray) -> None:
    """Trilinear n at (N, 3) points x, y, z; zeros where the nearest voxel is not usable."""
    nz, ny, nx = field.shape[:3]
    one = np.float32(1)
    for p in range(len(voxels)):
        x, y, z = voxels[p, 0], voxels[p, 1], voxels[p, 2]
        gx = gy = gz = np.float32(0)
        inside = 0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1
        if inside and field[np.uintp(z + 0.5), np.uintp(y + 0.5), np.uintp(x + 0.5), 3]:
            i, j, k = int(x), int(y), int(z)
            x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
            for corner in range(8):
                di, dj, dk = corner & 1, corner >> 1 & 1, corner >> 2
                weight = (z if dk else one - z) * (x if di else one - x) * (y if dj else one - y)
                u, v, w = np.uintp(i + di), np.uintp(j + dj), np.uintp(k + dk)
                gx += weight * np.float32(field[w, v, u, 0])
                gy += weight * np.float32(field[w, v, u, 1])
                gz += weight * np.float32(field[w, v, u, 2])
        out[p, 0], out[p, 1], out[p, 2] = gx / UNIT, gy / UNIT, gz / UNIT


@bare_kernel
def pull(field: np.ndarray, voxels: np.ndarray, normals: np.ndarray, forces: np.ndarray) -> float:
    """The sum over points of (a . n)^2 - |a|^2 |n|^2 / 3, and in ``forces`` its slope at each point.

    ``normals`` has each point's a. The term is 0 by chance, so nothing is gained by overlap alone. It is
    interpolated and not n, which would cancel across a thin sulcus and make the peak narrower.
    """
    nz, ny, nx = field.shape[:3]
    flat, row, layer = flattened(field), np.uintp(4 * nx), np.uintp(4 * nx * ny)
    total, scale = 0.0, np.float32(1 / UNIT)
    for p in range(len(voxels)):
        x, y, z = voxels[p, 0], voxels[p, 1], voxels[p, 2]
        if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
            forces[p, 0] = forces[p, 1] = forces[p, 2] = 0
            continue
        i, j, k = np.int32(x), np.int32(y), np.int32(z)
        x, y, z = x - np.float32(i), y - np.float32(j), z - np.float32(k)
        ax, ay, az = normals[p, 0] * scale, normals[p, 1] * scale, normals[p, 2] * scale
        chance = (ax * ax + ay * ay + az * az) * np.float32(UNIT / 3)

        def term(at: np.uintp) -> np.float32:
            along = ax * np.float32(flat[at]) + ay * np.float32(flat[at + np.uintp(1)])  # noqa: B023 (inlined)
            along += az * np.float32(flat[at + np.uintp(2)])  # noqa: B023
            return along * along - chance * np.float32(flat[at + np.uintp(3)])  # noqa: B023

        at, step = np.uintp(k) * layer + np.uintp(j) * row + np.uintp(4 * i), np.uintp(4)
        t0, t1, t2, t3 = term(at), term(at + row), term(at + layer), term(at + layer + row)
        at += step
        d0, d1, d2, d3 = term(at) - t0, term(at + row) - t1, term(at + layer) - t2, term(at + layer + row) - t3
        t0, t1, t2, t3 = t0 + x * d0, t1 + x * d1, t2 + x * d2, t3 + x * d3
        near, far = t0 + y * (t1 - t0), t2 + y * (t3 - t2)
        d0, d2 = d0 + y * (d1 - d0), d2 + y * (d3 - d2)
        forces[p, 0], forces[p, 1] = d0 + z * (d2 - d0), t1 - t0 + z * (t3 - t2 - t1 + t0)
        forces[p, 2] = far - near
        total += near + z * (far - near)
    return total
