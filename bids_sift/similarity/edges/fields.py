"""The directions of a brain's edges: normalised gradient fields (Haber and Modersitzki 2006)."""

from dataclasses import dataclass, replace

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.solvers import apply
from bids_sift.similarity.edges.kernels import UNIT, directions_at, fill_field, gradient_lengths

_SOFTNESS = 0.7  # of the median gradient length; weaker edges count less
_ADULT_VOXEL_MM = 2.0
_POINTS = 16_000
_JITTER = np.random.default_rng(0).uniform(-0.5, 0.5, (2 * _POINTS, 3)).astype(np.float32)
_JITTER_STEPS = np.sqrt([2.0, 3.0, 7.0])


@dataclass(frozen=True, eq=False)
class EdgeField:
    """A field as ``kernels`` takes it, its voxel-to-world matrix, and evenly spread samples of it.

    ``points`` (N, 3) are in world millimetres, and ``normals`` (N, 3) along the world's axes.
    ``millilitres`` is the volume that they are spread over. A small brain's finer voxels count as an adult's.
    """

    field: np.ndarray
    affine: np.ndarray
    points: np.ndarray
    normals: np.ndarray
    millilitres: float

    @property
    def centre(self) -> np.ndarray:
        """The mean of the points."""
        return self.points.sum(axis=0, dtype=float) / max(len(self.points), 1)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """(N, 3) normalised gradients along the array's axes; zeros outside the usable part."""
        return _sampled(self.field, voxels)


def _sampled(field: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    out = np.empty((len(voxels), 3), np.float32)
    directions_at(field, np.ascontiguousarray(voxels, np.float32), out)
    return out


def eroded(mask: np.ndarray, steps: int) -> np.ndarray:
    """Without the voxels that are within so many steps of the outside, the array's faces included."""
    mask = np.array(mask, order="C")
    _, rows, columns = mask.shape
    for _ in range(steps):
        before, flat = mask.ravel().copy(), mask.reshape(-1)
        for stride in (1, columns, rows * columns):
            flat[stride:] &= before[:-stride]
            flat[:-stride] &= before[stride:]
        mask[[0, -1]] = mask[:, [0, -1]] = mask[:, :, [0, -1]] = False
    return mask


def _field(image: np.ndarray, usable: np.ndarray, affine: np.ndarray, count: int) -> EdgeField:
    """Of an ``image[z, y, x]`` with cubic voxels."""
    lengths, field = np.zeros(image.shape, np.float32), np.zeros((*image.shape, 4), np.int8)
    gradient_lengths(image, usable, lengths)
    used = np.flatnonzero(lengths.ravel() > 0)
    if len(used):
        fill_field(image, lengths, _SOFTNESS * float(np.median(lengths.ravel()[used[::17]])), field)
    chosen = used[np.linspace(0, len(used) - 1, min(count, len(used))).astype(int)]
    # Points between voxels, or two parallel grids would agree best where their voxels coincide.
    voxels = np.stack(np.unravel_index(chosen, image.shape)[::-1], axis=1).astype(np.float32) + _JITTER[: len(chosen)]
    side = float(np.linalg.norm(affine[:3, 0]))
    normals = _sampled(field, voxels) @ (affine[:3, :3].T / side).astype(np.float32)
    millilitres = len(used) * max(side, _ADULT_VOXEL_MM) ** 3 / 1000
    return EdgeField(field, affine, apply(affine, voxels).astype(np.float32), normals, millilitres)


def fine_field(brain: Volume) -> EdgeField:
    """The edges of a likeness's brain, but for those within 4 mm of its outline, which the mask has shaped."""
    data = np.ascontiguousarray(brain.data.T)
    return _field(data.astype(np.float32), eroded(data > 0, 2), brain.affine, _POINTS)


def coarse_field(brain: Volume, points: int = _POINTS // 10) -> EdgeField:
    """The same at 4 mm, where two scans agree from further apart."""
    data = np.ascontiguousarray(brain.data.T)
    inside = data > 0
    filled = np.where(inside, data, np.uint8(data[::3, ::3, ::3].sum() / max(inside[::3, ::3, ::3].sum(), 1)))
    image = np.ascontiguousarray(gaussian_blur(filled, 1.0)[::2, ::2, ::2])
    return _field(image, eroded(inside[::2, ::2, ::2], 1), brain.affine @ np.diag([2, 2, 2, 1]), points)


def drawn_by_weight(edges: EdgeField, count: int) -> EdgeField:
    """Sample a field anew at ``count`` points, as dense as its |n|^2 is high. All then count alike."""
    weights = edges.field[..., 3].ravel()
    total = np.cumsum(weights, dtype=np.int64)
    if not total[-1]:
        return edges
    chosen = np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)
    steps = np.arange(count)[:, None] * _JITTER_STEPS % 1 - 0.5
    voxels = np.stack(np.unravel_index(chosen, edges.field.shape[:3])[::-1], axis=1) + 0.99 * steps
    to_world = (edges.affine[:3, :3].T / np.linalg.norm(edges.affine[:3, 0])).astype(np.float32)
    normals = edges.at(voxels) @ to_world * np.sqrt(UNIT / weights[chosen], dtype=np.float32)[:, None]
    return replace(edges, points=apply(edges.affine, voxels).astype(np.float32), normals=normals)
