"""The participant level: a node for each scan, and one for each participant's report."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from nipype import Workflow

from bids_sift.dataset.sources import Discovery, Source
from bids_sift.errors import BadDataError
from bids_sift.execution.messages import gathered_notes, progress
from bids_sift.execution.resources import GB, MAIN_GB
from bids_sift.execution.runner import Execution, Runner, scratch_folder
from bids_sift.inference.graphs import grouped
from bids_sift.interfaces.scan import FinishOutputs, ParticipantReport, ProcessScan, StartOutputs
from bids_sift.reports.pages import count
from bids_sift.reports.participant import write_participant_report
from bids_sift.scans.echo_planar import WINDOW
from bids_sift.scans.large_images import MOST_VOXELS, STREAMED, is_reduced
from bids_sift.scans.series import series_size
from bids_sift.scans.voxels import MAX_VALUES
from bids_sift.settings import ECHO_PLANAR, ScanSettings
from bids_sift.stages.nodes import add_outputnode, make_node, node_name, pass_on, port_node, run_after
from bids_sift.steps.participant import finish_outputs, start_outputs, stored_scan_of
from bids_sift.store.finished import is_finished
from bids_sift.store.scan_outputs import write_failure
from bids_sift.store.stored_scans import StoredScan, files_of
from bids_sift.store.trackers import mark_group_outdated
from bids_sift.store.unchecked import store_passed_over

log = logging.getLogger(__name__)
_BATCH = 200  # participants in one graph: Nipype takes quadratic time to build it
_BYTES_PER_VALUE = 7  # as stored, scaled to single precision, and tested for NaN
_BYTES_PER_VOXEL, _USUAL_VOXELS = 15, 24_000_000  # of one volume, with its copies and its mask
_SPARE_GB = 0.2  # of the usual estimate, which a coarse image does not need


def _extra_gb(source: Source) -> float:
    """Estimate from its header what an image takes beyond a usual scan.

    A tensor fit may hold all volumes, and other series a few. A very large volume is averaged down as it is read.
    """
    voxels, volumes = series_size(source.path)
    if source.suffix in ECHO_PLANAR:
        held = volumes if source.suffix == "dwi" else 2 * min(volumes, WINDOW)
        return max(min(voxels * held, MAX_VALUES) * _BYTES_PER_VALUE / GB - _SPARE_GB, 0.0)
    worked_on = MOST_VOXELS if is_reduced(voxels, volumes, source.suffix) else voxels
    read_whole = source.mask or not source.path.name.lower().endswith(STREAMED)
    needed = max(worked_on * _BYTES_PER_VOXEL, voxels * _BYTES_PER_VALUE if read_whole else 0)
    return max(needed - _USUAL_VOXELS * _BYTES_PER_VOXEL, 0) / GB


def scan_memory_gb(sources: Sequence[Source], settings: ScanSettings) -> float:
    """Estimate the peak memory of a worker from the headers."""
    usual = {"deepbet": 2.5, "none": 1.5}.get(settings.skull_strip, 0.7)
    return round(usual + max(map(_extra_gb, sources), default=0.0), 1)


def _those_that_fit(
    sources: Sequence[Source], out_dir: Path, settings: ScanSettings, mem_gb: float, stop_on_first: bool
) -> list[Source]:
    """Record a failure for each scan that alone needs more memory than is allowed, and return the others."""
    fitting, usual = [], scan_memory_gb([], settings)
    for source in sources:
        if not usual + MAIN_GB <= mem_gb < (needed := scan_memory_gb([source], settings) + MAIN_GB):
            fitting.append(source)
            continue
        problem = f"{source.label}: needs about {needed + 0.05:.1f} GB of memory; raise --mem-gb or the allocation"
        write_failure(source, files_of(source, out_dir), problem)
        if stop_on_first:
            raise BadDataError(problem)
        log.warning(problem)
    return fitting


def _add_scans(
    workflow: Workflow, sources: Sequence[Source], settings: ScanSettings, threads: int
) -> tuple[list[Any], list[Any]]:
    """Add a node for each scan and for each participant's report, and return both kinds, without an ``out_dir``."""
    scans, reports, taken = [], [], set[str]()
    for participant, own in grouped(sources, lambda source: source.participant).items():
        for source in own:
            interface, memory = ProcessScan(source=source, settings=settings), scan_memory_gb([source], settings)
            scans.append(
                make_node(interface, node_name(source.name, taken), f"processing {source.name}", memory, threads)
            )
        name, doing = node_name(f"report_{participant}", taken), f"writing the report of {participant}"
        reports.append(make_node(ParticipantReport(participant=participant), name, doing, 0.5, 1))
        reports[-1].run_without_submitting = True
        run_after(workflow, scans[-len(own) :], reports[-1:])
    return scans, reports


