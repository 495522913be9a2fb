"""Fitting a template to a scan by their intensities, whatever the scan's contrast.

The scan's values at the template's points are modelled as a linear mix of a few template images (its mask
and powers of its intensity) plus a linear trend. The mix is solved for exactly, and Gauss-Newton steps on the
transform raise the share of the scan's variance that it explains. Here matrices go from template to scan.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, sample
from bids_sift.registration.moments import moments
from bids_sift.registration.solvers import apply, from_parts

SPACING = 2.0  # mm, of the grids on which images are compared
_TREND = 4  # columns of a basis that explain nothing of the anatomy: 1, x, y, z
_RADIUS = 60.0  # mm, which makes the linear part of a step comparable with its translation
_MIN_COVERAGE = 0.15


@dataclass(frozen=True, eq=False)
class Probe:
    """(N, 3) template points and the (N, K) basis there, after a blur of ``sigma`` mm.

    With ``surround``, a wider blur of that many mm is subtracted, which leaves only local structure.
    """

    points: np.ndarray
    basis: np.ndarray
    sigma: float
    surround: float

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """The mean of the points."""
        return self.points.mean(axis=0)

    @functools.cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """For the kernels: the (3, N) arms from the centre in units of ``_RADIUS``, and the (K, N) basis."""
        arms = (self.points - self.centre) / _RADIUS
        return np.ascontiguousarray(arms.T, np.float32), np.ascontiguousarray(self.basis.T, np.float32)

    @functools.cached_property
    def from_arms(self) -> np.ndarray:
        """The matrix from an arm to its point."""
        return from_parts(_RADIUS * np.eye(3), np.zeros(3), self.centre)


def filtered(volume: Volume, sigma: float, surround: float = 0.0) -> Volume:
    """A Gaussian blur in millimetres, less a wider one if ``surround`` is given."""
    data = gaussian_blur(volume.data, sigma / volume.zooms)
    if surround:
        data -= gaussian_blur(volume.data, surround / volume.zooms)
    return Volume(data, volume.affine)


def spread_points(region: np.ndarray, affine: np.ndarray, count: int) -> np.ndarray:
    """About ``count`` evenly spread world points of a mask, with neighbours in space near in the list."""
    # A Kronecker sequence fills space more evenly than random points, and cannot alias with the voxels.
    steps = 1.22074408460576 ** -np.arange(1.0, 4.0)
    voxels = (np.arange(int(count / region.mean()))[:, None] * steps % 1) * (np.array(region.shape) - 1)
    voxels = voxels[region[tuple(np.rint(voxels).astype(int).T)]]
    return apply(affine, voxels[np.lexsort(np.rint(voxels / 4).T)])


def make_probe(channels: list[Volume], region: np.ndarray, count: int, sigma: float, surround: float) -> Probe:
    """Sample the template's images at about ``count`` evenly spread points of ``region``, a mask on their grid."""
    points = spread_points(region, channels[0].affine, count)
    values = np.column_stack([sample(filtered(channel, sigma, surround), points) for channel in channels])
    basis = np.column_stack([np.ones(len(points)), (points - points.mean(axis=0)) / _RADIUS, values])
    return Probe(points, np.linalg.qr(basis)[0], sigma, surround)


def _grams(scan: Volume, probe: Probe, matrices: np.ndarray, slopes: bool) -> tuple[np.ndarray, ...]:
    """For each matrix: what the whole basis and what the trend alone leave, their ratio, and the share in view.

    The ratio, of the values' own variances, is the cost. It is infinite if too little is in view.
    """
    residual, total, seen = moments(scan, matrices @ probe.from_arms, *probe.rows, _TREND, slopes)
    usable = (seen >= _MIN_COVERAGE) & (total[:, -1] > 0)
    return residual, total, np.where(usable, residual[:, -1, -1] / np.where(usable, total[:, -1], 1), np.inf), seen


