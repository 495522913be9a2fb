"""Scans that are held against others as plain volumes: those of no head, and heads that are placed in doubt."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sift import reasons
from bids_sift.errors import NoAnatomyError, NoBrainError
from bids_sift.inference.cohort import AS_VOLUME
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.volume import Volume, zero_background
from bids_sift.registration.alignment import Alignment
from bids_sift.registration.fitting import SURE_CORRELATION
from bids_sift.scans.images import LoadedImage, content_digest
from bids_sift.scans.lost_headers import copy_digests, header_note, is_lost, is_too_wide
from bids_sift.scans.preparation import PreparedScan
from bids_sift.scans.series import open_series
from bids_sift.settings import ECHO_PLANAR, ScanSettings
from bids_sift.similarity.volumes.description import describe

_NO_HEAD = (reasons.NO_HEAD, reasons.NO_HEAD_IN_CT, reasons.NO_BRAIN_IN_PET, reasons.FOLDLESS_ANGIOGRAM, reasons.SPECT)
_FEW_POINTS = 50


def _first_volume(path: Path) -> LoadedImage:
    with open_series(path) as series:
        loaded = series.read([0])
    notes = [f"Of its {series.count} volumes, the first was used."] * (series.count > 1)
    return replace(
        loaded, volume=Volume(loaded.volume.data[..., 0], loaded.volume.affine), notes=(*loaded.notes, *notes)
    )


def _prepare_volume(path: Path, may_be_head: bool) -> PreparedScan:
    """Describe an image without an atlas or a mask. Its plain keypoints are those of its small picture.

    Its header is doubted if that is lost, or if the image ``may_be_head`` and is too wide for one.
    """
    loaded = _first_volume(path)
    description, whole = describe(loaded.volume), zero_background(loaded.volume)
    small = description.picture.volume
    keypoints = extract_keypoints(Volume(small.data, np.eye(4)), ExtractionSettings(dense=True)).transformed(
        small.affine
    )
    unaligned, notes, digest = Alignment(np.eye(4), False, 0), loaded.notes, content_digest(whole)
    if is_doubted := is_lost(loaded) or (may_be_head and is_too_wide(whole)):
        notes += (header_note(None, is_lost(loaded)),)
    if len(description.points) < _FEW_POINTS:
        notes += (f"It has only {len(description.points)} keypoints, so a copy that was altered may be missed.",)
    prepared = PreparedScan(loaded.volume, None, "none", keypoints, unaligned, digest, notes, AS_VOLUME)
    return replace(prepared, description=description, copy_digests=copy_digests(whole) if is_doubted else ())


def head_or_volume(path: Path, prepare: Callable[[], PreparedScan]) -> PreparedScan:
    """Let ``prepare`` take an image for a head, and take it for a volume if it is none. A mask is still refused."""
    may_be_head = True
    try:
        prepared = prepare()
    except NoAnatomyError:
        pass
    except NoBrainError as error:
        if error.reason not in _NO_HEAD:
            raise
        may_be_head = error.reason == reasons.NO_HEAD  # the others are known by their values or their modality
    else:
        if prepared.alignment.aligned:
            return prepared
        del prepared
    return _prepare_volume(path, may_be_head)


def is_placed_in_doubt(aligned: bool, coverage: float | None, suffix: str) -> bool:
    """Tell whether a head's copies could be missed in the atlas. Many good echo-planar scans are slabs."""
    return not aligned or ((coverage or 1) < LIMITS.min_coverage and suffix not in ECHO_PLANAR)


def with_description(prepared: PreparedScan, path: Path, suffix: str, settings: ScanSettings) -> PreparedScan:
    """Describe a head as a volume too, if it is a slab, or if its fit failed, or is weak and had no header."""
    alignment = prepared.alignment
    is_guess = bool(prepared.copy_digests) and (alignment.correlation or 0) < SURE_CORRELATION
    if prepared.description or settings.keypoints_only:
        return prepared
    if not is_placed_in_doubt(alignment.aligned and not is_guess, alignment.coverage, suffix):
        return prepared
    return replace(prepared, description=describe(_first_volume(path).volume))
