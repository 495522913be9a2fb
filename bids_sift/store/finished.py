"""What a scan's outputs are made from, and whether those that are stored still answer to it."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bids_sift.dataset.sources import Source
from bids_sift.files import file_digest, read_json
from bids_sift.scans.any_scan import image_fingerprint
from bids_sift.scans.atlases import space_name
from bids_sift.settings import ALGORITHM_VERSION, ECHO_PLANAR, ScanSettings
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.stand_ins import source_used, trial_holds
from bids_sift.store.stored_scans import DAMAGE, FORMAT_VERSION, files_of, parse_sidecar


def stored_settings(settings: ScanSettings, modality: str) -> dict[str, Any]:
    """The settings that shape a scan's outputs. An atlas counts by its content, wherever it lies."""
    return {
        "Algorithm": ALGORITHM_VERSION,
        "SkullStrip": settings.skull_strip,
        "Orientation": settings.orientation,
        "Descriptor": settings.dwi_descriptor if modality == "dwi" else "sift-rank",
        "Atlas": space_name(settings.atlas),
        "AtlasDigest": file_digest(Path(settings.atlas)) if settings.atlas else None,
    }


def input_digest(source: Source) -> str:
    """A hash of the content of every file that a scan is made from."""
    return source.fingerprint(image_fingerprint)


def _has_likeness_as_asked(stored: dict[str, Any], files: ScanFiles, source: Source, settings: ScanSettings) -> bool:
    """``Likeness`` is absent where none was asked for, and null where none could be made."""
    likeness = stored.get("Likeness")
    if settings.keypoints_only:
        return not likeness or not source.path.exists()
    if "Likeness" not in stored:
        return not source.path.exists()
    return likeness is None or likeness["Digest"] == file_digest(files.likeness)


def has_dipy() -> bool:
    """Whether a diffusion scan can have its tensors fitted."""
    return find_spec("dipy") is not None


def _awaits_tensors(stored: dict[str, Any], source: Source) -> bool:
    """Whether only the b=0 image was used, for what may have been the lack of a library that is there now."""
    untried = source.suffix == "dwi" and stored.get("Described") == "image" and not stored.get("TensorsTried")
    return untried and has_dipy() and source.path.exists()


def _awaits_its_end(stored: dict[str, Any], source: Source, settings: ScanSettings) -> bool:
    """Whether the end of a series was not read, and is now asked for."""
    unread = source.suffix in ECHO_PLANAR and stored.get("ChangesPerson") is None
    return settings.whole_series and unread and source.path.exists()


def _looks_whole(stored: dict[str, Any], files: ScanFiles, source: Source) -> bool:
    """All that can be told from the sidecar and from the sizes of files."""
    sizes = ((files.participant_dir / name).stat().st_size == size for name, size in stored["Files"].items())
    return all(sizes) and not _awaits_tensors(stored, source)


def _is_whole(stored: dict[str, Any], files: ScanFiles, source: Source, settings: ScanSettings) -> bool:
    return (
        _looks_whole(stored, files, source)
        and stored["KeypointsDigest"] == file_digest(files.keypoints)
        and _has_likeness_as_asked(stored, files, source, settings)
        and not _awaits_its_end(stored, source, settings)
    )


def is_finished(source: Source, out_dir: Path, settings: ScanSettings) -> bool:
    """Whether the outputs are whole, and of this input and these settings.

    Outputs of a scan whose content has since been dropped, as DataLad does, still count.
    """
    files = files_of(source, out_dir)
    try:
        stored = read_json(files.any_sidecar)
        tried, source = trial_holds(stored, source), source_used(stored, source)
        return bool(
            tried
            and stored["Settings"] == stored_settings(settings, source.suffix)
            and stored.items() >= source_fields(source).items()
            and (parse_sidecar(stored, files, "").unchecked or _is_whole(stored, files, source, settings))
            and (not source.path.exists() or stored["InputDigest"] == input_digest(source))
        )
    except (OSError, *DAMAGE):
        return False


def looks_finished_with(source: Source, files: ScanFiles) -> dict[str, Any] | None:
    """The ``stored_settings`` with which a scan passes for finished, likeness and all, if no content is hashed."""
    try:
        stored = read_json(files.any_sidecar)
        source = source_used(stored, source)
        whole = stored.get("Unchecked") or ("Likeness" in stored and _looks_whole(stored, files, source))
        return dict(stored["Settings"]) if whole and stored.items() >= source_fields(source).items() else None
    except (OSError, *DAMAGE):
        return None


def source_fields(source: Source) -> dict[str, Any]:
    """What every sidecar says of the scan that it stands for."""
    return {"FormatVersion": FORMAT_VERSION} | source.origin()
