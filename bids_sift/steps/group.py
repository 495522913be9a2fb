"""The steps of the group level as plain functions. They hand each other files, so any machine can run any."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_sift.files import remove
from bids_sift.inference.analysis import analyse
from bids_sift.inference.graphs import grouped
from bids_sift.inference.identity.candidates import copy_candidates, near_candidates, sketch_candidates
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.permissions import readers_of
from bids_sift.settings import GroupSettings
from bids_sift.similarity.edges.sketches import Nearest, search_span
from bids_sift.similarity.search.index import open_index
from bids_sift.similarity.search.jaccard import Pairs, symmetrise
from bids_sift.similarity.search.shards import Votes, search_shard
from bids_sift.similarity.search.votes import FORMULAS, set_sizes
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.steps.handover import hand_over, take_over
from bids_sift.steps.models import borrowed_model
from bids_sift.steps.pair_checks import PairComparer
from bids_sift.steps.results import write_results
from bids_sift.steps.volume_search import find_copies
from bids_sift.store import stored_index
from bids_sift.store.catalogue import finish
from bids_sift.store.cohort import Cohort
from bids_sift.store.evidence import load_evidence, save_evidence
from bids_sift.store.ownership import result_files
from bids_sift.store.protection import protect_shared
from bids_sift.store.stored_index import IndexPlan, main_plan
from bids_sift.store.stored_nearest import SketchPlan, plan_sketches, save_nearest, sketch_stack

_SAVE_EVERY = 2000  # compared pairs, which is all that a killed run loses


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """All that the steps need. ``scratch`` belongs to this run; ``parts`` is the number of comparing steps."""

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
        return plan_sketches(self.cohort.stored_scans, stored_index.index_root(self.out_dir))

    @functools.cached_property
    def _earlier_evidence(self) -> dict[str, Evidence]:
        return load_evidence(self.out_dir)

    def save(self) -> Path:
        """Write the plan into the work folder."""
        _ = self.sketch_plan  # fixed now, since the steps replace the table that it is made from
        hand_over(self, path := self.scratch / "plan.pickle")
        return path

    @staticmethod
    def load(path: Path) -> "GroupPlan":
        """Read what ``save`` wrote. A worker reads it once for all its steps."""
        status = path.stat()
        return _loaded_plan(path, status.st_ino, status.st_mtime_ns)


@functools.lru_cache(maxsize=1)
def _loaded_plan(path: Path, *stamp: int) -> GroupPlan:
    return take_over(path)


def build_index(plan: GroupPlan, index: int, threads: int) -> None:
    """Sort one contrast's descriptors into its index."""
    stored_index.build(plan.indexes[index], plan.cohort, plan.settings.similarity, threads)


def search(plan: GroupPlan, index: int, shard: int) -> None:
    """Find the neighbours of one shard's scans, and keep their votes."""
    own = plan.indexes[index]
    settings, span = plan.settings.similarity, own.shards[shard]
    votes = search_shard(open_index(own.folder), span, settings, block_rows=plan.block_rows, also=own.also)
    votes.save(own.votes_file(shard))


def search_sketches(plan: GroupPlan, shard: int) -> None:
    """Compare the sketches of one shard's scans with the others."""
    own = plan.sketch_plan
    found = search_span(sketch_stack(plan.cohort.stored_scans), own.owners, own.order, own.spans[shard])
    hand_over(found, plan.scratch / f"nearest-{shard}.pickle")


def choose_candidates(plan: GroupPlan) -> None:
    """Join the shards into distances and nearest sketches, and list the pairs to compare."""
    scans, settings, tables = plan.cohort.scans, plan.settings.similarity, {}
    sketches, nearest = plan.sketch_plan, Nearest.empty(len(scans))
    nearest.add(sketches.known, sketches.owners)
    for shard in range(len(sketches.spans)):
        nearest.add(take_over(plan.scratch / f"nearest-{shard}.pickle"), sketches.owners)
    save_nearest(sketches, nearest, stored_index.index_root(plan.out_dir))
    candidates = copy_candidates(scans) | sketch_candidates(nearest, sketches.owners)
    for own in plan.indexes:
        if own.shards:
            votes = Votes.join([Votes.load(own.votes_file(shard)) for shard in range(len(own.shards))])
            sizes = set_sizes(open_index(own.folder), FORMULAS[settings.formulas])
            tables[own.contrast] = symmetrise(votes, sizes, settings.seed)
            near = near_candidates([scans[i] for i in own.members], tables[own.contrast])
            candidates.update((own.members[a], own.members[b]) for a, b in near)
        elif plan.settings.model:  # which needs no second scan
            tables[own.contrast] = Pairs.of_distances(np.zeros((1, 1)))
    hand_over(tables if plan.settings.searches_descriptors else {}, plan.scratch / "pairs.pickle")
    hand_over((np.array(sorted(candidates), np.int32).reshape(-1, 2), nearest), plan.scratch / "candidates.pickle")
    hand_over(find_copies(plan.cohort.stored_scans, plan.out_dir, plan.scratch), plan.scratch / "copies.pickle")


