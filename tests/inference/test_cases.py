"""From verdicts to cases, statuses and split groups."""

from dataclasses import replace

import pytest

from bids_sift.inference.cases.findings import misfiled
from bids_sift.inference.cohort import CohortLabels, Finding
from bids_sift.inference.conclusions import review_of, split_groups
from bids_sift.inference.identity.verdicts import POSSIBLY_SAME, UNDETERMINED
from tests.filing import Filed, analysed, parse, reviewed


@pytest.mark.parametrize(
    ("filed", "kind", "sentence"),
    [
        ("A1a A2a A3b B1b B2a", "swap", "sub-A ses-3 and sub-B ses-2 are swapped."),
        ("A1a A2a A3b B1a", "swap", "sub-A ses-3 and sub-B ses-1 are swapped."),
        ("A1a A2b A2b:T2w A2b:FLAIR B1b B2b", "misfiled", "sub-A ses-2 belongs to sub-B."),
        ("A-a A-a:T2w A-b:bold B-b", "misfiled", "sub-A_bold belongs to sub-B."),
        (
            "A1a B1b B2a C1c C2b D1d D2c",
            "misfiled",
            "A run of 3 ids is shifted: sub-B ses-2 belongs to sub-A, sub-C ses-2 belongs to sub-B and "
            "sub-D ses-2 belongs to sub-C.",
        ),
        (
            "A1a A2a B1b B2b B3a C3b",
            "misfiled",
            "A run of 2 ids is shifted: sub-B ses-3 belongs to sub-A and sub-C ses-3 belongs to sub-B.",
        ),
        ("A1a A2a B1a B2a C1a", "enrolled_twice", "sub-A, sub-B and sub-C are one person."),
        (
            "A1a A2a A3x A3x:T2w A3x:FLAIR A3x:bold A3x:PDw",
            "conflict",
            "sub-A ses-3 shows somebody else than the other scans of sub-A, and matches no other participant.",
        ),
        ("A1a A1a:T2w A1a~:FLAIR", "flip", "Left and right are exchanged in sub-A_ses-1_FLAIR."),
        (
            "A-a B-a~",
            "flip",
            "Left and right are exchanged either in sub-A_T1w, or in sub-B_T1w, "
            "and sub-A and sub-B hold scans of one person.",
        ),
    ],
)
def test_one_mistake_is_one_case_with_all_the_findings(filed, kind, sentence):
    analysis = analysed(parse(filed))
    (case,) = review_of(analysis).cases
    assert (case.kind, case.explanation) == (kind, sentence)
    assert set(case.findings) == set(analysis.findings) != set()


@pytest.mark.parametrize(
    ("filed", "kind", "options"),
    [
        ("A1a A2b", "conflict", ["sub-A ses-1 shows", "sub-A ses-2 shows"]),
        ("A1a A2b A3c", "conflict", ["sub-A ses-1, sub-A ses-2 and sub-A ses-3 show 3 people"]),
        ("A1a A2b B1b B2a", "swap", ["sub-A ses-1 and sub-B ses-1 are", "sub-A ses-2 and sub-B ses-2 are"]),
        ("A1a A1a:T2w A1a:FLAIR A2b A2b:T2w B1b B1b:T2w B2a B2a:T2w", "swap", ["sub-A ses-1 and", "sub-A ses-2 and"]),
        ("A-a A-b:bold A-b:bold A-b:bold", "conflict", ["sub-A_T1w shows", "the set of 3 bold scans in sub-A shows"]),
    ],
)
def test_explanations_that_fit_equally_are_both_given_and_nothing_is_proposed(filed, kind, options):
    review = reviewed(filed)
    (case,) = review.cases
    assert case.kind == kind and all(option in case.explanation for option in options) and not case.moves
    assert {status.identity for status in review.statuses} == {"contradicted"}
    assert not any(finding.odd is not None for finding in case.findings)


def test_twice_the_scans_decide_within_a_session_and_the_loser_is_named():
    (case,) = reviewed("A1a A1a:T2w A1b:FLAIR B1b B1b:T2w B1a:FLAIR").cases
    assert case.scans == (2, 5) and len(case.moves) == 2
    assert case.runner_up.startswith("the set of 2 T1w and T2w scans in sub-A ses-1 and the set")


def test_the_sizes_of_sessions_move_none_but_put_the_smaller_first():
    (case,) = reviewed("A1a A1a A2b B1b B1b B2a").cases
    assert not case.moves and case.explanation.startswith("Either sub-A ses-2 and sub-B ses-2 are swapped, or")


def test_a_tie_does_not_hold_up_a_clear_mistake_beside_it():
    clear, tie = sorted(reviewed("A1a A2b A3c B1b B2a C1c C2c").cases, key=lambda case: not case.moves)
    assert (clear.explanation, tie.kind, tie.moves) == ("sub-A ses-3 belongs to sub-C.", "swap", ())


