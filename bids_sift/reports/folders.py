"""What the summary and the report say under ``check``, where there may be several paths, and no ids."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.kinds import (
    OVERLAP,
    POSSIBLE_MATCH,
)
from bids_sift.inference.cases.overlaps import path_of
from bids_sift.inference.cases.review import Review
from bids_sift.inference.cases.sentences import listed
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import grouped
from bids_sift.inference.identity.verdicts import POSSIBLY_SAME
from bids_sift.reports import wording
from bids_sift.reports.pages import count
from bids_sift.store.cohort import Cohort
from bids_sift.store.leave_out import to_leave_out

_MOST_TOLD = 10  # people that the summary spells out


def is_from_folders(scans: Sequence[Scan]) -> bool:
    """Whether ``check`` found any of these scans."""
    return any(scan.found_in for scan in scans)


def _has_ids(scans: Sequence[Scan]) -> bool:
    return not all(scan.anonymous for scan in scans)


def _people(number: int) -> str:
    return "1 person" if number == 1 else f"{number:,} people"


def _is_across(case: Case, scans: Sequence[Scan]) -> bool:
    return len({scans[number].found_in for number in case.scans}) > 1


def _about_overlaps(cohort: Cohort, review: Review) -> str | None:
    """How many people are in several paths, and what to leave out. With no full stop; None for one path."""
    scans = cohort.scans
    if len(paths := sorted(set(map(path_of, scans)))) < 2:
        return None
    where = f"in both {listed(paths)}" if len(paths) == 2 else f"in more than one of {listed(paths)}"
    people = sum(case.kind == OVERLAP for case in review.open_cases)
    unsure = sum(case.kind == POSSIBLE_MATCH and _is_across(case, scans) for case in review.open_cases)
    if people:
        files = listed([scans[number].name for number in to_leave_out(review)])
        more = f", and {unsure:,} more may be" if unsure else ""
        return f"{_people(people)} {'is' if people == 1 else 'are'} {where}{more}: leave out {files}"
    if unsure:
        return f"{_people(unsure)} may be {where}"
    accepted = any(case.kind == OVERLAP for case in review.cases)
    return f"{'Apart from the accepted cases, nobody' if accepted else 'Nobody'} was found {where}"


def _about_people(analysis: Analysis, review: Review) -> str:
    """With no full stop."""
    if _has_ids(analysis.scans):
        return wording.headline(analysis, review)
    cases = f", with {count(len(review.open_cases), 'case')} to check" if review.open_cases else ""
    people = len({status.person for status in review.statuses})
    return f"{count(len(analysis.scans), 'scan')} show {_people(people)}{cases}"


def _remarks(cohort: Cohort, analysis: Analysis, review: Review) -> list[str]:
    """Outside BIDS, a reason says more of an image than its suffix does."""
    lines = wording.remarks(replace(cohort, unchecked=[]), analysis, review)
    if reasons := Counter(image.reason.text.partition(" (")[0] for image in cohort.unchecked):
        kinds = "; ".join(f"{reason}: {number:,}" for reason, number in reasons.most_common(3))
        more = "; and others" if len(reasons) > 3 else ""
        lines.append(f"{count(reasons.total(), 'image')} went unchecked ({kinds}{more}). See group/unchecked.tsv.")
    if len(left := to_leave_out(review)) > 1:
        lines.insert(0, f"group/leave_out.tsv lists the {len(left):,} images to leave out.")
    return lines


def _scans_by_person(review: Review) -> dict[str, list[int]]:
    """Those with the most scans first."""
    found = grouped(range(len(review.statuses)), lambda number: review.statuses[number].person)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def verdict_lines(cohort: Cohort, analysis: Analysis, review: Review) -> list[str]:
    """The answer, then the open cases or, with no ids and one path, the people; then the remarks."""
    scans, overlaps = analysis.scans, _about_overlaps(cohort, review)
    first, *rest = wording.verdict_lines(cohort, analysis, review)
    cases = rest[: len(rest) - len(wording.remarks(cohort, analysis, review))]
    lines = [first if _has_ids(scans) else f"{_about_people(analysis, review)}.", *cases]
    if overlaps:
        lines.insert(0, f"{overlaps}.")
    elif not _has_ids(scans):
        people = [f"{name}: {listed([scans[n].name for n in own])}" for name, own in _scans_by_person(review).items()]
        if len(people) > _MOST_TOLD:
            people[_MOST_TOLD:] = [f"And {len(people) - _MOST_TOLD:,} more in the column person of group/scans.tsv."]
        lines += people
    return lines + _remarks(cohort, analysis, review)


def _people_table(analysis: Analysis, review: Review) -> dict[str, Any]:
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
        for person, own in _scans_by_person(review).items()
    ]
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    return {"columns": columns, "rows": [[row[column] for column in columns] for row in rows]}


def adapted(cohort: Cohort, analysis: Analysis, review: Review, /, **page: Any) -> dict[str, Any]:
    """What ``group.html`` is filled with. For a BIDS dataset, ``page`` as it is."""
    if not is_from_folders(analysis.scans):
        return page
    data, has_ids = page["data"], _has_ids(analysis.scans)
    overlaps, people = _about_overlaps(cohort, review), _about_people(analysis, review)
    page["headline"] = overlaps or people
    page["remarks"] = [*([f"{people}."] if overlaps else []), *_remarks(cohort, analysis, review)]
    page["folders"] = {"has_ids": has_ids}
    for row in data["scans"]:
        row[1] = row[1] or "other files"
    unchecked = sorted([image.path, image.reason.text] for image in cohort.unchecked)
    data["tables"]["people"] = _people_table(analysis, review)
    data["tables"]["unchecked"] = {"columns": ("path", "reason"), "rows": unchecked}
    return page