def _search_keypoints(plan: GroupPlan, comparer: PairComparer, mine: Sequence[int], unconfirmed: Sequence[int]) -> None:
    """Look up the scans whose owner neither the sketches nor a search of their own contrast can have found."""
    if not plan.indexes:
        return
    stored_scans, settings, main = plan.cohort.stored_scans, plan.settings.similarity, main_plan(plan.indexes)
    for own in plan.indexes:
        if not own.shards and (bare := {n for n in own.members if not stored_scans[n].sketch}.intersection(mine)):
            comparer.search_keypoints(sorted(bare), own, settings)
    sketched, inside = all(stored_scans[n].sketch for n in main.members), set(main.members)
    if others := [n for n in unconfirmed if n not in inside and not (sketched and stored_scans[n].sketch)]:
        comparer.search_keypoints(others, main, settings)


def _may_vouch(plan: GroupPlan) -> Callable[[Sequence[int]], bool]:
    """Return a test of whether sketches may confirm an id: in a large cohort, unless it has a twin or is in doubt."""
    scans = plan.cohort.scans
    twins = {name for pair, kind in plan.cohort.labels.related.items() if kind == "MZ" for name in pair}

    def allowed(members: Sequence[int]) -> bool:
        plain = (not (scans[n].changes_person or scans[n].stale) for n in members)
        return len(scans) > LIMITS.vouching_from and scans[members[0]].participant not in twins and all(plain)

    return allowed


def compare_part(plan: GroupPlan, part: int) -> None:
    """Check one share of the participants, and compare the candidates that begin with their scans."""
    comparer, scans, owners = (
        PairComparer(plan.cohort, plan._earlier_evidence),
        plan.cohort.scans,
        plan.sketch_plan.owners,
    )

    def keep(more_than: int) -> None:
        if len(comparer.fresh) > more_than:
            save_evidence(plan.out_dir, comparer.fresh)
            comparer.fresh.clear()

    candidates, nearest = take_over(plan.scratch / "candidates.pickle")
    mine, by_sketches = np.flatnonzero(owners % plan.parts == part).tolist(), _may_vouch(plan)
    pairs = map(tuple, candidates[owners[candidates[:, 0]] % plan.parts == part].tolist())
    pairs_of, unconfirmed, highest = grouped(pairs, lambda pair: owners.item(pair[0])), [], nearest.scores[:, 0]
    for owner, members in grouped(mine, owners.item).items():
        rivals = highest[members] if by_sketches(members) else None
        loose = comparer.confirm(members, rivals) if len(members) > 1 else members
        comparer.check(pairs_of.get(owner, ()))
        # In a large cohort, a nearest sketch that does not stand out is nearly always a stranger's.
        unnamed = scans[members[0]].anonymous and len(scans) <= LIMITS.vouching_from
        comparer.search_sketches(loose if len(members) > 1 or unnamed else (), nearest)
        unconfirmed += loose
        keep(_SAVE_EVERY)
    _search_keypoints(plan, comparer, mine, unconfirmed)
    comparer.compare_suspects()
    keep(0)
    hand_over(comparer.evidence, plan.scratch / f"evidence-{part}.pickle")


def _gaps(plan: GroupPlan) -> list[str]:
    if plan.settings.searches_descriptors or not (count := stored_index.not_looked_up(plan.cohort)):
        return []
    return [f"Scans without a sketch ({count:,}) were compared within their ids only, as the cohort is large."]


def _notes(comparer: PairComparer) -> list[str]:
    if not (count := sum(found.sketch is not None for found in comparer.evidence.values())):
        return []
    return [
        f"As the cohort is large, {count:,} pairs under one id were confirmed by their sketches alone. "
        "They have a sketch_cosine in group/pairs.tsv."
    ]


def conclude(plan: GroupPlan) -> tuple[int, list[str], bool]:
    """Write the tables, the metrics and the report. Returns what ``write_results`` does."""
    settings = plan.settings
    comparer = PairComparer(plan.cohort, load_evidence(plan.out_dir))
    for part in range(plan.parts):
        comparer.evidence.update(take_over(plan.scratch / f"evidence-{part}.pickle"))
    comparer.close_groups()
    comparer.add_copies(take_over(plan.scratch / "copies.pickle"))
    notes, gaps = plan.cohort.notes + _notes(comparer), plan.cohort.gaps + _gaps(plan)
    cohort = replace(plan.cohort, stored_scans=comparer.scans_with_notes(), notes=notes, gaps=gaps)
    analysis = analyse(
        cohort.scans,
        take_over(plan.scratch / "pairs.pickle"),
        dict(sorted(comparer.evidence.items())),
        cohort.labels,
        settings.similarity.kernel,
        likeness_of=lambda number: cohort.stored_scans[number].portrait(),
        checks=settings.checks,
        members={own.contrast: own.members for own in plan.indexes},
        model=borrowed_model(settings.model, cohort.stored_scans),
        teaching=bool(settings.save_model),
    )
    (plan.out_dir / "group.html").unlink(missing_ok=True)  # written last, it says that the tables are complete
    for path in result_files(plan.out_dir):
        if path.stem == "leave_out":  # not every run writes it again
            remove(path)
    spare = not settings.searches_descriptors
    finish(plan.out_dir, cohort, plan.indexes, settings.similarity, comparer.by_key(), spare)
    outcome = write_results(plan.out_dir, cohort, analysis, settings)
    protect_shared(plan.out_dir, readers_of([plan.out_dir / "group"], plan.out_dir))
    return outcome
