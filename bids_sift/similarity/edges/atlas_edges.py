"""A scan's edges in the atlas, and the short vector that sums them up."""

import functools
from dataclasses import dataclass

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import sample
from bids_sift.registration.mni import mni_template
from bids_sift.similarity.edges.fields import EdgeField

LENGTH = 1024
_HALF_SHAPE = (72, 92, 36)  # z, y, x of the 2 mm points of one hemisphere
_CORNER_MM = (1.0, -107.0, -59.0)
_DEPTH_MM = 2.0


@dataclass(frozen=True, eq=False)
class _Grid:
    """(2, N, 3) points of the right hemisphere and their mirror images, and the 4 mm cell of each."""

    points: np.ndarray
    cells: np.ndarray


@functools.cache
def _grid() -> _Grid:
    index = np.indices(_HALF_SHAPE).reshape(3, -1).T
    right = index[:, ::-1] * 2.0 + _CORNER_MM
    keep = sample(mni_template().depth, right, -np.inf) > _DEPTH_MM
    keep &= index.sum(axis=1) % 2 == 0  # a checkerboard tells as much, in half the time
    cells = np.ravel_multi_index(tuple((index[keep] // 2).T), tuple(n // 2 for n in _HALF_SHAPE))
    return _Grid(np.stack([right[keep], right[keep] * [-1, 1, 1]]).astype(np.float32), cells.astype(np.int32))


def normals_in_atlas(field: EdgeField, to_atlas: np.ndarray) -> np.ndarray:
    """(2, N, 3) normalised gradients of both hemispheres, the left as its mirror image; zeros where there are none."""
    to_voxels, points = np.linalg.inv(to_atlas @ field.affine), _grid().points
    voxels = points.reshape(-1, 3) @ to_voxels[:3, :3].T.astype(np.float32)
    voxels += to_voxels[:3, 3].astype(np.float32)
    turn = to_voxels[:3, :3] / np.cbrt(abs(np.linalg.det(to_voxels)))
    normals = (field.at(voxels) @ turn.astype(np.float32)).reshape(points.shape)
    normals[1, :, 0] *= -1
    return normals


@bare_kernel
def _add_products(normals: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Add the five free elements of each n n^T, in an orthonormal basis, to its cell of ``out[5, cells]``."""
    for p in range(len(cells)):
        x, y, z, cell = normals[p, 0], normals[p, 1], normals[p, 2], cells[p]
        out[0, cell] += x * y
        out[1, cell] += x * z
        out[2, cell] += y * z
        out[3, cell] += (x * x - y * y) * 0.5
        out[4, cell] += (x * x + y * y - 2 * z * z) * 0.28867513


def _cell_products(normals: np.ndarray) -> np.ndarray:
    """(2, 5, z, y, x): the directions of edges in 4 mm cells, whatever their sign, slightly blurred."""
    shape = tuple(n // 2 for n in _HALF_SHAPE)
    products = np.zeros((2, 5, *shape), np.float32)
    for side, out in zip(normals, products, strict=True):
        _add_products(side, _grid().cells, out.reshape(5, -1))
    return np.array([[gaussian_blur(part, 0.55) for part in side] for side in products])


@functools.cache
def _hash(count: int, salt: int) -> tuple[np.ndarray, np.ndarray]:
    """A bin and a sign for each element, by SplitMix64: stored vectors must not depend on NumPy's generators."""
    mixed = (np.arange(count, dtype=np.uint64) + np.uint64(salt * count + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return ((mixed >> np.uint64(32)) % np.uint64(LENGTH)).astype(np.intp), np.where(mixed >> np.uint64(63), 1.0, -1.0)


def _hashed(values: np.ndarray, salt: int) -> np.ndarray:
    bins, signs = _hash(values.size, salt)
    return np.bincount(bins, values.ravel() * signs, LENGTH)


def edge_vector(normals: np.ndarray) -> np.ndarray:
    """(2, LENGTH) for the scan and its mirror image: a sum and a difference of what its hemispheres share and not."""
    right, left = _cell_products(normals)
    even, odd = _hashed(right + left, 0), _hashed(right - left, 1)
    vector = np.stack([even + odd, even - odd])
    return (vector / max(float(np.linalg.norm(vector[0])), 1e-30)).astype(np.float32)
