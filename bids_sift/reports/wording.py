"""What the findings are called, what to do about each, and the verdict in plain words."""

from collections import Counter

import numpy as np

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.closeness import MIN_PARTICIPANTS
from bids_sift.inference.groups import MIN_TO_CONTRADICT
from bids_sift.inference.identity import Pair, people_of
from bids_sift.inference.verdicts import MIRRORED, UNDETERMINED
from bids_sift.reports.pages import count
from bids_sift.store.cohort import Cohort

TITLES = {
    "identical_images": "Identical images",
    "different_people_same_id": "Two people under one id",
    "same_person_different_ids": "One person under two ids",
    "left_right_flip": "Left and right exchanged",
    "possibly_same_person": "Possibly one person under two ids",
    "unexpected_relatives": "Unexpected relatives",
    "unexpectedly_distant_relatives": "Unexpectedly distant relatives",
    "label_mismatch": "Label does not fit the scan",
}
ADVICE = {
    "identical_images": "Find out which file is the copy, from the DICOM series or the conversion log. Remove it, or "
    "convert the scan that belongs in its place.",
    "different_people_same_id": "Compare the folds: they should differ. Check the scanner log for both visits, and "
    "whether either scan matches another id in this report.",
    "same_person_different_ids": "Compare the folds: they should be the same. Check whether one person enrolled twice, "
    "or a session was filed under the wrong id. Identical twins are alike, but do not share their folds.",
    "unexpected_relatives": "Check the family records. Brains can also be alike through age, disease or a shared "
    "scanner, so this is a reason to look, not a fact.",
    "unexpectedly_distant_relatives": "Check the family id and zygosity of both, and the quality of the scans.",
    "label_mismatch": "Check the label against the source records. The prediction is statistical, and some correctly "
    "labelled people are atypical; do not change a label on this evidence alone.",
}


def undecided(analysis: Analysis) -> list[Pair]:
    """Pairs under one id that were neither confirmed, even through a third scan, nor contradicted."""
    scans, person = analysis.scans, people_of(len(analysis.scans), analysis.verdicts)
    return sorted(
        (a, b)
        for (a, b), verdict in analysis.verdicts.items()
        if verdict in (UNDETERMINED, MIRRORED)
        and scans[a].participant == scans[b].participant
        and person[a] != person[b]
    )


def verdict_lines(cohort: Cohort, analysis: Analysis) -> list[str]:
    """The headline, then one line for each kind of finding and each caveat."""
    scans, kinds = analysis.scans, Counter(finding.kind for finding in analysis.findings)
    size = f"{count(len(scans), 'scan')} of {count(len({s.participant for s in scans}), 'participant')}"
    lines = [f"{count(kinds.total(), 'finding')} to check in {size}." if kinds else f"No problems found in {size}."]
    lines += [f"{TITLES[kind]}: {number:,}" for kind, number in kinds.items()]
    if open_pairs := undecided(analysis):
        lines.append(f"{count(len(open_pairs), 'pair')} under one id could be neither confirmed nor ruled out.")
    if unaligned := sum(not scan.aligned for scan in scans):
        lines.append(f"{count(unaligned, 'scan')} did not align to the atlas: compared by appearance alone.")
    if cohort.failed:
        lines.append(f"{count(len(cohort.failed), 'scan')} could not be used, and went unchecked.")
    return lines + cohort.gaps


def skipped_checks(analysis: Analysis) -> list[str]:
    """A sentence on the checks that this cohort is too small or too little labelled for, if there are any."""
    skipped = []
    if not any(np.isfinite(contrast.closeness.excess).any() for contrast in analysis.contrasts):
        skipped.append(f"relatives (needs {MIN_PARTICIPANTS} participants)")
    for column, values in analysis.labels.targets.items():
        groups = [contrast.predictions[column].counts for contrast in analysis.contrasts]
        if not values:
            skipped.append(f"{column} (no labels were found)")
        elif not any((counts >= MIN_TO_CONTRADICT).sum() > 1 for counts in groups):
            skipped.append(f"{column} (needs two groups of {MIN_TO_CONTRADICT} labelled participants)")
    return [f"Not checked: {'; '.join(skipped)}."] if skipped else []
