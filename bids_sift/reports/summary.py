"""The answer of a run in plain words: for the terminal, the top of the report and Python alike."""

from collections import Counter
from dataclasses import dataclass

from bids_sift.dataset.notes import some
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.kinds import OVERLAP, POSSIBLE_MATCH
from bids_sift.inference.cases.overlaps import path_of
from bids_sift.inference.cases.review import REPAIR, Review
from bids_sift.inference.cases.sentences import listed
from bids_sift.inference.cases.status import STATUSES, UNCONFIRMED
from bids_sift.inference.evaluation import not_checked
from bids_sift.inference.graphs import Pair, grouped
from bids_sift.inference.identity.links import ONE_PERSON, people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED, POSSIBLY_SAME, SAME, UNDETERMINED
from bids_sift.reasons import NOT_SELECTED
from bids_sift.reports.pages import count
from bids_sift.store.cohort import Cohort
from bids_sift.store.leave_out import to_leave_out

NOT_CHECKED = "not checked"
_MOST_TOLD = 10  # cases or people that the summary spells out
VERDICTS = {
    DIFFERENT: "Two people",
    UNDETERMINED: "Undetermined",
    SAME: "One person",
    POSSIBLY_SAME: "Possibly one person",
    MIRRORED: "One person, mirrored",
    IDENTICAL: "One image",
}


@dataclass(frozen=True)
class Summary:
    """``answers`` are one or two sentences without a full stop, of which the first is the headline.

    ``coverage`` counts the scans of each status. ``details`` are the open cases and the people, which the report shows
    in other ways. ``remarks`` limit the answer, and ``skipped`` names the checks that could not be made.
    """

    answers: list[str]
    coverage: dict[str, int]
    details: list[str]
    remarks: list[str]
    skipped: list[str]
    has_ids: bool

    def lines(self) -> list[str]:
        """Word it for the terminal."""
        covered = ", ".join(f"{number:,} {status}" for status, number in self.coverage.items())
        *first, last = (f"{answer}." for answer in self.answers)
        return [*first, f"{last} Scans: {covered}." if self.has_ids else last, *self.details, *self.remarks]


def undecided(analysis: Analysis) -> list[Pair]:
    """Find the pairs under one id that were neither confirmed, even through a third scan, nor contradicted."""
    scans, decided = analysis.scans, {DIFFERENT, *ONE_PERSON}
    left_open = [pair for pair, verdict in analysis.verdicts.items() if verdict not in decided]
    within = [(a, b) for a, b in left_open if scans[a].participant == scans[b].participant]
    person = people_of(len(scans), analysis.verdicts).tolist() if within else []
    return sorted((a, b) for a, b in within if person[a] != person[b])


def scans_by_person(review: Review) -> dict[str, list[int]]:
    """Group the scans' numbers, with the people who have the most first."""
    found = grouped(range(len(review.statuses)), lambda number: review.statuses[number].person)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def _people(number: int) -> str:
    return "1 person" if number == 1 else f"{number:,} people"


def _first_few(lines: list[str], where: str) -> list[str]:
    more = len(lines) - _MOST_TOLD
    return lines[:_MOST_TOLD] + [f"And {more:,} more in {where}."] * (more > 0)


def _about_overlaps(analysis: Analysis, review: Review) -> list[str]:
    """Say how many people are in several paths, and what to leave out, if there are several paths."""
    scans = analysis.scans
    if len(paths := sorted(set(map(path_of, scans)))) < 2:
        return []
    where = f"in both {listed(paths)}" if len(paths) == 2 else f"in more than one of {listed(paths)}"
    across = Counter(case.kind for case in review.open_cases if len({scans[n].found_in for n in case.scans}) > 1)
    people, unsure = across[OVERLAP], across[POSSIBLE_MATCH]
    if people:
        files = listed([scans[number].name for number in to_leave_out(review)])
        more = f", and {unsure:,} more may be" if unsure else ""
        return [f"{_people(people)} {'is' if people == 1 else 'are'} {where}{more}: leave out {files}"]
    if unsure:
        return [f"{_people(unsure)} may be {where}"]
    accepted = any(case.kind == OVERLAP for case in review.cases)
    return [f"{'Apart from the accepted cases, nobody' if accepted else 'Nobody'} was found {where}"]


