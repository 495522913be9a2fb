"""The summary claims no more than was checked."""

from dataclasses import replace

from bids_sift.dataset.passed_over import PassedOver
from bids_sift.inference.cases.review import Decision
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.verdicts import UNDETERMINED
from bids_sift.reasons import NOT_SELECTED
from bids_sift.reports.summary import summarise
from bids_sift.store.unchecked import unchecked_image
from tests.filing import analysed, cohort_of, parse


def verdict_lines(cohort, analysis, review=None):
    return summarise(cohort, analysis, review or review_of(analysis)).lines()


def test_no_problems_are_claimed_only_if_all_was_confirmed():
    filed = parse("A1a A2a B1b")
    assert verdict_lines(cohort_of(filed), analysed(filed)) == [
        "No problems found in 3 scans of 2 participants. "
        "Scans: 2 confirmed, 0 contradicted, 0 unconfirmed, 1 alone, 0 not checked."
    ]
    headline, pairs = verdict_lines(cohort_of(filed), analysed(filed, {(0, 1): UNDETERMINED}))
    assert headline.startswith("No open cases in 3 scans of 2 participants, but 2 could not be confirmed.")
    assert pairs == "1 pair under one id could be neither confirmed nor ruled out."


def test_unchecked_scans_and_missing_likenesses_come_with_their_remedy():
    filed = parse("A1a B1b")
    others = [unchecked_image(PassedOver("sub-A", "1", "a.nii", NOT_SELECTED, own)) for own in ("bold", "bold", "T2w")]
    analysis = analysed(filed)
    analysis = replace(analysis, scans=[replace(analysis.scans[0], anatomy=None), analysis.scans[1]])
    headline, likeness, unchecked = verdict_lines(replace(cohort_of(filed), unchecked=others), analysis)
    assert headline.endswith("3 not checked.")
    assert "Keypoints decided alone for 1 scan " in likeness and "participant level again" in likeness
    assert "3 scans" in unchecked and "2 bold, 1 T2w" in unchecked and "--modalities all" in unchecked


def test_a_decision_lapses_when_the_scans_change():
    filed = parse("A1a B1a")
    decisions = {review_of(analysed(filed)).cases[0].id: Decision("accepted")}

    def summary():
        analysis = analysed(filed)
        return "\n".join(verdict_lines(cohort_of(filed), analysis, review_of(analysis, decisions)))

    assert summary().startswith("No open cases") and "1 case accepted" in summary()
    filed[1] = replace(filed[1], image="another scan")
    assert summary().startswith("1 case to check") and f"have changed: {next(iter(decisions))}." in summary()
