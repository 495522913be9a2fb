"""What a scan's outputs are made from, and whether those that are stored still answer to it."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bids_sift.dataset.sources import Source
from bids_sift.files import file_digest
from bids_sift.scans.any_scan import image_fingerprint
from bids_sift.scans.atlases import space_name
from bids_sift.settings import ScanSettings
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.scan_facts import has_unread_end
from bids_sift.store.stand_ins import processed_source
from bids_sift.store.stored_scans import DAMAGE, files_of, parse_sidecar
from bids_sift.store.versions import KEYPOINTS, SIDECAR_FORMAT, Sidecar, needs_newer_preparation, read_sidecar


def stored_settings(settings: ScanSettings, modality: str) -> dict[str, Any]:
    """Return the settings that shape a scan's outputs. An atlas counts by its content, wherever it lies."""
    return {
        "Algorithm": KEYPOINTS,
        "SkullStrip": settings.skull_strip,
        "Orientation": settings.orientation,
        "Descriptor": settings.dwi_descriptor if modality == "dwi" else "sift-rank",
        "Atlas": space_name(settings.atlas),
        "AtlasDigest": file_digest(Path(settings.atlas)) if settings.atlas else None,
    }


def input_digest(source: Source) -> str:
    """A hash of the content of every file that a scan is made from."""
    return source.fingerprint(image_fingerprint)


def has_other_content(source: Source, sidecar: Sidecar) -> bool:
    """Tell whether a source's files differ from what its outputs were made of, whatever their times.

    This is the one routine that asks content; ``stamps`` spares it for folders that have not changed since it did.
    Content that has been dropped, as DataLad does, counts as the same.
    """
    if source.raw and (tried := sidecar.get("StandIn", {}).get("Digests")):
        pairs = zip((source.path, source.raw.path), tried, strict=True)
        if any(path.exists() and file_digest(path) != then for path, then in pairs):
            return True
    used = processed_source(sidecar, source)
    return used.path.exists() and sidecar["InputDigest"] != input_digest(used)


def has_dipy() -> bool:
    """Tell whether a diffusion scan can have its tensors fitted."""
    return find_spec("dipy") is not None


def _has_more_to_give(sidecar: Sidecar, source: Source) -> bool:
    """Tell whether processing again would add something: a newer preparation, a stand-in's trial, or tensors."""
    if (
        source.raw
        and source.raw.path.exists()
        and "Error" not in sidecar
        and not sidecar.get("StandIn", {}).get("Digests")
    ):
        return True
    without_tensors = source.suffix == "dwi" and sidecar.get("Described") == "image" and not sidecar["TensorsTried"]
    return needs_newer_preparation(sidecar) or (without_tensors and has_dipy())


def _is_complete(sidecar: Sidecar, files: ScanFiles, source: Source) -> bool:
    """Tell whether the outputs are this scan's and need no more work, by the sidecar and the sizes of files alone."""
    used, listed = processed_source(sidecar, source), {} if "Unchecked" in sidecar else sidecar["Files"]
    return (
        sidecar.items() >= source_fields(used).items()
        and not (source.raw is None and "StandIn" in sidecar)
        and all(os.stat(f"{files.participant_dir}/{name}").st_size == size for name, size in listed.items())  # noqa: PTH116
        and not (source.path.exists() and _has_more_to_give(sidecar, source))
    )


def _is_as_asked(sidecar: Sidecar, settings: ScanSettings) -> bool:
    """Tell whether a likeness is there, and a series' end was read, as the settings ask.

    ``Likeness`` is absent where none was asked for, and null where none could be made.
    """
    if settings.whole_series and has_unread_end(sidecar):
        return False
    return not sidecar.get("Likeness") if settings.keypoints_only else "Likeness" in sidecar


def is_finished(source: Source, out_dir: Path, settings: ScanSettings) -> bool:
    """Tell whether a scan's outputs are whole, and of this input and these settings."""
    files = files_of(source, out_dir)
    try:
        sidecar = read_sidecar(files.any_sidecar)
        if sidecar["Settings"] != stored_settings(settings, source.suffix) or not _is_complete(sidecar, files, source):
            return False
        if not (stored := parse_sidecar(sidecar, files, "")).unchecked:
            digests = {files.keypoints: stored.keypoints_digest, files.likeness: stored.likeness_digest}
            digests[files.volume] = stored.volume_digest
            if any(then and file_digest(path) != then for path, then in digests.items()):
                return False
            if processed_source(sidecar, source).path.exists() and not _is_as_asked(sidecar, settings):
                return False
        return not has_other_content(source, sidecar)
    except (OSError, *DAMAGE):
        return False


def looks_finished_with(sidecar: Sidecar, source: Source, files: ScanFiles) -> dict[str, Any] | None:
    """Return the ``stored_settings`` with which a scan is finished, likeness and all, if its content is the same."""
    try:
        whole = ("Unchecked" in sidecar or "Likeness" in sidecar) and _is_complete(sidecar, files, source)
        return dict(sidecar["Settings"]) if whole and not has_unread_end(sidecar) else None
    except (OSError, *DAMAGE):
        return None


def source_fields(source: Source) -> dict[str, Any]:
    """What every sidecar says of the scan that it stands for."""
    return {"FormatVersion": SIDECAR_FORMAT} | source.origin()
