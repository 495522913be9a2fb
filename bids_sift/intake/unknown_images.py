"""Preparing an image of which nothing is known: it may be a mask, a series, several contrasts, or no head at all."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sift import reasons
from bids_sift.errors import NoAnatomyError, NoBrainError
from bids_sift.intake.dicom_kinds import UNKNOWN
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.any_scan import prepare_any
from bids_sift.scans.ct import looks_like_ct, prepare_ct
from bids_sift.scans.echo_planar import prepare_b0
from bids_sift.scans.foldless import as_brain
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import ImageLike, image_name, load_image, reading
from bids_sift.scans.label_maps import is_label_map
from bids_sift.scans.preparation import PreparedScan, prepare_loaded
from bids_sift.scans.series import Series, open_series
from bids_sift.scans.series_ends import with_end_checked
from bids_sift.scans.trunks import is_trunk_ct
from bids_sift.scans.voxels import MIN_AXIS, MOST_CHANNELS
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES, ScanSettings

_DIFFUSION_WEIGHTED = 0.6  # of the brightest volume
_AIR_HU, _LEAST_BONE, _FLAT_TISSUE = -500, 0.002, 0.12


def _require_volume(path: Path) -> None:
    with reading(path) as image:
        shape, size = image.shape, " x ".join(map(str, image.shape))
        if image.get_data_dtype().kind == "V":
            raise NoBrainError(path, reasons.COLOUR)
        if len(shape) < 3 or 0 < min(shape[:3]) < MIN_AXIS:
            raise NoBrainError(path, reasons.TOO_FEW_SLICES.about(size))


def _may_be_ct(data: np.ndarray) -> bool:
    """A glance that spares most MRI the search for a skull: air far below 0, bone cut off, or tissue of one value."""
    values = data[::4, ::4, ::2].astype(np.float32)
    if (air := values.min()) < _AIR_HU or np.mean(values == values.max()) > _LEAST_BONE:
        return True
    low, middle, high = np.percentile(values[values > values.mean()], [30, 50, 70])
    return bool(high - low < _FLAT_TISSUE * (middle - air))


def prepare_unnamed(path: ImageLike, settings: ScanSettings) -> PreparedScan:
    """Prepare one volume, as CT if its values say so."""
    loaded = load_image(path)
    if _may_be_ct(loaded.volume.data) and looks_like_ct(loaded.volume):
        return replace(prepare_ct(path, settings), recognised="CT")
    return prepare_loaded(loaded, image_name(path), settings)


def _best_channel(series: Series, numbers: list[int], settings: ScanSettings) -> PreparedScan:
    """The first volume in which a brain is found."""
    for number in numbers:
        loaded = series.read([number])
        loaded = replace(loaded, volume=replace(loaded.volume, data=loaded.volume.data[..., 0]))
        if (prepared := as_brain(loaded, series.name, settings, None)) is not None:
            note = f"Of its {series.count} volumes, number {number + 1} was used."
            return replace(prepared, notes=(note, *prepared.notes))
    raise NoBrainError(series.name, reasons.NO_HEAD)


def prepare_unknown(
    path: Path, suffix: str, settings: ScanSettings, gradients: tuple[Path | None, ...] = ()
) -> PreparedScan:
    """As ``prepare_any``, but the image has the last word on its kind. Raises ``NoBrainError`` for a mask."""
    _require_volume(path)
    bval, bvec = gradients if any(gradients) else sibling_gradients(path)
    with open_series(path) as series:
        start = (first := series.read(range(min(series.count, MOST_CHANNELS))).volume).data
        scans = [number for number in range(start.shape[3]) if not is_label_map(start[..., number])]
        if not scans:
            raise NoBrainError(path, reasons.BLANK if start.min() == start.max() else reasons.LABEL_MAP)
        if series.count == 1 and is_trunk_ct(Volume(start[..., 0], first.affine)):
            raise NoBrainError(path, reasons.NO_HEAD_IN_CT)
        light = start[::3, ::3, ::3, scans].mean(axis=(0, 1, 2))
        del start, first
        if series.count > 1 and suffix not in (*ECHO_PLANAR, *MAGNITUDES, "pet"):
            return _best_channel(series, scans, settings)
    if suffix == "epi" and (bval or 0 < light.min() < _DIFFUSION_WEIGHTED * light.max()):
        return with_end_checked(prepare_b0(path, settings, bval), path, "dwi", settings, bval)
    if suffix == UNKNOWN:
        return prepare_unnamed(path, settings)
    return prepare_any(path, suffix, settings, None, bval, bvec)


def prepare_head(
    path: Path, suffix: str, settings: ScanSettings, gradients: tuple[Path | None, ...] = ()
) -> PreparedScan:
    """``prepare_unknown``, which also raises ``NoBrainError`` for whatever does not align to a brain."""
    try:
        prepared = prepare_unknown(path, suffix, replace(settings, heads_only=True), gradients)
    except NoAnatomyError:
        raise NoBrainError(path, reasons.NO_HEAD) from None
    if not prepared.alignment.aligned:
        raise NoBrainError(path, reasons.NO_HEAD)
    return prepared
