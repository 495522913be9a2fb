"""The last step of the group level: an analysis to cases, tables and the report."""

from dataclasses import replace
from pathlib import Path

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.conclusions import review_of, with_unchecked
from bids_sift.labels.decisions import read_decisions
from bids_sift.repair.former_ids import former_ids
from bids_sift.repair.offers import write_offers
from bids_sift.repair.proposals import Proposer, left_out_scans
from bids_sift.reports.summary import is_outside_bids, summarise
from bids_sift.settings import GroupSettings
from bids_sift.steps.models import save_model
from bids_sift.steps.pooled_decisions import with_pooled_decisions
from bids_sift.store.case_tables import write_case_tables
from bids_sift.store.cohort import Cohort
from bids_sift.store.cohort_table import KEPT_FROM
from bids_sift.store.group_tables import scan_rows, write_group_tables
from bids_sift.store.leave_out import write_leave_out
from bids_sift.store.unjudged import find_unjudged, write_unjudged_table


def write_results(
    out_dir: Path, cohort: Cohort, analysis: Analysis, settings: GroupSettings
) -> tuple[int, list[str], bool]:
    """Write them, and return the number of open findings, the verdict, and whether that is an all-clear."""
    from bids_sift.reports.group import write_group_report  # the other steps need not import what draws
    from bids_sift.steps.measures import write_measures

    assumed: list[str] = []
    decisions = read_decisions(Path(settings.reviewed), assumed) if settings.reviewed else None
    review = review_of(analysis, decisions, former_ids(cohort, analysis.scans, out_dir))
    review = with_pooled_decisions(review, analysis, cohort.folders)
    review = with_unchecked(review, analysis.scans, left_out_scans(cohort))
    cohort = replace(cohort, notes=cohort.notes + assumed)
    proposer = Proposer(cohort, out_dir)
    repairs = proposer.repairs(review.open_cases)
    write_offers(out_dir, proposer.offers(review.cases, review.open_cases))
    if len(cohort.stored_scans) >= KEPT_FROM:
        proposer.samples.save()
    rows = scan_rows(cohort, review)
    write_group_tables(out_dir / "group", cohort, analysis, review, rows)
    write_case_tables(out_dir / "group", cohort, analysis, review, repairs)
    if is_outside_bids(analysis):
        write_leave_out(out_dir / "group", cohort, review)
    measured, figures = write_measures(out_dir / "group", cohort, analysis, settings)
    unjudged = find_unjudged(cohort, analysis, review)
    write_unjudged_table(out_dir / "group", unjudged)
    summary = summarise(cohort, analysis, review, unjudged)
    write_group_report(
        out_dir, cohort, analysis, settings.similarity, measured, figures, review, repairs, rows, summary
    )
    still_open = sum(len(case.findings) or 1 for case in review.open_cases)
    saved = save_model(cohort, analysis, Path(settings.save_model), out_dir / "group") if settings.save_model else []
    return still_open, summary.lines() + assumed + summary.skipped + saved, summary.all_clear
