"""The steps of the group level as plain functions. They hand each other files, so any machine can run any."""

import functools
import pickle
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_sift.files import atomic_path
from bids_sift.inference.analysis import analyse
from bids_sift.inference.identity.candidates import copy_candidates, near_candidates, sketch_candidates
from bids_sift.settings import GroupSettings
from bids_sift.similarity.edges.sketches import Nearest, search_span
from bids_sift.similarity.search.index import open_index
from bids_sift.similarity.search.jaccard import symmetrise
from bids_sift.similarity.search.shards import Votes, search_shard
from bids_sift.similarity.search.votes import FORMULAS, set_sizes
from bids_sift.steps.pair_checks import Verifier
from bids_sift.steps.results import write_results
from bids_sift.store import stored_index
from bids_sift.store.cohort import Cohort
from bids_sift.store.portrait_file import read_portrait
from bids_sift.store.stored_index import IndexPlan, main_plan
from bids_sift.store.stored_nearest import SketchPlan, plan_sketches, save_nearest, stacked_sketches

_SAVE_EVERY = 2000  # verified pairs, which is all that a killed run loses


def _dump(content: Any, path: Path) -> None:
    with atomic_path(path) as partial, partial.open("wb") as stream:
        pickle.dump(content, stream, pickle.HIGHEST_PROTOCOL)


def _load(path: Path) -> Any:
    """Only for files that this run has put in its own work folder."""
    with path.open("rb") as stream:
        return pickle.load(stream)


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """All that the steps need. ``scratch`` belongs to this run; ``parts`` is the number of verifying steps."""

    cohort: Cohort
    indexes: list[IndexPlan]
    settings: GroupSettings
    out_dir: Path
    scratch: Path
    block_rows: int
    parts: int

    @functools.cached_property
    def sketch_plan(self) -> SketchPlan:
        """The search by sketches that is left to do."""
        return plan_sketches(self.cohort.records, stored_index.index_root(self.out_dir))

    def save(self) -> Path:
        """Write the plan into the work folder."""
        _ = self.sketch_plan  # fixed now, since the steps replace the table that it is made from
        _dump(self, path := self.scratch / "plan.pickle")
        return path

    @staticmethod
    def load(path: Path) -> "GroupPlan":
        """Read what ``save`` wrote. A worker reads it once for all its steps."""
        status = path.stat()
        return _loaded_plan(path, status.st_ino, status.st_mtime_ns)


@functools.lru_cache(maxsize=1)
def _loaded_plan(path: Path, *stamp: int) -> GroupPlan:
    return _load(path)


def build_index(plan: GroupPlan, index: int) -> None:
    """Sort one contrast's descriptors into its index."""
    stored_index.build(plan.indexes[index], plan.cohort, plan.settings.similarity)


def search(plan: GroupPlan, index: int, shard: int) -> None:
    """Find the neighbours of one shard's scans, and keep their votes."""
    own = plan.indexes[index]
    settings, span = plan.settings.similarity, own.shards[shard]
    votes = search_shard(open_index(own.folder), span, settings, block_rows=plan.block_rows, also=own.also)
    votes.save(own.votes_file(shard))


def search_sketches(plan: GroupPlan, shard: int) -> None:
    """Compare the sketches of one shard's scans with the others."""
    own = plan.sketch_plan
    found = search_span(stacked_sketches(plan.cohort.records), own.owners, own.order, own.spans[shard])
    _dump(found, plan.scratch / f"nearest-{shard}.pickle")


