"""The BIDS App: ``bids_sift BIDS_DIR OUT_DIR participant group``."""

import argparse
import logging
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from bids_sift.cli.parser import LABEL_ROLES
from bids_sift.dataset.discovery import discover
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BadDataError, UnknownLevelError, UsageError
from bids_sift.execution.resources import Resources
from bids_sift.execution.runner import Execution, read_plugin
from bids_sift.reasons import EXCLUDED
from bids_sift.repair.transaction import require_whole
from bids_sift.settings import CHECKS, LEVELS, GroupSettings, ScanSettings, SimilaritySettings

if TYPE_CHECKING:
    from bids_sift.stages.group import GroupOutcome
    from bids_sift.store.unchanged import Skipped

log = logging.getLogger(__name__)
FINDINGS_EXIT_CODE, UNJUDGED_EXIT_CODE = 3, 4


def _say(lines: Iterable[str]) -> None:
    print("\n".join(lines), flush=True)


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        log.warning(note)


def execution_of(args: argparse.Namespace) -> Execution:
    """Where and how to run, by the flags for resources."""
    plugin, options = read_plugin(args.use_plugin) if args.use_plugin else (None, {})
    cpus, mem_gb = args.nprocs or options.get("n_procs"), args.mem_gb or options.get("memory_gb")
    if plugin in (None, "Linear"):
        resources = Resources.within_allocation(cpus, args.omp_nthreads, mem_gb)
        if cpus and cpus > resources.cpus:
            log.warning("Using the %d processors that this job has, not %d.", resources.cpus, cpus)
    else:  # each node is a job with an allocation of its own
        threads = args.omp_nthreads or 1
        resources = Resources(threads, threads, mem_gb or float("inf"))
    return Execution(resources, args.work_dir, plugin, options, args.verbose)


def _selection(args: argparse.Namespace, modalities: tuple[str, ...]) -> Selection:
    participants, sessions = tuple(args.participant_label or ()), tuple(args.session_label or ())
    modalities, excluded = tuple(args.modalities or modalities), tuple(args.exclude or ())
    return Selection(participants, sessions, modalities, args.bids_filter_file, excluded)


def reads_whole_series(args: argparse.Namespace) -> bool:
    """Tell whether long series are read to their end."""
    if args.whole_series and args.no_whole_series:
        raise UsageError("give --whole-series or --no-whole-series, not both")
    return not args.no_whole_series


def exit_code_of(outcome: "GroupOutcome", args: argparse.Namespace) -> int:
    """Return 0, unless ``--fail-on-findings`` was given and there is no all-clear."""
    if outcome.all_clear or not args.fail_on_findings:
        return 0
    return FINDINGS_EXIT_CODE if outcome.n_findings else UNJUDGED_EXIT_CODE


def _participant_level(args: argparse.Namespace, execution: Execution) -> tuple[int, "Skipped"]:
    """The exit code, and who was passed over."""
    from bids_sift.stages.participant import run_participant_level
    from bids_sift.store.spares import review_spares
    from bids_sift.store.unchanged import Skipped, mark_departed, skip_unchanged_participants

    atlas = str(args.atlas.absolute()) if args.atlas else None
    settings = ScanSettings(
        args.skull_strip, args.orientation, args.dwi_descriptor, atlas, args.keypoints_only, reads_whole_series(args)
    )
    skipped = Skipped(_selection(args, ("all",)))
    if not args.derivatives:
        skipped = skip_unchanged_participants(args.bids_dir, args.output_dir, skipped.selection, settings)
    discovery = discover(
        args.bids_dir, skipped.selection, args.derivatives or (), validate=not args.skip_bids_validation
    )
    _warn(discovery.notes)
    outcome = run_participant_level(
        discovery, args.output_dir, settings, execution, stop_on_first=args.stop_on_first_crash
    )
    departed = mark_departed(args.bids_dir, args.output_dir, skipped)
    _warn([*(() if "group" in args.analysis_level else departed), *review_spares(args.output_dir)])
    spared = f"{skipped.scans:,} more scans are finished, and unchanged since the last group level."
    _say([*outcome.summary(), *([spared] if skipped.scans else []), f"Reports: {args.output_dir / 'sub-*.html'}"])
    return BadDataError.exit_code if outcome.failed else 0, skipped


