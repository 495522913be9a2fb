"""The first stage of the group level: reading a cohort, of which the workers share what its table lacks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nipype import Workflow

from bids_sift.dataset.sources import Selection
from bids_sift.execution.messages import progress
from bids_sift.execution.runner import Execution, Runner, scratch_folder
from bids_sift.interfaces.group import ReadOutputs
from bids_sift.labels.columns import LabelColumns
from bids_sift.settings import GroupSettings
from bids_sift.stages.nodes import make_node
from bids_sift.steps.handover import hand_over, take_over
from bids_sift.store.cohort import Cohort, load_cohort
from bids_sift.store.cohort_table import in_turn
from bids_sift.store.inventory import Inventory
from bids_sift.store.origins import Origin

_TITLE, _DOING = "Reading the scans' outputs", "reading the scans' outputs"
_WORKER_GB = 0.5


def _by_workers(
    execution: Execution, out_dir: Path, readings: Sequence[Callable[[], Inventory]], take: Callable[[Inventory], None]
) -> None:
    if len(readings) < 2:
        return in_turn(readings, take)
    workers = min(execution.resources.workers(_WORKER_GB, _WORKER_GB, _DOING), len(readings))
    with (
        scratch_folder(execution, out_dir) as scratch,
        Runner(execution, scratch, workers, ReadOutputs.__module__) as runner,
        progress(_TITLE, len(readings)) as advance,
    ):
        workflow = Workflow("reading_wf")
        for number, reading in enumerate(readings):
            hand_over((Path.cwd(), reading), path := scratch.absolute() / f"reading-{number}.pickle")
            workflow.add_nodes([make_node(ReadOutputs(reading=str(path)), f"read_{number:04d}", _DOING, _WORKER_GB, 1)])

        def finished(node: Any) -> None:
            take(take_over(Path(node.inputs.reading).with_suffix(".result"), mapped=False))
            advance()

        runner.run(workflow, finished)


def read_cohort(
    sources: Sequence[Origin],
    selection: Selection,
    settings: GroupSettings,
    columns: LabelColumns,
    execution: Execution,
) -> Cohort:
    """Load a cohort with the help of workers, and keep what was read for the next run."""
    read = partial(_by_workers, execution, sources[0].out_dir)
    return load_cohort(
        [replace(sources[0], is_kept_current=True), *sources[1:]], selection, settings, columns, read=read
    )
