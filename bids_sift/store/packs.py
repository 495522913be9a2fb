"""Packs: what it takes to match a study's scans, under random codes, to be handed to another study.

A pack is a folder with ``pack.json``, which lists the scans and has a checksum of that list, and ``scans/``, with the
keypoints and the likeness of each. It comes from elsewhere, so all in it is checked before any of it is used.
"""

import hashlib
import json
import math
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.dataset.notes import some
from bids_sift.dataset.scan_names import MODALITIES, modality
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BadDataError
from bids_sift.files import file_digest, read_json, write_json
from bids_sift.inference.cohort import Scan
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.npz import read_npz, write_npz
from bids_sift.reasons import NOT_IN_PACK
from bids_sift.scans.atlases import space_name
from bids_sift.settings import DWI_DESCRIPTORS, ESTIMATORS, SKULL_STRIP
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.edges.sketches import sketch_of
from bids_sift.store.columns import Rows
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.inventory import FolderStamps, Inventory, ListedScan, OtherImage
from bids_sift.store.likeness_file import read_likeness, write_likeness
from bids_sift.store.origins import PACK_LIST, PACK_SCANS
from bids_sift.store.stamps import map_patiently
from bids_sift.store.stored_scans import DAMAGE, StoredScan
from bids_sift.store.unchecked import Unchecked

FORMAT_VERSION = 1
_MOST_SCANS, _MOST_KEYPOINTS = 500_000, 50_000
_LONGEST_LIST, _LARGEST_FILE = 1 << 29, 1 << 24  # bytes, also once a file is unpacked; a likeness has about 700 kB
_NAME = re.compile(r"((sub-[a-z]{1,16})_ses-([a-z]{1,16})_run-[0-9]{1,4}(?:_rec-[0-9]{1,4})?)_([A-Za-z0-9]{1,16})")
_OF_BRAINS = ("image", "fa")  # what is stored of any other volume may show a face
_Test = Callable[[Any], bool]


def _flag(value: Any) -> bool:
    return isinstance(value, bool)


def _measure(value: Any) -> bool:
    return value is None or (type(value) in (int, float) and math.isfinite(value) and 0 <= value < 1000)


def _hash(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch("[0-9a-f]{8,64}", value))


def _one_of(*allowed: Any) -> _Test:
    return lambda value: value in allowed


#: All that a pack says of a ``Scan``: by the key in its list, the field and the values that it may have.
_FACTS: dict[str, tuple[str, _Test]] = {
    "Coverage": ("coverage", _measure),
    "VoxelSize": ("voxel_mm", _measure),
    "Size": ("size", _measure),
    "ImageDigest": ("digest", _hash),
    "CopyDigests": ("copy_digests", lambda own: isinstance(own, list) and len(own) < 3 and all(map(_hash, own))),
    "Described": ("described", _one_of(*_OF_BRAINS)),
    "Misnamed": ("misnamed", _flag),
    "Template": ("template", _flag),
    "Derived": ("derived", _one_of("", "DERIVED")),
    "Anonymous": ("anonymous", _flag),
    "ChangesPerson": ("changes_person", _flag),
    "End": ("end", _one_of("", "unread", "unclear")),
}
_SETTINGS: dict[str, _Test] = {
    "Algorithm": lambda value: type(value) is int,
    "SkullStrip": _one_of(*SKULL_STRIP),
    "Orientation": _one_of(*ESTIMATORS),
    "Descriptor": _one_of("sift-rank", *DWI_DESCRIPTORS),
    "Atlas": _one_of(space_name(None), "custom"),
    "AtlasDigest": lambda value: value is None or _hash(value),
}


def can_be_packed(stored: StoredScan) -> bool:
    """Tell whether a stored scan is a usable one of a brain."""
    return not stored.error and stored.scan.described in _OF_BRAINS


def _files(folder: Path, name: str) -> ScanFiles:
    entities, _, contrast = name.rpartition("_")
    return ScanFiles(folder / PACK_SCANS, folder / name.partition("_")[0], entities, contrast)


