"""What the participant level stores about each scan, and how the group level reads it back."""

import base64
import logging
import os
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.dataset.discovery import Source
from bids_sift.dataset.metadata import acquisition_facts
from bids_sift.errors import BadDataError, BidsSiftError
from bids_sift.files import digest, file_digest, read_json, write_json
from bids_sift.inference.cohort import Scan
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.npz import read_npz, write_npz
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.itk import write_itk
from bids_sift.registration.solvers import scale_of
from bids_sift.scans.any_scan import image_fingerprint
from bids_sift.scans.atlases import space_name
from bids_sift.scans.images import save_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import ALGORITHM_VERSION, ScanSettings
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.edges.sketches import sketch_of
from bids_sift.store import likeness_file
from bids_sift.store.derivatives import ScanFiles

log = logging.getLogger(__name__)
FORMAT_VERSION = 1
_DAMAGE = (BidsSiftError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


@dataclass(frozen=True, eq=False)
class Record:
    """One scan's sidecar. ``error`` is set for a scan that failed, which has only a name and a source.

    ``to_atlas`` and ``view`` are matrices from the scan's world: to the atlas, and to its stored pictures.
    ``sketch`` and ``likeness_digest`` are empty without a likeness. ``sizes`` are those of its keypoints and likeness.
    """

    scan: Scan
    files: ScanFiles
    source: str
    error: str | None = None
    settings: dict[str, Any] | None = None
    keypoints_digest: str = ""
    n_keypoints: int = 0
    n_places: int = 0
    mask: str | None = None
    inliers: int | None = None
    correlation: float | None = None
    to_atlas: np.ndarray | None = None
    view: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    acquired: str | None = None
    sketch: bytes = b""
    likeness_digest: str = ""
    sizes: tuple[int, int] = (0, 0)

    @property
    def status(self) -> str:
        """``ok``, ``unaligned`` or ``failed``."""
        return "failed" if self.error else "ok" if self.scan.aligned else "unaligned"

    def keypoints(self) -> Keypoints:
        """The keypoints in the scan's own space."""
        return read_npz(self.files.keypoints)

    def likeness(self) -> Likeness | None:
        """The stored likeness, if the scan has one that can be read."""
        try:
            return likeness_file.read_likeness(self.files.likeness) if self.likeness_digest else None
        except BadDataError as error:
            log.warning("%s; run the participant level again.", error)
            return None

    def without_likeness(self) -> "Record":
        """The record as if only its keypoints were stored."""
        return replace(self, scan=replace(self.scan, anatomy=None), sketch=b"", likeness_digest="")

    def in_atlas(self) -> Keypoints:
        """The keypoints in the atlas, or as they are if the scan did not align."""
        return self.keypoints() if self.to_atlas is None else self.keypoints().transformed(self.to_atlas)


def files_of(source: Source, out_dir: Path) -> ScanFiles:
    """The names of a source's outputs."""
    return ScanFiles.of(out_dir, source.name, source.participant, source.session, source.datatype, source.suffix)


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
    paths = (source.mask.path if source.mask else None, source.bval, source.bvec)
    return digest([image_fingerprint(source.path, source.suffix), *(path and file_digest(path) for path in paths)])


def _has_likeness_as_asked(stored: dict[str, Any], files: ScanFiles, source: Source, settings: ScanSettings) -> bool:
    """``Likeness`` is absent where none was asked for, and null where none could be made."""
    likeness = stored.get("Likeness")
    if settings.keypoints_only:
        return not likeness or not source.path.exists()
    if "Likeness" not in stored:
        return not source.path.exists()
    return likeness is None or likeness["Digest"] == file_digest(files.likeness)


def _waits_for_dipy(stored: dict[str, Any]) -> bool:
    return any("needs dipy" in note for note in stored["Notes"]) and find_spec("dipy") is not None


def is_finished(source: Source, out_dir: Path, settings: ScanSettings) -> bool:
    """Whether the outputs are whole, and of this input and these settings.

    Outputs of a scan whose content has since been dropped, as DataLad does, still count.
    """
    files = files_of(source, out_dir)
    try:
        stored = read_json(files.sidecar)
        return bool(
            stored["Settings"] == stored_settings(settings, source.suffix)
            and stored.items() >= _identity(source).items()
            and not _parse(stored, files, "").error
            and all((files.participant_dir / name).stat().st_size == size for name, size in stored["Files"].items())
            and stored["KeypointsDigest"] == file_digest(files.keypoints)
            and _has_likeness_as_asked(stored, files, source, settings)
            and not _waits_for_dipy(stored)
            and (not source.path.exists() or stored["InputDigest"] == input_digest(source))
        )
    except (OSError, *_DAMAGE):
        return False


def _identity(source: Source) -> dict[str, Any]:
    return {
        "FormatVersion": FORMAT_VERSION,
        "Scan": source.name,
        "Participant": source.participant,
        "Session": source.session,
        "Modality": source.suffix,
        "Sources": [f"bids:{item.dataset}:{item.relative}" for item in (source, source.mask) if item],
    }


def _provenance(source: Source) -> dict[str, Any]:
    return _identity(source) | ({"RawSource": f"bids:raw:{source.raw.relative}"} if source.raw else {})


def _stored_likeness(likeness: Likeness, path: Path) -> dict[str, Any]:
    """Write a likeness, and return what the sidecar says of it: all that a search of the cohort needs."""
    likeness_file.write_likeness(likeness, path)
    return {
        "Digest": file_digest(path),
        "Anatomy": _rounded(likeness.anatomy),
        "Sketch": base64.b64encode(sketch_of(likeness.vector).tobytes()).decode(),
    }


def _rounded(values: Any) -> Any:
    return None if values is None else (np.round(np.asarray(values, float), 6) + 0.0).tolist()


def write_scan(
    source: Source,
    files: ScanFiles,
    prepared: PreparedScan,
    settings: ScanSettings,
    view: np.ndarray,
    extra: list[Path],
    made_from: str,
    likeness: Likeness | None = None,
    misnamed: bool = False,
) -> None:
    """Write a scan's outputs, and then the sidecar that vouches for them and for the ``extra`` files.

    ``made_from`` is the ``input_digest`` from before the scan was read. Files are replaced and never removed
    first, so jobs that were given the same scan do not disturb each other.
    """
    identity, alignment, written = _provenance(source), prepared.alignment, [files.keypoints, *extra]
    write_npz(prepared.keypoints, files.keypoints)
    if prepared.mask is not None:
        save_image(Volume(prepared.mask.astype(np.uint8), prepared.volume.affine), files.mask)
        sources = identity["Sources"]
        write_json(files.mask_sidecar, {"Type": "Brain", "Sources": sources, "SpatialReference": sources[0]})
        written += [files.mask, files.mask_sidecar]
    if alignment.aligned:
        written.append(files.transform(space_name(settings.atlas)))
        write_itk(alignment.matrix, written[-1])
    if likeness is not None:
        written.append(files.likeness)
    if not settings.keypoints_only:
        identity["Likeness"] = likeness and _stored_likeness(likeness, files.likeness)
    sidecar = identity | acquisition_facts(source)
    sidecar |= {
        "Settings": stored_settings(settings, source.suffix),
        "InputDigest": made_from,
        "ImageDigest": prepared.digest,
        "KeypointsDigest": file_digest(files.keypoints),
        "VoxelSize": _rounded(prepared.volume.zooms),
        "Keypoints": len(prepared.keypoints),
        "Places": prepared.keypoints.n_places,
        "Described": prepared.described,
        "Misnamed": misnamed,
        "Mask": prepared.mask_source,
        "Alignment": {
            "Aligned": bool(alignment.aligned),
            "Inliers": alignment.inliers,
            "Correlation": _rounded(alignment.correlation),
            "Coverage": _rounded(alignment.coverage),
            "Matrix": _rounded(alignment.matrix if alignment.aligned else None),
        },
        "View": _rounded(view),
        "Notes": list(prepared.notes),
        "Files": {path.relative_to(files.participant_dir).as_posix(): path.stat().st_size for path in written},
    }
    files.clear(keep=[files.sidecar, *written])
    write_json(files.sidecar, sidecar)


def write_failure(source: Source, files: ScanFiles, message: str) -> None:
    """Record why a scan could not be used, with file names in place of paths."""
    for path in (source.path, source.mask.path if source.mask else None, source.bval, source.bvec):
        message = message.replace(str(path), path.name) if path else message
    if source.path.name not in message:  # the fault is in its mask or its gradient files
        message = f"{source.path.name}: {message}"
    files.clear(keep=[files.failure])
    write_json(files.failure, _provenance(source) | {"Error": message})


def _matrix(values: Any) -> np.ndarray:
    matrix = np.array(values, float).reshape(4, 4)
    if not np.isfinite(matrix).all() or not 1e-3 < scale_of(matrix) < 1e3:
        raise ValueError("a matrix is singular")
    return matrix


def _optional(kind: type, value: Any) -> Any:
    return None if value is None else kind(value)


def _parse(stored: dict[str, Any], files: ScanFiles, prefix: str) -> Record:
    session, source = _optional(str, stored["Session"]), str(stored["Sources"][0])
    who = prefix + stored["Scan"], prefix + stored["Participant"], session, str(stored["Modality"])
    if "Error" in stored:
        return Record(Scan(*who, aligned=False), files, source, str(stored["Error"]))
    alignment = stored["Alignment"]
    to_atlas = _matrix(alignment["Matrix"]) if alignment["Aligned"] else None
    size = None if to_atlas is None else 1 / scale_of(to_atlas)
    coverage, voxel = _optional(float, alignment["Coverage"]), float(max(stored["VoxelSize"]))
    likeness = stored.get("Likeness") or {}
    sketch = base64.b64decode(likeness.get("Sketch", ""))
    if likeness and len(sketch) != LENGTH:
        raise ValueError("the sketch is cut")
    sizes = {name.rpartition("_")[2]: int(size) for name, size in stored["Files"].items()}
    scan = Scan(
        *who,
        aligned=to_atlas is not None,
        coverage=coverage,
        voxel_mm=voxel,
        size=size,
        digest=str(stored["ImageDigest"]),
        anatomy=_optional(float, likeness.get("Anatomy")),
        scanner=_optional(str, stored.get("Scanner")),
        described=str(stored.get("Described", "fa" if who[3] == "dwi" else "image")),
        misnamed=bool(stored.get("Misnamed")),
    )
    return Record(
        scan=scan,
        files=files,
        source=source,
        settings=dict(stored["Settings"]),
        keypoints_digest=str(stored["KeypointsDigest"]),
        n_keypoints=int(stored["Keypoints"]),
        n_places=int(stored["Places"]),
        mask=str(stored["Mask"]),
        inliers=_optional(int, alignment["Inliers"]),
        correlation=_optional(float, alignment["Correlation"]),
        to_atlas=to_atlas,
        view=_matrix(stored["View"]),
        notes=tuple(map(str, stored["Notes"])),
        acquired=_optional(str, stored.get("AcquisitionTime")),
        sketch=sketch,
        likeness_digest=str(likeness.get("Digest", "")),
        sizes=(sizes.get("keypoints.npz", 0), sizes.get("likeness.npz", 0)),
    )


def read_record(path: Path, participant_dir: Path, prefix: str = "") -> Record:
    """Read a sidecar. One that is damaged reads as a failed scan; one of a later release is refused."""
    entities, _, rest = path.name.rpartition("_desc-")
    files = ScanFiles(path.parent, participant_dir, entities, rest.split("_")[0])
    try:
        stored = read_json(path)
        if (version := int(stored["FormatVersion"])) == FORMAT_VERSION:
            return _parse(stored, files, prefix)
    except _DAMAGE:
        scan = Scan(f"{prefix}{entities}_{files.suffix}", prefix + participant_dir.name, None, files.suffix, False)
        return Record(scan, files, "", f"{path.name}: is damaged; run the participant level again")
    raise BadDataError(f"{path}: has format version {version}, and this release reads {FORMAT_VERSION}; upgrade it")


def _entries(folder: Path | os.DirEntry[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except OSError:  # a file, or a folder that has just gone
        return []


def sidecars(participant_dir: Path) -> list[Path]:
    """The sidecars of all of a participant's finished and failed scans."""
    folders = [entry for entry in _entries(participant_dir) if entry.is_dir()]
    folders += [inner for entry in folders if entry.name.startswith("ses-") for inner in _entries(entry)]
    return sorted(
        Path(file)
        for folder in folders
        for file in _entries(folder)
        if file.name.startswith("sub-") and file.name.endswith(("_keypoints.json", "_failure.json"))
    )
