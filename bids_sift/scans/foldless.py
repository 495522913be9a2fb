"""Kinds of image of which it is no fault if they show no brain: an angiogram, or a CT or PET of something else."""

from dataclasses import replace
from pathlib import Path

from bids_sift import reasons
from bids_sift.errors import BadDataError, NoBrainError
from bids_sift.scans.images import ImageLike, LoadedImage, image_name, load_image
from bids_sift.scans.lost_headers import is_lost
from bids_sift.scans.preparation import PreparedScan, prepare_loaded
from bids_sift.settings import ScanSettings


def as_brain(loaded: LoadedImage, name: str, settings: ScanSettings, mask: Path | None) -> PreparedScan | None:
    """The prepared scan, or None if it has no structure or aligns to no atlas. A fault of the mask is raised."""
    trusted = settings.trust_header or not is_lost(loaded)  # here a body is far likelier than a stale header
    try:
        prepared = prepare_loaded(loaded, name, replace(settings, trust_header=trusted, heads_only=not mask), mask)
    except BadDataError:
        if mask is not None:
            raise
        return None
    return prepared if prepared.to_mni is not None or prepared.alignment.aligned else None


def prepare_angiogram(image: ImageLike, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """By the tissue between its vessels, where that shows."""
    if (prepared := as_brain(load_image(image), image_name(image), settings, mask)) is None:
        raise NoBrainError(image_name(image), reasons.FOLDLESS_ANGIOGRAM)
    return prepared
