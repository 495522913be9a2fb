"""The ways to close each kind of case, and the cases that no rename closes."""

from dataclasses import replace

import pytest

from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.verdicts import DIFFERENT, POSSIBLY_SAME, UNDETERMINED
from tests.filing import Filed, analysed, parse, reviewed


def ways(case):
    """For each remedy, the new id of each scan that moves, and the scans that are set aside."""
    return [({n: move.owner[-1] for move in r.moves for n in move.visit.scans}, r.aside) for r in case.remedies]


@pytest.mark.parametrize(
    ("filed", "decided", "remedies"),
    [
        ("A1a A2a A3b B1b", True, [({2: "B"}, ())]),
        ("A1a A2b B1b", False, [({1: "B"}, ()), ({0: "B", 2: "A"}, ()), *[({2: "A"}, (0,))] * 2]),
        ("A-a A-b:bold B-b", False, [({1: "B"}, ()), ({0: "B", 2: "A"}, ()), *[({2: "A"}, (0,))] * 2]),
        ("A1a A2a A3x", True, [({}, (2,)), ({}, (0, 1))]),
        ("A1a A2b", False, [({}, (0,)), ({}, (1,))]),
        ("A1a A1a:T2w A2b", False, [({}, (2,)), ({}, (0, 1))]),
        ("A1a A2b A3c", False, [({}, (0, 1)), ({}, (0, 2)), ({}, (1, 2))]),
        ("A1a A2b B1b B2a", False, [({0: "B", 2: "A"}, ()), ({1: "B", 3: "A"}, ())]),
        ("A1a A1a A2b B1b B1b B2a", False, [({2: "B", 5: "A"}, ()), ({0: "B", 1: "B", 3: "A", 4: "A"}, ())]),
        ("A1a A2a B1a", True, [({2: "A"}, ()), ({0: "B", 1: "B"}, ())]),
        ("A1a B1a", False, [({1: "A"}, ()), ({0: "B"}, ())]),
    ],
)
def test_each_explanation_has_its_remedy_and_the_simplest_is_first(filed, decided, remedies):
    (case,) = reviewed(filed).cases
    assert (case.decided, ways(case)) == (decided, remedies)
    assert len({remedy.text for remedy in case.remedies}) == len(remedies)


def test_a_scan_that_nothing_places_stays_unless_the_user_takes_it_along():
    doubt = {(n, 4): UNDETERMINED for n in range(4)} | {(4, 5): UNDETERMINED}
    (case,) = reviewed("A1a A2a A4a A3b A3b:bold B1b", doubt, changes={4: {"anatomy": 0.2}}).cases
    assert case.explanation == "sub-A_ses-3_T1w belongs to sub-B; nothing shows whose sub-A_ses-3_bold is."
    assert (case.unsure, ways(case)) == ((4,), [({3: "B"}, ()), ({3: "B", 4: "B"}, ())])


def with_copy(text, original, participant, session):
    filed = parse(text)
    filed[original] = replace(filed[original], image="twice")
    return [*filed, replace(filed[original], participant=participant, session=session)]


@pytest.mark.parametrize(
    ("text", "place", "decided", "aside"),
    [
        ("A1a A2a B1b", ("sub-B", "2"), True, [(3,), (0,)]),
        ("A1a A2a", ("sub-A", "3"), False, [(2,), (0,)]),
        ("A1a", ("sub-B", "1"), False, [(1,), (0,)]),
    ],
)
def test_a_copy_is_closed_by_setting_either_file_aside(text, place, decided, aside):
    (case,) = review_of(analysed(with_copy(text, 0, *place))).cases
    assert (case.kind, case.decided, ways(case)) == ("copy", decided, [({}, own) for own in aside])


def test_no_file_is_called_the_copy_if_no_verdict_ties_either_to_its_id():
    doubt = {(a, b): UNDETERMINED for a in (0, 1, 3) for b in (2, 4) if a < b}
    filed = with_copy("A1a A2a A1a:FLAIR B1b", 2, "sub-B", "2")
    cases = review_of(analysed(filed, doubt, changes={3: {"anatomy": 0.2}})).cases
    assert [(case.kind, case.decided) for case in cases] == [("copy", False)]


