"""``check``: find the images of plain folders and DICOM, and run both levels on them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BadDataError, UsageError
from bids_sift.execution.runner import Execution, scratch_folder
from bids_sift.files import remove
from bids_sift.intake.finding import Intake, find_sources
from bids_sift.intake.sources import staged
from bids_sift.labels.columns import LabelColumns
from bids_sift.labels.decisions import read_decisions
from bids_sift.permissions import readers_of
from bids_sift.reports.pages import count
from bids_sift.settings import GroupSettings, ScanSettings
from bids_sift.stages.group import GroupOutcome, run_group_level
from bids_sift.stages.participant import ParticipantOutcome, run_participant_level
from bids_sift.stages.reading import read_cohort
from bids_sift.store.derivatives import describe_dataset
from bids_sift.store.finished import is_finished
from bids_sift.store.origins import origins
from bids_sift.store.ownership import figure_files, index_files, require_own_names, result_files
from bids_sift.store.protection import protect_shared, protect_sources
from bids_sift.store.spares import keep_only, review_spares
from bids_sift.store.unchecked import unchecked_image, unchecked_stored_scan, write_unchecked_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckSettings:
    """The options of ``bids_sift check``, under the names of its flags."""

    id_pattern: str | None = None
    manifest: Path | None = None
    predict: tuple[str, ...] = ()
    reviewed: Path | None = None
    pool: tuple[str, ...] = ()
    whole_series: bool = True
    exclude: tuple[str, ...] = ()
    arrays: tuple[str, ...] = ()


@dataclass(frozen=True)
class CheckOutcome:
    """What each level gave, and where the ids are from."""

    scans: ParticipantOutcome
    group: GroupOutcome
    about_ids: str

    def summary(self) -> list[str]:
        """In plain words, the answer first."""
        reused = [f"{count(self.scans.skipped, 'image')} needed no processing again."] if self.scans.skipped else []
        return [*self.group.verdict, self.about_ids, *reused, *(f"Failed: {r.error}" for r in self.scans.failed)]


def _group_settings(intake: Intake, options: CheckSettings) -> GroupSettings:
    """Identity, and whatever else the manifest has labels for."""
    manifest = intake.manifest
    if options.predict and (missing := [c for c in options.predict if not (manifest and manifest.has_column(c))]):
        raise UsageError(f"--predict: needs a --manifest with the column {some(missing)}")
    checks = ["identity"]
    checks += ["relatives"] if manifest and manifest.kin_columns else []
    checks += ["labels"] if options.predict or (manifest and manifest.has_sex) else []
    reviewed = str(options.reviewed.absolute()) if options.reviewed else None
    return GroupSettings(predict=options.predict or GroupSettings.predict, checks=tuple(checks), reviewed=reviewed)


def _require_two(intake: Intake, outcome: ParticipantOutcome, out_dir: Path) -> None:
    """Without a group level, nothing else would say what became of the images."""
    if (usable := sum(not stored.error for stored in outcome.stored_scans)) < 2:
        for stale in (*figure_files(out_dir), *index_files(out_dir), *result_files(out_dir)):
            remove(stale)
        unchecked = [
            *map(unchecked_image, intake.passed_over),
            *(unchecked_stored_scan(r) for r in outcome.stored_scans if r.unchecked),
        ]
        write_unchecked_table(out_dir / "group", unchecked)
        protect_shared(out_dir, readers_of([out_dir / "group"], out_dir))
        others = (
            f"; {out_dir / 'group' / 'unchecked.tsv'} says why {len(unchecked):,} more are not" if unchecked else ""
        )
        raise BadDataError(f"found {count(usable, 'usable scan')}, and it takes 2 to compare{others}")


def run_check(paths: Sequence[Path], out_dir: Path, options: CheckSettings, execution: Execution) -> CheckOutcome:
    """Afterwards the output folder stands for these paths alone. Scans that it has seen before are not processed."""
    if options.reviewed:  # a mistake in these should not wait for hours of work
        read_decisions(options.reviewed)
    origins(None, out_dir, None, options.pool)
    require_own_names(out_dir, group=True)
    intake = find_sources(
        paths, out_dir, options.id_pattern, options.manifest, options.arrays, options.exclude, options.predict
    )
    for note in intake.notes:
        log.warning("%s", note)
    settings, of_scans = _group_settings(intake, options), ScanSettings(whole_series=options.whole_series)
    require_own_names(out_dir, {source.participant for source in intake.sources})
    describe_dataset(out_dir, {})
    if left := keep_only(intake.sources, out_dir):
        log.warning(
            "The results now leave out %s of the last run. Give each dataset a folder of its own.", count(left, "image")
        )
    remove(out_dir / "unchecked.json")
    protect_shared(out_dir, protect_sources(out_dir, intake.sources, [*paths, options.manifest]), group=True)
    with scratch_folder(execution, out_dir) as scratch:
        ready = staged(intake.sources, scratch, lambda source: not is_finished(source, out_dir, of_scans))
        scans = run_participant_level(replace(intake, sources=ready).discovery, out_dir, of_scans, execution)
        _require_two(intake, scans, out_dir)
        stores = origins(None, out_dir, intake.write_labels(scratch), options.pool)
        cohort = read_cohort(stores, Selection(modalities=()), settings, LabelColumns(), execution)
    for note in (*cohort.notes, *cohort.gaps, *review_spares(out_dir)):
        log.warning("%s", note)
    title = "; ".join(filter(None, [some(dict.fromkeys(source.found_in for source in intake.sources)), cohort.title]))
    compared = dict.fromkeys(stored.scan.found_in for stored in scans.stored_scans if not stored.error)
    gaps = [f"Of the {len(paths):,} paths, only {some(compared)} had scans to compare."] * (len(compared) < len(paths))
    notes = [intake.about_ids, *intake.notes, *cohort.notes]
    cohort = replace(cohort, title=title, notes=notes, gaps=gaps + cohort.gaps)
    return CheckOutcome(scans, run_group_level(cohort, out_dir, settings, execution), intake.about_ids)
