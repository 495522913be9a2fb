"""A brain reduced to what edge agreement needs: 2 mm voxels of one byte, without slow changes of intensity."""

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, canonical, cropped, isotropic
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import scale_of
from bids_sift.similarity.edges.fields import eroded

_SPACING_MM = 2.0
_MOST_ML = 2300.0  # a larger brain gets larger voxels, which bounds the size of its file
_SMALLEST_ADULT = 0.8  # of the MNI template's lengths
_SIGMA_MM = 1.0  # with the central differences that follow, about 1.2 mm in all
_SURROUND_MM = 12.0
_BEYOND_TEMPLATE_MM = 4.0  # whatever a mask says, nothing further out is kept, and so nothing of the face


def grid_factor(to_mni: np.ndarray | None) -> float:
    """Return the factor on a working voxel's size that gives an infant as many keypoints and edges as an adult."""
    return 1.0 if to_mni is None else min(1 / (scale_of(to_mni) * _SMALLEST_ADULT), 1.0)


@bare_kernel
def _keep_where(source: np.ndarray, to_source: np.ndarray, mask: np.ndarray) -> None:
    """Clear the voxels of ``mask[z, y, x]`` whose nearest voxel of ``source[z, y, x]`` is not set."""
    nz, ny, nx = source.shape
    m = to_source
    for z in range(mask.shape[0]):
        for y in range(mask.shape[1]):
            i0, j0 = m[0, 1] * y + m[0, 2] * z + m[0, 3] + 0.5, m[1, 1] * y + m[1, 2] * z + m[1, 3] + 0.5
            k0 = m[2, 1] * y + m[2, 2] * z + m[2, 3] + 0.5
            for x in range(mask.shape[2]):
                if mask[z, y, x]:
                    i, j, k = i0 + m[0, 0] * x, j0 + m[1, 0] * x, k0 + m[2, 0] * x
                    mask[z, y, x] = 0 <= i < nx and 0 <= j < ny and 0 <= k < nz and source[int(k), int(j), int(i)]


def _within(mask: np.ndarray, affine: np.ndarray, region: Volume) -> np.ndarray:
    kept = np.array(mask.T, order="C")
    _keep_where(np.require(region.data.T, bool, ["C", "W"]), np.linalg.solve(region.affine, affine), kept)
    return kept.T


def _closed(mask: np.ndarray) -> np.ndarray:
    """With the sulci that a tight strip leaves out, whose banks are the most telling edges."""
    outside = np.pad(~mask.T, 5, constant_values=True)
    return eroded(~eroded(outside, 2), 2)[5:-5, 5:-5, 5:-5].T


def _surround(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From every second voxel of an array of this shape, a wide Gaussian mean at each of its voxels."""
    z, y, x = (
        np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(0, n, 2)) * _SPACING_MM / _SURROUND_MM) ** 2).clip(1e-8)
        for n in shape[::-1]
    )
    wide = y.astype(np.float32) @ (values.T @ x.T.astype(np.float32))
    return (z.astype(np.float32) @ wide.reshape(len(wide), -1)).reshape(shape[::-1]).T


def _flattened(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Each voxel over the mean of the brain around it."""
    weight = inside[::2, ::2, ::2].astype(np.float32)
    values = np.abs(image[::2, ::2, ::2]) * weight
    values += np.float32(1e-3 * values.max() + 1e-20) * weight
    return image * _surround(weight, image.shape) / np.maximum(_surround(values, image.shape), np.float32(1e-30))


def small_brain(volume: Volume, mask: np.ndarray | None, to_atlas: np.ndarray) -> Volume:
    """On the scan's own axes, with values from 1 to 255 in the brain and 0 outside. Without a mask, the template's."""
    whole = Volume(volume.data != 0 if mask is None else mask, volume.affine)
    box = cropped(whole)
    start = np.rint(np.linalg.solve(volume.affine, box.affine[:, 3])[:3]).astype(int)
    data = volume.data[tuple(slice(first, first + size) for first, size in zip(start, box.data.shape, strict=True))]
    depth = mni_template().depth
    reach = Volume(depth.data > -_BEYOND_TEMPLATE_MM, depth.affine)
    room = np.count_nonzero(reach.data) * 0.008 / abs(np.linalg.det(to_atlas))
    filled = np.count_nonzero(box.data) * abs(np.linalg.det(volume.affine)) / 1000
    spacing = _SPACING_MM * max(grid_factor(to_atlas), float(np.cbrt(min(room, filled) / _MOST_ML)))
    grid = isotropic(canonical(Volume(data, box.affine)), spacing)
    shape = grid.data.shape
    inside = _within(_closed(_within(np.ones(shape, bool, "F"), grid.affine, box)), to_atlas @ grid.affine, reach)
    if not inside[::2, ::2, ::2].any():
        return Volume(np.zeros(shape, np.uint8, "F"), grid.affine)
    smooth = gaussian_blur(grid.data, 0.8 * _SIGMA_MM / _SPACING_MM)  # resampling has done the rest
    flat = _flattened(smooth, inside)
    low, high = np.percentile(flat.T[inside.T][::7], [0.2, 99.8])
    levels = np.clip((flat - np.float32(low)) * np.float32(254 / max(high - low, 1e-9)) + 1.5, 1, 255)
    return cropped(Volume(np.asfortranarray(levels.astype(np.uint8) * inside), grid.affine), spacing)
