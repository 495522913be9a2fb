"""What the participant level has stored about a scan, read back."""

import base64
import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError, BidsSiftError
from bids_sift.inference.cohort import Scan
from bids_sift.inference.prediction.portraits import Portrait
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.npz import read_npz
from bids_sift.reasons import Reason, stored_reason
from bids_sift.registration.solvers import scale_of
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.volumes.description import Description, Points, describe_head, head_points
from bids_sift.store import likeness_file, volume_file
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.scan_facts import optional, scan_of
from bids_sift.store.versions import LaterFormatError, Sidecar, read_sidecar

log = logging.getLogger(__name__)
#: What reading a damaged sidecar can raise.
DAMAGE = (BidsSiftError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


@dataclass(frozen=True, eq=False)
class StoredScan:
    """One scan's sidecar. ``error`` is set for a scan that cannot be compared, which has only a name and a source.

    If that is no failure but the kind of image, ``unchecked`` says why, without the file's name.

    ``to_atlas`` and ``view`` are matrices from the scan's world: to the atlas, and to its stored pictures.
    ``sketch`` and ``likeness_digest`` are empty without a likeness. ``sizes`` are those of its keypoints and likeness.
    A scan ``has_left`` if a run has found it missing from its dataset.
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
    has_left: bool = False
    unchecked: Reason | None = None
    volume_digest: str = ""

    @property
    def status(self) -> str:
        """``ok``, ``unaligned``, ``failed`` or ``unchecked``."""
        if self.error:
            return "unchecked" if self.unchecked else "failed"
        return "ok" if self.scan.aligned or self.scan.copies_only else "unaligned"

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

    def description(self) -> Description:
        """Read what is compared of it as a volume. For a head that has none, its likeness stands in."""
        if self.volume_digest:
            return volume_file.read_description(self.files.volume)
        return describe_head(self.keypoints(), likeness_file.read_likeness(self.files.likeness).brain)

    def volume_points(self) -> Points:
        """Read just the keypoints of its ``description``."""
        return volume_file.read_points(self.files.volume) if self.volume_digest else head_points(self.keypoints())

    def portrait(self) -> Portrait | Likeness | None:
        """Read just what relatives and labels need of the likeness. The full reader says what is wrong with one."""
        with suppress(BadDataError):
            return likeness_file.read_portrait(self.files.likeness) if self.likeness_digest else None
        return self.likeness()

    def without_likeness(self) -> "StoredScan":
        """The stored scan as if only its keypoints were stored."""
        return replace(self, scan=replace(self.scan, anatomy=None), sketch=b"", likeness_digest="")

    def in_atlas(self) -> Keypoints:
        """The keypoints in the atlas, or as they are if the scan did not align."""
        return self.keypoints() if self.to_atlas is None else self.keypoints().transformed(self.to_atlas)


def files_of(source: Source, out_dir: Path) -> ScanFiles:
    """The names of a source's outputs."""
    return ScanFiles.of(out_dir, source.name, source.participant, source.session, source.datatype, source.suffix)


def _matrix(values: Any) -> np.ndarray:
    matrix = np.array(values, float).reshape(4, 4)
    if not np.isfinite(matrix).all() or not 1e-3 < scale_of(matrix) < 1e3:
        raise ValueError("a matrix is singular")
    return matrix


def parse_sidecar(stored: dict[str, Any], files: ScanFiles, prefix: str) -> StoredScan:
    """Raises one of ``DAMAGE`` if the content is not that of a sidecar."""
    scan, source = scan_of(stored, prefix), str(stored["Sources"][0])
    if "Error" in stored:
        reason = stored_reason(str(stored["Unchecked"]), stored.get("Reason")) if "Unchecked" in stored else None
        return StoredScan(scan, files, source, str(stored["Error"]), unchecked=reason)
    alignment = stored["Alignment"]
    to_atlas = _matrix(alignment["Matrix"]) if alignment["Aligned"] else None
    likeness = stored.get("Likeness") or {}
    sketch = base64.b64decode(likeness.get("Sketch", ""))
    if likeness and len(sketch) != LENGTH:
        raise ValueError("the sketch is cut")
    sizes = {name.rpartition("_")[2]: int(size) for name, size in stored["Files"].items()}
    return StoredScan(
        scan=scan,
        files=files,
        source=source,
        settings=dict(stored["Settings"]),
        keypoints_digest=str(stored["KeypointsDigest"]),
        n_keypoints=int(stored["Keypoints"]),
        n_places=int(stored["Places"]),
        mask=str(stored["Mask"]),
        inliers=optional(int, alignment["Inliers"]),
        correlation=optional(float, alignment["Correlation"]),
        to_atlas=to_atlas,
        view=_matrix(stored["View"]),
        notes=tuple(map(str, stored["Notes"])),
        acquired=optional(str, stored.get("AcquisitionTime")),
        sketch=sketch,
        volume_digest=str(stored.get("VolumeDigest", "")),
        likeness_digest=str(likeness.get("Digest", "")),
        sizes=(sizes.get("keypoints.npz", 0), sizes.get("likeness.npz", 0)),
    )


def read_with_sidecar(path: Path, participant_dir: Path, prefix: str = "") -> tuple[StoredScan, Sidecar | None]:
    """Return what ``read_stored_scan`` does, and the sidecar's fields unless it is damaged."""
    entities, _, rest = path.name.rpartition("_desc-")
    files = ScanFiles(path.parent, participant_dir, entities, rest.split("_")[0])
    try:
        stored = parse_sidecar(sidecar := read_sidecar(path), files, prefix)
        return replace(stored, has_left=True) if sidecar.get("LeftDataset") else stored, sidecar
    except LaterFormatError:
        raise
    except DAMAGE:
        scan = Scan(f"{prefix}{entities}_{files.suffix}", prefix + participant_dir.name, None, files.suffix, False)
        return StoredScan(scan, files, "", f"{path.name}: is damaged; run the participant level again"), None


def read_stored_scan(path: Path, participant_dir: Path, prefix: str = "") -> StoredScan:
    """Read a sidecar. One that is damaged reads as a failed scan; one of a later release is refused."""
    return read_with_sidecar(path, participant_dir, prefix)[0]


def _entries(folder: Path | os.DirEntry[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except OSError:  # a file, or a folder that has just gone
        return []


def sidecars(participant_dir: Path) -> list[Path]:
    """The sidecars of all of a participant's finished, failed and unchecked scans."""
    folders = [entry for entry in _entries(participant_dir) if entry.is_dir()]
    folders += [inner for entry in folders if entry.name.startswith("ses-") for inner in _entries(entry)]
    return sorted(
        Path(file)
        for folder in folders
        for file in _entries(folder)
        if file.name.startswith("sub-") and file.name.endswith(("_keypoints.json", "_failure.json", "_unchecked.json"))
    )
