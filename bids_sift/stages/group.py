"""The group level: index, search in shards, compare the candidates, conclude."""

import logging
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype import Workflow

from bids_sift.errors import UsageError
from bids_sift.execution.messages import phases
from bids_sift.execution.resources import Resources
from bids_sift.execution.runner import Execution, Runner, scratch_folder
from bids_sift.interfaces.group import (
    ChooseCandidates,
    ComparePairs,
    Conclude,
    IndexAll,
    IndexContrast,
    SearchShard,
    SearchShare,
    SearchSketches,
)
from bids_sift.reports.pages import count
from bids_sift.settings import GroupSettings
from bids_sift.stages.memory import GroupMemory
from bids_sift.stages.nodes import add_outputnode, make_node, pass_on, port_node, run_after
from bids_sift.stages.planning import PlanGroup, make_plan, planned_indexes
from bids_sift.steps.group import GroupPlan
from bids_sift.store.cohort import Cohort

log = logging.getLogger(__name__)
_SCANS_PER_PART, _MOST_PARTS = 500, 48
_UNPLANNED_GB = 2.5  # for a node of a graph whose cohort is not known yet
_PHASES = {"candidates": "Searching", "compare": "Comparing pairs", "conclude": "Writing the results"}


def _phase(node_name: str) -> str:
    return _PHASES.get(node_name.partition("_")[0], _PHASES["candidates"])


def _sketch_nodes(plan: GroupPlan, memory: GroupMemory, threads: int) -> list[Any]:
    own = plan.sketch_plan
    if known := len(own.order) - own.new:
        log.info("Reusing the earlier search for %d of %d scans", known, len(own.order))
    return [
        make_node(SearchSketches(part=n), f"sketches_{n:04d}", "comparing sketches", memory.search, threads)
        for n in range(len(own.spans))
    ]


def _index_nodes(workflow: Workflow, plan: GroupPlan, memory: GroupMemory, threads: int) -> list[Any]:
    """Add the indexes and shards that are not finished yet, and return the last of each contrast."""
    last = []
    for number, index in enumerate(plan.indexes):
        built, shards = index.is_built, []
        for shard in range(len(index.shards)):
            if not (built and index.votes_file(shard).is_file()):
                doing = f"searching shard {shard + 1} of {len(index.shards)} of the {index.contrast} scans"
                interface = SearchShard(index=number, part=shard)
                shards.append(
                    make_node(interface, f"search_{index.contrast}_{shard:04d}", doing, memory.search, threads)
                )
        if reused := len(index.shards) - len(shards):
            log.info("Reusing %d of %d finished shards of %s", reused, len(index.shards), index.contrast)
        if not built:
            doing = f"indexing the {index.contrast} scans"
            build = make_node(IndexContrast(index=number), f"index_{index.contrast}", doing, memory.build, threads)
            run_after(workflow, [build], shards)
            shards = shards or [build]
        last += shards
    return last


def _add_rest(workflow: Workflow, searches: list[Any], parts: int, memory: GroupMemory, threads: int) -> Any:
    """Add the steps that follow the searches, and return the last."""
    choose = make_node(ChooseCandidates(), "candidates", "joining the shards", memory.conclude, threads)
    compare = [
        make_node(ComparePairs(part=part), f"compare_{part:04d}", "comparing pairs", memory.search, threads)
        for part in range(parts)
    ]
    conclude = make_node(Conclude(), "conclude", "writing the results", memory.conclude, threads)
    run_after(workflow, searches, [choose])
    run_after(workflow, [choose], compare)
    run_after(workflow, compare, [conclude])
    return conclude


