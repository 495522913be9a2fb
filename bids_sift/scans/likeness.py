"""The likeness of a prepared scan, with the coarse image of the head from which labels are predicted."""

import functools
from dataclasses import replace

import numpy as np

from bids_sift.inference.prediction import head_grid
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, sample
from bids_sift.registration.alignment import align
from bids_sift.registration.mni import mni_atlas, mni_template
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import IDENTITY_ONLY, ScanSettings
from bids_sift.similarity.edges.likeness import Likeness, make_likeness

_BLUR_MM = 1.6
_READ_EVERY_MM = 2.0
_MIN_INSIDE = 0.7  # of the mask within the template's brain; less means another space, where the face lies elsewhere


@functools.cache
def _layout() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The region's points, which of them are the template's brain, and which may show the face or an ear.

    The face is all but brain in front of a plane from below the jaw joints to above the forehead.
    """
    points = head_grid.positions()[head_grid.region()]
    x, y, z = points.T
    brain = sample(mni_template().depth, points, -1.0) > 0
    return points, brain, ~brain & ((7 * z < 8 * y - 340) | ((np.abs(x) > 78) & (z < -10)))


def head_image(prepared: PreparedScan) -> np.ndarray | None:
    """At most 80 kB of uint8 values for a scan that is aligned to the MNI template; None if it offers nothing.

    ``inference.head_grid`` describes the bytes.
    """
    if not prepared.alignment.aligned:
        return None
    points, brain, private = _layout()
    steps = np.maximum(np.rint(_READ_EVERY_MM / prepared.volume.zooms), 1).astype(int)
    sparse = tuple(slice(None, None, step) for step in steps)
    affine = prepared.alignment.matrix @ prepared.volume.affine @ np.diag([*steps, 1])
    image = Volume(np.asfortranarray(prepared.volume.data[sparse], np.float32), affine)
    values = sample(Volume(gaussian_blur(image.data, _BLUR_MM / image.zooms), affine), points, np.nan)
    if prepared.mask is not None:
        own = sample(Volume(prepared.mask[sparse], affine), points) > 0.5
        if (own & brain).sum() <= _MIN_INSIDE * own.sum():
            return None
        brain = own
    values[private] = np.nan
    tissue = values[brain & np.isfinite(values)]
    if not len(tissue) or (middle := np.median(tissue)) <= 0:
        return None
    return head_grid.encode(values / middle, brain)


def likeness_of(prepared: PreparedScan, suffix: str, settings: ScanSettings) -> Likeness | None:
    """None if the settings want none, or if the scan does not align to the MNI template, whatever the atlas is."""
    if settings.keypoints_only:
        return None
    if settings.atlas is not None:
        brain = prepared.volume if prepared.mask is None else prepared.volume.masked(prepared.mask)
        prepared = replace(prepared, alignment=align(prepared.keypoints, brain, mni_atlas(settings.orientation)))
    if not prepared.alignment.aligned:
        return None
    head = None if (prepared.recognised or suffix) in IDENTITY_ONLY else head_image(prepared)
    return make_likeness(prepared.volume, prepared.mask, prepared.alignment.matrix, head)