def choose_candidates(plan: GroupPlan) -> None:
    """Join the shards into distances and nearest sketches, and list the pairs to verify."""
    scans, settings, tables = plan.cohort.scans, plan.settings.similarity, {}
    sketches, nearest = plan.sketch_plan, Nearest.empty(len(scans))
    for found in (sketches.known, *(_load(plan.scratch / f"nearest-{n}.pickle") for n in range(len(sketches.spans)))):
        nearest.add(found, sketches.owners)
    save_nearest(sketches, nearest, stored_index.index_root(plan.out_dir))
    candidates = copy_candidates(scans) | sketch_candidates(nearest, sketches.owners)
    for own in plan.indexes:
        if own.shards:
            votes = Votes.join([Votes.load(own.votes_file(shard)) for shard in range(len(own.shards))])
            sizes = set_sizes(open_index(own.folder), FORMULAS[settings.formulas])
            tables[own.contrast] = symmetrise(votes, sizes, settings.seed)
            near = near_candidates([scans[i] for i in own.members], tables[own.contrast])
            candidates.update((own.members[a], own.members[b]) for a, b in near)
    _dump(tables if plan.settings.searches_descriptors else {}, plan.scratch / "pairs.pickle")
    _dump((sorted(candidates), nearest), plan.scratch / "candidates.pickle")


def _search_keypoints(plan: GroupPlan, verifier: Verifier, mine: Sequence[int], unconfirmed: Sequence[int]) -> None:
    """Look up the scans whose owner neither the sketches nor a search of their own contrast can have found."""
    if not plan.indexes:
        return
    records, settings, main = plan.cohort.records, plan.settings.similarity, main_plan(plan.indexes)
    for own in plan.indexes:
        if not own.shards and (bare := {n for n in own.members if not records[n].sketch}.intersection(mine)):
            verifier.search_keypoints(sorted(bare), own, settings)
    sketched, inside = all(records[n].sketch for n in main.members), set(main.members)
    if others := [n for n in unconfirmed if n not in inside and not (sketched and records[n].sketch)]:
        verifier.search_keypoints(others, main, settings)


def verify_part(plan: GroupPlan, part: int) -> None:
    """Check one share of the participants, and verify the candidates that begin with their scans."""
    verifier = Verifier(plan.cohort, stored_index.load_verified(plan.out_dir))

    def keep(more_than: int) -> None:
        if len(verifier.fresh) > more_than:
            stored_index.save_verified(plan.out_dir, verifier.fresh)
            verifier.fresh.clear()

    candidates, nearest = _load(plan.scratch / "candidates.pickle")
    owners, scans_of, pairs_of = plan.sketch_plan.owners.tolist(), defaultdict(list), defaultdict(list)
    for number, owner in enumerate(owners):
        if owner % plan.parts == part:
            scans_of[owner].append(number)
    for pair in candidates:
        pairs_of[owners[pair[0]]].append(pair)
    unconfirmed = []
    for owner, members in scans_of.items():
        loose = verifier.confirm(members) if len(members) > 1 else members
        verifier.check(pairs_of[owner])
        verifier.search_sketches(loose if len(members) > 1 else (), nearest)
        unconfirmed += loose
        keep(_SAVE_EVERY)
    _search_keypoints(plan, verifier, [n for members in scans_of.values() for n in members], unconfirmed)
    keep(0)
    _dump(verifier.evidence, plan.scratch / f"evidence-{part}.pickle")


def conclude(plan: GroupPlan) -> tuple[int, list[str]]:
    """Write the tables, the metrics and the report. Returns the number of findings, and the verdict."""
    settings = plan.settings
    verifier = Verifier(plan.cohort, stored_index.load_verified(plan.out_dir))
    for part in range(plan.parts):
        verifier.evidence.update(_load(plan.scratch / f"evidence-{part}.pickle"))
    verifier.close_groups()
    cohort = replace(plan.cohort, records=verifier.noted_records())
    analysis = analyse(
        cohort.scans,
        _load(plan.scratch / "pairs.pickle"),
        dict(sorted(verifier.evidence.items())),
        cohort.labels,
        settings.similarity.kernel,
        likeness_of=lambda number: read_portrait(cohort.records[number]),
        checks=settings.checks,
        members={own.contrast: own.members for own in plan.indexes},
    )
    (plan.out_dir / "group.html").unlink(missing_ok=True)  # written last, it vouches for the tables
    spare = not settings.searches_descriptors
    stored_index.finish(plan.out_dir, cohort, plan.indexes, settings.similarity, verifier.by_key(), spare)
    return write_results(plan.out_dir, cohort, analysis, settings)
