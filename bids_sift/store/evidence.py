"""The evidence on the pairs that were compared, and the report's pictures of them, kept so that none is made twice."""

import math
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sift.files import digest, remove
from bids_sift.keypoints.npz import write_arrays
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.columns import UNREADABLE, Rows, open_arrays
from bids_sift.store.stored_index import index_folders, index_root
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.versions import evidence_version, key

_PICTURES = "pictures.npz"
_FORMAT_VERSION = 2  # the first had no number, and a row of ``values`` for each pair
#: The fields that ``Evidence`` has gained since format 2. Where a file lacks one, its default is the right value.
_ADDED = ("volume", "polarity", "degenerate", "turned")


def pair_key(a: StoredScan, b: StoredScan) -> str:
    """Name a pair's evidence. A likeness holds the scan's alignment, which otherwise counts by itself."""
    scans = sorted(
        (r.keypoints_digest, r.likeness_digest or digest(repr(r.to_atlas)), r.scan.contrast, r.scan.misnamed)
        for r in (a, b)
    )
    return key(evidence_version(a.scan, b.scan), scans, a.scan.participant == b.scan.participant)


def _is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # zipfile fails in many ways
        return False


def evidence_files(out_dir: Path) -> list[Path]:
    """List the file of the last finished run, and then those that the steps of later runs have added."""
    root = index_root(out_dir)
    return [*root.glob("verified.npz"), *sorted(root.glob(f"verified-{'[0-9a-f]' * 12}.npz"))]


def drop_damaged(out_dir: Path) -> None:
    """Remove shards and evidence that were damaged after they were written, as by a broken copy."""
    votes = (path for folder in index_folders(out_dir) for path in folder.glob("votes-*.npz"))
    for path in (*evidence_files(out_dir), *votes):
        if not _is_intact(path):
            remove(path)


def _from_row(row: list[float]) -> Evidence:
    places, shared, mirror, residual, inverted, *edges = row
    found = Evidence(int(places), int(shared), int(mirror), residual, bool(inverted))
    if not edges or math.isnan(edges[0]):
        return found
    return replace(found, edge_agreement=edges[0], edge_lead=edges[1], edge_overlap=edges[2], stretch=tuple(edges[3:]))


def load_evidence(out_dir: Path) -> dict[str, Evidence]:
    """Read the evidence of earlier runs, by ``pair_key``. A damaged file only costs the time to compare again."""
    known: dict[str, Evidence] = {}
    for path in evidence_files(out_dir):
        with suppress(*UNREADABLE), open_arrays(path) as stored:
            keys = map(bytes.decode, stored["keys"].tolist())
            if "values" in stored:
                known.update(zip(keys, map(_from_row, stored["values"].tolist()), strict=True))
            elif stored["format_version"] == _FORMAT_VERSION:
                absent = {f"evidence.{name}" for name in _ADDED}.difference(stored)
                known.update(zip(keys, Rows.from_arrays(Evidence, stored, "evidence", out_dir, absent), strict=True))
    return known


def save_evidence(out_dir: Path, evidence: Mapping[str, Evidence], name: str | None = None) -> Path:
    """Store evidence under a name of its own, so that shards need not take turns."""
    path, keys = index_root(out_dir) / (name or f"verified-{uuid.uuid4().hex[:12]}.npz"), sorted(evidence)
    columns = Rows.of(Evidence, [evidence[key] for key in keys]).to_arrays("evidence", out_dir)
    write_arrays({"format_version": _FORMAT_VERSION, "keys": np.array(keys, "S24")} | columns, path)
    return path


def load_pictures(out_dir: Path) -> dict[str, bytes]:
    """Read JPEG files by a hash of what they were drawn from. A damaged archive only costs the time to draw again."""
    try:
        with np.load(index_root(out_dir) / _PICTURES) as stored:
            return {key: stored[key].tobytes() for key in stored.files}
    except Exception:  # zipfile and NumPy fail in many ways
        return {}


def save_pictures(out_dir: Path, pictures: Mapping[str, bytes]) -> None:
    """Keep just these pictures, so that a rerun draws only the cases that are new."""
    if pictures:
        arrays = {key: np.frombuffer(pictures[key], np.uint8) for key in sorted(pictures)}
        write_arrays(arrays, index_root(out_dir) / _PICTURES)
    else:
        remove(index_root(out_dir) / _PICTURES)
