"""Moving one brain's edges onto another's, and how well they then agree."""

from dataclasses import dataclass

import numpy as np

from bids_sift.registration.edge_probe import normals_agreement
from bids_sift.similarity.edges.fields import EdgeField
from bids_sift.similarity.edges.kernels import pull

_ARM_MM = 35.0  # so that a unit of any parameter moves the points by about 1 mm
_LONGEST_STEP_MM = 3.0
_SETTLED_MM = 0.06


@dataclass(frozen=True, eq=False)
class Warp:
    """From the first scan's world to the second's: (K, 3) ``coefficients`` of the ``terms`` about ``centre``.

    Four rows are an affine transform; six more bend it, as echo-planar distortion does.
    """

    centre: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, centre: np.ndarray) -> "Warp":
        """A 4x4 matrix as a warp."""
        return cls(centre, np.vstack([matrix[:3, :3] @ centre + matrix[:3, 3], matrix[:3, :3].T * _ARM_MM]))

    @property
    def matrix(self) -> np.ndarray:
        """Its affine part."""
        matrix = np.eye(4)
        matrix[:3, :3] = self.coefficients[1:4].T / _ARM_MM
        matrix[:3, 3] = self.coefficients[0] - matrix[:3, :3] @ self.centre
        return matrix

    def bendable(self) -> "Warp":
        """The same affine transform, with the quadratic terms."""
        return Warp(self.centre, np.vstack([self.coefficients[:4], np.zeros((6, 3))]))

    def terms(self, points: np.ndarray) -> np.ndarray:
        """(N, K): 1, x, y, z and their products, nearly orthonormal over a brain."""
        terms = np.ones((len(points), len(self.coefficients)), np.float32)
        terms[:, 1:4] = arms = (points - self.centre.astype(np.float32)) / np.float32(_ARM_MM)
        if terms.shape[1] > 4:
            terms[:, 4:7], terms[:, 7:] = arms * arms - 0.8, 1.4 * arms * arms[:, [1, 2, 0]]
        return terms


def _in_voxels(coefficients: np.ndarray, to_voxels: np.ndarray) -> np.ndarray:
    placed = coefficients @ to_voxels[:3, :3].T
    placed[0] += to_voxels[:3, 3]
    return placed.astype(np.float32)


def _turned(normals: np.ndarray, warp: Warp, to_voxels: np.ndarray) -> np.ndarray:
    """Gradients as the second scan's array has them. They turn by the inverse transpose."""
    turn = np.linalg.inv(to_voxels[:3, :3] @ warp.matrix[:3, :3])
    return normals @ (turn / np.cbrt(abs(np.linalg.det(turn)))).astype(np.float32)


def refine(
    first: EdgeField, second: EdgeField, warp: Warp, every: int, evaluations: int, settled: float = _SETTLED_MM
) -> tuple[Warp, float]:
    """Climb by BFGS on every so many of the first's points, until a step is shorter than ``settled`` mm.

    Also returns the height, which only ranks starts.
    """
    to_voxels = np.linalg.inv(second.affine)
    terms, normals = warp.terms(first.points[::every]), _turned(first.normals[::every], warp, to_voxels)
    forces, count = np.empty_like(normals), max(len(normals), 1)

    def height(flat: np.ndarray) -> tuple[float, np.ndarray]:
        total = pull(second.field, terms @ _in_voxels(flat.reshape(-1, 3), to_voxels), normals, forces)
        return total / count, (terms.T @ forces @ to_voxels[:3, :3]).ravel() / count

    here = warp.coefficients.ravel()
    level, slope = height(here)
    inverse = np.eye(len(here)) * (0.5 / np.linalg.norm(to_voxels[0, :3]) / (np.linalg.norm(slope) + 1e-12))
    stride = 1.0
    for _ in range(evaluations):
        step = inverse @ slope
        length = float(np.sqrt(step @ step))
        step *= stride * min(1, _LONGEST_STEP_MM / (length + 1e-12))
        if stride * length < settled:
            break
        new_level, new_slope = height(here + step)
        change = slope - new_slope
        if (bend := step @ change) > 1e-12:
            moved = inverse @ change
            shared = np.outer(step, ((1 + change @ moved / bend) / 2 * step - moved) / bend)
            inverse += shared + shared.T
        if new_level > level:
            here, level, slope, stride = here + step, new_level, new_slope, 1.0 if bend > 1e-12 else 2.0
        else:
            stride /= 2
    return Warp(warp.centre, here.reshape(-1, 3)), level


def paired_normals(first: EdgeField, second: EdgeField, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N, 3) gradients of both scans at the first's points, along the axes of the second's array."""
    to_voxels = np.linalg.inv(second.affine)
    there = second.at(warp.terms(first.points) @ _in_voxels(warp.coefficients, to_voxels))
    return _turned(first.normals, warp, to_voxels), there


def agreement(first: EdgeField, second: EdgeField, warp: Warp) -> float:
    """Measure the ``normals_agreement``, which is 0 by chance and 1 at best."""
    return normals_agreement(*paired_normals(first, second, warp))[0]
