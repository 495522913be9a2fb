"""What a finished group level leaves for reruns and queries: its settings, its pooled folders, and what it found."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bids_sift.errors import BadDataError
from bids_sift.files import read_json, remove, sweep_partials, write_json
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.cohort import Cohort
from bids_sift.store.derivatives import linked_dataset
from bids_sift.store.evidence import evidence_files, load_evidence, save_evidence
from bids_sift.store.origins import Origin, is_pack
from bids_sift.store.stored_index import IndexPlan, index_folders, index_root, plan_indexes

_NAME = "catalogue.json"
_FORMAT_VERSION = 3  # the first two listed the scans, which their sidecars and the cohort table tell more surely


def read_catalogue(out_dir: Path) -> tuple[SimilaritySettings, list[Origin]]:
    """Return how the last group level searched, and the folders that it took. Before any, return the defaults."""
    path = index_root(out_dir) / _NAME
    has_run = path.is_file() and not is_pack(out_dir)
    content: Any = read_json(path) if has_run else {"FormatVersion": _FORMAT_VERSION, "Similarity": {}}
    try:
        if (version := content["FormatVersion"]) > _FORMAT_VERSION:
            raise ValueError(f"it has format version {version}, from a later release")
        folders = {name: out_dir / place for name, place in content.get("Folders", {"": "."}).items()}
        origins = [Origin(folder, name, linked_dataset(folder, "raw")) for name, folder in folders.items()]
        return SimilaritySettings(**content["Similarity"]), origins
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise BadDataError(f"{path}: cannot be used ({error}); run the group level again") from error


def finish(
    out_dir: Path,
    cohort: Cohort,
    plans: Sequence[IndexPlan],
    settings: SimilaritySettings,
    evidence: Mapping[str, Evidence],
    spare: bool,
) -> None:
    """Write the catalogue, and remove what earlier runs left. ``spare`` keeps what a full run may want again."""
    root, folders = index_root(out_dir), index_folders(out_dir)
    if spare and folders:  # an earlier index that still fits goes on serving queries
        plans = [plan for plan in plan_indexes(cohort, out_dir, settings) if plan.is_built]
    places = {name: os.path.relpath(folder.resolve(), out_dir.resolve()) for name, folder in cohort.folders.items()}
    content = {"FormatVersion": _FORMAT_VERSION, "Similarity": asdict(settings), "Folders": places or {"": "."}}
    write_json(root / _NAME, content)
    current = {save_evidence(out_dir, {**(load_evidence(out_dir) if spare else {}), **evidence}, "verified.npz")}
    current.update(plan.votes_file(shard) for plan in plans for shard in range(len(plan.shards)))
    votes = () if spare else (path for folder in folders for path in folder.glob("votes-*.npz"))
    for path in {*evidence_files(out_dir), *votes, root / "scans.npz", root / "sketches.npz"} - current:
        remove(path)
    replaced = {plan.contrast for plan in plans}
    for folder in set(folders) - {plan.folder for plan in plans}:
        if not spare or folder.name.rpartition("-")[0] in replaced:
            shutil.rmtree(folder, ignore_errors=True)
    for folder in (root, root.parent, root.parent / "figures", *(plan.folder for plan in plans)):
        sweep_partials(folder)
