"""The last step of the group level: an analysis to tables and the report."""

from pathlib import Path

from bids_sift.inference.analysis import Analysis
from bids_sift.settings import GroupSettings
from bids_sift.store.cohort import Cohort
from bids_sift.store.group_tables import write_group_tables


def write_results(out_dir: Path, cohort: Cohort, analysis: Analysis, settings: GroupSettings) -> tuple[int, list[str]]:
    """Returns the number of findings that are still open, and the verdict."""
    from bids_sift.reports.group import write_group_report  # matplotlib is slow to import, and only needed here
    from bids_sift.reports.wording import skipped_checks, verdict_lines
    from bids_sift.steps.measures import write_measures

    write_group_tables(out_dir / "group", cohort, analysis)
    measured, figures = write_measures(out_dir / "group", cohort, analysis, settings)
    write_group_report(out_dir, cohort, analysis, settings.similarity, measured, figures)
    return len(analysis.findings), verdict_lines(cohort, analysis) + skipped_checks(analysis)
