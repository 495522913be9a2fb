"""The data behind the report's grid, plot and tables. They are rows of plain values, which the page draws in parts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.overlaps import path_of
from bids_sift.inference.cases.review import Review
from bids_sift.inference.identity.verdicts import MIRRORED, POSSIBLY_SAME
from bids_sift.reports.pages import shown_names
from bids_sift.reports.summary import NOT_CHECKED, VERDICTS, scans_by_person
from bids_sift.store.cohort import Cohort
from bids_sift.store.pair_table import pair_reasons
from bids_sift.store.tsv import Row
from bids_sift.store.unchecked import Unchecked
from bids_sift.store.unjudged import undecided

_SCAN_COLUMNS = (
    *("scan", "participant_id", "owner", "session", "contrast", "identity", "cases", "belongs_to"),
    *("status", "anatomy", "n_keypoints", "notes", "file"),
)


def table(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> dict[str, Any]:
    """Return these columns of the rows as ``tables.js`` takes them."""

    def cell(value: Any) -> Any:
        return value if not isinstance(value, float) else round(value, 3) if value == value else None

    return {"columns": columns, "rows": [[cell(row.get(column)) for column in columns] for row in rows]}


def undecided_table(analysis: Analysis) -> dict[str, Any]:
    """Return the pairs under one id that prove nothing, and why."""
    scans, why = analysis.scans, pair_reasons(analysis)
    rows = [[scans[a].name, scans[b].name, why.get((a, b))] for a, b in undecided(analysis)]
    return {"columns": ("scan_a", "scan_b", "reason"), "rows": rows}


def people_table(analysis: Analysis, review: Review) -> dict[str, Any]:
    """List the people that ``check`` found, with their files."""
    scans, alike = analysis.scans, defaultdict(set)
    for pair in (pair for pair, verdict in analysis.verdicts.items() if verdict == POSSIBLY_SAME):
        first, second = (review.statuses[number].person for number in pair)
        alike[first].add(second)
        alike[second].add(first)
    rows = [
        {
            "person": person,
            "scans": len(own),
            "paths": ", ".join(sorted({path_of(scans[n]) for n in own})),
            "ids": ", ".join(sorted({scans[n].participant for n in own if not scans[n].anonymous})),
            "files": "\n".join(scans[n].name + (f" ({scans[n].series})" if scans[n].series else "") for n in own),
            "may_also_be": ", ".join(sorted(alike[person] - {person})),
        }
        for person, own in scans_by_person(review).items()
    ]
    return table(rows, [column for column in rows[0] if any(row[column] for row in rows)])


def _unchecked_row(image: Unchecked) -> Row:
    name = image.name if image.participant else image.path
    return {"scan": name, "status": "unchecked", "notes": image.reason.text, "source": image.path}


def scans_table(cohort: Cohort, review: Review, rows: Sequence[Row]) -> dict[str, Any]:
    """List every image that was found, from the ``rows`` of ``scans.tsv``. Usable scans keep their numbers.

    ``owner`` is what to call a participant whose id is made up.
    """
    cases: dict[int, str] = {}
    for case in review.cases:
        cases |= {number: f"{cases.get(number, '')} {case.id}".lstrip() for number in case.scans}
    listed, by_name = [*cohort.scans, *(stored.scan for stored in cohort.failed)], {row["scan"]: row for row in rows}
    found = [*(by_name[scan.name] for scan in listed), *map(_unchecked_row, cohort.unchecked)]
    scans = [*listed, *cohort.unchecked]
    owners = shown_names(scans)
    merged = (
        row
        | {"participant_id": scan.participant or None, "owner": owners.get(scan.participant), "file": row["source"]}
        | {"session": scan.session, "contrast": scan.contrast, "cases": cases.get(number)}
        | {"identity": row.get("identity") or NOT_CHECKED}
        for number, (scan, row) in enumerate(zip(scans, found, strict=True))
    )
    return table(merged, _SCAN_COLUMNS)


def pair_points(analysis: Analysis, review: Review) -> dict[str, Any]:
    """List each compared pair's scans, shared fraction, edge lead, verdict (by number) and case."""
    case_of = {(finding.a, finding.b): case.id for case in review.cases for finding in case.findings}
    code = {verdict: number for number, verdict in enumerate(VERDICTS)}
    rows = []
    for pair, verdict in analysis.verdicts.items():
        if (found := analysis.evidence[pair]).sketch is not None:
            continue
        lead = None if found.edge_lead is None else round(found.edge_lead, 3)
        fraction = found.mirror_fraction if verdict == MIRRORED else found.fraction
        rows.append([*pair, round(fraction, 3), lead, code[verdict], case_of.get(pair)])
    return {"verdicts": list(VERDICTS.items()), "rows": rows}
