"""The steps of the group level as plain functions. They hand each other files, so any machine can run any."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sift.files import atomic_path
from bids_sift.inference.analysis import analyse
from bids_sift.inference.candidates import labelled_candidates, near_candidates
from bids_sift.settings import GroupSettings
from bids_sift.similarity.index import open_index
from bids_sift.similarity.jaccard import symmetrise
from bids_sift.similarity.shards import Votes, search_shard
from bids_sift.similarity.votes import FORMULAS, set_sizes
from bids_sift.steps.pair_checks import Verifier, main_plan
from bids_sift.steps.results import write_results
from bids_sift.store import stored_index
from bids_sift.store.cohort import Cohort
from bids_sift.store.stored_index import IndexPlan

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

    def save(self) -> Path:
        """Write the plan into the work folder."""
        _dump(self, path := self.scratch / "plan.pickle")
        return path

    @staticmethod
    def load(path: Path) -> "GroupPlan":
        """Read what ``save`` wrote."""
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


def choose_candidates(plan: GroupPlan) -> None:
    """Join the shards into distances, and list the pairs to verify."""
    scans, settings, tables = plan.cohort.scans, plan.settings.similarity, {}
    candidates = labelled_candidates(scans)
    for own in plan.indexes:
        if own.shards:
            votes = Votes.join([Votes.load(own.votes_file(shard)) for shard in range(len(own.shards))])
            sizes = set_sizes(open_index(own.folder), FORMULAS[settings.formulas])
            tables[own.contrast] = symmetrise(votes, sizes, settings.seed)
            near = near_candidates([scans[i] for i in own.members], tables[own.contrast])
            candidates.update((own.members[a], own.members[b]) for a, b in near)
    _dump(tables, plan.scratch / "pairs.pickle")
    _dump(sorted(candidates), plan.scratch / "candidates.pickle")


def verify_part(plan: GroupPlan, part: int) -> None:
    """Verify one share of the candidates, and of the scans in other contrasts than the main one."""
    verifier = Verifier(plan.cohort, stored_index.load_verified(plan.out_dir))

    def keep() -> None:
        if verifier.fresh:
            stored_index.save_verified(plan.out_dir, verifier.fresh)
            verifier.fresh.clear()

    mine = _load(plan.scratch / "candidates.pickle")[part :: plan.parts]
    for start in range(0, len(mine), _SAVE_EVERY):
        verifier.check(mine[start : start + _SAVE_EVERY])
        keep()
    main = main_plan(plan.indexes)
    others = [number for own in plan.indexes if own is not main for number in own.members]
    verifier.search_main_contrast(others[part :: plan.parts], main, plan.settings.similarity)
    keep()
    _dump(verifier.evidence, plan.scratch / f"evidence-{part}.pickle")


def conclude(plan: GroupPlan) -> tuple[int, list[str]]:
    """Write the tables, the metrics and the report. Returns the number of findings, and the verdict."""
    cohort, settings = plan.cohort, plan.settings.similarity
    verifier = Verifier(cohort, stored_index.load_verified(plan.out_dir))
    for part in range(plan.parts):
        verifier.evidence.update(_load(plan.scratch / f"evidence-{part}.pickle"))
    verifier.close_groups()
    evidence = dict(sorted(verifier.evidence.items()))
    analysis = analyse(
        cohort.scans,
        _load(plan.scratch / "pairs.pickle"),
        evidence,
        cohort.labels,
        settings.kernel,
        likeness_of=lambda number: cohort.records[number].likeness(),
        checks=plan.settings.checks,
    )
    (plan.out_dir / "group.html").unlink(missing_ok=True)  # written last, it vouches for the tables
    stored_index.finish(plan.out_dir, cohort, plan.indexes, settings, verifier.by_key())
    return write_results(plan.out_dir, cohort, analysis, plan.settings)
