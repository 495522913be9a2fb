"""What the findings and cases are called, what to do about each, and the summary in plain words."""

from collections import Counter

from bids_sift.dataset.notes import some
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.review import REPAIR, Review
from bids_sift.inference.cases.status import STATUSES, UNCONFIRMED
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.evaluation import not_checked
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import ONE_PERSON, people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED, POSSIBLY_SAME, SAME, UNDETERMINED
from bids_sift.reasons import NOT_SELECTED
from bids_sift.reports.pages import count
from bids_sift.store.cohort import Cohort

NOT_CHECKED = "not checked"
_MOST_TOLD = 10  # cases that the summary spells out
VERDICTS = {
    DIFFERENT: "Two people",
    UNDETERMINED: "Undetermined",
    SAME: "One person",
    POSSIBLY_SAME: "Possibly one person",
    MIRRORED: "One person, mirrored",
    IDENTICAL: "One image",
}


def undecided(analysis: Analysis) -> list[Pair]:
    """Pairs under one id that were neither confirmed, even through a third scan, nor contradicted."""
    scans, decided = analysis.scans, {DIFFERENT, *ONE_PERSON}
    left_open = [pair for pair, verdict in analysis.verdicts.items() if verdict not in decided]
    within = [(a, b) for a, b in left_open if scans[a].participant == scans[b].participant]
    person = people_of(len(scans), analysis.verdicts).tolist() if within else []
    return sorted((a, b) for a, b in within if person[a] != person[b])


def coverage(cohort: Cohort, review: Review) -> dict[str, int]:
    """The number of scans with each status. Failed scans count as not checked."""
    found = Counter(status.identity for status in review.statuses)
    return {status: found[status] for status in STATUSES} | {NOT_CHECKED: len(cohort.failed) + len(cohort.unchecked)}


def headline(analysis: Analysis, review: Review) -> str:
    """With no full stop. It claims that there are no problems only if every scan that could be confirmed was."""
    scans = analysis.scans
    size = f"{count(len(scans), 'scan')} of {count(len({s.participant for s in scans}), 'participant')}"
    if cases := review.open_cases:
        return f"{count(len(cases), 'case')} to check in {size}"
    if unconfirmed := sum(status.identity == UNCONFIRMED for status in review.statuses):
        return f"No open cases in {size}, but {unconfirmed:,} could not be confirmed"
    return (
        f"No open cases in {size}"
        if review.cases or "identity" not in analysis.checks
        else f"No problems found in {size}"
    )


def _without_likeness(analysis: Analysis) -> list[str]:
    if not (bare := sum(scan.aligned and scan.anatomy is None for scan in analysis.scans)):
        return []
    return [
        f"Keypoints decided alone for {count(bare, 'scan')} without a likeness, and confirm less across contrasts. "
        "Running the participant level again adds it; leave out --keypoints-only at both levels."
    ]


def _unchecked(cohort: Cohort) -> list[str]:
    if not (contrasts := Counter(scan.contrast for scan in cohort.unchecked)):
        return []
    kinds = some((f"{number:,} {name}" for name, number in contrasts.most_common()), 8)
    line = f"{count(contrasts.total(), 'scan')} went unchecked ({kinds}); group/unchecked.tsv says why."
    if left_out := sum(scan.reason == NOT_SELECTED for scan in cohort.unchecked):
        which = "them" if left_out == contrasts.total() else f"{left_out:,} of them"
        line += f" Run both levels with --modalities all to include {which}."
    return [line]


def remarks(cohort: Cohort, analysis: Analysis, review: Review) -> list[str]:
    """One line for each thing that limits the headline."""
    lines = []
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
    return lines + _without_likeness(analysis) + _unchecked(cohort) + cohort.gaps


def verdict_lines(cohort: Cohort, analysis: Analysis, review: Review | None = None) -> list[str]:
    """The headline with what was covered, then the open cases and the remarks."""
    review = review or review_of(analysis)
    covered = ", ".join(f"{number:,} {status}" for status, number in coverage(cohort, review).items())
    cases = [f"{case.id}: {case.explanation}" for case in review.open_cases]
    if len(cases) > _MOST_TOLD:
        cases[_MOST_TOLD:] = [f"And {len(cases) - _MOST_TOLD:,} more in group/cases.tsv."]
    return [f"{headline(analysis, review)}. Scans: {covered}.", *cases, *remarks(cohort, analysis, review)]


def skipped_checks(analysis: Analysis) -> list[str]:
    """A sentence on the checks that this cohort is too small or too little labelled for, if there are any."""
    skipped = not_checked(analysis)
    return [f"Not checked: {'; '.join(skipped)}."] if skipped else []
