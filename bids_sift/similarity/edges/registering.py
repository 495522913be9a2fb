"""Registering two images by the directions of their edges, which do not depend on contrast."""

from collections.abc import Sequence

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, canonical, cut_out, isotropic, resampled
from bids_sift.registration import solvers
from bids_sift.similarity.edges.fields import EdgeField, drawn_by_weight, eroded, fine_field
from bids_sift.similarity.edges.fit import Warp, agreement, refine

_SPACINGS_MM = (4.0, 2.0, 1.0)
_MOST_VOXELS = 8e6  # a chest gets larger voxels
_SIGMA_VOXELS = 0.8
_POINTS = 100_000  # in the last step; with a sixth as many, the draw alone moves the result by 0.1 mm
_EVALUATIONS, _SETTLED_VOXELS = 40, 0.003


def _edges(volume: Volume, mask: np.ndarray, spacing: float) -> EdgeField:
    """Within the mask, but not near its outline, which is the same in no two contrasts."""
    grid = isotropic(canonical(cut_out(volume, mask)), spacing)
    inside = resampled(Volume(mask, volume.affine), grid.data.shape, grid.affine).data > 0.5
    if spacing < 2:
        inside = eroded(inside, 2)
    smooth = gaussian_blur(grid.data, _SIGMA_VOXELS)
    low, high = float(smooth.min()), float(smooth.max())
    return fine_field(Volume((1 + (smooth - low) * (254 / max(high - low, 1e-30))) * inside, grid.affine))


def _climbed(fixed: EdgeField, moving: EdgeField, matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The agreement after an affine fit from this moving-to-fixed matrix, and the matrix that it ends at."""
    warp = Warp.of(np.linalg.inv(matrix), fixed.centre)
    for _ in range(2):  # a climb turns the gradients by the matrix that it starts from
        warp = refine(fixed, moving, warp, 1, _EVALUATIONS, _SETTLED_VOXELS * np.linalg.norm(fixed.affine[:3, 0]))[0]
    return agreement(fixed, moving, warp), np.linalg.inv(warp.matrix)


def register_edges(
    volumes: Sequence[Volume], masks: Sequence[np.ndarray], starts: Sequence[np.ndarray], model: str
) -> tuple[np.ndarray, float]:
    """The moving-to-fixed matrix of one of ``MODELS``, and the edges' agreement there: 0 by chance, 1 at best.

    ``volumes`` and their ``masks`` are the fixed and the moving one. Each of the ``starts`` is followed down to
    2 mm, and the best one further. The fit is affine, and is then replaced by the nearest transform of the model.
    """
    cubic_mm = max(np.count_nonzero(m) * abs(np.linalg.det(v.affine)) for v, m in zip(volumes, masks, strict=True))
    factor = max(1.0, float(np.cbrt(cubic_mm / _MOST_VOXELS)))
    found = [(0.0, start) for start in starts]
    for spacing in _SPACINGS_MM:
        fixed, moving = (_edges(v, m, factor * spacing) for v, m in zip(volumes, masks, strict=True))
        if spacing == _SPACINGS_MM[-1]:
            fixed, found = drawn_by_weight(fixed, _POINTS), [max(found, key=lambda fit: fit[0])]
        found = [_climbed(fixed, moving, matrix) for _, matrix in found]
    if not len(points := fixed.points.astype(float)):
        return found[0][1], 0.0
    matrix = solvers.fit(points, solvers.apply(np.linalg.inv(found[0][1]), points), model)
    return matrix, agreement(fixed, moving, Warp.of(np.linalg.inv(matrix), fixed.centre))
