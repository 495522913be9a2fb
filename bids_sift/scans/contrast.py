"""Whether an image has the contrast that its suffix claims, by the brightness of fluid, grey and white matter."""

import functools
from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.volume import Volume, nearest_values, sample
from bids_sift.registration.intensity import spread_points
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import apply, scale_of
from bids_sift.scans.preparation import PreparedScan
from bids_sift.scans.shading import monomials

# docs/preparation.md gives what real scans measure.
_DARK_FLUID, _BRIGHT_FLUID = 0.7, 1.4
_DARK_WHITE, _BRIGHT_WHITE = -0.02, 0.08
_INFANT = 0.8  # of the template's lengths; in a smaller brain, white matter may not have its myelin yet
_FEWEST_POINTS = 40


@dataclass(frozen=True)
class Contrast:
    """In units of the tissue's brightness: that of the ventricles, and that of white less grey matter."""

    fluid: float
    white: float


@functools.cache
def _tissues() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Points of the template, slow trends over them, and which of them are ventricle, cortex and white matter."""
    template = mni_template()
    points = spread_points(template.depth.data > 5, template.depth.affine, 20_000)
    level, depth = sample(template.image, points), sample(template.depth, points)
    fluid, grey, white = (level < 0.45) & (depth > 20), (np.abs(level - 0.71) < 0.06) & (depth < 20), level > 0.93
    kept = fluid | grey | white
    trends = np.c_[np.ones(kept.sum()), monomials(points[kept], template, 3)]
    return points[kept], trends, fluid[kept], grey[kept], white[kept]


def measure_contrast(volume: Volume, to_mni: np.ndarray) -> Contrast | None:
    """None if too little of some tissue is in view."""
    points, trends, fluid, grey, white = _tissues()
    values = nearest_values(volume, apply(np.linalg.inv(to_mni), points)).astype(float)
    seen = values > 0
    if min(np.count_nonzero(seen & tissue) for tissue in (fluid, grey, white)) < _FEWEST_POINTS:
        return None
    values /= np.median(values[seen])
    usual = seen & ~fluid & (values > 0.65) & (values < 1.5)  # neither sulci nor lesions
    columns = np.c_[trends, white - 0.5][usual]
    shading = trends @ np.linalg.lstsq(columns.T @ columns, columns.T @ values[usual], rcond=None)[0][:-1]
    values /= np.maximum(shading, 0.1)
    if min(np.count_nonzero(usual & tissue) for tissue in (grey, white)) < _FEWEST_POINTS:
        return None
    difference = np.median(values[usual & white]) - np.median(values[usual & grey])
    return Contrast(float(np.median(values[seen & fluid])), float(difference))


def _look(contrast: Contrast, suffix: str, white_tells: bool) -> str | None:
    """What the image looks like, where the suffix rules that out."""
    if suffix in ("T1w", "FLAIR") and contrast.fluid > _BRIGHT_FLUID:
        return "fluid is bright, as in a T2w scan"
    if suffix in ("T2w", "FLAIR") and contrast.fluid < _DARK_FLUID and contrast.white > _BRIGHT_WHITE:
        return "fluid is dark and white matter bright, as in a T1w scan"
    if suffix == "T2w" and contrast.fluid < _DARK_FLUID:
        return "fluid is dark, as in a FLAIR scan"
    if suffix == "T1w" and white_tells and contrast.white < _DARK_WHITE:
        return "white matter is darker than grey, as in a FLAIR or PDw scan"
    return None


def suffix_note(prepared: PreparedScan, suffix: str, enhanced: bool = False) -> str | None:
    """A sentence if a scan named T1w, T2w or FLAIR clearly is not one.

    A contrast agent can make the cortex brighter than white matter, so an ``enhanced`` scan is judged by its fluid.
    """
    if suffix not in ("T1w", "T2w", "FLAIR") or prepared.to_mni is None:
        return None
    contrast = measure_contrast(prepared.volume, prepared.to_mni)
    look = contrast and _look(contrast, suffix, not enhanced and 1 / scale_of(prepared.to_mni) > _INFANT)
    return f"The suffix {suffix} looks wrong: {look}." if look else None
