"""Flat faces beyond which a scan is zero: the ends of a slab that was padded, or the cut of a defacer.

Elsewhere the border of the zeros is the outline of a head or a brain, which guides the fit. These would mislead it.
"""

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.moments import values_and_slopes

_LEAST_AREA = 4500.0  # mm^2; the flattest part of a whole brain has about 3,000
_FLATNESS_MM = 1.5
_LEAST_COSINE = 0.93
_MARGIN_MM = 5.0  # resampling has smeared the cut this far
_MOST_CUTS = 6
_MOST_POINTS = 3000
_SEEDS = 100


def _border(grid: Volume) -> tuple[np.ndarray, np.ndarray, float]:
    """Points on the border of the zeros in voxels, their outward normals, and the area that each stands for."""
    share = gaussian_blur((grid.data == 0).astype(np.float32), 1.0)
    near = np.flatnonzero(np.abs(share.ravel("F") - np.float32(0.5)) < 0.35)  # a layer two voxels thick
    step = len(near) // _MOST_POINTS + 1
    voxels = np.column_stack(np.unravel_index(near[::step], share.shape, order="F")).astype(float)
    values = share[tuple(voxels.astype(int).T)]
    sides = (values_and_slopes(Volume(share, np.eye(4)), np.eye(4), voxels + shift)[1] for shift in (-0.25, 0.25))
    slopes = sum(sides, np.zeros_like(voxels)) / 2
    lengths = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 0.1)
    return voxels + (0.5 - values[:, None]) * slopes / lengths**2, slopes / lengths, step * grid.zooms[0] ** 2 / 2


def _on_plane(
    points: np.ndarray, normals: np.ndarray, origins: np.ndarray, across: np.ndarray, slack: float
) -> np.ndarray:
    """(P, N): which points lie on each plane, and face as it does."""
    heights = across @ points.T - np.einsum("pi,pi->p", across, origins)[:, None]
    return (np.abs(heights) < slack) & (across @ normals.T > _LEAST_COSINE)


def _flattest(points: np.ndarray, normals: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The plane that holds most points: one of its points, its outward normal, and which points it holds."""
    seeds = slice(None, None, len(points) // _SEEDS + 1)
    held = _on_plane(points, normals, points[seeds], normals[seeds], 2 * slack)
    best = int(np.count_nonzero(held, axis=1).argmax())
    origin, normal, inside = points[seeds][best], normals[seeds][best], held[best]
    for _ in range(3):
        if inside.sum() > 3:
            origin = points[inside].mean(axis=0)
            thinnest = np.linalg.eigh(np.cov(points[inside].T))[1][:, 0]
            normal = thinnest * np.sign(thinnest @ normal)
            inside = _on_plane(points, normals, origin[None], normal[None], slack)[0]
    return origin, normal, inside


def uncut_part(grid: Volume) -> np.ndarray | None:
    """Which voxels of an isotropic grid lie clear of all cuts, or None if it has no cut."""
    if np.mean(grid.data[::3, ::3, ::3] == 0) < 0.02:
        return None
    points, normals, area = _border(grid)
    known, spacing = None, grid.zooms[0]
    for _ in range(_MOST_CUTS):
        if len(points) * area < _LEAST_AREA:
            break
        origin, normal, inside = _flattest(points, normals, _FLATNESS_MM / spacing)
        if inside.sum() * area < _LEAST_AREA:
            break
        z, y, x = np.ix_(*(np.arange(size, dtype=np.float32) for size in grid.data.shape[::-1]))
        height = (normal[0] * x + normal[1] * y + (normal[2] * z - normal @ origin)).T * spacing
        clear = (height < -_MARGIN_MM) | ((height > _MARGIN_MM) & _goes_on(grid, height))
        known = clear if known is None else known & clear
        points, normals = points[~inside], normals[~inside]
    return known


def _goes_on(grid: Volume, height: np.ndarray) -> bool:
    """Whether there is image beyond a face, as where only a block is missing."""
    filled = grid.data[::2, ::2, ::2] != 0
    return bool(np.mean(height[::2, ::2, ::2][filled] > _MARGIN_MM) > 0.05)