def _group_level(args: argparse.Namespace, execution: Execution, skipped: "Skipped | None", is_recognised: bool) -> int:
    from bids_sift.labels.columns import LabelColumns
    from bids_sift.permissions import readers_of
    from bids_sift.repair.reruns import repaired_participants
    from bids_sift.stages.group import run_group_level
    from bids_sift.stages.reading import read_cohort
    from bids_sift.store.derivatives import describe_dataset
    from bids_sift.store.origins import origins
    from bids_sift.store.protection import protect_shared
    from bids_sift.store.spares import review_spares
    from bids_sift.store.trackers import mark_group_finished

    bids_dir = args.bids_dir if args.bids_dir.is_dir() else None
    if bids_dir is None:
        log.warning("%s: no such folder, so no labels are read from it.", args.bids_dir)
    similarity = SimilaritySettings(args.neighbors, args.kernel, args.formulas, args.search, args.random_seed)
    settings = GroupSettings(
        similarity,
        tuple(args.predict or GroupSettings.predict),
        tuple(args.stratify_by or ()),
        tuple(check for check in CHECKS if check in (args.checks or CHECKS)),
        str(args.reviewed.absolute()) if args.reviewed else None,
        args.keypoints_only,
        *(path and str(path.absolute()) for path in (args.model, args.save_model)),
    )
    columns = LabelColumns(**{role: getattr(args, f"{role}_column") for role in LABEL_ROLES})
    own, *pooled = origins(bids_dir, args.output_dir, args.labels, args.pool or ())
    if skipped and skipped.scans:
        own = replace(own, unchanged=skipped.unchanged(repaired_participants(args.bids_dir)))
    cohort = read_cohort([own, *pooled], _selection(args, ()), settings, columns, execution)
    _warn([*cohort.notes, *cohort.gaps, *(f"Not compared: {stored.error}" for stored in cohort.failed)])
    _warn(() if skipped else review_spares(args.output_dir))
    if args.exclude and not any(image.reason == EXCLUDED for image in cohort.unchecked):
        log.warning("--exclude matches no image: %s.", ", ".join(args.exclude))
    describe_dataset(args.output_dir, {"raw": args.bids_dir} if is_recognised else {}, is_checked=True)
    protect_shared(args.output_dir, readers_of([args.labels], args.output_dir), group=True)
    outcome = run_group_level(cohort, args.output_dir, settings, execution)
    mark_group_finished(args.output_dir)
    _say(
        [
            outcome.verdict[0],
            *(f"  {line}" for line in outcome.verdict[1:]),
            f"Report: {args.output_dir / 'group.html'}",
        ]
    )
    return exit_code_of(outcome, args)


def _require_own_folder(args: argparse.Namespace) -> bool:
    """Refuse a folder with other people's files or another dataset's outputs. Tell whether it has this dataset's."""
    from bids_sift.repair.reruns import moved_paths
    from bids_sift.store.ownership import require_own_names
    from bids_sift.store.same_dataset import require_same_dataset

    require_own_names(args.output_dir, group="group" in args.analysis_level)
    return require_same_dataset(args.bids_dir, args.output_dir, _selection(args, ()), moved_paths(args.bids_dir))


def run(args: argparse.Namespace) -> int:
    """Run the levels in their order. Failed scans do not stop the group level, but set the exit code."""
    if unknown := [level for level in args.analysis_level if level not in LEVELS]:
        raise UnknownLevelError(f"the analysis level {unknown[0]!r} is unknown; it must be participant or group")
    if os.path.realpath(args.bids_dir) == os.path.realpath(args.output_dir) and "participant" in args.analysis_level:
        raise UsageError(f"{args.output_dir}: is the dataset itself; try {args.bids_dir / 'derivatives' / 'bids_sift'}")
    require_whole(args.bids_dir)
    if args.reviewed and "group" in args.analysis_level:  # a mistake in it should not wait for hours of work
        from bids_sift.labels.decisions import read_decisions

        read_decisions(args.reviewed)
    if (args.model or args.save_model) and "group" in args.analysis_level:
        from bids_sift.steps.models import require_model_flags

        require_model_flags(
            args.model, args.save_model, "labels" in (args.checks or CHECKS) and not args.keypoints_only
        )
    execution, is_recognised = execution_of(args), _require_own_folder(args)
    code, skipped = _participant_level(args, execution) if "participant" in args.analysis_level else (0, None)
    return max(code, _group_level(args, execution, skipped, is_recognised)) if "group" in args.analysis_level else code
