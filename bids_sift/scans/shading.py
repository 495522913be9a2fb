"""Slow changes of brightness, as coils and high fields cause them: measured against the template, and divided out."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, sample, spread_over, thinned
from bids_sift.registration.atlas import Template
from bids_sift.registration.solvers import apply

# Ratios of the brightest part of the brain to the darkest. Up to the first, a scan is left as it is, so that its
# keypoints are those that release 0.1.0 stored. From the second on, all of the shading is removed.
_ORDINARY, _STRONG = 1.4, 1.55
_DEGREE = 4
_GAIN_MM = 6.1  # the gain is interpolated over this distance
_RADIUS = 80.0  # mm
_LEAST_DEPTH_MM = 3.0
_FEWEST_POINTS = 500
_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Shading:
    """The ``ratio`` of the brightest part of a brain to the darkest, and the ``gain`` that evens it, if one is due."""

    ratio: float = 1.0
    gain: Volume | None = None

    def removed_from(self, volume: Volume) -> Volume:
        """The volume times the gain. Zeros stay zeros."""
        if self.gain is None:
            return volume
        factors = spread_over(self.gain, volume, _GAIN_MM, float(self.gain.data.mean()))
        return Volume(np.multiply(factors, volume.data, out=factors, casting="unsafe"), volume.affine)


def monomials(points: np.ndarray, template: Template, degree: int = _DEGREE) -> np.ndarray:
    """(N, K) products of powers of the coordinates of template points, without the constant."""
    x, y, z = (np.vander(axis, degree + 1, increasing=True).T for axis in ((points - template.fine.centre) / _RADIUS).T)
    terms = [term for term in itertools.product(range(degree + 1), repeat=3) if 0 < sum(term) <= degree]
    return np.array([x[i] * y[j] * z[k] for i, j, k in terms]).T


@functools.lru_cache(maxsize=2)
def _model(template: Template) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points in the template, and there the columns that stand for its tissues and those that stand for shading."""
    points = template.fine.points[sample(template.depth, template.fine.points) > _LEAST_DEPTH_MM]
    level = sample(template.image, points).astype(float)
    return (
        points,
        ((level - level.mean()) / (level.std() + 1e-9))[:, None] ** np.arange(4),
        monomials(points, template),
    )


def _robust_fit(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares in which fluid and lesions that the template lacks count for little."""
    weights, ridge = np.ones(len(values)), _RIDGE * len(values) * np.eye(columns.shape[1])
    for _ in range(4):
        weighted = columns.T * weights
        solution = np.linalg.solve(weighted @ columns + ridge * weights.mean(), weighted @ values)
        errors = np.square(values - columns @ solution)
        weights = 1 / (1 + errors / (4 * np.median(errors) + 1e-12))
    return solution


def _gain(solution: np.ndarray, measured: np.ndarray, template: Template) -> Volume:
    """The inverse of a fitted field, in the atlas. Away from the ``measured`` points it keeps its nearest value."""
    from scipy import ndimage

    coarse, margin = thinned(template.depth, 3), 3
    affine = coarse.affine.copy()
    affine[:3, 3] -= affine[:3, :3].sum(axis=1) * margin
    known = np.zeros(np.add(coarse.data.shape, 2 * margin), bool)
    known[tuple(np.rint(apply(np.linalg.inv(affine), measured)).astype(int).T)] = True
    known = ndimage.binary_dilation(known)
    field = np.zeros(known.shape, np.float32)
    field[known] = monomials(apply(affine, np.argwhere(known)), template) @ solution
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    smooth = gaussian_blur(field[tuple(nearest)], 1.0)
    return Volume(np.asfortranarray(np.exp(np.median(field[known]) - smooth)), affine)


def measure_shading(volume: Volume, to_atlas: np.ndarray, template: Template) -> Shading:
    """Fit the logarithm of an aligned scan by the template's tissues and a polynomial, which is the shading."""
    points, tissues, slow = _model(template)
    values = sample(volume, apply(np.linalg.inv(to_atlas), points))
    lit = values > 0.02 * np.percentile(values, 90)
    if lit.sum() < _FEWEST_POINTS or np.mean(values < 0) > 0.05 or not values[lit].min() > 0:
        return Shading()  # values of both signs are not a signal times a gain
    logs = np.log(values[lit], dtype=float)
    solution = _robust_fit(np.hstack([tissues[lit], slow[lit]]), logs - logs.mean())[tissues.shape[1] :]
    ratio = float(np.exp(np.ptp(np.percentile(slow[lit] @ solution, [2, 98]))))
    if ratio <= _ORDINARY:
        return Shading(ratio)
    gain = _gain(solution * min((ratio - _ORDINARY) / (_STRONG - _ORDINARY), 1), points[lit], template)
    return Shading(ratio, Volume(gain.data, np.linalg.inv(to_atlas) @ gain.affine))
