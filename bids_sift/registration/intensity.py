"""Fitting a template to a scan by their intensities, whatever the scan's contrast.

The scan's values at the template's points are modelled as a linear mix of a few template images (its mask
and powers of its intensity) plus a linear trend. The mix is solved for exactly, and Gauss-Newton steps on the
transform raise the share of the scan's variance that it explains. Here matrices go from template to scan.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, sample
from bids_sift.registration.solvers import apply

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

    @property
    def centre(self) -> np.ndarray:
        """The mean of the points."""
        return self.points.mean(axis=0)


def filtered(volume: Volume, sigma: float, surround: float = 0.0) -> Volume:
    """A Gaussian blur in millimetres, less a wider one if ``surround`` is given."""
    data = gaussian_blur(volume.data, sigma / volume.zooms)
    if surround:
        data -= gaussian_blur(volume.data, surround / volume.zooms)
    return Volume(data, volume.affine)


def make_probe(channels: list[Volume], region: np.ndarray, count: int, sigma: float, surround: float) -> Probe:
    """Sample the template's images at about ``count`` evenly spread points of ``region``, a mask on their grid."""
    # A Kronecker sequence fills space more evenly than random points, and cannot alias with the voxels.
    steps = 1.22074408460576 ** -np.arange(1.0, 4.0)
    voxels = (np.arange(int(count / region.mean()))[:, None] * steps % 1) * (np.array(region.shape) - 1)
    voxels = voxels[region[tuple(np.rint(voxels).astype(int).T)]]
    points = apply(channels[0].affine, voxels[np.lexsort(np.rint(voxels / 4).T)])
    values = np.column_stack([sample(filtered(channel, sigma, surround), points) for channel in channels])
    basis = np.column_stack([np.ones(len(points)), (points - points.mean(axis=0)) / _RADIUS, values])
    return Probe(points, np.linalg.qr(basis)[0], sigma, surround)


def _unexplained(gram: np.ndarray, columns: int, rest: int) -> np.ndarray:
    """The Gram matrix of the last ``rest`` columns, once the first ``columns`` are regressed out."""
    head, side = gram[:columns, :columns] + 1e-9 * np.eye(columns), gram[:columns, -rest:]
    return gram[-rest:, -rest:] - side.T @ np.linalg.solve(head, side)


def _grams(probe: Probe, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """What the whole basis, and what the trend alone, leave of ``columns``; None if too little is in view."""
    table = np.hstack([probe.basis, columns])
    seen = ~np.isnan(columns.sum(axis=1))
    if seen.mean() < _MIN_COVERAGE:
        return None
    table = table if seen.all() else table[seen]
    gram, rest = table.T @ table, columns.shape[1]
    residual, total = _unexplained(gram, probe.basis.shape[1], rest), _unexplained(gram, _TREND, rest)
    return (residual, total) if total[-1, -1] > 1e-9 * gram[-1, -1] else None


def agreement(scan: Volume, probe: Probe, matrix: np.ndarray) -> tuple[float, float]:
    """The multiple correlation of the filtered scan with the template, and the share of points in view."""
    values = sample(scan, apply(matrix, probe.points), np.nan)
    grams = _grams(probe, values[:, None])
    explained = 1 - grams[0].item() / grams[1].item() if grams else 0.0
    return float(np.sqrt(max(explained, 0))), float(np.mean(~np.isnan(values)))


def screen(scan: Volume, probe: Probe, matrices: np.ndarray) -> np.ndarray:
    """A quick share of explained variance for each of (H, 4, 4) matrices."""
    points = (probe.points @ matrices[:, :3, :3].transpose(0, 2, 1)) + matrices[:, None, :3, 3]
    values = sample(scan, points).astype(float)
    parts = (values @ probe.basis) ** 2
    return parts[:, _TREND:].sum(axis=1) / ((values**2).sum(axis=1) - parts[:, :_TREND].sum(axis=1) + 1e-12)


def _generators(affine: bool) -> np.ndarray:
    """(12, P): how each parameter changes the 3x4 matrix. Translation, rotation, scale, then the rest."""
    changes = [np.outer(axis, [0, 0, 0, 1]) for axis in np.eye(3)]
    linear = [np.cross(np.eye(3), axis) for axis in np.eye(3)] + [np.eye(3)]
    if affine:
        linear += [np.diag([1.0, -1, 0]), np.diag([0.0, 1, -1])] + [np.abs(turn) for turn in linear[:3]]
    return np.array(changes + [np.c_[change, np.zeros(3)] for change in linear]).reshape(-1, 12).T


def refine(scan: Volume, probe: Probe, matrix: np.ndarray, *, affine: bool, iterations: int) -> np.ndarray:
    """Improve a template-to-scan matrix. ``scan`` must be filtered as the probe was."""
    generators, centre = _generators(affine), probe.centre
    arms = np.c_[(probe.points - centre) / _RADIUS, np.ones(len(probe.points))]
    offsets = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])[:, None]
    best, lowest, step, stride = matrix, np.inf, np.zeros((3, 4)), 1.5
    for _ in range(iterations):
        values = sample(scan, apply(matrix, probe.points) + offsets @ matrix[:3, :3].T, np.nan)
        slopes = ((values[1:4] - values[4:]) / 2).T
        jacobian = (slopes[:, :, None] * arms[:, None, :]).reshape(-1, 12) @ generators
        grams = _grams(probe, np.c_[jacobian, values[0]])
        cost = grams[0][-1, -1] / grams[1][-1, -1] if grams else np.inf
        if grams and cost < lowest:
            # The plain step is too short, since the scan has folds that the template lacks: lengthen it.
            best, lowest, stride = matrix, cost, min(stride * 1.3, 4.0)
            slope = grams[0][:-1, -1] - cost * grams[1][:-1, -1]
            curvature = grams[0][:-1, :-1]
            damping = (1e-3 * np.trace(curvature) / len(slope) + 1e-12) * np.eye(len(slope))
            step = (generators @ -np.linalg.solve(curvature + damping, slope)).reshape(3, 4)
        else:
            stride /= 3
        if stride * np.abs(step).max() < 0.01 * probe.sigma:
            break
        matrix = best @ _increment(stride * step, centre)
    return best


def _increment(step: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A small change about ``centre`` as a matrix, with its rotation made exact so that no shear builds up."""
    step = step / max(np.abs(step).max() / 10, 1)
    linear = step[:, :3] / _RADIUS
    turn = (linear - linear.T) / 2
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(turn[[2, 0, 1], [1, 2, 0]]).as_matrix() @ (np.eye(3) + linear - turn)
    matrix[:3, 3] = centre + step[:, 3] - matrix[:3, :3] @ centre
    return matrix