def agreement(scan: Volume, probe: Probe, matrix: np.ndarray) -> tuple[float, float]:
    """The multiple correlation of the filtered scan with the template, and the share of points in view."""
    _, _, cost, seen = _grams(scan, probe, matrix[None], slopes=False)
    return float(np.sqrt(max(1 - cost[0], 0))), float(seen[0])


def _weighted(cost: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A small part of the template is explained by chance more easily than the whole."""
    return np.maximum(1 - cost, 0) * np.sqrt(seen)


def screen(scan: Volume, probe: Probe, matrices: np.ndarray) -> np.ndarray:
    """A quick share of explained variance for each of (H, 4, 4) matrices, less for those partly out of view."""
    return _weighted(*_grams(scan, probe, matrices, slopes=False)[2:])


@functools.cache
def _generators(affine: bool) -> np.ndarray:
    """(12, P): how each parameter changes the 3x4 matrix. Translation, rotation, scale, then the rest."""
    changes = [np.outer(axis, [0, 0, 0, 1]) for axis in np.eye(3)]
    linear = [np.cross(np.eye(3), axis) for axis in np.eye(3)] + [np.eye(3)]
    if affine:
        linear += [np.diag([1.0, -1, 0]), np.diag([0.0, 1, -1])] + [np.abs(turn) for turn in linear[:3]]
    return np.array(changes + [np.c_[change, np.zeros(3)] for change in linear]).reshape(-1, 12).T


def refine(scan: Volume, probe: Probe, matrix: np.ndarray, *, affine: bool, iterations: int) -> np.ndarray:
    """Improve a template-to-scan matrix, or (H, 4, 4) of them at once. ``scan`` must be filtered as the probe was."""
    generators, best = _generators(affine), np.array(matrix, float).reshape(-1, 4, 4)
    lowest, step, stride = np.full(len(best), np.inf), np.zeros((len(best), 12)), np.full(len(best), 1.5)
    moving, tried = np.arange(len(best)), best.copy()
    for _ in range(iterations):
        residual, total, cost, _ = _grams(scan, probe, tried, slopes=True)
        better = cost < lowest[moving]
        rows, residual = moving[better], residual[better]
        best[rows], lowest[rows] = tried[better], cost[better]
        # The plain step is too short, since the scan has folds that the template lacks: lengthen it.
        stride[moving] = np.minimum(stride[moving] * np.where(better, 1.3, 1 / 3), 4.0)
        slope = (residual[:, :-1, -1] - cost[better, None] * total[better, :-1]) @ generators
        curvature = generators.T @ residual[:, :-1, :-1] @ generators
        damping = 1e-3 * np.abs(curvature.diagonal(axis1=1, axis2=2)).mean(axis=1) + 1e-12
        curvature += damping[:, None, None] * np.eye(generators.shape[1])
        step[rows] = -_RADIUS * np.linalg.solve(curvature, slope[..., None])[..., 0] @ generators.T
        moving = moving[stride[moving] * np.abs(step[moving]).max(axis=1) >= 0.01 * probe.sigma]
        if not len(moving):
            break
        tried = best[moving] @ _increments(stride[moving, None] * step[moving], probe.centre)
    return best.reshape(matrix.shape)


def _increments(steps: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(H, 12) small changes about ``centre`` as matrices, their rotations made exact so that no shear builds up."""
    steps = (steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / 10, 1)).reshape(-1, 3, 4)
    linear, unit = steps[:, :, :3] / _RADIUS, np.eye(3)
    turn = (linear - linear.transpose(0, 2, 1)) / 2
    matrices = np.zeros((len(steps), 4, 4))
    matrices[:, :3, :3] = np.linalg.solve(unit - turn / 2, unit + turn / 2) @ (unit + linear - turn)  # Cayley
    matrices[:, :3, 3], matrices[:, 3, 3] = centre + steps[:, :, 3] - matrices[:, :3, :3] @ centre, 1
    return matrices
