"""``unjudged.tsv``: all that stands between a run and an all-clear, whether it was compared or not."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bids_sift import reasons
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.claims import has_claim
from bids_sift.inference.cases.review import Review
from bids_sift.inference.cases.status import UNCONFIRMED
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import ONE_PERSON, people_of
from bids_sift.inference.identity.reach import unmatchable
from bids_sift.inference.identity.verdicts import DIFFERENT
from bids_sift.reasons import Reason
from bids_sift.store.cohort import Cohort
from bids_sift.store.derivatives import split_uri
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.tsv import write_tsv
from bids_sift.store.unchecked import is_named_phantom

_COLUMNS = {
    "source": "An image that could show a person, and was not judged well enough to have been matched",
    "scan": "Its row of scans.tsv; n/a if it is in unchecked.tsv",
    "reason": "Why",
    "cure": "What to do about it",
}


class Unjudged(NamedTuple):
    """One row. ``scan`` is None for an image that is not among the scans."""

    source: str
    scan: str | None
    reason: Reason


def undecided(analysis: Analysis) -> list[Pair]:
    """Find the pairs under one id that were neither confirmed, even through a third scan, nor contradicted."""
    scans, decided = analysis.scans, {DIFFERENT, *ONE_PERSON}
    left_open = [pair for pair, verdict in analysis.verdicts.items() if verdict not in decided]
    within = [(a, b) for a, b in left_open if scans[a].participant == scans[b].participant]
    person = people_of(len(scans), analysis.verdicts).tolist() if within else []
    return sorted((a, b) for a, b in within if person[a] != person[b])


def _row(stored: StoredScan, reason: Reason) -> Unjudged:
    return Unjudged(split_uri(stored.source)[1] or stored.scan.name, stored.scan.name, reason)


def is_phantom(scan: Scan) -> bool:
    """Tell whether a scan is called a phantom, and shows no brain."""
    return not scan.aligned and is_named_phantom(scan)


def find_unjudged(cohort: Cohort, analysis: Analysis, review: Review) -> list[Unjudged]:
    """List the images that were not read, those that could have missed their person, and those of a doubtful id."""
    scans = analysis.scans
    found = unmatchable(scans, analysis.evidence, analysis.verdicts)
    for pair in undecided(analysis):
        if found.keys().isdisjoint(pair) and all(has_claim(scans[number]) for number in pair):
            lone = [number for number in pair if review.statuses[number].identity == UNCONFIRMED]
            found |= dict.fromkeys(lone or pair, reasons.UNDECIDED)
    rows = [_row(cohort.stored_scans[number], why) for number, why in found.items() if not is_phantom(scans[number])]
    rows += [_row(stored, reasons.FAILED) for stored in cohort.failed]
    rows += [Unjudged(image.path, None, image.reason) for image in cohort.unchecked if image.reason.bars_all_clear]
    return sorted(rows, key=lambda row: (row.source, row.scan or ""))


def write_unjudged_table(folder: Path, rows: Sequence[Unjudged]) -> None:
    """Write the table and its sidecar."""
    cells = ((row.source, row.scan, row.reason.text, row.reason.cure) for row in rows)
    write_tsv(folder / "unjudged.tsv", (dict(zip(_COLUMNS, row, strict=True)) for row in cells), _COLUMNS)
