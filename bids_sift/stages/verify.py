"""``verify``: describe new visits in a temporary folder, and hold each against a study, which is only read."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bids_sift.dataset.sources import Discovery
from bids_sift.errors import UsageError
from bids_sift.files import write_error
from bids_sift.inference.graphs import grouped
from bids_sift.intake.finding import find_sources
from bids_sift.intake.sources import Found, staged
from bids_sift.intake.visits import sort_into_visits
from bids_sift.permissions import readers_of
from bids_sift.reports.visits import write_visits_report
from bids_sift.settings import ScanSettings
from bids_sift.steps.query import FinishedCohort
from bids_sift.steps.scan import process_scan
from bids_sift.steps.verification import Study, Verification
from bids_sift.store.ownership import begins_as
from bids_sift.store.stored_scans import StoredScan, files_of, read_stored_scan

log = logging.getLogger(__name__)
_REPORT = r"(?s).*<title>Visits - bids_sift</title>"


@dataclass(frozen=True)
class VisitSettings:
    """The options of ``bids_sift verify``, under the names of its flags. ``query`` has some of them."""

    id: str | None = None
    id_pattern: str | None = None
    manifest: Path | None = None
    exclude: tuple[str, ...] = ()
    arrays: tuple[str, ...] = ()
    atlas: Path | None = None
    nprocs: int | None = None
    work_dir: Path | None = None


def _by_workers(sources: list[Found], folder: Path, settings: ScanSettings, nprocs: int) -> None:
    from bids_sift.execution.resources import Resources  # one process does without Nipype, which is slow to import
    from bids_sift.execution.runner import Execution
    from bids_sift.stages.participant import run_participant_level

    execution = Execution(Resources.within_allocation(nprocs, None, None), folder.parent)
    run_participant_level(Discovery(list(sources)), folder, settings, execution)


@contextmanager
def described(
    sources: Sequence[Found], cohort: FinishedCohort, options: VisitSettings
) -> Iterator[dict[str, StoredScan]]:
    """Process sources as a cohort's scans were, and give them by name. Their files last as long as this block."""
    try:
        if options.work_dir:
            options.work_dir.mkdir(parents=True, exist_ok=True)
        temporary = tempfile.TemporaryDirectory(prefix="bids_sift-visit-", dir=options.work_dir)
    except OSError as error:
        raise write_error(options.work_dir or Path(tempfile.gettempdir()), error) from error
    with temporary as place:
        scratch = Path(place).absolute()
        folder, ready = scratch / "out", staged(sources, scratch, lambda source: True)
        by_suffix = {suffix: cohort.settings_for(suffix, options.atlas) for suffix in {own.suffix for own in ready}}
        for settings, own in grouped(ready, lambda source: by_suffix[source.suffix]).items():
            if options.nprocs and min(options.nprocs, len(own)) > 1:
                _by_workers(own, folder, settings, options.nprocs)
            else:
                for source in own:
                    process_scan(source, folder, settings)
        files = {source.name: files_of(source, folder) for source in sources}
        yield {name: read_stored_scan(own.any_sidecar, own.participant_dir) for name, own in files.items()}


def _check_options(out_dir: Path, options: VisitSettings, report: Path | None) -> None:
    if sum(own is not None for own in (options.id, options.id_pattern, options.manifest)) > 1:
        raise UsageError("give only one of --id, --id-pattern and --manifest")
    if options.id is not None and not options.id.strip().removeprefix("sub-"):
        raise UsageError("--id is empty")
    if report and report.exists() and not begins_as(report, _REPORT):
        raise UsageError(f"{report}: exists, and is no report of verify; choose another name, or remove it")
    if options.work_dir and options.work_dir.resolve().is_relative_to(out_dir.resolve()):
        raise UsageError(f"{options.work_dir}: lies in the study's folder, which verify does not write in")


def run_verify(out_dir: Path, paths: Sequence[Path], options: VisitSettings, report: Path | None) -> list[Verification]:
    """Answer for each visit below the paths, and write the ``report`` if one is named."""
    _check_options(out_dir, options, report)
    study = Study(out_dir)
    intake = find_sources(
        paths, out_dir, options.id_pattern, options.manifest, options.arrays, options.exclude, of_one_study=True
    )
    for note in intake.notes:
        log.warning("%s", note)
    with described(intake.sources, study.cohort, options) as stored:
        visits = sort_into_visits(intake, options.id and options.id.strip())
        heard = [study.verify(visit, [stored[source.name] for source in visit.sources]) for visit in visits]
        if report:
            write_visits_report(report, [(vars(answer), shown) for answer, shown in heard])
            pictured = (scan.files.folder for _, shown in heard for pair in shown for scan in pair.scans)
            study_folders = (folder for folder in pictured if folder.is_relative_to(out_dir.absolute()))
            readers_of([*paths, *(source.path for source in intake.sources), *study_folders], report).narrow(report)
    return [answer for answer, _ in heard]