def init_group_wf(
    cohort: Cohort | None = None,
    out_dir: str | Path | None = None,
    work_dir: str | Path | None = None,
    settings: GroupSettings = GroupSettings(),  # noqa: B008 (frozen)
    resources: Resources | None = None,
    *,
    name: str = "group_wf",
) -> Workflow:
    """Build the group level's graph.

    Parameters
    ----------
    cohort : Cohort, optional
        From ``load_cohort``, for pools, selections and named columns. Without it, the first node reads the output
        folder when it runs, so the graph can follow the participant level's within one workflow.
    out_dir : path, optional
        The output folder. Without a ``cohort``, it may come through ``inputnode``.
    work_dir : path, optional
        Only with a ``cohort``: a folder that this graph has to itself.
    settings : GroupSettings
    resources : Resources, optional
        By default, all that the job has.
    name : str

    Returns
    -------
    Workflow
        Without a ``cohort``, its ``inputnode`` takes ``out_dir`` and ``settings``, and if wanted ``bids_dir`` and
        ``labels_file``; with one, it holds the ``plan``. Its ``outputnode`` gives ``n_findings``, ``verdict``,
        ``all_clear``, ``out_dir``, ``report``, ``metrics``, and the tables ``scans``, ``cases``, ``findings``,
        ``pairs``, ``relatives`` and ``predictions``. So does the node ``conclude``.

    Raises
    ------
    BidsSiftError
        Here or when it is run, for whatever would end the group level.
    """
    resources, workflow = resources or Resources.within_allocation(None, None, None), Workflow(name)
    threads, workers = resources.threads, resources.cpus // resources.threads
    if cohort is None:
        parts, gb = min(workers, _MOST_PARTS), min(_UNPLANNED_GB, resources.mem_gb / 2)
        memory, folder = GroupMemory(gb, gb, gb, 0), out_dir and str(Path(out_dir).absolute())
        inputnode = port_node("inputnode", out_dir=folder, bids_dir=None, labels_file=None, settings=settings)
        first = make_node(PlanGroup(resources=resources, parts=parts), "plan", "reading the cohort", gb, 1)
        pass_on(workflow, inputnode, [first], "out_dir", "bids_dir", "labels_file", "settings")
        searches = [make_node(SearchShare(part=n), f"search_{n:04d}", "searching", gb, threads) for n in range(parts)]
        run_after(workflow, [make_node(IndexAll(), "index", "indexing the scans", gb, threads)], searches)
    elif out_dir is None or work_dir is None:
        raise UsageError("init_group_wf: a cohort needs its out_dir and a work_dir")
    else:
        scans = len(cohort.stored_scans)
        parts = max(min(workers, scans // 8), min(scans // _SCANS_PER_PART, _MOST_PARTS), 1)
        plan, memory = make_plan(cohort, Path(out_dir), Path(work_dir), settings, resources, parts)
        first = port_node("inputnode", plan=str(plan.save()))
        searches = _index_nodes(workflow, plan, memory, threads) + _sketch_nodes(plan, memory, threads)
    conclude = _add_rest(workflow, searches, parts, memory, threads)
    steps = [
        node for node in map(workflow.get_node, workflow.list_node_names()) if node.name not in ("inputnode", "plan")
    ]
    pass_on(workflow, first, steps, "plan")
    add_outputnode(workflow, conclude)
    return workflow


@dataclass(frozen=True)
class GroupOutcome:
    """The number of open findings, the verdict in plain words, and whether it is an all-clear."""

    n_findings: int
    verdict: list[str]
    all_clear: bool


def _share_among_builds(workflow: Workflow, resources: Resources) -> None:
    """Let the nodes that build an index use the processors of the searches, which wait for them."""
    nodes = map(workflow.get_node, workflow.list_node_names())
    for node in (builds := [node for node in nodes if isinstance(node.interface, IndexContrast)]):
        node.inputs.num_threads = max(resources.cpus // len(builds), resources.threads)


def run_group_level(cohort: Cohort, out_dir: Path, settings: GroupSettings, execution: Execution) -> GroupOutcome:
    """Compare a cohort, or refuse at once if that cannot be done in the memory allowed."""
    resources, what = execution.resources, f"comparing {count(len(cohort.stored_scans), 'scan')}"
    memory = planned_indexes(cohort, out_dir, settings, resources)[1]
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
        if not execution.plugin:
            _share_among_builds(workflow, resources)
        steps = Counter(_phase(name) for name in workflow.list_node_names() if not name.endswith("putnode"))
        with phases({title: steps[title] for title in _PHASES.values()}) as advance:

            def finished(node: Any) -> None:
                log.debug("Finished %s", node.doing)
                if isinstance(node.interface, Conclude):
                    found = node.result.outputs
                    outcomes.append(GroupOutcome(found.n_findings, found.verdict, found.all_clear))
                advance()

            runner.run(workflow, finished)
    return outcomes[0]
