"""One image to aligned keypoints: its repairs, the alignment, the mask and the extraction, in that order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_sift import reasons
from bids_sift.errors import NoAnatomyError, NoBrainError
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, cut_out, working_grid, zero_background
from bids_sift.registration.alignment import Alignment, align, align_image
from bids_sift.registration.fitting import SURE_CORRELATION
from bids_sift.registration.intensity import SPACING
from bids_sift.registration.mni import mni_atlas, mni_template
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.brain_extraction import atlas_mask, is_stripped
from bids_sift.scans.header_forms import with_fitting_form
from bids_sift.scans.images import NO_ORIENTATION, ImageLike, LoadedImage, content_digest, image_name, load_image
from bids_sift.scans.lost_headers import (
    bears_out,
    copy_digests,
    estimated_affine,
    header_note,
    is_lost,
    is_too_wide,
    outweighs,
)
from bids_sift.scans.masks import deepbet_mask, load_mask
from bids_sift.scans.shading import Shading, measure_shading
from bids_sift.scans.voxel_faults import fill_empty_slices
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.small_brain import grid_factor
from bids_sift.similarity.volumes.description import Description

MIN_PLACES = 5
_LARGEST_BRAIN_ML = 2200.0
_NOTED_COVERAGE = 0.85
_NOTED_SHADING = 8.0  # raw scans without the scanner's normalisation reach 4.2


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """A scan with all that is derived from it alone.

    ``mask_source`` is ``derivatives``, ``stripped`` (the scan came that way), ``atlas``, ``deepbet``, ``skull``
    or ``none``, which has no ``mask``. ``digest`` is equal for copies of one picture. ``described`` is ``fa`` where
    the keypoints are those of a tensor fit and not of ``volume``. ``to_mni`` is the matrix to the MNI template,
    whatever the atlas, if one was found. ``misnamed`` says that the image belies its suffix.
    ``changes_person`` says that the two ends of a series show two people, and is None if its end was not read.
    With ``end_unclear`` that was read, and shows too little to tell.
    ``recognised`` is the suffix that the values of an image without one call for.
    Only a scan whose header was not believed has ``copy_digests``, those that its voxels have under a true one.
    """

    volume: Volume
    mask: np.ndarray | None
    mask_source: str
    keypoints: Keypoints
    alignment: Alignment
    digest: str
    notes: tuple[str, ...]
    described: str = "image"
    to_mni: np.ndarray | None = None
    misnamed: bool = False
    changes_person: bool | None = False
    recognised: str = ""
    end_unclear: bool = False
    #: Of a scan that is held against the others as a plain volume.
    description: Description | None = None
    copy_digests: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Brain:
    """A mask, and what was learnt on the way. ``alignment`` is to the MNI template, without inliers."""

    mask: np.ndarray | None
    source: str
    keypoints: Keypoints | None = None
    alignment: Alignment | None = None
    shading: Shading = field(default_factory=Shading)


def _looks_stripped(volume: Volume) -> bool:
    """A guess from the filled volume alone, which a small head or a slab can mislead."""
    filled = np.mean(volume.data[::3, ::3, ::3] != 0)
    return bool(filled < 0.8 and filled * volume.data.size * volume.zooms.prod() / 1000 < _LARGEST_BRAIN_ML)


def _placed(grid: Volume, settings: ScanSettings) -> tuple[Alignment, Shading]:
    """Where a scan at 2 mm lies in the MNI template, and its shading if it is a brain."""
    extraction = ExtractionSettings(SPACING, settings.orientation)  # only large blobs of a head match the template
    atlas = mni_atlas(settings.orientation)
    alignment = align_image(grid, atlas, lambda: extract_keypoints(grid, extraction))
    if not alignment.aligned and (alignment.correlation or 0) < SURE_CORRELATION:
        return alignment, Shading()
    shading = measure_shading(grid, alignment.matrix, mni_template())
    if not alignment.aligned and shading.gain is not None:  # in a scan of little contrast it outweighs the edges
        even = shading.removed_from(grid)
        alignment = align_image(even, atlas, lambda: extract_keypoints(even, extraction))
    return alignment, shading if alignment.aligned else Shading()


def _find_brain(volume: Volume, settings: ScanSettings) -> Brain:
    """Align the scan as it is, and strip it with the template unless it has no skull."""
    grid, template = working_grid(volume, SPACING), mni_template()
    alignment, shading = _placed(grid, settings)
    stripped = is_stripped(volume, alignment.matrix, template) if alignment.aligned else _looks_stripped(volume)
    if alignment.aligned and (settings.skull_strip == "atlas" or not stripped):
        mask = atlas_mask(volume, alignment.matrix, template, shading.removed_from(grid))
        return Brain(mask, "atlas", None, alignment, shading)
    return Brain(volume.data != 0 if stripped else None, "stripped" if stripped else "none", None, alignment, shading)


def choose_brain(volume: Volume, settings: ScanSettings, mask: Path | None, forms: Sequence[np.ndarray]) -> Brain:
    """The given mask, or else the one that the settings ask for. ``forms`` are as for ``load_mask``."""
    if mask is not None:
        return Brain(load_mask(mask, volume, forms), "derivatives")
    if settings.skull_strip == "none":
        return Brain(None, "none")
    if settings.skull_strip == "deepbet":
        return Brain(deepbet_mask(volume), "deepbet")
    return _find_brain(volume, settings)


def _inside(volume: Volume, brain: Brain) -> Volume:
    return volume if brain.mask is None or brain.source == "stripped" else cut_out(volume, brain.mask)


def _aligned_brain(volume: Volume, settings: ScanSettings, mask: Path | None, forms: Sequence[np.ndarray]) -> Brain:
    """Choose the mask, and align what it holds unless that has been done."""
    brain = choose_brain(volume, settings, mask, forms)
    if brain.alignment is None and (brain.mask is not None or settings.atlas is None):
        found, shading = _placed(working_grid(_inside(volume, brain), SPACING), settings)
        return replace(brain, alignment=found, shading=shading)
    return brain


def _above_air(volume: Volume) -> Volume:
    """Shift z-scored values so that air is at 0 again, as masks and shading need it. Zeros that pad stay zeros."""
    low = np.percentile(volume.data[::3, ::3, ::3], 1)
    return volume if low >= 0 else Volume(np.where(volume.data == 0, 0, volume.data - low).astype("f"), volume.affine)


def _brain_by_any_header(
    volume: Volume, lost: bool, settings: ScanSettings, find: Callable[[Volume], Brain]
) -> tuple[Volume, Brain, str]:
    """Find the brain under the header, or under an estimate where no head fits that. The note says so, or is empty."""
    if settings.trust_header or (settings.atlas and settings.skull_strip == "none"):
        return volume, find(volume), ""
    brain = None if lost or is_too_wide(volume) else find(volume)
    if brain and brain.alignment and bears_out(brain.alignment):
        return volume, brain, ""
    if (affine := estimated_affine(volume, lost)) is not None:
        anew = find(estimated := _above_air(Volume(volume.data, affine)))
        if anew.alignment and outweighs(anew.alignment, brain.alignment if brain else None):
            return estimated, anew, header_note(affine, lost)
    brain = brain or find(volume)
    if lost and brain.alignment and brain.alignment.aligned and not bears_out(brain.alignment):
        whole = brain if brain.source != "atlas" else Brain(None, "none")
        brain = replace(whole, alignment=replace(brain.alignment, aligned=False), shading=Shading())
    is_stale = is_too_wide(volume) and not (brain.alignment and brain.alignment.aligned)
    return volume, brain, header_note(None, lost) if lost or is_stale else ""


def _brain_notes(brain: Brain, settings: ScanSettings) -> list[str]:
    """What looks wrong with the scan as a brain."""
    if brain.alignment is None:
        return []
    if not brain.alignment.aligned:
        sought = brain.source in ("none", "stripped") and settings.skull_strip != "none"
        return ["No brain was found, so the whole image was used."] if sought else []
    notes = []
    if (coverage := brain.alignment.coverage or 0.0) < _NOTED_COVERAGE:
        notes.append(f"Only about {round(coverage * 20) * 5}% of the brain is in the image.")
    if (ratio := brain.shading.ratio) > _NOTED_SHADING:
        notes.append(
            f"Parts of the brain are {ratio:.0f} times as bright as others (a bias field); this was evened out."
        )
    return notes


def require_keypoints(keypoints: Keypoints, image: ImageLike) -> None:
    """Raise if there is too little structure to compare."""
    if keypoints.n_places < MIN_PLACES:
        raise NoAnatomyError(f"{image_name(image)}: has only {keypoints.n_places} keypoints; it shows no anatomy")


def _has_two_values(data: np.ndarray) -> bool:
    return all(((part == part.min()) | (part == part.max())).all() for part in (data[::4, ::4, ::4], data))


def prepare(image: ImageLike, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Mask, describe and align a scalar image. A given ``mask`` takes the place of skull stripping."""
    loaded = load_image(image)
    if settings.skull_strip != "none" and _has_two_values(loaded.volume.data):
        raise NoBrainError(image_name(image), reasons.MASK)
    return prepare_loaded(loaded, image_name(image), settings, mask)


