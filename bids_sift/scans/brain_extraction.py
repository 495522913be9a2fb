"""Skull stripping with no outside program: the aligned template's outline, moved to the scan's own edge."""

import functools

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import (
    Volume,
    box_within,
    cropped,
    enlarged,
    nearest_values,
    resampled,
    sample,
    spread_over,
    zero_background,
)
from bids_sift.registration.atlas import Template
from bids_sift.registration.intensity import spread_points
from bids_sift.registration.solvers import apply

_CORE_MM = 8.0  # deeper than this in the template is brain in everyone
_REACH_MM = 6.0  # further out than this is brain in no one
_SHELL_MM = (8.0, 14.0)  # where a head has skull and scalp
_MOST_ZEROS = 0.005  # of a mask; with more, part of the brain may have been cut away
_TISSUE_RANGE = (0.5, 1.5)  # of the local mean: bone and fluid or fat lie outside it


def is_stripped(volume: Volume, to_atlas: np.ndarray, template: Template) -> bool:
    """Whether an aligned scan is empty where a head has its skull and scalp. Where the brain is cut away is no sign."""
    volume, points, centre = zero_background(volume), _shell(template), template.coarse.centre
    inner = centre + 0.7 * (points - centre)
    shell, brain = (nearest_values(volume, apply(np.linalg.inv(to_atlas), p), np.nan) for p in (points, inner))
    shell = shell[(np.abs(brain) > 0) & ~np.isnan(shell)]
    return bool(len(shell) and np.mean(shell != 0) < 0.35)


@functools.lru_cache(maxsize=2)
def _shell(template: Template) -> np.ndarray:
    depth = template.depth
    return spread_points((depth.data < -_SHELL_MM[0]) & (depth.data > -_SHELL_MM[1]), depth.affine, 2000)


def _share(mask: np.ndarray, sigma: float) -> np.ndarray:
    """How much of each voxel's surroundings a mask fills. Thresholds on it erode and dilate smoothly."""
    return gaussian_blur(mask.astype(np.float32), sigma)


def _tissue(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The mean of the known voxels within some 16 mm, which follows the shading."""
    sparse = np.s_[::2, ::2, ::2]
    weights = np.asfortranarray(known[sparse], np.float32)
    mean = gaussian_blur(weights * image[sparse], 4.0) / (gaussian_blur(weights, 4.0) + np.float32(1e-6))
    return enlarged(mean, image.shape, 2)


def _main_part(mask: np.ndarray, core: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    parts = ndimage.label(mask.T)[0].T
    return parts == np.bincount(parts[::2, ::2, ::2][core[::2, ::2, ::2]]).argmax()


def _without_cuts(mask: np.ndarray, volume: Volume, blank: Volume) -> np.ndarray:
    """Take out the zeros that reach in from outside, as after defacing. Single zeros and dark ventricles stay."""
    from scipy import ndimage

    solid = _share(blank.data, 1.0).T > 0.5
    outside = ndimage.label(np.pad(solid, 1, constant_values=True))[0][1:-1, 1:-1, 1:-1].T == 1
    zeros = np.unravel_index(np.flatnonzero((mask & (volume.data == 0)).ravel("F")), mask.shape, order="F")
    near = sample(Volume(_share(outside, 3.0), blank.affine), apply(volume.affine, np.column_stack(zeros)), 1.0)
    mask[zeros] = near < 0.01
    return mask


def atlas_mask(volume: Volume, to_atlas: np.ndarray, template: Template, grid: Volume) -> np.ndarray:
    """A brain mask on the scan's grid, for any contrast. ``grid`` is the scan at 2 mm.

    Near the template's outline, voxels count as brain if they are about as bright as the tissue further in.
    Thin bridges to the scalp are then cut, and the sulci closed.
    """
    depth, to_scan = template.depth.data, np.linalg.inv(to_atlas) @ template.depth.affine
    image = resampled(grid, depth.shape, to_scan, np.nan).data
    unseen = np.isnan(image)
    image[unseen] = 0
    core, blank = depth > _CORE_MM, image == 0
    tissue = _tissue(image, (depth > 5) & ~blank)
    bright = (image > _TISSUE_RANGE[0] * tissue) & (image < _TISSUE_RANGE[1] * tissue)
    candidate = core | (bright & (depth > -_REACH_MM)) | (unseen & (depth > 0))

    body = candidate & (_share(_main_part(_share(candidate, 1.5) > 0.62, core), 1.0) > 0.1)
    soft = cropped(Volume(body, to_scan), margin=6.0)
    mask, (box, near) = np.zeros(volume.data.shape, bool, order="F"), box_within(volume, soft)
    mask[box] = spread_over(Volume(_share(soft.data, 2.0), soft.affine), near, 2.2) > 0.35
    zeros, inside = (volume.data[::3, ::3, ::3] == 0), mask[::3, ::3, ::3]
    if np.count_nonzero(zeros & inside) > _MOST_ZEROS * np.count_nonzero(inside):
        return _without_cuts(mask, volume, Volume(blank, to_scan))
    return mask