def test_a_copy_has_no_vote_on_whose_an_id_is():
    copy, twice = review_of(analysed(with_copy("A1a A2a B1b O2b", 1, "sub-B", "2"))).cases
    assert (copy.explanation, ways(copy)[0]) == ("sub-B_ses-2_T1w is a copy of sub-A_ses-2_T1w.", ({}, (4,)))
    assert (twice.explanation, twice.moves) == ("sub-B and sub-O are one person.", ())


def test_ids_are_not_merged_over_scans_that_confirm_each_other_and_not_the_match():
    doubt = {(n, 3): UNDETERMINED for n in range(3)}
    poor = {n: {"anatomy": 0.3} for n in range(3)}
    (case,) = reviewed("A1a A1a:T2w A1a:PDw A1b:FLAIR B1b", doubt, changes=poor).cases
    assert (case.kind, case.explanation) == ("misfiled", "sub-A_ses-1_FLAIR belongs to sub-B.")


def test_no_merge_is_proposed_that_would_move_a_session_which_nothing_places():
    doubt = {(2, 3): UNDETERMINED, (2, 4): UNDETERMINED}
    (case,) = reviewed("A1a A2a B1b B2a B2a:T2w", doubt, changes={2: {"anatomy": 0.3}}).cases
    assert case.explanation.startswith("Either sub-B ses-2 belongs to sub-A, or sub-A and sub-B are one person")
    assert not case.moves and ways(case) == [({3: "A", 4: "A"}, ()), ({2: "A", 3: "A", 4: "A"}, ())]


def test_a_scan_that_differs_from_the_match_under_the_other_id_rules_out_a_merge():
    doubt = {(0, 1): UNDETERMINED, (0, 2): UNDETERMINED, (1, 2): UNDETERMINED}
    filed, poor = "A1b:asl A2a:asl A2x:bold B1b", {n: {"anatomy": 0.3} for n in range(3)}
    assert [case.decided for case in reviewed(filed, doubt, changes=poor).cases] == [False]
    (case,) = reviewed(filed, doubt | {(1, 3): DIFFERENT}, changes=poor).cases
    assert case.explanation.startswith("Either sub-A ses-1 belongs to sub-B, or sub-A_ses-2_asl and sub-B ses-1 are sw")
    assert "one person" not in case.explanation


@pytest.mark.parametrize(
    ("filed", "flipped"),
    [
        ("A-a A-a~:bold A-a~:bold A-a~:bold", None),
        ("A-a A-a:T2w A-a~:bold A-a~:bold A-a~:bold", (2, 3, 4)),
        ("A1a A2a A3a~ A3a~:T2w A3a~:FLAIR", (2, 3, 4)),
        ("A1a A1a:bold A1a:bold A1a~:bold", (3,)),
    ],
)
def test_one_conversion_is_one_vote_on_a_flip(filed, flipped):
    scans = [replace(scan, flipped="~" in word) for scan, word in zip(parse(filed), filed.split(), strict=True)]
    (case,) = review_of(analysed(scans)).cases
    assert (case.kind, case.scans if case.decided else None, case.remedies) == ("flip", flipped, ())


def test_a_series_that_changes_person_is_one_case_and_is_not_moved():
    review = reviewed("A1a A1b:bold B1b B2b", changes={1: {"changes_person": True}})
    (case,) = review.cases
    assert (case.kind, case.scans, case.moves, ways(case)) == ("mixed_series", (1,), (), [({}, (1,))])
    assert [status.identity for status in review.statuses] == ["unconfirmed", "contradicted", "confirmed", "confirmed"]


def test_a_series_that_changes_person_confirms_nobody():
    review = reviewed("A1a A1a:bold", changes={1: {"changes_person": True}})
    assert [status.identity for status in review.statuses] == ["unconfirmed", "contradicted"]