def prepare_loaded(loaded: LoadedImage, name: str, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """The same for a 3D image in memory, which is called ``name`` in messages."""
    fitting = with_fitting_form(loaded)
    whole, notes = zero_background(fitting.volume), list(fitting.notes)
    digest = content_digest(Volume(whole.data, loaded.volume.affine))
    volume, empty = fill_empty_slices(whole)
    if empty:
        notes.append(f"Empty slices were filled in from their neighbours: {empty}.")

    forms = [loaded.volume.affine, *([] if loaded.qform is None else [loaded.qform])]
    volume, brain, doubt = _brain_by_any_header(
        volume, is_lost(fitting), settings, lambda image: _aligned_brain(image, settings, mask, forms)
    )
    if settings.heads_only and settings.atlas is None and not (brain.alignment and brain.alignment.aligned):
        raise NoBrainError(name, reasons.NO_HEAD)
    copies = copy_digests(Volume(whole.data, volume.affine)) if doubt else ()
    notes = [note for note in notes if not (doubt and note.startswith(NO_ORIENTATION))] + [doubt] * bool(doubt)
    volume = brain.shading.removed_from(volume)
    masked = _inside(volume, brain)
    in_mni = brain.alignment
    to_mni = in_mni.matrix if in_mni and in_mni.aligned else None
    keypoints = extract_keypoints(masked, ExtractionSettings(grid_factor(to_mni), settings.orientation))
    require_keypoints(keypoints, name)

    atlas = load_atlas(settings.atlas, settings.orientation)
    known = in_mni if settings.atlas is None else None
    alignment = known.supported_by(keypoints, atlas) if known else align(keypoints, masked, atlas)
    notes += _brain_notes(brain, settings)
    return PreparedScan(
        volume, brain.mask, brain.source, keypoints, alignment, digest, tuple(notes), to_mni=to_mni, copy_digests=copies
    )
