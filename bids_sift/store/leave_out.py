"""``leave_out.tsv``: the files without which nobody is in two of the paths of ``check``."""

from pathlib import Path

from bids_sift.inference.cases.kinds import OVERLAP
from bids_sift.inference.cases.overlaps import path_of
from bids_sift.inference.cases.review import Review
from bids_sift.inference.graphs import grouped
from bids_sift.store.cohort import Cohort
from bids_sift.store.derivatives import split_uri
from bids_sift.store.tsv import write_tsv

_COLUMNS = {
    "source": "An image to leave out, as in scans.tsv",
    "path": "The PATH, or the pooled dataset, that it is in",
    "scan": "Its row of scans.tsv",
    "case": "The open overlap that leaving it out closes. The person stays where they have the most scans",
}


def to_leave_out(review: Review) -> dict[int, str]:
    """The case of each such scan, by its number."""
    overlaps = (case for case in review.open_cases if case.kind == OVERLAP)
    return dict(sorted((number, case.id) for case in overlaps for number in case.remedies[0].aside))


def write_leave_out(folder: Path, cohort: Cohort, review: Review) -> None:
    """The table and its sidecar."""
    chosen = ((cohort.stored_scans[number], case) for number, case in to_leave_out(review).items())
    rows = ((split_uri(own.source)[1], path_of(own.scan), own.scan.name, case) for own, case in chosen)
    once = (own[0] for own in grouped(rows, lambda row: row[:2]).values())  # a file may have several channels
    write_tsv(folder / "leave_out.tsv", (dict(zip(_COLUMNS, row, strict=True)) for row in once), _COLUMNS)
