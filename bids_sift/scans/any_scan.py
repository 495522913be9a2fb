"""The way to prepare each kind of scan, and what that reads."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.inheritance import inherited_files
from bids_sift.errors import BadDataError, BidsSiftError, MissingInputError, UsageError
from bids_sift.files import digest, file_digest
from bids_sift.scans.contrast import suffix_note
from bids_sift.scans.ct import prepare_ct
from bids_sift.scans.echo_planar import prepare_b0, prepare_series
from bids_sift.scans.foldless import prepare_angiogram
from bids_sift.scans.pet import pet_fingerprint, prepare_pet
from bids_sift.scans.preparation import PreparedScan, prepare
from bids_sift.scans.series import sampled_digest, series_size
from bids_sift.scans.series_ends import with_end_checked
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES, ScanSettings

# Anatomical scans whose echoes, flip angles or inversions are often kept in one file.
STACKED = ("PDT2", "MP2RAGE", "MEGRE", "MESE", "VFA", "IRT1", "MPM", "MTS", "MTR", "FLASH")
_OWN_WAYS: dict[str, Callable[[Path, ScanSettings, Path | None], PreparedScan]] = {
    "CT": prepare_ct,
    "pet": prepare_pet,
    "angio": prepare_angiogram,
}


def _prepare_dwi(
    path: Path, settings: ScanSettings, mask: Path | None, bval: Path | None, bvec: Path | None
) -> PreparedScan:
    """By its tensors where they can be had, and otherwise by its b=0 image."""
    from bids_sift.scans.diffusion import prepare_diffusion

    try:
        fitted = prepare_diffusion(path, settings, bval, bvec, mask)
    except (BadDataError, MissingInputError, UsageError) as error:
        cause = str(error)
        for file in filter(None, (path, mask, bval, bvec)):
            cause = cause.replace(str(file), file.name)
        return prepare_b0(path, settings, bval, mask, [f"Only the b=0 image was used ({cause})."])
    if not fitted.alignment.aligned:
        with suppress(BadDataError):
            plain = prepare_b0(path, settings, bval, mask, ["Only the b=0 image was used (the tensors did not align)."])
            return plain if plain.alignment.aligned else fitted
    return fitted


def prepare_any(
    path: Path,
    suffix: str,
    settings: ScanSettings,
    mask: Path | None = None,
    bval: Path | None = None,
    bvec: Path | None = None,
) -> PreparedScan:
    """Prepare an image as its BIDS suffix calls for. The suffix is empty if the name does not tell."""
    if suffix == "dwi":
        return with_end_checked(_prepare_dwi(path, settings, mask, bval, bvec), path, suffix, settings, bval)
    if suffix in ECHO_PLANAR:
        return with_end_checked(prepare_series(path, suffix, settings, mask), path, suffix, settings)
    if suffix in _OWN_WAYS:
        return _OWN_WAYS[suffix](path, settings, mask)
    if suffix in MAGNITUDES or (suffix in STACKED and series_size(path)[1] > 1):
        return with_end_checked(prepare_series(path, suffix, settings, mask), path, suffix, settings)
    prepared = prepare(path, settings, mask)
    belied = suffix_note(prepared, suffix, enhanced="_ce-" in path.name)
    return replace(prepared, notes=(*prepared.notes, belied), misnamed=True) if belied else prepared


def image_fingerprint(path: Path, suffix: str) -> str:
    """A hash that changes with an image file: its ``file_digest``, but a sample where little of it is read."""
    if suffix == "pet":
        return pet_fingerprint(path)
    if suffix == "dwi" or suffix not in ECHO_PLANAR:
        return file_digest(path)
    if suffix == "asl" and (contexts := inherited_files(path, "aslcontext", ".tsv")):
        with suppress(BidsSiftError):
            return digest([sampled_digest(path), file_digest(contexts[-1])])
    return sampled_digest(path)