def test_a_derivative_that_was_not_held_against_its_raw_scan_moves_no_file():
    (case,) = reviewed("A1a A2a A3b B1b B2b B3a", changes={2: {"untried": True}}).cases
    assert (case.kind, case.moves, case.remedies) == ("swap", (), ())
    assert "not known to agree with their raw scans: sub-A_ses-3_T1w." in case.explanation


def in_paths(overrides=(), anonymous=True, **paths):
    """Scans by the path that holds them, as ``check`` finds them."""
    filed = [(path, scan) for path, own in paths.items() for scan in (parse(own) if isinstance(own, str) else own)]
    changes = {number: {"found_in": path, "anonymous": anonymous} for number, (path, _) in enumerate(filed)}
    return review_of(analysed([scan for _, scan in filed], overrides, changes=changes))


def test_without_ids_one_persons_files_are_no_case_but_a_copy_is():
    review = in_paths(scans="A-a B-a C-b D-a:T2w")
    assert not review.cases and [status.person[-1] for status in review.statuses] == list("1121")
    (case,) = in_paths(scans=with_copy("A-a B-a", 0, "sub-C", None)).cases
    assert (case.kind, case.scans) == ("copy", (0, 2))


def test_without_ids_a_possible_match_between_paths_names_the_files():
    (case,) = in_paths({(0, 1): POSSIBLY_SAME}, train="A-a", test="B-b").cases
    assert case.explanation.startswith("sub-A_T1w and sub-B_T1w may be one person")


def test_without_ids_a_flipped_scan_still_overlaps():
    (case,) = in_paths(train="A-a", test="B-a~").cases
    assert (case.kind, case.scans) == ("overlap", (0, 1))


def test_each_person_in_two_paths_is_one_overlap_that_leaves_out_the_fewest_files():
    first, second = in_paths(train="A-a B-a C-b D-c", test="E-a F-b G-b H-d").cases
    assert first.explanation == "One person is in test (sub-E_T1w) and train (sub-A_T1w and sub-B_T1w)."
    assert [(case.kind, [r.aside for r in case.remedies]) for case in (first, second)] == [
        ("overlap", [(4,), (0, 1)]),
        ("overlap", [(2,), (5, 6)]),
    ]


def test_one_id_in_two_paths_overlaps_unless_it_holds_two_people():
    (case,) = in_paths({(0, 1): UNDETERMINED}, anonymous=False, train="A1a", test="A2a").cases
    assert (case.kind, case.scans) == ("overlap", (0, 1))
    assert [case.kind for case in in_paths(anonymous=False, train="A1a", test="A2b").cases] == ["conflict"]


def test_one_person_under_an_id_for_each_path_is_an_overlap_and_nothing_else():
    assert [case.kind for case in in_paths(anonymous=False, train="A1a", test="B1a").cases] == ["overlap"]
    filed = [Filed(name, None, "a", image="twice") for name in ("sub-A", "sub-B")]
    assert [case.kind for case in in_paths(train=filed[:1], test=filed[1:]).cases] == ["overlap", "copy"]


def test_a_tie_also_offers_what_takes_one_more_mistake():
    (case,) = reviewed("A1a A2b B1a").cases
    assert [remedy.text for remedy in case.remedies[2:]] == [
        "If more went wrong: Merge sub-B into sub-A. Set aside sub-A_ses-2_T1w.",
        "If more went wrong: sub-B ses-1 belongs to sub-A. Set aside sub-A_ses-2_T1w.",
    ]


def test_among_several_mistakes_no_id_is_given_away_without_a_majority():
    """In truth B is a's second id, and b and c are misfiled. One mistake fewer would give A to b."""
    cases = reviewed("A1a A2b B1a B2c C1c").cases
    assert not any(case.decided for case in cases)
    assert ({2: "A", 3: "C"}, (1,)) in [way for case in cases for way in ways(case)]


def test_a_swap_is_offered_though_no_verdict_tells_the_stranger_from_the_owner():
    (case,) = reviewed("A1a:FLAIR A1b B1a", {(0, 1): UNDETERMINED}).cases
    assert not case.decided and ways(case)[:2] == [({0: "B"}, ()), ({1: "B", 2: "A"}, ())]
