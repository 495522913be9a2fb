"""A brain reduced to what edge agreement needs: 2 mm voxels of one byte, without slow changes of intensity."""

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, canonical, cropped, isotropic, resampled
from bids_sift.registration.mni import mni_template
from bids_sift.similarity.edge_fields import eroded

_SPACING_MM = 2.0
_MOST_ML = 2300.0  # a larger brain gets larger voxels, which bounds the size of its file
_SIGMA_MM = 1.0  # with the central differences that follow, about 1.2 mm in all
_SURROUND_MM = 12.0
_BEYOND_TEMPLATE_MM = 4.0  # whatever a mask says, nothing further out is kept, and so nothing of the face


def _half(data: np.ndarray) -> np.ndarray:
    return data[::2, ::2, ::2]


def _doubled(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return resampled(Volume(data, np.diag([2.0, 2, 2, 1])), shape, np.diag([1 - 1e-6] * 3 + [1.0]), 1.0).data


def _closed(mask: np.ndarray) -> np.ndarray:
    """With the sulci that a tight strip leaves out, whose banks are the most telling edges."""
    outside = np.pad(~mask.T, 5, constant_values=True)
    return eroded(~eroded(outside, 2), 2)[5:-5, 5:-5, 5:-5].T


def _flattened(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Each voxel over the mean of the brain around it."""
    sigma, weight = _SURROUND_MM / _SPACING_MM / 2, _half(inside).astype(np.float32)
    level = gaussian_blur(np.abs(_half(image)) * weight, sigma) / (gaussian_blur(weight, sigma) + 1e-6)
    return image / _doubled(level + 1e-3 * level.max() + 1e-30, image.shape)


def small_brain(volume: Volume, mask: np.ndarray | None, to_atlas: np.ndarray) -> Volume:
    """On the scan's own axes, with values from 1 to 255 in the brain and 0 outside. Without a mask, the template's."""
    whole = Volume(volume.data != 0 if mask is None else mask, volume.affine)
    box = cropped(whole)
    start = np.rint(np.linalg.solve(volume.affine, box.affine[:, 3])[:3]).astype(int)
    data = volume.data[tuple(slice(first, first + size) for first, size in zip(start, box.data.shape, strict=True))]
    depth = mni_template().depth
    room = np.count_nonzero(depth.data > -_BEYOND_TEMPLATE_MM) * 0.008 / abs(np.linalg.det(to_atlas))
    filled = np.count_nonzero(box.data) * abs(np.linalg.det(volume.affine)) / 1000
    spacing = _SPACING_MM * max(1.0, float(np.cbrt(min(room, filled) / _MOST_ML)))
    grid = isotropic(canonical(Volume(data, box.affine)), spacing)
    shape = grid.data.shape
    inside = _closed(resampled(box, shape, grid.affine).data > 0.5)
    inside &= resampled(depth, shape, to_atlas @ grid.affine, -np.inf).data > -_BEYOND_TEMPLATE_MM
    if not inside.any():
        return Volume(np.zeros(shape, np.uint8, "F"), grid.affine)
    smooth = gaussian_blur(grid.data, 0.8 * _SIGMA_MM / _SPACING_MM)  # resampling has done the rest
    flat = _flattened(smooth, inside)
    low, high = np.percentile(flat.T[inside.T][::7], [0.2, 99.8])
    levels = np.clip((flat - np.float32(low)) * np.float32(254 / max(high - low, 1e-9)) + 1.5, 1, 255)
    return cropped(Volume(np.asfortranarray(levels.astype(np.uint8) * inside), grid.affine), spacing)
