"""The tables of the group level."""

from collections.abc import Iterator
from pathlib import Path

from bids_sift.inference.analysis import Analysis
from bids_sift.store.cohort import Cohort
from bids_sift.store.label_tables import PREDICTIONS as PREDICTIONS
from bids_sift.store.label_tables import RELATIVES as RELATIVES
from bids_sift.store.label_tables import write_label_tables
from bids_sift.store.pair_table import LISTED_NEAREST as LISTED_NEAREST
from bids_sift.store.pair_table import PAIRS as PAIRS
from bids_sift.store.pair_table import write_pair_table
from bids_sift.store.records import Record
from bids_sift.store.tsv import Row, write_tsv

SCANS = {
    "scan": "The source file's name without extension, after NAME: if it was pooled",
    "participant_id": "The participant it is filed under",
    "status": "ok; unaligned (compared by appearance alone); or failed",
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
}
FINDINGS = {
    "kind": "What was found",
    "scan_a": "First scan",
    "scan_b": "Second scan; n/a for a label mismatch",
    "participant_a": "The id of scan_a",
    "participant_b": "The id of scan_b",
    "odd_scan": "The scan that the others point to as wrongly filed; n/a if they do not decide",
    "shared_fraction": "As in pairs.tsv",
    "explanation": "The finding in one sentence",
}


def scan_row(record: Record) -> Row:
    """One row of scans.tsv."""
    scan = record.scan
    return {
        "scan": scan.name,
        "participant_id": scan.participant,
        "status": record.status,
        "n_keypoints": None if record.error else record.n_keypoints,
        "alignment_inliers": record.inliers,
        "alignment_correlation": record.correlation,
        "coverage": scan.coverage,
        "anatomy": scan.anatomy,
        "n_places": None if record.error else record.n_places,
        "session": scan.session,
        "modality": scan.contrast,
        "mask": record.mask,
        "notes": record.error or " ".join(record.notes),
    }


def scan_rows(cohort: Cohort) -> list[Row]:
    """Usable and failed scans, by name."""
    return [scan_row(record) for record in sorted(cohort.records + cohort.failed, key=lambda r: r.scan.name)]


def finding_rows(analysis: Analysis) -> Iterator[Row]:
    """The findings, worst first."""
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
        }


def write_group_tables(folder: Path, cohort: Cohort, analysis: Analysis) -> None:
    """Write the five tables and their sidecars."""
    write_tsv(folder / "scans.tsv", scan_rows(cohort), SCANS)
    write_pair_table(folder, analysis)
    write_label_tables(folder, analysis)
    write_tsv(folder / "findings.tsv", finding_rows(analysis), FINDINGS)
