"""The participant level: a node for each scan, and one for each participant's report."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from bids_sift.dataset.discovery import Discovery, Source
from bids_sift.errors import BadDataError
from bids_sift.execution.messages import progress
from bids_sift.execution.runner import Execution, Runner, scratch_folder
from bids_sift.interfaces.scan import ParticipantReport, ProcessScan
from bids_sift.reports.pages import count
from bids_sift.reports.participant import write_participant_report
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.masks import require_deepbet
from bids_sift.settings import ScanSettings
from bids_sift.stages.nodes import Workflow, make_node, run_after
from bids_sift.store.derivatives import dataset_name, describe_dataset, linked_dataset
from bids_sift.store.records import Record, files_of, is_finished, read_record

log = logging.getLogger(__name__)
_BATCH = 200  # participants in one graph: Nipype takes quadratic time to build it


def scan_memory_gb(sources: Sequence[Source], settings: ScanSettings) -> float:
    """Peak memory of a worker, for images of usual size."""
    if settings.skull_strip == "deepbet":
        return 2.5
    return 1.5 if settings.skull_strip == "none" or any(source.suffix == "dwi" for source in sources) else 0.7


def init_participant_wf(
    sources: Sequence[Source],
    out_dir: Path,
    settings: ScanSettings = ScanSettings(),  # noqa: B008 (frozen)
    *,
    omp_nthreads: int = 1,
    name: str = "participant_wf",
) -> Workflow:
    """The graph that processes these scans and writes their participants' reports."""
    workflow, out_dir = Workflow(name), out_dir.absolute()
    for participant, own in groupby(
        enumerate(sorted(sources, key=lambda s: s.participant)), lambda s: s[1].participant
    ):
        scans = []
        for number, source in own:
            interface = ProcessScan(source=source, out_dir=str(out_dir), settings=settings)
            memory = scan_memory_gb([source], settings)
            scans.append(make_node(interface, f"scan_{number:05d}", f"processing {source.name}", memory, omp_nthreads))
        interface = ParticipantReport(participant_dir=str(out_dir / participant))
        report = make_node(interface, f"report_{number:05d}", f"writing the report of {participant}", 0.5, 1)
        report.run_without_submitting = True
        run_after(workflow, scans, [report])
    return workflow


@dataclass(frozen=True)
class ParticipantOutcome:
    """The record of every selected scan, and how many of them were finished before."""

    records: list[Record]
    skipped: int

    @property
    def failed(self) -> list[Record]:
        """The scans that could not be used."""
        return [record for record in self.records if record.error]

    def summary(self) -> list[str]:
        """In plain words."""
        status = Counter(record.status for record in self.records)
        lines = [
            f"{len(self.records) - status['failed']:,} of {count(len(self.records), 'scan')} ready for the group level."
        ]
        if self.skipped:
            lines.append(f"{count(self.skipped, 'scan')} skipped: finished earlier with the same input and settings.")
        if status["unaligned"]:
            lines.append(f"{count(status['unaligned'], 'scan')} did not align; see the participants' reports.")
        return lines + [f"Failed: {record.error}" for record in self.failed]


def _stored(source: Source, out_dir: Path) -> Record:
    files = files_of(source, out_dir)
    return read_record(files.sidecar if files.sidecar.exists() else files.failure, files.participant_dir)


def _check_requirements(sources: Sequence[Source], settings: ScanSettings) -> None:
    """Fail once and early on what would fail for every scan."""
    if settings.skull_strip == "deepbet":
        require_deepbet()
    if any(source.suffix == "dwi" for source in sources):
        from bids_sift.scans.diffusion import require_dipy

        require_dipy()
    if settings.atlas:
        load_atlas(settings.atlas, settings.orientation)


def _process(
    todo: Sequence[Source], out_dir: Path, settings: ScanSettings, execution: Execution, stop_on_first: bool
) -> None:
    memory, resources = scan_memory_gb(todo, settings), execution.resources
    workers = min(resources.workers(memory, memory, "processing a scan"), len(todo))
    by_participant = [list(own) for _, own in groupby(todo, lambda source: source.participant)]
    log.info(
        "Processing %s%s", count(len(todo), "scan"), "" if execution.plugin else f" with {count(workers, 'worker')}"
    )
    with (
        scratch_folder(execution, out_dir) as scratch,
        Runner(execution, scratch, workers, ProcessScan.__module__) as runner,
        progress("Scans", len(todo)) as advance,
    ):

        def finished(node: Any) -> None:
            if isinstance(node.interface, ProcessScan):
                record = _stored(node.inputs.source, out_dir)
                if record.error and stop_on_first:
                    raise BadDataError(record.error)
                for message in (record.error,) if record.error else (f"{record.scan.name}: {n}" for n in record.notes):
                    log.warning(message)
                log.debug("%s: %s", record.scan.name, record.status)
                advance()

        for start in range(0, len(by_participant), _BATCH):
            batch = [source for own in by_participant[start : start + _BATCH] for source in own]
            name = f"participant_wf_{start}"
            runner.run(
                init_participant_wf(batch, out_dir, settings, omp_nthreads=resources.threads, name=name), finished
            )


def run_participant_level(
    discovery: Discovery, out_dir: Path, settings: ScanSettings, execution: Execution, *, stop_on_first: bool = False
) -> ParticipantOutcome:
    """Process the scans that are not finished yet."""
    _check_requirements(discovery.sources, settings)
    before, now = dataset_name(linked_dataset(out_dir, "raw")), dataset_name(discovery.links.get("raw"))
    if before and now and before != now:
        log.warning(
            "%s: has outputs of another dataset (%s), which scans of the same name will replace. "
            "To compare datasets, give each its own output folder, and use --pool.",
            out_dir,
            before,
        )
    describe_dataset(out_dir, discovery.links)
    todo = [source for source in discovery.sources if not is_finished(source, out_dir, settings)]
    if todo:
        _process(todo, out_dir, settings, execution, stop_on_first)
    # A run may have been killed between a participant's last scan and the report.
    for participant in sorted({s.participant for s in discovery.sources} - {s.participant for s in todo}):
        write_participant_report(out_dir / participant)
    return ParticipantOutcome([_stored(s, out_dir) for s in discovery.sources], len(discovery.sources) - len(todo))
