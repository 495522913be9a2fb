"""What a finished group level leaves for queries: its scans, their sketches, and which index has which of them."""

import shutil
import zipfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.files import atomic_path, read_json, remove, sweep_partials, write_json
from bids_sift.keypoints.npz import write_arrays
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.cohort import Cohort
from bids_sift.store.columns import UNREADABLE, Rows, Stack, column, open_arrays
from bids_sift.store.derivatives import ScanFiles
from bids_sift.store.evidence import load_evidence, save_evidence
from bids_sift.store.stored_index import IndexPlan, index_root, plan_indexes
from bids_sift.store.stored_nearest import sketch_stack
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.versions import KEYPOINTS

CATALOGUE, SKETCHES = "catalogue.json", "sketches.npz"
_SCANS = "scans.npz"
_FORMAT_VERSION = 3  # the first listed every scan in the JSON file; the second had more columns
_BLOCK = 4096  # sketches


@dataclass(frozen=True, eq=False)
class Shelf:
    """The scans of one contrast. ``folder`` is its index, if it has one, and ``members`` begins with that's scans."""

    contrast: str
    folder: Path | None
    settings: dict[str, Any]
    members: Sequence[int] | np.ndarray


@dataclass(frozen=True)
class Label:
    """What a scan and its participant are called in the cohort. All else is read from its sidecar."""

    name: str
    participant: str


@dataclass(frozen=True, eq=False)
class Catalogue:
    """``scans``, their ``keypoints`` files and the rows of ``sketches``, if it has any, go by one number."""

    similarity: SimilaritySettings
    shelves: dict[str, Shelf]
    scans: Sequence[Label]
    keypoints: Callable[[int], Path]
    sketches: np.ndarray


def _listed_scans(contrasts: Mapping[str, Any], out_dir: Path) -> tuple[list[Label], Callable[[int], Path], dict]:
    """From a catalogue of the first format. Without sketches, its scans had no numbers."""
    entries, members = dict[int, dict[str, Any]](), defaultdict(list)
    for name, shelf in contrasts.items():
        for entry in shelf["Scans"]:
            members[name].append(number := entry.pop("sketch", len(entries)))
            entries[number] = entry
    labels = [Label(entries[n]["name"], entries[n]["participant"]) for n in range(len(entries))]
    return labels, lambda number: out_dir / entries[number]["keypoints"], members


def _stored_scans(contrasts: Mapping[str, Any], out_dir: Path) -> tuple[Rows[Label], Callable[[int], Path], dict]:
    with open_arrays(index_root(out_dir) / _SCANS) as arrays:
        files = Rows.from_arrays(ScanFiles, arrays, "files", out_dir)
        members = {name: arrays[f"members.{name}"] for name in contrasts}
        return Rows.from_arrays(Label, arrays, "scan", out_dir), lambda number: files[number].keypoints, members


def read_catalogue(out_dir: Path) -> Catalogue:
    """Read the catalogue of this release or of an earlier one."""
    path = index_root(out_dir) / CATALOGUE
    if not path.is_file():
        raise MissingInputError(f"{out_dir}: has no finished index; run the group level first")
    content = read_json(path)
    try:
        if (version := content["FormatVersion"]) > _FORMAT_VERSION:
            raise ValueError(f"it has format version {version}, from a later release")
        contrasts, sketches = content["Contrasts"], np.empty((0, LENGTH), np.int8)
        if any(entry["Settings"]["Algorithm"] != KEYPOINTS for entry in contrasts.values()):
            raise ValueError("its keypoints are of another release of the method")
        if version > 1 or any("sketch" in entry["Scans"][0] for entry in contrasts.values()):
            with open_arrays(path.with_name(SKETCHES)) as arrays:
                sketches = arrays["sketches"]
        scans, keypoints, members = (
            _stored_scans(contrasts, out_dir) if version > 1 else _listed_scans(contrasts, out_dir)
        )
        shelves = {
            name: Shelf(
                name, path.parent / entry["Index"] if entry["Index"] else None, entry["Settings"], members[name]
            )
            for name, entry in contrasts.items()
        }
        return Catalogue(SimilaritySettings(**content["Similarity"]), shelves, scans, keypoints, sketches)
    except (*UNREADABLE, AttributeError) as error:
        raise BadDataError(f"{path}: cannot be used ({error}); run the group level again") from error


