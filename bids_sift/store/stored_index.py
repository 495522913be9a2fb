"""``group/index``: the search indexes, their finished shards and the verified pairs, kept for reruns and queries.

Every name holds a hash of what the file was made from, so nothing stale is ever used.
"""

import json
import math
import os
import shutil
import uuid
import zipfile
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, remove, sweep_partials, write_text
from bids_sift.keypoints.npz import write_arrays
from bids_sift.settings import ALGORITHM_VERSION, SimilaritySettings
from bids_sift.similarity.search.cells import CELL_SIZE, Router
from bids_sift.similarity.search.index import FORMAT_VERSION, MANIFEST, Index, Rows, build_index, open_index
from bids_sift.similarity.search.neighbours import uses_cells
from bids_sift.similarity.search.shards import ALL_PAIRS_UP_TO, plan_shards
from bids_sift.similarity.verification import Evidence
from bids_sift.store.cohort import Cohort
from bids_sift.store.records import Record
from bids_sift.store.stored_nearest import stacked_sketches

CATALOGUE, SKETCHES = "catalogue.json", "sketches.npz"
_MOST_LOOKED_UP = 0.1
_REUSE_RANGE = (0.7, 1.3)  # of the usual cell size, within which earlier cells serve a changed cohort


def index_root(out_dir: Path) -> Path:
    """The folder of all that this module stores."""
    return out_dir / "group" / "index"


@dataclass(frozen=True, eq=False)
class IndexPlan:
    """The index of one contrast. ``members`` numbers its scans in the cohort; ``also`` is for ``search_shard``."""

    contrast: str
    members: list[int]
    n_rows: int
    folder: Path
    shards: list[tuple[int, int]]
    also: dict[int, list[int]]
    votes_digest: str

    def votes_file(self, shard: int) -> Path:
        """Exists once that shard is finished."""
        return self.folder / f"votes-{self.votes_digest}-{shard}.npz"

    @property
    def is_built(self) -> bool:
        """Whether the index is there, and whole."""
        try:
            return open_index(self.folder).n_scans == len(self.members)
        except BidsSiftError:
            return False


def _labelled_partners(records: Sequence[Record], cohort: Cohort) -> dict[int, list[int]]:
    """For each scan, the scans of its participant and of their kin, whose votes a large cohort must keep."""
    scans_of, kin = defaultdict(list), defaultdict(list)
    for number, record in enumerate(records):
        scans_of[record.scan.participant].append(number)
    for a, b in cohort.labels.related:
        kin[a].append(b)
        kin[b].append(a)
    people = [record.scan.participant for record in records]
    return {i: sorted(j for who in (name, *kin[name]) for j in scans_of[who]) for i, name in enumerate(people)}


def _by_contrast(cohort: Cohort) -> dict[str, list[int]]:
    members = defaultdict(list)
    for number, record in enumerate(cohort.records):
        if not record.scan.coarse:
            members[record.scan.contrast].append(number)
    return dict(sorted(members.items()))


def plan_indexes(cohort: Cohort, out_dir: Path, settings: SimilaritySettings) -> list[IndexPlan]:
    """One plan for each contrast, without coarse scans. Up to 1,000 scans, new labels or kernels repeat no search."""
    plans = []
    for contrast, members in _by_contrast(cohort).items():
        records = [cohort.records[i] for i in members]
        counts = [record.n_keypoints for record in records]
        content = [(r.keypoints_digest, None if r.to_atlas is None else r.to_atlas.tolist()) for r in records]
        made_from = digest([FORMAT_VERSION, content, uses_cells(settings.search, sum(counts)), settings.seed])
        also = _labelled_partners(records, cohort) if len(records) > ALL_PAIRS_UP_TO else {}
        shards = plan_shards(counts, settings.search) if len(records) > 1 else []
        votes = digest([ALGORITHM_VERSION, settings.neighbors, settings.formulas, settings.search, shards, also])
        folder = index_root(out_dir) / f"{contrast}-{made_from[:12]}"
        plans.append(IndexPlan(contrast, members, sum(counts), folder, shards, also, votes[:12]))
    return plans


def plan_identity_indexes(cohort: Cohort, out_dir: Path, settings: SimilaritySettings) -> list[IndexPlan]:
    """The indexes that a check of identity alone needs: none if every scan has a sketch.

    Scans without one are looked up one by one, unless there are so many that a search of the whole index is quicker.
    """
    bare = Counter(record.scan.contrast for record in cohort.records if not (record.sketch or record.scan.coarse))
    plans = plan_indexes(cohort, out_dir, settings) if bare else []
    return [
        plan if bare[plan.contrast] > _MOST_LOOKED_UP * len(plan.members) else replace(plan, shards=[])
        for plan in plans
        if plan.contrast in bare or plan is main_plan(plans)
    ]


def main_plan(plans: Sequence[IndexPlan]) -> IndexPlan:
    """The contrast against which the others are checked: T1w if there is one, else the most frequent."""
    return max(plans, key=lambda plan: (plan.contrast == "T1w", plan.contrast != "dwi", len(plan.members)))


