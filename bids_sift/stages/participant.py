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
from bids_sift.execution.messages import progress
from bids_sift.execution.resources import GB
from bids_sift.execution.runner import Execution, Runner, scratch_folder
from bids_sift.interfaces.scan import ParticipantReport, ProcessScan
from bids_sift.permissions import InputReaders
from bids_sift.repair.reruns import follow_repairs
from bids_sift.reports.pages import count
from bids_sift.reports.participant import write_participant_report
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.echo_planar import WINDOW
from bids_sift.scans.masks import require_deepbet
from bids_sift.scans.series import series_size
from bids_sift.scans.voxels import MAX_VALUES
from bids_sift.settings import ECHO_PLANAR, ScanSettings
from bids_sift.stages.nodes import make_node, run_after
from bids_sift.store.derivatives import describe_dataset
from bids_sift.store.finished import is_finished
from bids_sift.store.ownership import require_own_names
from bids_sift.store.protection import protect_participant, protect_shared, protect_sources
from bids_sift.store.stored_facts import refresh_facts
from bids_sift.store.stored_scans import StoredScan, files_of, read_stored_scan
from bids_sift.store.trackers import mark_group_outdated, mark_session
from bids_sift.store.unchecked import store_passed_over

log = logging.getLogger(__name__)
_BATCH = 200  # participants in one graph: Nipype takes quadratic time to build it
_BYTES_PER_VALUE = 7  # as stored, scaled to single precision, and tested for NaN
_SPARE_GB = 0.2  # of the usual estimate, which a coarse image does not need


def _series_gb(source: Source) -> float:
    """What a series takes beyond a usual scan. A tensor fit may hold all volumes, and other series a few."""
    if source.suffix not in ECHO_PLANAR:
        return 0.0
    voxels, volumes = series_size(source.path)
    held = volumes if source.suffix == "dwi" else 2 * min(volumes, WINDOW)
    return max(min(voxels * held, MAX_VALUES) * _BYTES_PER_VALUE / GB - _SPARE_GB, 0.0)


def scan_memory_gb(sources: Sequence[Source], settings: ScanSettings) -> float:
    """Peak memory of a worker: for images of usual size, and for series by their headers."""
    usual = {"deepbet": 2.5, "none": 1.5}.get(settings.skull_strip, 0.7)
    return round(usual + max(map(_series_gb, sources), default=0.0), 1)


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
    require_own_names(out_dir, {source.participant for source in sources})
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


def _stored(source: Source, out_dir: Path) -> StoredScan:
    files = files_of(source, out_dir)
    return read_stored_scan(files.any_sidecar, files.participant_dir)


def _check_requirements(settings: ScanSettings) -> None:
    """Fail once and early on what would fail for every scan."""
    if settings.skull_strip == "deepbet":
        require_deepbet()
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
                stored = _stored(node.inputs.source, out_dir)
                if stored.status == "failed":
                    if stop_on_first:
                        raise BadDataError(stored.error)
                    log.warning(stored.error)
                for note in stored.notes:
                    log.warning("%s: %s", stored.scan.name, note)
                log.debug("%s: %s", stored.scan.name, stored.status)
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
    _check_requirements(settings)
    participants = {*(source.participant for source in discovery.sources), *(name for name, _ in discovery.idle)}
    require_own_names(out_dir, participants)
    describe_dataset(out_dir, discovery.links)
    bereft = follow_repairs(discovery, out_dir)
    readers = protect_sources(out_dir, [s for s in discovery.sources if s.is_declared], discovery.links.values())
    protect_shared(out_dir, readers)
    for source in (*discovery.sources, *discovery.others):
        refresh_facts(source, files_of(source, out_dir))
    todo = [source for source in discovery.sources if not is_finished(source, out_dir, settings)]
    if todo:
        mark_group_outdated(out_dir)
        _process(todo, out_dir, settings, execution, stop_on_first)
    # A run may have been killed between a participant's last scan and the report.
    for participant in sorted({*bereft, *(s.participant for s in discovery.sources)} - {s.participant for s in todo}):
        write_participant_report(out_dir / participant)
    stored_scans = [_stored(source, out_dir) for source in discovery.sources]
    for participant, session in {*discovery.idle, *((s.participant, s.session) for s in discovery.sources)}:
        mark_session(out_dir / participant, session)
    store_passed_over(discovery, out_dir)
    inputs, listed = InputReaders(out_dir), {image.participant for image in discovery.passed_over}
    for name in {*participants, *bereft, *listed, *(source.participant for source in discovery.others)} - {""}:
        own = inputs.of([out_dir / name, *discovery.links.values()])
        protect_participant(out_dir, name, own)
        readers &= own
    protect_shared(out_dir, readers)
    others = ((source.suffix, files_of(source, out_dir)) for source in discovery.others)
    unchecked = tuple(suffix for suffix, files in others if not files.any_sidecar.exists())
    return ParticipantOutcome(stored_scans, len(stored_scans) - len(todo), unchecked)