def init_participant_wf(
    sources: Discovery | Sequence[Source],
    out_dir: str | Path | None = None,
    settings: ScanSettings = ScanSettings(),  # noqa: B008 (frozen)
    *,
    omp_nthreads: int = 1,
    name: str = "participant_wf",
) -> Workflow:
    """Build the participant level's graph, with a node named after each scan. Finished scans are not processed again.

    Parameters
    ----------
    sources : Discovery, or its ``sources``
        From ``discover``. With the whole of it, the output folder is also linked to its dataset.
    out_dir : path, optional
        The output folder, unless it comes through ``inputnode``.
    settings : ScanSettings
    omp_nthreads : int
        Threads for deepbet.
    name : str

    Returns
    -------
    Workflow
        Its ``inputnode`` takes ``out_dir`` and ``settings``. Its ``outputnode`` gives ``out_dir`` once all is written;
        the ``names``, ``keypoints``, ``masks`` and ``transforms`` of the usable scans, in one order and with None for
        what a scan lacks; the participants' ``reports``; and the ``errors`` of the other scans, which stop nothing.

    Raises
    ------
    BidsSiftError
        When it is run, if the folder cannot be written or holds other people's files.
    """
    discovery, workflow = sources if isinstance(sources, Discovery) else Discovery(list(sources)), Workflow(name)
    inputnode = port_node("inputnode", out_dir=out_dir and str(Path(out_dir).absolute()), settings=settings)
    start = make_node(StartOutputs(discovery=discovery), "start", "starting the output folder", 0.5, 1)
    finish = make_node(FinishOutputs(discovery=discovery), "finish", "listing the outputs", 0.5, 1)
    scans, reports = _add_scans(workflow, discovery.sources, settings, omp_nthreads)
    pass_on(workflow, inputnode, [start], "out_dir")
    pass_on(workflow, inputnode, [start, *scans], "settings")
    pass_on(workflow, start, [*scans, *reports, finish], "out_dir")
    pass_on(workflow, start, [finish], "started")
    run_after(workflow, reports, [finish])
    add_outputnode(workflow, finish)
    return workflow


@dataclass(frozen=True)
class ParticipantOutcome:
    """The stored scan of every selected scan, and how many of them were finished before.

    ``unchecked`` has the suffix of each scan of another modality that has no outputs.
    """

    stored_scans: list[StoredScan]
    skipped: int
    unchecked: tuple[str, ...] = ()

    @property
    def failed(self) -> list[StoredScan]:
        """The scans that could not be used."""
        return [stored for stored in self.stored_scans if stored.status == "failed"]

    def summary(self) -> list[str]:
        """In plain words."""
        status = Counter(stored.status for stored in self.stored_scans)
        ready, read = status["ok"] + status["unaligned"], len(self.stored_scans) - status["unchecked"]
        lines = [f"{ready:,} of {count(read, 'scan')} ready for the group level." if read else "No scan to check."]
        if self.skipped:
            lines.append(f"{count(self.skipped, 'scan')} skipped: finished earlier with the same input and settings.")
        if status["unaligned"]:
            lines.append(f"{count(status['unaligned'], 'scan')} did not align; see the participants' reports.")
        if self.unchecked:
            kinds = ", ".join(f"{number:,} {suffix}" for suffix, number in Counter(self.unchecked).most_common())
            others = count(len(self.unchecked), "other scan")
            lines.append(f"{others} went unchecked ({kinds}); add --modalities all to include every scan.")
        if status["unchecked"]:
            lines.append(f"{count(status['unchecked'], 'image')} showed no brain to compare; see group/unchecked.tsv.")
        return lines + [f"Failed: {stored.error}" for stored in self.failed]


def _process(
    todo: Sequence[Source], out_dir: Path, settings: ScanSettings, execution: Execution, stop_on_first: bool
) -> None:
    if not (todo := _those_that_fit(todo, out_dir, settings, execution.resources.mem_gb, stop_on_first)):
        return
    memory, resources = scan_memory_gb(todo, settings), execution.resources
    workers = min(resources.workers(memory, memory, "processing a scan"), len(todo))
    by_participant = [list(own) for _, own in groupby(todo, lambda source: source.participant)]
    log.info(
        "Processing %s%s", count(len(todo), "scan"), "" if execution.plugin else f" with {count(workers, 'worker')}"
    )
    with (
        scratch_folder(execution, out_dir) as scratch,
        Runner(execution, scratch, workers, ProcessScan.__module__) as runner,
        gathered_notes() as warn,
        progress("Scans", len(todo)) as advance,
    ):

        def finished(node: Any) -> None:
            if isinstance(node.interface, ProcessScan):
                stored = stored_scan_of(node.inputs.source, out_dir)
                if stored.status == "failed":
                    if stop_on_first:
                        raise BadDataError(stored.error)
                    log.warning(stored.error)
                for note in stored.notes:
                    warn(stored.scan.name, note)
                log.debug("%s: %s", stored.scan.name, stored.status)
                advance()

        for start in range(0, len(by_participant), _BATCH):
            batch = [source for own in by_participant[start : start + _BATCH] for source in own]
            scans, reports = _add_scans(
                workflow := Workflow(f"participant_wf_{start}"), batch, settings, resources.threads
            )
            for node in (*scans, *reports):
                node.inputs.out_dir = str(out_dir)
            runner.run(workflow, finished)


def run_participant_level(
    discovery: Discovery, out_dir: Path, settings: ScanSettings, execution: Execution, *, stop_on_first: bool = False
) -> ParticipantOutcome:
    """Process the scans that are not finished yet."""
    bereft, readers = start_outputs(discovery, out_dir, settings)
    todo = [source for source in discovery.sources if not is_finished(source, out_dir, settings)]
    if todo:
        mark_group_outdated(out_dir)
        _process(todo, out_dir, settings, execution, stop_on_first)
    # A run may have been killed between a participant's last scan and the report.
    for participant in sorted({*bereft, *(s.participant for s in discovery.sources)} - {s.participant for s in todo}):
        write_participant_report(out_dir / participant)
    stored_scans = [stored_scan_of(source, out_dir) for source in discovery.sources]
    store_passed_over(discovery, out_dir)
    finish_outputs(discovery, out_dir, bereft, readers)
    others = ((source.suffix, files_of(source, out_dir)) for source in discovery.others)
    unchecked = tuple(suffix for suffix, files in others if not files.any_sidecar.exists())
    return ParticipantOutcome(stored_scans, len(stored_scans) - len(todo), unchecked)
