"""The tables of the group level."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.review import Review
from bids_sift.store.cohort import Cohort
from bids_sift.store.columns import without
from bids_sift.store.derivatives import split_uri
from bids_sift.store.label_tables import write_label_tables
from bids_sift.store.pair_table import write_pair_table
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.tsv import Row, write_tsv
from bids_sift.store.unchecked import write_unchecked_table

SCANS = {
    "scan": "The source file's name without extension, after NAME: if it was pooled",
    "participant_id": "The participant it is filed under",
    "status": "ok; unaligned (compared by appearance alone); or failed",
    "identity": "confirmed by another scan of its id; contradicted; unconfirmed; or alone, if its id has no other "
    "usable scan. n/a for a failed scan",
    "person": "Equal for scans that were shown to be of one person. The numbers hold for this run only",
    "belongs_to": "The participant that a misfiled scan matches. Where it is open which contrast of a session is "
    "misfiled, the participant whose T1w it matches",
    "n_keypoints": "Descriptors",
    "alignment_inliers": "Places that match the atlas's keypoints",
    "alignment_correlation": "Correlation of local structure with the template; aligned from 0.4",
    "coverage": "Share of the template within the field of view",
    "anatomy": "How much individual anatomy the image shows: 0 for none, about 0.5 or more for a good scan",
    "n_places": "Distinct blobs; each has one or more descriptors",
    "session": "Session label",
    "modality": "BIDS suffix",
    "mask": "Where the brain mask came from: derivatives, stripped, atlas, deepbet or none",
    "notes": "Why the scan failed, or what had to be assumed about it",
    "source": "The image that was read, relative to its dataset. Under check, the last name of its PATH and the path "
    "below it; for DICOM, the series' folder, # and its number",
    "judged_as": "head; volume, if no brain was found, so that its copies are found and its rescans may not be; or "
    "head and volume, for a slab or a head that did not align",
}
FINDINGS = {
    "kind": "What was found",
    "scan_a": "First scan",
    "scan_b": "Second scan; n/a for a label mismatch",
    "participant_a": "The id of scan_a",
    "participant_b": "The id of scan_b",
    "odd_scan": "The scan that the others point to as wrongly filed, or as flipped; n/a if they do not decide",
    "shared_fraction": "As in pairs.tsv",
    "explanation": "The finding in one sentence",
    "case": "The row of cases.tsv that explains it",
}


def _judged_as(stored: StoredScan) -> str:
    return "volume" if stored.scan.copies_only else "head and volume" if stored.volume_digest else "head"


def _scan_row(stored: StoredScan) -> Row:
    """Make one row of scans.tsv."""
    scan = stored.scan
    return {
        "scan": scan.name,
        "participant_id": scan.participant,
        "status": stored.status,
        "n_keypoints": None if stored.error else stored.n_keypoints,
        "alignment_inliers": stored.inliers,
        "alignment_correlation": stored.correlation,
        "coverage": scan.coverage,
        "anatomy": scan.anatomy,
        "n_places": None if stored.error else stored.n_places,
        "session": scan.session,
        "modality": scan.contrast,
        "mask": stored.mask,
        "notes": stored.error or " ".join(stored.notes),
        "source": split_uri(stored.source)[1],
        "judged_as": None if stored.error else _judged_as(stored),
    }


def scan_rows(cohort: Cohort, review: Review) -> list[Row]:
    """Make the rows of scans.tsv: usable and failed scans, by name."""
    usable = without(cohort.stored_scans, "files", "to_atlas", "view", "sketch")
    rows = [_scan_row(stored) for stored in chain(usable, cohort.failed)]
    for row, status in zip(rows, review.statuses, strict=False):
        row.update(identity=status.identity, person=status.person, belongs_to=status.belongs_to)
    return sorted(rows, key=lambda row: str(row["scan"]))


def _finding_rows(analysis: Analysis, review: Review) -> Iterator[Row]:
    case_of = {finding: case.id for case in review.cases for finding in case.findings}
    for finding in analysis.findings:
        a, b, odd = (None if i is None else analysis.scans[i] for i in (finding.a, finding.b, finding.odd))
        evidence = None if finding.b is None else analysis.evidence.get((finding.a, finding.b))
        yield {
            "kind": finding.kind,
            "scan_a": a and a.name,
            "scan_b": b and b.name,
            "participant_a": a and a.participant,
            "participant_b": b and b.participant,
            "odd_scan": odd and odd.name,
            "shared_fraction": evidence and evidence.fraction,
            "explanation": finding.explanation,
            "case": case_of[finding],
        }


def write_group_tables(folder: Path, cohort: Cohort, analysis: Analysis, review: Review, rows: Sequence[Row]) -> None:
    """Write the six tables and their sidecars. ``rows`` are the ``scan_rows``."""
    write_tsv(folder / "scans.tsv", rows, SCANS)
    write_unchecked_table(folder, cohort.unchecked)
    write_pair_table(folder, analysis)
    write_label_tables(folder, analysis)
    write_tsv(folder / "findings.tsv", _finding_rows(analysis, review), FINDINGS)
