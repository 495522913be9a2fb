"""The group level: index, search in shards, compare the candidates, conclude."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Workflow

from bids_sift.execution.messages import phases
from bids_sift.execution.resources import Resources
from bids_sift.execution.runner import Execution, Runner, scratch_folder
from bids_sift.interfaces.group import BuildIndex, ChooseCandidates, ComparePairs, Conclude, SearchShard, SearchSketches
from bids_sift.permissions import readers_of
from bids_sift.reports.pages import count
from bids_sift.settings import GroupSettings
from bids_sift.stages.memory import GroupMemory, estimate
from bids_sift.stages.nodes import make_node, run_after
from bids_sift.steps.group import GroupPlan
from bids_sift.steps.models import require_model_settings
from bids_sift.store.cohort import Cohort
from bids_sift.store.derivatives import linked_dataset
from bids_sift.store.evidence import drop_damaged
from bids_sift.store.origins import participant_folders
from bids_sift.store.ownership import require_own_names
from bids_sift.store.protection import protect_shared
from bids_sift.store.stored_index import IndexPlan, plan_identity_indexes, plan_indexes

log = logging.getLogger(__name__)
_SCANS_PER_PART, _MOST_PARTS = 500, 48
_PHASES = {"candidates": "Searching", "compare": "Comparing pairs", "conclude": "Writing the results"}


def _phase(node_name: str) -> str:
    return _PHASES.get(node_name.partition("_")[0], _PHASES["candidates"])


def _planned(
    cohort: Cohort, out_dir: Path, settings: GroupSettings, resources: Resources
) -> tuple[list[IndexPlan], GroupMemory]:
    planner = plan_indexes if settings.searches_descriptors else plan_identity_indexes
    indexes = planner(cohort, out_dir.absolute(), settings.similarity)
    return indexes, estimate(indexes, settings.similarity, resources, len(cohort.stored_scans))


def _sketch_nodes(plan: GroupPlan, saved: str, memory: GroupMemory, threads: int) -> list[Any]:
    own = plan.sketch_plan
    if known := len(own.order) - own.new:
        log.info("Reusing the earlier search for %d of %d scans", known, len(own.order))
    return [
        make_node(SearchSketches(plan=saved, part=n), f"sketches_{n:04d}", "comparing sketches", memory.search, threads)
        for n in range(len(own.spans))
    ]


def _index_nodes(workflow: Workflow, plan: GroupPlan, saved: str, memory: GroupMemory, threads: int) -> list[Any]:
    """Add the indexes and shards that are not finished yet, and return the last of each contrast."""
    last = []
    for number, index in enumerate(plan.indexes):
        built, shards = index.is_built, []
        for shard in range(len(index.shards)):
            if not (built and index.votes_file(shard).is_file()):
                doing = f"searching shard {shard + 1} of {len(index.shards)} of the {index.contrast} scans"
                interface = SearchShard(plan=saved, index=number, part=shard)
                shards.append(
                    make_node(interface, f"search_{index.contrast}_{shard:04d}", doing, memory.search, threads)
                )
        if reused := len(index.shards) - len(shards):
            log.info("Reusing %d of %d finished shards of %s", reused, len(index.shards), index.contrast)
        if not built:
            doing = f"indexing the {index.contrast} scans"
            build = make_node(
                BuildIndex(plan=saved, index=number), f"index_{index.contrast}", doing, memory.build, threads
            )
            run_after(workflow, [build], shards)
            shards = shards or [build]
        last += shards
    return last


def _inputs(cohort: Cohort, settings: GroupSettings) -> Iterator[Path | str | None]:
    """List what the results are made from. A participant's folder of outputs stands for their scans."""
    yield settings.reviewed
    for folder in cohort.folders.values():
        yield from (f"{folder}/{name}" for name in participant_folders(folder))
    for root in filter(None, [cohort.bids_dir, *(linked_dataset(own, "raw") for own in cohort.folders.values())]):
        yield from (root, root / "participants.tsv")


def init_group_wf(
    cohort: Cohort,
    out_dir: Path,
    work_dir: Path,
    settings: GroupSettings = GroupSettings(),  # noqa: B008 (frozen)
    resources: Resources | None = None,
    *,
    name: str = "group_wf",
) -> Workflow:
    """The graph for a cohort whose participant level is finished. ``work_dir`` must be this graph's alone.

    The node ``conclude`` has the outputs ``n_findings``, ``verdict`` and ``all_clear``.
    """
    resources = resources or Resources.within_allocation(None, None, None)
    require_own_names(out_dir, group=True)
    protect_shared(out_dir, readers_of(_inputs(cohort, settings), out_dir), group=True)
    require_model_settings(cohort, settings)
    drop_damaged(out_dir)
    indexes, memory = _planned(cohort, out_dir, settings, resources)
    scans, threads = len(cohort.stored_scans), resources.threads
    parts = max(min(resources.cpus // threads, scans // 8), min(scans // _SCANS_PER_PART, _MOST_PARTS), 1)
    plan = GroupPlan(cohort, indexes, settings, out_dir.absolute(), work_dir.absolute(), memory.block_rows, parts)
    saved, workflow = str(plan.save()), Workflow(name)
    choose = make_node(ChooseCandidates(plan=saved), "candidates", "joining the shards", memory.conclude, threads)
    compare = [
        make_node(ComparePairs(plan=saved, part=part), f"compare_{part:04d}", "comparing pairs", memory.search, threads)
        for part in range(parts)
    ]
    conclude = make_node(Conclude(plan=saved), "conclude", "writing the results", memory.conclude, threads)
    searches = _index_nodes(workflow, plan, saved, memory, threads) + _sketch_nodes(plan, saved, memory, threads)
    run_after(workflow, searches, [choose])
    run_after(workflow, [choose], compare)
    run_after(workflow, compare, [conclude])
    return workflow


@dataclass(frozen=True)
class GroupOutcome:
    """The number of open findings, the verdict in plain words, and whether it is an all-clear."""

    n_findings: int
    verdict: list[str]
    all_clear: bool


def run_group_level(cohort: Cohort, out_dir: Path, settings: GroupSettings, execution: Execution) -> GroupOutcome:
    """Compare a cohort, or refuse at once if that cannot be done in the memory allowed."""
    resources, what = execution.resources, f"comparing {count(len(cohort.stored_scans), 'scan')}"
    memory = _planned(cohort, out_dir, settings, resources)[1]
    workers = resources.workers(max(memory.search, memory.build), memory.conclude, what)
    workers = min(workers, len(cohort.stored_scans) // 8 + 1)
    log.info("%s%s", what.capitalize(), "" if execution.plugin else f" with {count(workers, 'worker')}")
    log.debug("Memory for each worker, in GB: %s", memory)
    outcomes = []
    with (
        scratch_folder(execution, out_dir) as scratch,
        Runner(execution, scratch, workers, Conclude.__module__) as runner,
    ):
        workflow = init_group_wf(cohort, out_dir, scratch, settings, resources)
        steps = Counter(map(_phase, workflow.list_node_names()))
        with phases({title: steps[title] for title in _PHASES.values()}) as advance:

            def finished(node: Any) -> None:
                log.debug("Finished %s", node.doing)
                if isinstance(node.interface, Conclude):
                    found = node.result.outputs
                    outcomes.append(GroupOutcome(found.n_findings, found.verdict, found.all_clear))
                advance()

            runner.run(workflow, finished)
    return outcomes[0]