def _write_sketches(stack: Stack, path: Path) -> None:
    """A block at a time, as all of them may take a gigabyte."""
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        with archive.open(zipfile.ZipInfo("format_version.npy"), "w") as member:
            np.lib.format.write_array(member, np.array(1))
        with archive.open(zipfile.ZipInfo("sketches.npy"), "w", force_zip64=True) as member:
            header = {"descr": "|i1", "fortran_order": False, "shape": (len(stack), LENGTH)}
            np.lib.format.write_array_header_1_0(member, header)
            for start in range(0, len(stack), _BLOCK):
                member.write(stack[start : start + _BLOCK].tobytes())


def _write_catalogue(out_dir: Path, cohort: Cohort, plans: Sequence[IndexPlan], settings: SimilaritySettings) -> None:
    root, stored_scans = index_root(out_dir), Rows.of(StoredScan, cohort.stored_scans)
    members = defaultdict(list, {plan.contrast: list(plan.members) for plan in plans})
    indexed, folders = {n for plan in plans for n in plan.members}, {plan.contrast: plan.folder.name for plan in plans}
    for number, contrast in enumerate(column(stored_scans, "scan.contrast")):
        if number not in indexed:
            members[contrast].append(number)
    arrays = {f"members.{name}": np.array(own, np.int32) for name, own in members.items()}
    arrays |= Rows.of(
        Label, [*map(Label, *(column(stored_scans, f"scan.{n}") for n in ("name", "participant")))]
    ).to_arrays("scan", out_dir)
    arrays |= stored_scans.part("files").to_arrays("files", out_dir.absolute())
    remove(root / CATALOGUE)
    _write_sketches(sketch_stack(stored_scans), root / SKETCHES)
    write_arrays({"format_version": _FORMAT_VERSION} | arrays, root / _SCANS)
    shelves = {
        name: {"Index": folders.get(name), "Settings": stored_scans[own[0]].settings} for name, own in members.items()
    }
    write_json(
        root / CATALOGUE, {"FormatVersion": _FORMAT_VERSION, "Similarity": asdict(settings), "Contrasts": shelves}
    )


def finish(
    out_dir: Path,
    cohort: Cohort,
    plans: Sequence[IndexPlan],
    settings: SimilaritySettings,
    evidence: Mapping[str, Evidence],
    spare: bool = False,
) -> None:
    """Write what queries read, and remove what earlier runs left. ``spare`` keeps what a full run may want again."""
    root = index_root(out_dir)
    if spare and any(root.glob("*-*/")):  # an earlier index that still fits goes on serving queries
        plans = [plan for plan in plan_indexes(cohort, out_dir, settings) if plan.is_built]
    _write_catalogue(out_dir, cohort, plans, settings)
    current = {save_evidence(out_dir, {**(load_evidence(out_dir) if spare else {}), **evidence}, "verified.npz")}
    current.update(plan.votes_file(shard) for plan in plans for shard in range(len(plan.shards)))
    for path in (*root.glob("verified*.npz"), *(() if spare else root.glob("*/votes-*.npz"))):
        if path not in current:
            path.unlink(missing_ok=True)
    replaced = {plan.contrast for plan in plans}
    for folder in set(root.glob("*-*/")) - {plan.folder for plan in plans}:
        if not spare or folder.name.rpartition("-")[0] in replaced:
            shutil.rmtree(folder, ignore_errors=True)
    for folder in (root, root.parent, root.parent / "figures", *(plan.folder for plan in plans)):
        sweep_partials(folder)