def _about_ids(analysis: Analysis, review: Review) -> str:
    """Claim that there are no problems only if every scan that could be confirmed was."""
    scans = analysis.scans
    size = f"{count(len(scans), 'scan')} of {count(len({s.participant for s in scans}), 'participant')}"
    if cases := review.open_cases:
        return f"{count(len(cases), 'case')} to check in {size}"
    if unconfirmed := sum(status.identity == UNCONFIRMED for status in review.statuses):
        return f"No open cases in {size}, but {unconfirmed:,} could not be confirmed"
    return f"{'No open cases' if review.cases or 'identity' not in analysis.checks else 'No problems found'} in {size}"


def _about_people(review: Review) -> str:
    cases = f", with {count(len(review.open_cases), 'case')} to check" if review.open_cases else ""
    return f"{count(len(review.statuses), 'scan')} show {_people(len(scans_by_person(review)))}{cases}"


def _unchecked(cohort: Cohort, outside_bids: bool) -> str:
    """Count the unchecked images by their suffixes or, outside BIDS, where those say little, by their reasons."""
    images = cohort.unchecked
    if outside_bids:
        reasons = Counter(image.reason.text.partition(" (")[0] for image in images)
        kinds = "; ".join(f"{reason}: {number:,}" for reason, number in reasons.most_common(3))
        more = "; and others" if len(reasons) > 3 else ""
        return f"{count(len(images), 'image')} went unchecked ({kinds}{more}). See group/unchecked.tsv."
    kinds = some((f"{number:,} {name}" for name, number in Counter(own.contrast for own in images).most_common()), 8)
    line = f"{count(len(images), 'scan')} went unchecked ({kinds}); group/unchecked.tsv says why."
    if left_out := sum(image.reason == NOT_SELECTED for image in images):
        which = "them" if left_out == len(images) else f"{left_out:,} of them"
        line += f" Run both levels with --modalities all to include {which}."
    return line


def _remarks(cohort: Cohort, analysis: Analysis, review: Review, outside_bids: bool) -> list[str]:
    lines = []
    if len(left := to_leave_out(review)) > 1:
        lines.append(f"group/leave_out.tsv lists the {len(left):,} images to leave out.")
    if accepted := len(review.cases) - len(review.open_cases):
        lines.append(f"{count(accepted, 'case')} accepted in --reviewed.")
    standing = {case for case, found in review.decisions.items() if found.decision != REPAIR}  # a repaired case is gone
    if gone := sorted(standing - {case.id for case in review.cases}):
        lines.append(f"--reviewed names cases that are gone, or whose scans have changed: {some(gone)}.")
    if open_pairs := undecided(analysis):
        lines.append(f"{count(len(open_pairs), 'pair')} under one id could be neither confirmed nor ruled out.")
    if unaligned := sum(not scan.aligned for scan in analysis.scans):
        lines.append(f"{count(unaligned, 'scan')} did not align to the atlas: compared by appearance alone.")
    if cohort.failed:
        lines.append(f"{count(len(cohort.failed), 'scan')} could not be used, and went unchecked.")
    if bare := sum(scan.aligned and scan.anatomy is None for scan in analysis.scans):
        lines.append(
            f"Keypoints decided alone for {count(bare, 'scan')} without a likeness, and confirm less across contrasts. "
            "Running the participant level again adds it; leave out --keypoints-only at both levels."
        )
    return lines + ([_unchecked(cohort, outside_bids)] if cohort.unchecked else []) + cohort.gaps


def summarise(cohort: Cohort, analysis: Analysis, review: Review) -> Summary:
    """Word the answer. Under ``check`` there may be several paths, and no ids."""
    scans, statuses = analysis.scans, Counter(status.identity for status in review.statuses)
    outside_bids, has_ids = is_outside_bids(analysis), not all(scan.anonymous for scan in scans)
    overlaps = _about_overlaps(analysis, review) if outside_bids else []
    details = _first_few([f"{case.id}: {case.explanation}" for case in review.open_cases], "group/cases.tsv")
    if not (overlaps or has_ids):
        people = [f"{name}: {listed([scans[n].name for n in own])}" for name, own in scans_by_person(review).items()]
        details += _first_few(people, "the column person of group/scans.tsv")
    return Summary(
        [*overlaps, _about_ids(analysis, review) if has_ids else _about_people(review)],
        {status: statuses[status] for status in STATUSES} | {NOT_CHECKED: len(cohort.failed) + len(cohort.unchecked)},
        details,
        _remarks(cohort, analysis, review, outside_bids),
        [f"Not checked: {'; '.join(skipped)}."] if (skipped := not_checked(analysis)) else [],
        has_ids,
    )


def is_outside_bids(analysis: Analysis) -> bool:
    """Tell whether ``check`` found any of the scans."""
    return any(scan.found_in for scan in analysis.scans)
