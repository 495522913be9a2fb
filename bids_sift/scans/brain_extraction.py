"""Skull stripping with no outside program: the aligned template's outline, moved to the scan's own edge."""

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, cropped, isotropic, resampled, zero_background
from bids_sift.registration.atlas import Template

_CORE_MM = 8.0  # deeper than this in the template is brain in everyone
_REACH_MM = 6.0  # further out than this is brain in no one
_SHELL_MM = (8.0, 14.0)  # where a head has skull and scalp
_TISSUE_RANGE = (0.5, 1.5)  # of the local mean: bone and fluid or fat lie outside it


def _in_atlas(volume: Volume, to_atlas: np.ndarray, template: Template, fill: float) -> np.ndarray:
    moved = Volume(volume.data, to_atlas @ volume.affine)
    return resampled(moved, template.depth.data.shape, template.depth.affine, fill).data


def is_stripped(volume: Volume, to_atlas: np.ndarray, template: Template) -> bool:
    """Whether an aligned scan is empty where a head has its skull and scalp."""
    coarse = Volume(zero_background(volume).data[::2, ::2, ::2] != 0, volume.affine @ np.diag([2, 2, 2, 1]))
    depth = template.depth.data
    shell = _in_atlas(coarse, to_atlas, template, np.nan)[(depth < -_SHELL_MM[0]) & (depth > -_SHELL_MM[1])]
    shell = shell[~np.isnan(shell)]
    return bool(len(shell) and shell.mean() < 0.35)


def _share(mask: np.ndarray, sigma: float) -> np.ndarray:
    """How much of each voxel's surroundings a mask fills. Thresholds on it erode and dilate smoothly."""
    return gaussian_blur(mask.astype(np.float32), sigma)


def atlas_mask(volume: Volume, to_atlas: np.ndarray, template: Template) -> np.ndarray:
    """A brain mask on the scan's grid, for any contrast.

    Near the template's outline, voxels count as brain if they are about as bright as the tissue further in.
    Thin bridges to the scalp are then cut, and the sulci closed.
    """
    from scipy import ndimage

    depth = template.depth.data
    image = _in_atlas(isotropic(cropped(volume), 2.0), to_atlas, template, np.nan)
    seen = ~np.isnan(image)
    image = np.nan_to_num(image)
    core = depth > _CORE_MM
    known = (depth > 5) & seen
    tissue = gaussian_blur(image * known, 8.0) / (_share(known, 8.0) + 1e-6)  # follows the bias field
    bright = (image > _TISSUE_RANGE[0] * tissue) & (image < _TISSUE_RANGE[1] * tissue)
    candidate = core | (bright & (depth > -_REACH_MM)) | (~seen & (depth > 0))

    parts, _ = ndimage.label(_share(candidate, 1.5) > 0.62)
    body = parts == np.bincount(parts[core]).argmax()
    body = candidate & (_share(body, 1.0) > 0.1)
    soft = Volume(_share(body, 2.0), np.linalg.inv(to_atlas) @ template.depth.affine)
    return resampled(soft, volume.data.shape, volume.affine).data > 0.35
