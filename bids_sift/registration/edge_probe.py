"""Whether a scan's edges run as the template's do, which depends neither on contrast nor on the outline."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.volume import Volume
from bids_sift.registration.moments import values_and_slopes

_FEWEST_POINTS = 100


@dataclass(frozen=True, eq=False)
class EdgeProbe:
    """(N, 3) template points, and the template's normalised gradients there."""

    points: np.ndarray
    normals: np.ndarray


def _normalised(slopes: np.ndarray) -> np.ndarray:
    """Strong edges get a length near 1 and weak ones less (Haber and Modersitzki 2006)."""
    squares = np.einsum("ni,ni->n", slopes, slopes)
    return slopes / np.sqrt(squares + np.median(squares) + 1e-20)[:, None]


def make_edge_probe(image: Volume, points: np.ndarray) -> EdgeProbe:
    """Sample a filtered template."""
    return EdgeProbe(points, _normalised(values_and_slopes(image, np.eye(4), points)[1]))


def normals_agreement(a: np.ndarray, b: np.ndarray) -> tuple[float, int]:
    """(3 sum (a . b)^2 / sum |a|^2 |b|^2 - 1) / 2 of (N, 3) normalised gradients, and in how many rows both have one.

    It is 1 where all are parallel, whatever their signs, and 0 by chance.
    """
    along, weight = np.einsum("ij,ij->i", a, b), np.einsum("ij,ij->i", a, a) * np.einsum("ij,ij->i", b, b)
    if not weight.any():
        return 0.0, 0
    return (3 * float(np.square(along).sum(dtype=float) / weight.sum(dtype=float)) - 1) / 2, int(
        np.count_nonzero(weight)
    )


def edge_agreement(scan: Volume, probe: EdgeProbe, matrix: np.ndarray) -> float:
    """1 where all edges are parallel, and 0 by chance. ``matrix`` goes from template to scan."""
    values, slopes = values_and_slopes(scan, matrix, probe.points)
    seen = ~np.isnan(values)
    if seen.sum() < _FEWEST_POINTS:
        return 0.0
    return normals_agreement(_normalised(slopes[seen]), probe.normals[seen])[0]
