"""The answer of a run in plain words: for the terminal, the top of the report and Python alike."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from bids_sift.dataset.notes import some
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.kinds import OVERLAP, POSSIBLE_MATCH
from bids_sift.inference.cases.overlaps import path_of
from bids_sift.inference.cases.review import REPAIR, Review
from bids_sift.inference.cases.sentences import listed
from bids_sift.inference.cases.status import STATUSES, UNCONFIRMED
from bids_sift.inference.evaluation import not_checked
from bids_sift.inference.graphs import grouped
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED, POSSIBLY_SAME, SAME, UNDETERMINED
from bids_sift.reasons import COPIES_ONLY, EXCLUDED, FILTERED, HEADERLESS_VOLUME, IGNORED, NOT_SELECTED
from bids_sift.reports.pages import count
from bids_sift.store.cohort import Cohort
from bids_sift.store.columns import each
from bids_sift.store.leave_out import to_leave_out
from bids_sift.store.unjudged import Unjudged, undecided

NOT_CHECKED = "not checked"
_MOST_TOLD = 10  # cases or people that the summary spells out
_MOST_REASONS = 2
_LEFT_OUT_BY = {
    NOT_SELECTED: "--modalities",
    EXCLUDED: "--exclude",
    FILTERED: "the filter file",
    IGNORED: ".bidsignore",
}
_WHY_VOLUME = {COPIES_ONLY: "no brain was found", HEADERLESS_VOLUME: "the header is lost or stale"}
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
    """``answers`` are one or two lines without their last full stop, of which the first is the headline.

    ``coverage`` counts the scans of each status. ``details`` are the open cases and the people, which the report shows
    in other ways. ``remarks`` limit the answer, and ``skipped`` names the checks that could not be made.
    ``all_clear`` is true if no case is open and every scan was judged.
    """

    answers: list[str]
    coverage: dict[str, int]
    details: list[str]
    remarks: list[str]
    skipped: list[str]
    has_ids: bool
    all_clear: bool

    def lines(self) -> list[str]:
        """Word it for the terminal."""
        covered = ", ".join(f"{number:,} {status}" for status, number in self.coverage.items())
        *first, last = (f"{answer}." for answer in self.answers)
        return [*first, f"{last} Scans: {covered}." if self.has_ids else last, *self.details, *self.remarks]


def scans_by_person(review: Review) -> dict[str, list[int]]:
    """Group the scans' numbers, with the people who have the most first."""
    found = grouped(range(len(review.statuses)), lambda number: review.statuses[number].person)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def _people(number: int) -> str:
    return "1 person" if number == 1 else f"{number:,} people"


def _first_few(lines: list[str], where: str) -> list[str]:
    more = len(lines) - _MOST_TOLD
    return lines[:_MOST_TOLD] + [f"And {more:,} more in {where}."] * (more > 0)


def _files_to_leave_out(cohort: Cohort, review: Review) -> list[str]:
    """Name each once, though a file may hold several scans."""
    scans = (cohort.stored_scans[number].scan for number in to_leave_out(review))
    return list(dict.fromkeys(scan.name.rpartition("#")[0] if scan.channel else scan.name for scan in scans))


def _about_volumes(volumes: Sequence[Unjudged]) -> str:
    causes = Counter(_WHY_VOLUME[row.reason] for row in volumes).most_common()
    why = "; ".join(f"in {number:,}, {cause}" for cause, number in causes) if len(causes) > 1 else causes[0][0]
    return f"{count(len(volumes), 'volume')} could be judged for copies only ({why}): rescans are not ruled out."


def _about_unjudged(unjudged: Sequence[Unjudged]) -> str:
    """Give the count, the commonest reasons with a few names each, and the cure for the first."""
    groups = sorted(grouped(unjudged, lambda row: row.reason.code).values(), key=len, reverse=True)
    if all(row.reason in _WHY_VOLUME for row in unjudged):
        return f"{_about_volumes(unjudged)} {groups[0][0].reason.cure.rstrip('.')}"
    told = [f"{some((row.scan or row.source for row in own), 3)}: {own[0].reason}" for own in groups[:_MOST_REASONS]]
    more = f"; and {sum(map(len, groups[_MOST_REASONS:])):,} for other reasons" if groups[_MOST_REASONS:] else ""
    return (
        f"{count(len(unjudged), 'scan')} could not be judged ({'; '.join(told)}{more}). "
        f"{groups[0][0].reason.cure} See group/unjudged.tsv"
    )


def _scope(cohort: Cohort) -> str:
    """Say what the user left out, if anything."""
    parts = list(cohort.scope)
    left = Counter(_LEFT_OUT_BY[image.reason] for image in cohort.unchecked if image.reason in _LEFT_OUT_BY)
    if left[_LEFT_OUT_BY[NOT_SELECTED]]:
        parts.append(f"only {some(sorted(set(each(cohort.stored_scans, 'scan.contrast'))))}")
    parts += [f"{count(number, 'image')} left out by {means}" for means, number in left.items()]
    return f"Scope: {'; '.join(dict.fromkeys(parts))}" if parts else ""


