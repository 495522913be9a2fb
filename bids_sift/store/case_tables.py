"""``cases.tsv``, ``repairs.tsv`` and ``people.tsv``."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

from bids_sift.escapes import list_item
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.kinds import KINDS
from bids_sift.inference.cases.review import Review
from bids_sift.inference.conclusions import split_groups
from bids_sift.store.cohort import Cohort
from bids_sift.store.tsv import Row, write_tsv

CASES = {
    "case": "An id that stays the same across runs, until the case's scans change",
    "kind": f"One of {', '.join(KINDS)}",
    "scans": "The scans at fault, or all that may be, with commas between them. One in a name is %2C",
    "explanation": "The mistake in one sentence; where two explanations fit equally, both",
    "decision": "open; or accepted or repair, as in the table of --reviewed",
    "note": "The note from that table",
}
REPAIRS = {
    "case": "The open case that the rename would mend",
    "old_path": "A file, relative to the raw dataset",
    "new_path": "Its proposed place, which may be another row's old_path: apply all rows at once",
    "caution": "What breaks if the file is only renamed. bids_sift repair sees to it",
}
PEOPLE = {
    "participant_id": "The participant",
    "split_group": "Equal for ids that are, or may be, one person or one family; it is the first of these ids",
}


class _Repair(Protocol):
    """The new path of each file, and what a bare rename would break, both by its old path."""

    renames: dict[str, str]
    harms: dict[str, str]


def case_rows(analysis: Analysis, review: Review) -> Iterator[Row]:
    """The cases, worst first."""
    for case in review.cases:
        yield {
            "case": case.id,
            "kind": case.kind,
            "scans": ",".join(list_item(analysis.scans[number].name) for number in case.scans),
            "explanation": case.explanation,
            "decision": review.decided(case).decision,
            "note": review.decided(case).note,
        }


def write_case_tables(
    folder: Path, cohort: Cohort, analysis: Analysis, review: Review, repairs: Mapping[str, _Repair]
) -> None:
    """Write the three tables and their sidecars."""
    write_tsv(folder / "cases.tsv", case_rows(analysis, review), CASES)
    renames = (
        (case, old, new, repair.harms.get(old))
        for case, repair in repairs.items()
        for old, new in repair.renames.items()
    )
    write_tsv(folder / "repairs.tsv", (dict(zip(REPAIRS, row, strict=True)) for row in renames), REPAIRS)
    groups = split_groups(analysis, review, (stored.scan.participant for stored in cohort.failed))
    write_tsv(folder / "people.tsv", (dict(zip(PEOPLE, row, strict=True)) for row in groups.items()), PEOPLE)