@pytest.mark.parametrize("filed", ["A1a A2a A1b:FLAIR B1b B2b B1c:bold C1c", "A1a A2a A1b:FLAIR B1b B2b B1a:bold"])
def test_scans_of_different_contrasts_make_no_shift_and_no_swap(filed):
    assert [(case.kind, len(case.scans)) for case in reviewed(filed).cases] == [("misfiled", 1)] * 2


def columns(review):
    return [(status.identity, status.belongs_to) for status in review.statuses]


def test_statuses():
    review = reviewed("A1a A2a A3b A3b:T2w B1b C1c C1x:bold", {(5, 6): UNDETERMINED})
    assert columns(review) == [
        *[("confirmed", None)] * 2,
        *[("contradicted", "sub-B")] * 2,
        ("alone", None),
        *[("unconfirmed", None)] * 2,
    ]
    assert [status.person for status in review.statuses] == [f"person-{n}" for n in (1, 1, 2, 2, 2, 3, 4)]


def test_swapped_runs_name_the_participant_whose_t1w_they_match_but_are_not_repaired():
    review = reviewed("A-a A-b:bold B-b B-a:bold")
    assert [status.belongs_to for status in review.statuses] == [None, "sub-B", None, "sub-A"]
    assert [case.moves for case in review.cases] == [()]


def test_a_scan_that_is_only_undetermined_at_home_but_matches_elsewhere_is_misfiled():
    analysis = analysed(parse("A-a A-b:bold B-b B-b:T2w"), {(0, 1): UNDETERMINED})
    assert columns(review_of(analysis))[:2] == [("unconfirmed", None), ("contradicted", "sub-B")]
    assert misfiled(analysis.scans, analysis.filing.ownership) == {1} == {f.odd for f in analysis.findings}


def test_a_poor_scan_does_not_turn_a_second_enrolment_into_a_misfiled_scan():
    review = reviewed("A-a A-x:bold B-a", {(0, 1): UNDETERMINED}, changes={1: {"aligned": False}})
    assert [case.kind for case in review.cases] == ["enrolled_twice"] and columns(review)[1] == ("unconfirmed", None)


def test_a_flipped_scan_is_one_person_with_its_original():
    analysis = analysed(parse("A1a A2a A3a~"))
    assert [(finding.kind, finding.odd) for finding in analysis.findings] == [("left_right_flip", 2)]
    assert "headers" in analysis.findings[0].explanation
    assert {(s.identity, s.person) for s in review_of(analysis).statuses} == {("confirmed", "person-1")}


def test_a_copied_session_is_one_case_that_confirms_nothing_and_moves_nothing():
    session = [Filed("sub-A", "1", "a", suffix, image=suffix) for suffix in ("T1w", "T2w")]
    (case,) = review_of(
        analysed([*session, *parse("B1b B2b"), *(replace(s, participant="sub-B", session="3") for s in session)])
    ).cases
    assert (case.kind, case.scans, case.moves) == ("copy", (0, 1, 4, 5), ())
    assert case.explanation.startswith("sub-B_ses-3_T1w and sub-B_ses-3_T2w are copies of sub-A")
    assert columns(review_of(analysed([session[0], replace(session[0], session="2")]))) == [("unconfirmed", None)] * 2


def test_possible_matches_spare_kin_and_ids_known_to_be_one_person():
    doubt = {(0, 1): POSSIBLY_SAME}
    near = [Finding("unexpected_relatives", 0, 1, "Near.", 1.0)]
    (case,) = reviewed("A1a B1b", doubt, more=near).cases
    assert case.kind == "possible_match" and [f.kind for f in case.findings] == ["possibly_same_person", near[0].kind]
    assert not reviewed("A1a B1b", doubt, labels=CohortLabels(related={("sub-A", "sub-B"): "MZ"})).cases
    assert "possibly_same_person" not in {f.kind for f in analysed(parse("A1a B1b B2a"), doubt).findings}


def test_an_id_outlasts_other_scans_but_not_a_change_of_its_own():
    def ids(filed, more=()):
        return {case.kind: case.id for case in review_of(analysed(filed, more=more)).cases}

    filed = parse("A1a A2a A3b B1b C1c D1c E1e F1f")
    before = ids(filed, [Finding("unexpected_relatives", 6, 7, "Near.", 1.0)])
    grown = parse("01z A4a B2b D2c E2e") + filed
    assert ids(grown, [Finding("unexpected_relatives", 4, 12, "Nearer.", 2.0)]) == before and len(before) == 3
    filed[2] = replace(filed[2], image="converted again")
    after = ids(filed)
    assert after["misfiled"] != before["misfiled"] and after["enrolled_twice"] == before["enrolled_twice"]


def test_one_person_or_one_family_share_a_split_group():
    labels = CohortLabels(families={"sub-B": "x", "sub-C": "x", "sub-D": "sub-G"}, related={("sub-D", "sub-H"): "HS"})
    analysis = analysed(
        parse("A1a B1a C1c D1d E1e F1f G1g"), labels=labels, more=[Finding("unexpected_relatives", 4, 5, "", 1)]
    )
    groups = split_groups(analysis, review_of(analysis), ["sub-H"])
    assert "".join(group[-1] for group in groups.values()) == "AAADEEGD"