def _earlier_router(plan: IndexPlan, width: int) -> Router | None:
    """The cells of an earlier index of this contrast, if the cohort has not changed much in size."""
    for manifest in sorted(plan.folder.parent.glob(f"{plan.contrast}-*/{MANIFEST}")):
        with suppress(BidsSiftError):
            router = open_index(manifest.parent).router
            filled = plan.n_rows / (len(router) * CELL_SIZE) if router else 0
            if router and router.levels[0].shape[1] == width and _REUSE_RANGE[0] < filled < _REUSE_RANGE[1]:
                return router
    return None


def build(plan: IndexPlan, cohort: Cohort, settings: SimilaritySettings) -> Index:
    """Write the index of a plan. Votes cast on a damaged one go with it."""
    records = [cohort.records[i] for i in plan.members]
    shutil.rmtree(plan.folder, ignore_errors=True)
    router = _earlier_router(plan, records[0].keypoints().descriptor.shape[1])
    scans = ((Rows.of(record.in_atlas()), record.scan.aligned) for record in records)
    cells = uses_cells(settings.search, plan.n_rows)
    return build_index(scans, plan.folder, cells=cells, seed=settings.seed, router=router)


def pair_key(a: Record, b: Record) -> str:
    """What a pair's evidence depends on: the two scans' files, and how they were compared."""
    scans = sorted((r.keypoints_digest, r.likeness_digest, r.scan.contrast, r.scan.misnamed) for r in (a, b))
    return digest([ALGORITHM_VERSION, scans, a.scan.participant == b.scan.participant])


def _is_intact(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # zipfile fails in many ways
        return False


def drop_damaged(out_dir: Path) -> None:
    """Remove shards and evidence that were damaged after they were written, as by a broken copy."""
    root = index_root(out_dir)
    for path in (*root.glob("verified*.npz"), *root.glob("*/votes-*.npz")):
        if not _is_intact(path):
            remove(path)


def _as_row(evidence: Evidence) -> list[float]:
    *values, stretch, _ = astuple(evidence)
    return [math.nan if value is None else value for value in (*values, *(stretch or [None] * 3))]


def _from_row(row: list[float]) -> Evidence:
    places, shared, mirror, residual, inverted, *edges = row
    found = Evidence(int(places), int(shared), int(mirror), residual, bool(inverted))
    if not edges or math.isnan(edges[0]):
        return found
    return replace(found, edge_agreement=edges[0], edge_lead=edges[1], edge_overlap=edges[2], stretch=tuple(edges[3:]))


def load_verified(out_dir: Path) -> dict[str, Evidence]:
    """The evidence of earlier runs by ``pair_key``. A damaged file only costs the time to verify again."""
    known = {}
    for path in sorted(index_root(out_dir).glob("verified*.npz")):
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
            for key, row in zip(stored["keys"], stored["values"].tolist(), strict=True):
                known[key.decode()] = _from_row(row)
    return known


def save_verified(out_dir: Path, evidence: Mapping[str, Evidence], name: str | None = None) -> Path:
    """Store evidence under a name of its own, so that shards need not take turns."""
    path, keys = index_root(out_dir) / (name or f"verified-{uuid.uuid4().hex[:12]}.npz"), sorted(evidence)
    values = np.array([_as_row(evidence[key]) for key in keys], float)
    write_arrays({"keys": np.array(keys, "S24"), "values": values}, path)
    return path


def _catalogue(out_dir: Path, cohort: Cohort, plans: Sequence[IndexPlan]) -> dict[str, Any]:
    """By contrast, with the scans of its index first and in their order. ``sketch`` is a row of the sketches."""
    contrasts: dict[str, Any] = {
        plan.contrast: {"Index": plan.folder.name, "Settings": cohort.records[plan.members[0]].settings, "Scans": []}
        for plan in plans
    }
    indexed = dict.fromkeys(number for plan in plans for number in plan.members)
    for number in indexed | dict.fromkeys(range(len(cohort.records))):
        record = cohort.records[number]
        entry = contrasts.setdefault(record.scan.contrast, {"Index": None, "Settings": record.settings, "Scans": []})
        place = {"keypoints": os.path.relpath(record.files.keypoints, out_dir), "sketch": number}
        entry["Scans"].append(vars(record.scan) | place)
    return contrasts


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
    remove(root / CATALOGUE)
    write_arrays({"format_version": FORMAT_VERSION, "sketches": stacked_sketches(cohort.records)}, root / SKETCHES)
    catalogue = {"FormatVersion": FORMAT_VERSION, "Similarity": asdict(settings)}
    write_text(root / CATALOGUE, json.dumps(catalogue | {"Contrasts": _catalogue(out_dir, cohort, plans)}))
    current = {save_verified(out_dir, {**(load_verified(out_dir) if spare else {}), **evidence}, "verified.npz")}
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
