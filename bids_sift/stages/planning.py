"""The plan of the group level: made before its graph, or by the graph's first node if the scans are still to come."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from bids_sift.dataset.sources import Selection
from bids_sift.execution.resources import Resources
from bids_sift.interfaces.base import Job, JobInputs
from bids_sift.labels.columns import LabelColumns
from bids_sift.permissions import readers_of
from bids_sift.settings import GroupSettings
from bids_sift.stages.memory import GroupMemory, estimate
from bids_sift.steps.group import GroupPlan
from bids_sift.steps.models import require_model_settings
from bids_sift.store.cohort import Cohort, load_cohort
from bids_sift.store.derivatives import linked_dataset
from bids_sift.store.evidence import drop_damaged
from bids_sift.store.origins import origins, participant_folders
from bids_sift.store.ownership import require_own_names
from bids_sift.store.protection import protect_shared
from bids_sift.store.stored_index import IndexPlan, plan_identity_indexes, plan_indexes

log = logging.getLogger(__name__)


def planned_indexes(
    cohort: Cohort, out_dir: Path, settings: GroupSettings, resources: Resources
) -> tuple[list[IndexPlan], GroupMemory]:
    """Plan the indexes that the checks need, and estimate the memory of the steps."""
    planner = plan_indexes if settings.searches_descriptors else plan_identity_indexes
    indexes = planner(cohort, out_dir.absolute(), settings.similarity)
    return indexes, estimate(indexes, settings.similarity, resources, len(cohort.stored_scans))


def _inputs(cohort: Cohort, settings: GroupSettings) -> Iterator[Path | str | None]:
    """List what the results are made from. A participant's folder of outputs stands for their scans."""
    yield settings.reviewed
    for folder in cohort.folders.values():
        yield from (f"{folder}/{name}" for name in participant_folders(folder))
    for root in filter(None, [cohort.bids_dir, *(linked_dataset(own, "raw") for own in cohort.folders.values())]):
        yield from (root, root / "participants.tsv")


def make_plan(
    cohort: Cohort, out_dir: Path, work_dir: Path, settings: GroupSettings, resources: Resources, parts: int
) -> tuple[GroupPlan, GroupMemory]:
    """Claim the folder of the group level, and plan its work in so many comparing steps."""
    require_own_names(out_dir, group=True)
    protect_shared(out_dir, readers_of(_inputs(cohort, settings), out_dir), group=True)
    require_model_settings(cohort, settings)
    drop_damaged(out_dir)
    indexes, memory = planned_indexes(cohort, out_dir, settings, resources)
    plan = GroupPlan(cohort, indexes, settings, out_dir.absolute(), work_dir.absolute(), memory.block_rows, parts)
    return plan, memory


class _PlanInputs(JobInputs):
    out_dir = Directory(resolve=True, mandatory=True, desc="the output folder of the participant level")
    bids_dir = Directory(exists=True, resolve=True, desc="the dataset (default: the one that the folder links to)")
    labels_file = File(exists=True, resolve=True, desc="a table of labels, which wins over the dataset's")
    settings = traits.Instance(GroupSettings, mandatory=True)
    resources = traits.Instance(Resources, mandatory=True)
    parts = traits.Int(mandatory=True, desc="how many nodes share the search and the comparing")


class _PlanOutputs(TraitedSpec):
    plan = File(desc="the saved plan")


class PlanGroup(Job):
    """Read the cohort, and save its plan in the node's folder, where the later steps also hand over their files."""

    input_spec, output_spec = _PlanInputs, _PlanOutputs

    def _work(self) -> dict[str, Any]:
        given, out_dir, labels = self.inputs, Path(self.inputs.out_dir), self._given("labels_file")
        (origin,) = origins(self._given("bids_dir") or linked_dataset(out_dir, "raw"), out_dir, labels, ())
        cohort = load_cohort(
            [replace(origin, is_kept_current=True)], Selection(modalities=()), given.settings, LabelColumns()
        )
        for note in (*cohort.notes, *cohort.gaps):
            log.warning("%s", note)
        plan = make_plan(cohort, out_dir, Path.cwd(), given.settings, given.resources, given.parts)[0]
        protect_shared(out_dir, readers_of([labels], out_dir), group=True)
        return {"plan": plan.save()}
