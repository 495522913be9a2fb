"""A header that is lost or stale: when not to believe one, and the voxel sizes and axes that the head itself shows."""

import numpy as np
from nibabel.orientations import io_orientation

from bids_sift.keypoints.volume import Volume
from bids_sift.registration.alignment import Alignment
from bids_sift.registration.fitting import FIRM_MERIT, TYPICAL, fit_any_axes
from bids_sift.registration.mni import mni_template
from bids_sift.scans.images import LoadedImage, content_digest

_SPREAD_MM = 40.0  # the standard deviation of a head's points along an axis: 28 to 55, by the axis and the neck
_AIR = 0.15  # of the range of values
_WIDEST_VIEW_MM = 400.0  # of a scan of a head
_SIZES = (0.55, 1.35)  # of a brain's lengths over a typical adult's; a newborn has 0.67
_ADULT_SIZES = (0.8, 1.25)
_MOST_STRETCH = 1.55  # between its axes; real heads reach 1.2
_MOST_OF_A_BRAIN = 0.5
_CUBIC = 1.16  # voxels whose estimated sides are within this factor are taken for cubes: brains differ as much


def is_lost(loaded: LoadedImage) -> bool:
    """Tell whether the affine is the identity, as nibabel or ITK write it for an array, or is not given at all."""
    affine = np.abs(loaded.volume.affine)
    return np.allclose(affine[:3, :3], np.eye(3), atol=1e-6) and not (loaded.oriented and affine[:3, 3].any())


def is_too_wide(volume: Volume) -> bool:
    """Tell whether the header alone makes the image larger than scans of heads are."""
    return bool((volume.zooms * volume.data.shape).max() > _WIDEST_VIEW_MM)


def _lengths(to_mni: np.ndarray) -> np.ndarray:
    """Return a brain's width, length and height over a typical adult's."""
    return np.linalg.norm(np.linalg.inv(to_mni)[:3, :3], axis=0) / TYPICAL


def _is_head(lengths: np.ndarray, sizes: tuple[float, float] = _SIZES) -> bool:
    return bool(sizes[0] < np.cbrt(lengths.prod()) < sizes[1] and lengths.max() < _MOST_STRETCH * lengths.min())


def has_shape_of_head(to_mni: np.ndarray) -> bool:
    """Tell whether a brain that a matrix aligns has a size and proportions that somebody could have."""
    return _is_head(_lengths(to_mni))


def bears_out(alignment: Alignment) -> bool:
    """Tell whether an alignment shows that the voxel sizes are a head's. A doubtful one must be a whole adult's."""
    if not alignment.aligned or not has_shape_of_head(alignment.matrix):
        return False
    adult = _is_head(_lengths(alignment.matrix), _ADULT_SIZES)
    return alignment.sure or (adult and (alignment.coverage or 0) > _MOST_OF_A_BRAIN and alignment.merit >= FIRM_MERIT)


def outweighs(estimated: Alignment, believed: Alignment | None) -> bool:
    """Tell whether to take the estimate. The top of a head can be stretched to a whole brain, so a slab is kept."""
    if believed is None or not believed.aligned or not _is_head(_lengths(believed.matrix), _ADULT_SIZES):
        return estimated.aligned
    return estimated.sure and estimated.merit > believed.merit


def _spread(data: np.ndarray) -> np.ndarray:
    """Measure the standard deviation along each axis, in voxels, of where the image is not air."""
    steps = np.maximum(np.array(data.shape) // 48, 1)
    sparse = data[:: steps[0], :: steps[1], :: steps[2]].astype(np.float32)
    if not len(values := sparse[sparse != 0]):
        return np.array(data.shape) / 4
    low, high = min(np.percentile(sparse, 1), 0), np.percentile(values, 98)
    filled = np.argwhere((sparse != 0) & (sparse >= low + _AIR * (high - low)))
    return np.maximum(filled.std(axis=0), 0.5) * steps


def estimated_affine(volume: Volume, lost: bool) -> np.ndarray | None:
    """Find the voxel-to-world matrix under which the image is an upright head of the usual size.

    It has the handedness of the header, which nothing can check. Returns None if the image shows no head, or if a
    header that is not ``lost`` describes it well enough.
    """
    hand = np.sign(np.linalg.det(volume.affine))
    rough = np.diag([*(_SPREAD_MM / _spread(volume.data) * [hand, 1, 1]), 1])
    if (fit := fit_any_axes(Volume(volume.data, rough), mni_template())) is None:
        return None
    to_mni = np.linalg.solve(fit.matrix, rough)
    order, sizes = io_orientation(to_mni), np.linalg.norm(TYPICAL[:, None] * to_mni[:3, :3], axis=0)
    upright = np.array_equal(order, io_orientation(volume.affine))
    if not lost and upright and _is_head(volume.zooms / sizes):
        return None
    if sizes.max() < _CUBIC * sizes.min():
        side = np.cbrt(sizes.prod())
        sizes = np.full(3, 1.0 if abs(np.log(side)) < np.log(_CUBIC) else side)
    affine = np.diag([0.0, 0, 0, 1])
    affine[order[:, 0].astype(int), range(3)] = order[:, 1] * sizes.round(3)
    return affine


def header_note(affine: np.ndarray | None, lost: bool) -> str:
    """Say why the header was not believed, and which ``affine`` was estimated in its place, if any."""
    cause = "The header is lost (the affine is the identity)" if lost else "The header's voxels cannot be a head's"
    if affine is None:
        return f"{cause}, so the voxel size, and left and right, are unknown."
    sizes = " x ".join(f"{size:.2g}" for size in np.linalg.norm(affine[:3, :3], axis=0))
    ways = ("sideways", "sideways"), ("backwards", "forwards"), ("down", "up")
    axes = ", ".join(ways[int(axis)][int(sign > 0)] for axis, sign in io_orientation(affine))
    return (
        f"{cause}. The voxel size ({sizes} mm) and the axes ({axes}) were estimated from the head. "
        "Left and right are unknown, so a mirror image counts as the same person."
    )


def copy_digests(volume: Volume) -> tuple[str, ...]:
    """Return the digests that these voxels have under a true header: with left and right either way."""
    return tuple(content_digest(Volume(volume.data, np.diag([side, 1, 1, 1]) @ volume.affine)) for side in (1, -1))
