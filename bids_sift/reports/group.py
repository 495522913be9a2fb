"""``group.html``: the verdict, the findings with their evidence, the figures and the scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sift.files import write_text
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cohort import KINDS, Finding
from bids_sift.inference.verdicts import MIRRORED
from bids_sift.registration.solvers import apply
from bids_sift.reports import slices
from bids_sift.reports.figures import SavedFigure
from bids_sift.reports.pages import embedded, render
from bids_sift.reports.wording import ADVICE, TITLES, skipped_checks, undecided, verdict_lines
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.verification import best_agreement, comparable
from bids_sift.store.cohort import Cohort
from bids_sift.store.group_tables import finding_rows, scan_rows
from bids_sift.store.records import Record

MOST_PICTURED = 100  # findings; the table has them all
_MOST_MARKS = 70  # matches drawn on one pair, so that the folds stay visible


@dataclass(frozen=True)
class _Side:
    """One scan of a finding: its picture's number, and the (column, row, radius) of its matches."""

    record: Record
    picture: int
    odd: bool
    marks: list[tuple[float, float, float]]


def _marks(a: Record, b: Record) -> list[list[tuple[float, float, float]]]:
    """The matches that lie near a slice in the first scan, and where they are in the second."""
    first, second = comparable(a.keypoints(), b.keypoints())
    polarities = (1,) if a.scan.contrast == b.scan.contrast else (1, -1)
    inliers = best_agreement(first, second, polarities, a.scan.contrast == b.scan.contrast == "dwi").inliers
    sides = [(first[inliers.fixed], a.view), (second[inliers.moving], b.view)]
    found = [slices.near_slices(apply(view, points.location)) for points, view in sides if view is not None]
    shown = set(found[0][0][:: len(found[0][0]) // _MOST_MARKS + 1].tolist())
    radii = (sides[0][0].scale / 2 + 1).tolist()
    return [
        [
            (round(x, 1), round(y, 1), round(radii[n], 1))
            for n, (x, y) in zip(numbers.tolist(), pixels.tolist(), strict=True)
            if n in shown
        ]
        for numbers, pixels in found
    ]


def _card(finding: Finding, cohort: Cohort, analysis: Analysis) -> dict[str, Any]:
    numbers = [number for number in (finding.a, finding.b) if number is not None]
    records = [cohort.records[number] for number in numbers]
    marks = _marks(*records) if len(records) == 2 else [[]]
    return {
        "finding": finding,
        "title": TITLES[finding.kind],
        "advice": ADVICE[finding.kind],
        "evidence": None if finding.b is None else analysis.evidence.get((finding.a, finding.b)),
        "sides": [_Side(r, n, n == finding.odd, m) for r, n, m in zip(records, numbers, marks, strict=True)],
    }


def _table(rows: Sequence[dict[str, Any]], columns: Sequence[str]) -> dict[str, Any]:
    def cell(value: Any) -> Any:
        return round(value, 3) if isinstance(value, float) else value

    return {"columns": columns, "rows": [[cell(row[column]) for column in columns] for row in rows]}


def _undecided_rows(analysis: Analysis) -> list[dict[str, Any]]:
    flipped = "They match once left and right are exchanged: check the orientation in the headers."
    return [
        {
            "scan_a": analysis.scans[a].name,
            "scan_b": analysis.scans[b].name,
            "shared_fraction": analysis.evidence[a, b].fraction,
            "remark": flipped if analysis.verdicts[a, b] == MIRRORED else "The evidence is too weak either way.",
        }
        for a, b in undecided(analysis)
    ]


def _aucs(metrics: dict[str, Any], kernel: str) -> list[tuple[str, dict[str, Any]]]:
    rows = [(f"{label} against UR", found[kernel]) for label, found in metrics.get("relationship", {}).items()]
    return rows + [(f"Predicting {name}", found) for name, found in metrics["prediction"].items() if found["ci95"]]


def write_group_report(
    out_dir: Path,
    cohort: Cohort,
    analysis: Analysis,
    settings: SimilaritySettings,
    metrics: dict[str, Any],
    figures: Sequence[SavedFigure],
) -> None:
    """Long tables are data that the page shows a hundred rows at a time."""
    cards = [_card(finding, cohort, analysis) for finding in analysis.findings[:MOST_PICTURED]]
    pictured = {side.picture: side.record for card in cards for side in card["sides"]}
    scan_columns = (
        "scan",
        "participant_id",
        "status",
        "mask",
        "n_keypoints",
        "alignment_inliers",
        "alignment_correlation",
        "notes",
    )
    reports = {record.scan.participant for record in cohort.records + cohort.failed}
    tables = {
        "scans": _table(scan_rows(cohort), scan_columns)
        | {"reports": sorted(name for name in reports if (out_dir / f"{name}.html").is_file())},
        "findings": _table(list(finding_rows(analysis)), ("kind", "odd_scan", "explanation")),
        "undecided": _table(_undecided_rows(analysis), ("scan_a", "scan_b", "shared_fraction", "remark")),
    }
    page = render(
        "group.html",
        verdict=verdict_lines(cohort, analysis),
        skipped=skipped_checks(analysis),
        datasets=cohort.title,
        cards=cards,
        n_findings=len(analysis.findings),
        pictures={number: embedded(record.files.figure("slices")) for number, record in pictured.items()},
        width=slices.WIDTH,
        height=slices.HEIGHT,
        columns=slices.COLUMNS,
        figures=[(figure, embedded(figure.path)) for figure in figures],
        tables=tables,
        notes=cohort.notes,
        aucs=_aucs(metrics, settings.kernel),
        identity_kinds=KINDS[:3],
        settings=settings,
        atlas=(cohort.records[0].settings or {}).get("Atlas"),
        has_dwi=any(scan.contrast == "dwi" for scan in analysis.scans),
    )
    write_text(out_dir / "group.html", page)