def _sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _checksum(content: Mapping[str, Any]) -> str:
    rest = {key: value for key, value in content.items() if key != "Checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def _write_scan(folder: Path, name: str, stored: StoredScan) -> dict[str, Any]:
    """Write a scan's arrays anew, without the image of the head, and return its entry in the list."""
    files, settings = _files(folder, name), {key: (stored.settings or {})[key] for key in _SETTINGS}
    write_npz(stored.keypoints(), files.keypoints)
    if stored.likeness_digest:
        write_likeness(replace(read_likeness(stored.files.likeness), head=None, typicality=0.0), files.likeness)
    scan = replace(stored.scan, derived=stored.scan.derived and "DERIVED")
    return {
        "Scan": name,
        **{key: getattr(scan, field) for key, (field, _) in _FACTS.items()},
        "ToAtlas": None if stored.to_atlas is None else stored.to_atlas.tolist(),
        "Masked": stored.mask == "derivatives",
        "Settings": settings | ({"Atlas": "custom"} if settings["AtlasDigest"] else {}),
        "Keypoints": _sha256(files.keypoints),
        "Likeness": _sha256(files.likeness) if stored.likeness_digest else None,
    }


def write_pack(folder: Path, scans: Mapping[str, StoredScan], missing: int) -> str:
    """Write the scans under these names, in their order, and return the checksum. So many others are ``missing``."""
    entries = [_write_scan(folder, name, scans[name]) for name in sorted(scans)]
    content = {"FormatVersion": FORMAT_VERSION, "Missing": missing, "Scans": entries}
    write_json(folder / PACK_LIST, {"FormatVersion": FORMAT_VERSION, "Checksum": _checksum(content)} | content)
    return _checksum(content)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _require_plain(path: Path, limit: int) -> None:
    """A link could lead to any file of the reader's, and a pipe would never end."""
    _require(path.is_file() and not path.is_symlink(), f"{path.name} is missing, or is no plain file")
    _require(path.stat().st_size <= limit, f"{path.name} is larger than {limit:,} bytes")


def _checked_file(path: Path, checksum: Any) -> Path:
    _require_plain(path, _LARGEST_FILE)
    _require(_sha256(path) == checksum, f"{path.name} does not match its checksum")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except Exception as error:  # zipfile fails in many ways
        raise ValueError(f"{path.name} is no archive of arrays") from error
    _require(size <= _LARGEST_FILE, f"{path.name} unpacks to more than {_LARGEST_FILE:,} bytes")
    return path


def _is_pose(matrix: np.ndarray) -> bool:
    """Tell whether a 4x4 matrix could place a head: it is affine, and neither flattens nor throws it far."""
    if matrix.shape != (4, 4) or not (np.abs(matrix) < 1e5).all() or not np.allclose(matrix[3], [0, 0, 0, 1]):
        return False
    lengths = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(lengths[-1] > 0.01 and lengths[0] < min(100, 20 * lengths[-1]))


def _keypoints(files: ScanFiles, entry: Mapping[str, Any]) -> Keypoints:
    keypoints = read_npz(_checked_file(files.keypoints, entry["Keypoints"]))
    _require(0 < len(keypoints) <= _MOST_KEYPOINTS, f"{files.keypoints.name} has {len(keypoints):,} keypoints")
    descriptor = entry["Settings"]["Descriptor"] if entry["Described"] == "fa" else "hog"
    layout = descriptor.replace("fa", "hog").replace("sift-rank", "hog")
    _require(keypoints.layout == layout, f"{files.keypoints.name} has other descriptors than are listed")
    return keypoints


def _likeness(files: ScanFiles, entry: Mapping[str, Any]) -> Likeness:
    likeness = read_likeness(_checked_file(files.likeness, entry["Likeness"]))
    is_sound = min(likeness.brain.data.shape) >= 8 and _measure(likeness.anatomy) and likeness.head is None
    is_sound = is_sound and (np.abs(likeness.vector) <= 2).all()
    is_placed = _is_pose(likeness.to_atlas) and _is_pose(likeness.brain.affine)
    _require(is_sound and is_placed, f"{files.likeness.name} has values that no likeness of a brain has")
    return likeness


def _read_scan(folder: Path, entry: Mapping[str, Any]) -> StoredScan:
    name = _NAME.fullmatch(entry["Scan"])
    if name is None or name[4] not in (*MODALITIES, "image"):
        raise ValueError("a scan's name is not made of codes and a known contrast")
    tests = [(key, test(entry[key])) for key, (_, test) in _FACTS.items()]
    tests += [(key, test(entry["Settings"][key])) for key, test in _SETTINGS.items()]
    to_atlas = None if entry["ToAtlas"] is None else np.array(entry["ToAtlas"], float)
    tests.append(("ToAtlas", to_atlas is None or _is_pose(to_atlas)))
    _require(all(passed for _, passed in tests), f"{name[0]} has a wrong {some([k for k, ok in tests if not ok])}")
    files = _files(folder, name[0])
    keypoints, likeness = _keypoints(files, entry), entry["Likeness"] and _likeness(files, entry)
    facts = {field: entry[key] for key, (field, _) in _FACTS.items()}
    facts["copy_digests"] = tuple(facts["copy_digests"])
    anatomy = round(likeness.anatomy, 6) if likeness else None
    return StoredScan(
        Scan(name[0], name[2], name[3], name[4], aligned=to_atlas is not None, anatomy=anatomy, **facts),
        files,
        source=f"bids:pack:{name[0]}",
        settings={key: entry["Settings"][key] for key in _SETTINGS},
        keypoints_digest=file_digest(files.keypoints),
        n_keypoints=len(keypoints),
        n_places=keypoints.n_places,
        mask="derivatives" if entry["Masked"] else None,
        to_atlas=to_atlas,
        sketch=sketch_of(likeness.vector).tobytes() if likeness else b"",
        likeness_digest=file_digest(files.likeness) if likeness else "",
    )


def _read_list(folder: Path) -> dict[str, Any]:
    _require_plain(folder / PACK_LIST, _LONGEST_LIST)
    content = read_json(folder / PACK_LIST)
    _require(type(version := content["FormatVersion"]) is int and version > 0, "it has no format version")
    _require(version <= FORMAT_VERSION, f"it has format version {version}, from a later release; upgrade bids_sift")
    _require(content["Checksum"] == _checksum(content), f"{PACK_LIST} does not match its checksum")
    names, missing = [entry["Scan"] for entry in content["Scans"]], content["Missing"]
    _require(0 < len(set(names)) == len(names), "it lists no scan, or one twice")
    _require(type(missing) is int and 0 <= missing <= _MOST_SCANS - len(names), f"it counts over {_MOST_SCANS:,} scans")
    _require(not (folder / PACK_SCANS).is_symlink(), f"{PACK_SCANS} is a link")
    return content


def _require_nothing_else(folder: Path, scans: Sequence[StoredScan]) -> None:
    """Hidden files, which file managers leave, are never read."""
    listed = {folder / PACK_LIST, folder / PACK_SCANS, *(stored.files.keypoints for stored in scans)}
    listed |= {stored.files.likeness for stored in scans if stored.likeness_digest}
    found = (*folder.iterdir(), *(folder / PACK_SCANS).iterdir())
    others = sorted(ascii(path.name[:80]) for path in found if path not in listed and path.name[0] != ".")
    _require(not others, f"it has files that are not in its list: {some(others)}")


def read_pack(folder: Path) -> tuple[list[StoredScan], int]:
    """Check a pack whole, and return its scans and the number of its study's images that it lacks.

    Raises a ``BadDataError`` that names the fault if the pack is damaged, or is not as ``write_pack`` makes them.
    """
    folder = folder.absolute()
    try:
        content = _read_list(folder)
        scans = map_patiently(lambda entry: _read_scan(folder, entry), content["Scans"])
        _require_nothing_else(folder, scans)
    except (OSError, RecursionError, *DAMAGE) as error:
        is_worded = isinstance(error, BadDataError | OSError) or type(error) is ValueError
        fault = ascii(str(error)[:500])[1:-1] if is_worded else f"{PACK_LIST} is not in the form of a pack's"
        raise BadDataError(f"{folder}: is not a usable pack: {fault}. Ask its owner to export it again") from error
    return scans, content["Missing"]


def pack_inventory(folder: Path, selection: Selection) -> Inventory:
    """List a pack's scans of the selected modalities. Its codes are not selected by ids or sessions."""
    scans, missing = read_pack(folder)
    wanted = set(map(modality, selection.modalities or ()))
    wanted = wanted if wanted != set(MODALITIES) else set()
    listed = [
        ListedScan(stored.scan.participant, stored, "", False, None)
        for stored in scans
        if not wanted or stored.scan.contrast in wanted
    ]
    names = (f"image-{number + 1}" for number in range(missing))
    images = (Unchecked(name, contrast="image", aligned=False, path=name, reason=NOT_IN_PACK) for name in names)
    lacking = [OtherImage("", image, False) for image in images]
    return Inventory(Rows.of(FolderStamps, []), Rows.of(ListedScan, listed), Rows.of(OtherImage, lacking))
