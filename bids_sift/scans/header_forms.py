"""Which of a header's two geometries to believe, where its qform and sform give the voxels different sizes."""

from dataclasses import replace

import numpy as np

from bids_sift.keypoints.volume import Volume, zero_background
from bids_sift.registration.fitting import TYPICAL, fit_template
from bids_sift.registration.mni import mni_template
from bids_sift.scans.images import FORMS_DISAGREE, ITK_WARNING, LoadedImage

_SAME_SIZE = 0.02
# How the logarithms of a brain's width, length and height vary together and apart.
_SIZE_SPREAD, _SHAPE_SPREAD = 0.08, 0.03


def _oddness(to_scan: np.ndarray) -> float:
    """How unlike a head a template-to-scan matrix makes the scan, in squared standard deviations."""
    lengths = np.log(np.linalg.norm(to_scan[:3, :3], axis=0) / TYPICAL)
    return float((lengths.mean() / _SIZE_SPREAD) ** 2 + np.square((lengths - lengths.mean()) / _SHAPE_SPREAD).sum())


def _better_form(data: np.ndarray, forms: dict[str, np.ndarray]) -> str | None:
    """The name of the affine under which the image is most like a head; None if it shows none."""
    fits = []
    for affine in forms.values():
        fits.append((fit_template(Volume(data, affine), mni_template(), list), affine))
        if fits[-1][0].is_sure:
            break
    fit, affine = max(fits, key=lambda pair: pair[0].merit)
    to_voxels = np.linalg.inv(affine) @ fit.matrix
    return min(forms, key=lambda name: _oddness(forms[name] @ to_voxels)) if fit.holds else None


def with_fitting_form(loaded: LoadedImage) -> LoadedImage:
    """A 3D image placed by the form that fits a head. The sform stays where they differ only in pose."""
    if loaded.qform is None:
        return loaded
    forms = {"sform": loaded.volume.affine, "qform": loaded.qform}
    change = (forms["qform"] @ np.linalg.inv(forms["sform"]))[:3, :3]
    if np.abs(np.linalg.svd(change, compute_uv=False) - 1).max() < _SAME_SIZE:
        return loaded
    if (name := _better_form(zero_background(loaded.volume).data, forms)) is None:
        return loaded
    volume = Volume(loaded.volume.data, forms[name])
    sizes = " x ".join(f"{zoom:.3g}" for zoom in volume.zooms)
    mirror = ", and on left and right" if np.linalg.det(change) < 0 else ""
    note = (
        f"{FORMS_DISAGREE} on the voxel size{mirror}; the {name} fits a head ({sizes} mm) and was used. {ITK_WARNING}"
    )
    return replace(
        loaded, volume=volume, notes=tuple(note if n.startswith(FORMS_DISAGREE) else n for n in loaded.notes)
    )
