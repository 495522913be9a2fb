"""The records on a card: those of each scan beside what the table says of its id, and the timeline of a case."""

from collections.abc import Sequence
from typing import Any

from bids_sift.inference.cases.filing import Filing
from bids_sift.inference.graphs import grouped
from bids_sift.inference.records.fit import AGE, DATE, day_text, fits
from bids_sift.reports.pages import shown_names

_MOST_IDS, _MOST_COLUMNS = 6, 12  # of a timeline


def _line(title: str, facts: Sequence[tuple[str, object, object]]) -> dict[str, Any]:
    """Each fact is a name, a value and whether it differs."""
    return {"title": title, "facts": [[name, str(value), bool(differs)] for name, value, differs in facts if value]}


def _compared(ours: str, first: str) -> tuple[str, bool]:
    """Word a value that is kept only as a code."""
    return ("" if not (ours and first) else "as for the first scan" if ours == first else "another"), ours != first


def record_lines(filing: Filing, number: int, first: int, time: str | None) -> list[dict[str, Any]]:
    """Make the two lines under a scan. ``first`` is the scan that it is shown beside, and ``time`` as written."""
    records, person = filing.records, filing.ownership.person
    scan, own = records.scans[number], records.recorded[number]
    name, other = scan.participant, records.recorded[first]
    sex, age, day = records.table_sex(name), records.table_age(number), records.table_day(number)
    fit = fits(records, [n for n in records.filed[name] if person[n] == person[number]], name, {})
    sex_differs, age_differs = own.sex and sex and own.sex != sex, own.age and fit.get(AGE) is False
    day_differs = own.day and day and fit.get(DATE) is False
    patient = _compared(own.patient, other.patient if number != first else "")
    if owner := records.patient_owners.get(own.patient):
        patient = f"that of {owner}", owner != name
    recorded = [
        ("sex", own.sex, sex_differs),
        ("age", own.age and f"{own.age:.3g}", age_differs),
        ("date", time or f"{day_text(own.day)} {own.clock}".strip(), day_differs),
        ("patient id", *patient),
        # A check digit that is equal says little.
        ("birth date", own.born and other.born and own.born != other.born and "another", True),
        ("weight", own.weight and f"{own.weight:g} kg", False),
        ("size", own.size and f"{own.size:g} m", False),
        ("series", scan.series, False),
        ("scanner", scan.scanner, False),
    ]
    listed = [
        ("sex", sex, sex_differs),
        ("age", age and f"{age:.3g}", age_differs),
        ("date", day_text(day), day_differs),
    ]
    lines = _line("Recorded for this scan", recorded), _line(f"The table on {name}", listed)
    return [line for line in lines if line["facts"]]


def timeline(filing: Filing, numbers: Sequence[int], ids: Sequence[str]) -> dict[str, Any] | None:
    """Lay out the visits of a case's ids: a row for each id, and a column for each date or, if any lacks one, name.

    Each visit has a number for the person whom it shows, and is marked if it holds one of these scans. Returns None
    for a case of single sessions, or of too many.
    """
    records, person = filing.records, filing.ownership.person
    scans = records.scans
    everything = [number for name in ids[: _MOST_IDS + 1] for number in records.filed[name]]
    if len(ids) > _MOST_IDS or len({(scans[n].participant, scans[n].session) for n in everything}) <= len(ids):
        return None
    visits = list(grouped(everything, lambda n: (scans[n].participant, scans[n].session, person[n])).values())
    days = [min(filter(None, (records.day(n) or records.table_day(n) for n in own)), default=None) for own in visits]
    places = [
        day_text(day) if all(days) else scans[own[0]].session or "" for own, day in zip(visits, days, strict=True)
    ]
    columns = sorted(set(places), key=lambda text: (len(text), text))
    if len(columns) > _MOST_COLUMNS:
        return None
    people = {shown: place for place, shown in enumerate(dict.fromkeys(person[own[0]] for own in visits))}
    rows: dict[str, list[list[dict[str, Any]]]] = {name: [[] for _ in columns] for name in ids}
    for own, place in zip(visits, places, strict=True):
        scan, recorded, shown = scans[own[0]], records.recorded[own[0]], people[person[own[0]]]
        rows[scan.participant][columns.index(place)].append(
            {
                "session": f"ses-{scan.session}" if scan.session else "no session",
                "person": shown + 1,
                "colour": shown % 4,
                "recorded": f"{recorded.sex} {f'{recorded.age:.3g}' if recorded.age else ''}".strip(),
                "in_case": not set(own).isdisjoint(numbers),
            }
        )
    names = shown_names(scans[number] for number in everything)
    return {"dates": columns if all(days) else [], "rows": {names.get(name, name): own for name, own in rows.items()}}
