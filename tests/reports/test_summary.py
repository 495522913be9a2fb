"""The summary claims no more than was checked."""

from dataclasses import replace

import pytest

from bids_sift import reasons
from bids_sift.dataset.passed_over import PassedOver
from bids_sift.inference.cases.review import Decision
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.reach import unmatchable
from bids_sift.inference.identity.verdicts import UNDETERMINED
from bids_sift.reasons import NOT_SELECTED
from bids_sift.reports.summary import summarise
from bids_sift.store.unchecked import unchecked_image
from bids_sift.store.unjudged import find_unjudged
from tests.filing import analysed, cohort_of, parse


def verdict_lines(cohort, analysis, review=None):
    review = review or review_of(analysis)
    return summarise(cohort, analysis, review, find_unjudged(cohort, analysis, review)).lines()


def test_no_problems_are_claimed_only_if_all_was_confirmed():
    filed = parse("A1a A2a B1b")
    assert verdict_lines(cohort_of(filed), analysed(filed)) == [
        "No problems found in 3 scans of 2 participants. "
        "Scans: 2 confirmed, 0 contradicted, 0 unconfirmed, 1 alone, 0 not checked."
    ]
    headline, pairs = verdict_lines(cohort_of(filed), analysed(filed, {(0, 1): UNDETERMINED}))
    assert headline.startswith("No open cases in 3 scans of 2 participants, but 2 could not be confirmed. 2 scans")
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


def _summary(filed, verdicts=None, unchecked=(), **changes):
    """``changes`` are those of the first scan."""
    cohort, analysis = replace(cohort_of(filed), unchecked=list(unchecked)), analysed(filed, verdicts or {})
    analysis = replace(analysis, scans=[replace(analysis.scans[0], **changes), *analysis.scans[1:]])
    review = review_of(analysis)
    return summarise(cohort, analysis, review, find_unjudged(cohort, analysis, review))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"anatomy": 0.3}, reasons.LITTLE_ANATOMY),
        ({"contrast": "CT"}, reasons.LITTLE_ANATOMY),
        ({"coverage": 0.4}, reasons.SLAB),
        ({"aligned": False}, reasons.UNALIGNED),
        ({"template": True}, reasons.TEMPLATE),
        ({"anatomy": None, "contrast": "T2w"}, reasons.NO_LIKENESS),
        ({"anatomy": 0.55, "copy_digests": ("a",)}, reasons.LOST_HEADER),
        ({"aligned": False, "copy_digests": ("a",)}, reasons.LOST_HEADER),
        ({"end": "unread"}, reasons.END_UNREAD),
    ],
)
def test_a_scan_that_could_have_missed_its_person_bars_the_all_clear(changes, reason):
    summary = _summary(parse("A1a B1b C1c"), **changes)
    first = summary.lines()[0]
    assert not summary.all_clear and "No problems" not in first
    assert "1 scan could not be judged" in first and reason.text in first and reason.cure in first


def test_a_good_scan_speaks_for_those_that_match_it_but_not_for_an_unread_end():
    assert _summary(parse("A1a A2a B1b"), anatomy=0.3).all_clear
    summary = _summary(parse("A1a A2a B1b"), end="unread")
    assert not summary.all_clear and summary.coverage["unconfirmed"] == 1


def test_two_people_with_only_fair_scans_could_have_missed_each_other():
    for anatomies, missed in (((0.52, 0.8, 0.8), set()), ((0.52, 0.55, 0.8), {0, 1})):
        scans = [
            replace(own.scan, anatomy=anatomy) for own, anatomy in zip(parse("A1a B1b C1c"), anatomies, strict=True)
        ]
        assert unmatchable(scans, {}, {}).keys() == missed


def test_only_images_that_could_show_a_person_count_and_the_scope_is_named():
    def with_image(reason):
        return _summary(parse("A1a B1b"), unchecked=[unchecked_image(PassedOver("sub-A", "1", "a.nii", reason, "T2w"))])

    assert with_image(reasons.MASK).answers == ["No problems found in 2 scans of 2 participants"]
    assert with_image(reasons.EXCLUDED).answers[0].endswith("Scope: 1 image left out by --exclude")
    assert with_image(NOT_SELECTED).all_clear and "Scope: only T1w" in with_image(NOT_SELECTED).answers[0]
    assert not with_image(reasons.NO_HEAD).all_clear
    assert not with_image(reasons.stored_reason("words of another release", None)).all_clear


def test_the_reasons_that_earlier_releases_stored_as_text_are_recognised():
    for reason in (reasons.LABEL_MAP, reasons.DIFFUSION_MAP.about("FA"), reasons.NO_IMAGE.about("a report", "SR")):
        assert reasons.stored_reason(reason.text, None) == reason


def test_a_decision_lapses_when_the_scans_change():
    filed = parse("A1a B1a")
    decisions = {review_of(analysed(filed)).cases[0].id: Decision("accepted")}

    def summary():
        analysis = analysed(filed)
        return "\n".join(verdict_lines(cohort_of(filed), analysis, review_of(analysis, decisions)))

    assert summary().startswith("No open cases") and "1 case accepted" in summary()
    filed[1] = replace(filed[1], image="another scan")
    assert summary().startswith("1 case to check") and f"have changed: {next(iter(decisions))}." in summary()