def _about_overlaps(cohort: Cohort, analysis: Analysis, review: Review, is_whole: bool) -> list[str]:
    """Say how many people are in several paths, and what to leave out, if there are several paths."""
    scans = analysis.scans
    if len(paths := sorted(set(map(path_of, scans)))) < 2:
        return []
    where = f"in both {listed(paths)}" if len(paths) == 2 else f"in more than one of {listed(paths)}"
    across = Counter(case.kind for case in review.open_cases if len({scans[n].found_in for n in case.scans}) > 1)
    people, unsure = across[OVERLAP], across[POSSIBLE_MATCH]
    if people:
        files = listed(_files_to_leave_out(cohort, review))
        more = f", and {unsure:,} more may be" if unsure else ""
        return [f"{_people(people)} {'is' if people == 1 else 'are'} {where}{more}: leave out {files}"]
    if unsure:
        return [f"{_people(unsure)} may be {where}"]
    if all(scan.copies_only for scan in scans) and not any(case.kind == OVERLAP for case in review.cases):
        return [f"No all-clear for {listed(paths)}, though no copy was found across them"]
    if not is_whole:
        return [f"No all-clear for {listed(paths)}"]
    accepted = any(case.kind == OVERLAP for case in review.cases)
    return [f"{'Apart from the accepted cases, nobody' if accepted else 'Nobody'} was found {where}"]


def _about_ids(analysis: Analysis, review: Review, is_whole: bool) -> str:
    """Claim that there are no problems only if every scan that could be confirmed was."""
    scans = analysis.scans
    size = f"{count(len(scans), 'scan')} of {count(len({s.participant for s in scans}), 'participant')}"
    if cases := review.open_cases:
        return f"{count(len(cases), 'case')} to check in {size}"
    if unconfirmed := sum(status.identity == UNCONFIRMED for status in review.statuses):
        return f"No open cases in {size}, but {unconfirmed:,} could not be confirmed"
    if not is_whole:
        return f"No open cases in {size}, but no all-clear"
    return f"{'No open cases' if review.cases or 'identity' not in analysis.checks else 'No problems found'} in {size}"


def _about_people(review: Review, at_most: bool) -> str:
    cases = f", with {count(len(review.open_cases), 'case')} to check" if review.open_cases else ""
    people = "at most " * at_most + _people(len(scans_by_person(review)))
    return f"{count(len(review.statuses), 'scan')} show {people}{cases}"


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
    if len(left := _files_to_leave_out(cohort, review)) > 1:
        lines.append(f"group/leave_out.tsv lists the {len(left):,} images to leave out.")
    if accepted := len(review.cases) - len(review.open_cases):
        lines.append(f"{count(accepted, 'case')} accepted in --reviewed.")
    standing = {case for case, found in review.decisions.items() if found.decision != REPAIR}  # a repaired case is gone
    if gone := sorted(standing - {case.id for case in review.cases}):
        lines.append(f"--reviewed names cases that are gone, or whose scans have changed: {some(gone)}.")
    if held := sum(status.rests_on_repair and status.identity == UNCONFIRMED for status in review.statuses):
        lines.append(f"Unconfirmed, as only a repair put them with the scans that they match: {count(held, 'scan')}.")
    if open_pairs := undecided(analysis):
        lines.append(f"{count(len(open_pairs), 'pair')} under one id could be neither confirmed nor ruled out.")
    if unaligned := sum(not (scan.aligned or scan.copies_only) for scan in analysis.scans):
        lines.append(f"{count(unaligned, 'scan')} did not align to the atlas: compared by appearance alone.")
    if cohort.failed:
        lines.append(f"{count(len(cohort.failed), 'scan')} could not be used, and went unchecked.")
    if bare := sum(scan.aligned and scan.anatomy is None for scan in analysis.scans):
        lines.append(
            f"Keypoints decided alone for {count(bare, 'scan')} without a likeness, and confirm less across contrasts. "
            "Running the participant level again adds it; leave out --keypoints-only at both levels."
        )
    return lines + ([_unchecked(cohort, outside_bids)] if cohort.unchecked else []) + cohort.gaps


def summarise(cohort: Cohort, analysis: Analysis, review: Review, unjudged: Sequence[Unjudged]) -> Summary:
    """Word the answer. Under ``check`` there may be several paths, and no ids."""
    scans, statuses = analysis.scans, Counter(status.identity for status in review.statuses)
    outside_bids, has_ids = is_outside_bids(analysis), not all(scan.anonymous for scan in scans)
    is_whole, volumes = not (unjudged or cohort.gaps), [row for row in unjudged if row.reason in _WHY_VOLUME]
    overlaps = _about_overlaps(cohort, analysis, review, is_whole) if outside_bids else []
    first, *second = (
        *overlaps,
        _about_ids(analysis, review, is_whole) if has_ids else _about_people(review, bool(volumes)),
    )
    limit = _about_unjudged(unjudged) if unjudged else cohort.gaps[0].rstrip(".") if cohort.gaps else _scope(cohort)
    details = _first_few([f"{case.id}: {case.explanation}" for case in review.open_cases], "group/cases.tsv")
    if not (overlaps or has_ids):
        people = [f"{name}: {listed([scans[n].name for n in own])}" for name, own in scans_by_person(review).items()]
        details += _first_few(people, "the column person of group/scans.tsv")
    remarks = [_about_volumes(volumes)] if 0 < len(volumes) < len(unjudged) else []
    return Summary(
        [f"{first}. {limit}" if limit and not (is_whole and review.open_cases) else first, *second],
        {status: statuses[status] for status in STATUSES} | {NOT_CHECKED: len(cohort.failed) + len(cohort.unchecked)},
        details,
        remarks + _remarks(cohort, analysis, review, outside_bids),
        [f"Not checked: {'; '.join(skipped)}."] if (skipped := not_checked(analysis)) else [],
        has_ids,
        is_whole and not review.open_cases,
    )


def is_outside_bids(analysis: Analysis) -> bool:
    """Tell whether ``check`` found any of the scans."""
    return any(scan.found_in for scan in analysis.scans)
