"""One image to aligned keypoints: the mask, the extraction and the alignment, in the order that each needs."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, zero_background
from bids_sift.registration.alignment import Alignment, align
from bids_sift.registration.mni import mni_atlas, mni_template
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.brain_extraction import atlas_mask, is_stripped
from bids_sift.scans.images import ImageLike, LoadedImage, content_digest, image_name, load_image
from bids_sift.scans.masks import deepbet_mask, load_mask
from bids_sift.settings import ScanSettings

MIN_PLACES = 5
_LARGEST_BRAIN_ML = 2200.0
_HEAD_SPACING = 2.0  # mm; only large blobs of a head match the template


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """A scan with all that is derived from it alone.

    ``mask_source`` is ``derivatives``, ``stripped`` (the scan came that way), ``atlas``, ``deepbet`` or
    ``none``, which has no ``mask``. ``digest`` is equal for copies of one picture. ``described`` is ``fa`` where
    the keypoints are those of a tensor fit and not of ``volume``.
    """

    volume: Volume
    mask: np.ndarray | None
    mask_source: str
    keypoints: Keypoints
    alignment: Alignment
    digest: str
    notes: tuple[str, ...]
    described: str = "image"


@dataclass(frozen=True, eq=False)
class Brain:
    """A mask, with whatever finding it has already produced. ``alignment`` is to the MNI template."""

    mask: np.ndarray | None
    source: str
    keypoints: Keypoints | None = None
    alignment: Alignment | None = None


def _looks_stripped(volume: Volume) -> bool:
    """A first guess from the filled volume alone, which a small head or a slab can mislead."""
    filled = np.mean(volume.data[::3, ::3, ::3] != 0)
    return bool(filled < 0.8 and filled * volume.data.size * volume.zooms.prod() / 1000 < _LARGEST_BRAIN_ML)


def _find_brain(volume: Volume, extraction: ExtractionSettings, force: bool) -> Brain:
    """Align the scan as it is, and strip it with the template unless it has no skull."""
    likely = _looks_stripped(volume)
    keypoints = extract_keypoints(volume, extraction if likely else replace(extraction, spacing=_HEAD_SPACING))
    alignment = align(keypoints, volume, mni_atlas(extraction.orientation))
    stripped = is_stripped(volume, alignment.matrix, mni_template()) if alignment.aligned else likely
    if alignment.aligned and (force or not stripped):
        return Brain(atlas_mask(volume, alignment.matrix, mni_template()), "atlas", None, alignment)
    mask, source = (volume.data != 0, "stripped") if stripped else (None, "none")
    return Brain(mask, source, keypoints if likely else None, alignment)


def choose_brain(volume: Volume, settings: ScanSettings, mask: Path | None) -> Brain:
    """The given mask, or else the one that the settings ask for."""
    if mask is not None:
        return Brain(load_mask(mask, volume), "derivatives")
    if settings.skull_strip == "none":
        return Brain(None, "none")
    if settings.skull_strip == "deepbet":
        return Brain(deepbet_mask(volume), "deepbet")
    return _find_brain(volume, ExtractionSettings(orientation=settings.orientation), settings.skull_strip == "atlas")


def require_keypoints(keypoints: Keypoints, image: ImageLike) -> None:
    """Raise if there is too little structure to compare."""
    if keypoints.n_places < MIN_PLACES:
        raise BadDataError(f"{image_name(image)}: has only {keypoints.n_places} keypoints; it shows no anatomy")


def prepare(image: ImageLike, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Mask, describe and align a scalar image. A given ``mask`` takes the place of skull stripping."""
    return prepare_loaded(load_image(image), image_name(image), settings, mask)


def prepare_loaded(loaded: LoadedImage, name: str, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """The same for a 3D image in memory, which is called ``name`` in messages."""
    volume, notes = zero_background(loaded.volume), list(loaded.notes)
    brain = choose_brain(volume, settings, mask)
    masked = volume if brain.mask is None or brain.source == "stripped" else volume.masked(brain.mask)
    keypoints = brain.keypoints or extract_keypoints(masked, ExtractionSettings(orientation=settings.orientation))
    require_keypoints(keypoints, name)
    atlas, alignment = load_atlas(settings.atlas, settings.orientation), brain.alignment
    if alignment is None or settings.atlas is not None:
        alignment = align(keypoints, masked, atlas)
    elif brain.keypoints is None:
        alignment = alignment.supported_by(keypoints, atlas)
    if brain.source == "none" and settings.skull_strip != "none":
        notes.append("No brain was found, so the whole image was used.")
    return PreparedScan(volume, brain.mask, brain.source, keypoints, alignment, content_digest(volume), tuple(notes))
