"""The rule that joins the two witnesses, and the choice of pairs within a participant."""

import random
from dataclasses import replace

import numpy as np
import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import components
from bids_sift.inference.identity.anchors import check_participant
from bids_sift.inference.identity.verdicts import judge, predicted, reason, rule
from bids_sift.inference.identity.voxel_sizes import voxel_size_note
from bids_sift.similarity.shared_keypoints import Evidence

T1 = Scan("a", contrast="T1w", coverage=1.0, voxel_mm=1.0)
T2 = replace(T1, contrast="T2w")
GOOD = replace(T1, anatomy=1.0)
POOR, FLAIR, BOLD = (
    replace(GOOD, name="b", anatomy=0.2),
    replace(GOOD, contrast="FLAIR"),
    replace(GOOD, contrast="bold"),
)


def evidence(shared, mirror=10, places=600, residual=0.5, inverted=False, lead=None, overlap=1100):
    edges = () if lead is None else (0.25 + lead, lead, overlap)
    return Evidence(places, shared, mirror, residual, inverted, *edges)


@pytest.mark.parametrize(
    ("found", "other", "verdict"),
    [
        (evidence(590, residual=0.01), T1, "identical"),
        (evidence(590), T1, "same"),
        (evidence(150), T1, "same"),
        (evidence(70), T1, "possibly_same"),
        (evidence(50), T1, "undetermined"),
        (evidence(15), T1, "different"),
        (evidence(120, mirror=590), T1, "mirrored"),
        (evidence(8, 1, places=20), T1, "undetermined"),
        (evidence(1, 1, places=40), T1, "undetermined"),
        (evidence(15), replace(T1, aligned=False), "undetermined"),
        (evidence(15), replace(T1, coverage=0.4), "undetermined"),
        (evidence(15), replace(T1, voxel_mm=6.0), "undetermined"),
        (evidence(15), replace(T1, misnamed=True), "undetermined"),
        (evidence(45, 5, inverted=True), T2, "same"),
        (evidence(45, 35, inverted=True), T2, "undetermined"),
        (evidence(5, 5), T2, "undetermined"),
        (evidence(5, 5), replace(T2, contrast="FLAIR"), "undetermined"),
    ],
)
def test_keypoints_alone(found, other, verdict):
    assert judge(found, T1, other) == judge(found, other, T1) == verdict


@pytest.mark.parametrize(
    ("found", "other", "verdict", "why"),
    [
        (evidence(5, lead=0.2), FLAIR, "same", ""),
        (evidence(5, lead=0.2), POOR, "same", ""),
        (evidence(5, lead=0.3), GOOD, "same", ""),
        (evidence(25, lead=0.2), GOOD, "possibly_same", "too alike"),
        (evidence(150, lead=0.2), GOOD, "same", ""),
        (evidence(150, lead=0.02), POOR, "possibly_same", "too alike"),
        (evidence(5, lead=-0.2), BOLD, "mirrored", ""),
        (evidence(5, lead=0.11), BOLD, "possibly_same", "too alike"),
        (evidence(5, lead=0.16, overlap=100), BOLD, "undetermined", "too little of the brain"),
        (evidence(5, lead=0.01), BOLD, "different", ""),
        (evidence(5, lead=0.01), POOR, "undetermined", "b shows too little anatomy"),
        (evidence(5, lead=0.07), GOOD, "undetermined", "more than those of strangers"),
        (evidence(150, lead=-0.3), GOOD, "undetermined", "contradict"),
        (evidence(5, 150, lead=0.3), GOOD, "undetermined", "contradict"),
        (evidence(150, lead=0.01), GOOD, "possibly_same", "too alike"),
    ],
)
def test_both_witnesses(found, other, verdict, why):
    assert judge(found, GOOD, other) == judge(found, other, GOOD) == verdict
    assert why in reason(found, GOOD, other)


def test_few_keypoints_that_agree_by_chance_join_nobody():
    """As in two small strangers: a large share of few places, and nearly as many with one scan mirrored."""
    for shared, mirror in ((22, 17), (17, 22), (12, 1)):
        assert judge(evidence(shared, mirror, places=70), T1, T1) == "undetermined"
        assert judge(evidence(shared, mirror, places=70, lead=0.01), GOOD, GOOD) == "different"


def test_the_limit_for_twins_falls_with_the_poorer_scan():
    found = evidence(25, lead=0.185)
    verdicts = [judge(found, GOOD, replace(GOOD, anatomy=anatomy)) for anatomy in (1.0, 0.7, 0.6, 0.5, 0.3)]
    assert verdicts == ["possibly_same"] * 2 + ["same"] * 3


@pytest.mark.parametrize("contrast", ["image", ""])
def test_an_unknown_contrast_is_judged_as_the_contrast_it_is(contrast):
    good, bare = replace(GOOD, contrast=contrast), replace(T1, contrast=contrast)
    assert judge(evidence(20, lead=0.17), good, good) == judge(evidence(20, lead=0.17), GOOD, FLAIR) == "same"
    assert judge(evidence(45, lead=0.2), good, good) == judge(evidence(45, lead=0.2), GOOD, GOOD) == "possibly_same"
    assert judge(evidence(45, 5, inverted=True), bare, bare) == "same"
    assert judge(evidence(15, lead=0.01), good, GOOD) == "different"
    assert judge(evidence(15), bare, T1) == "undetermined"  # it may be that person's FLAIR


@pytest.mark.parametrize(
    ("first", "second", "verdict"),
    [
        (("CT", 0.9), ("T1w", 1.0), "undetermined"),
        (("pet", 0.9), ("T1w", 1.0), "undetermined"),
        (("asl", 0.35), ("T1w", 1.0), "undetermined"),
        (("asl", 0.7), ("T1w", 1.0), "different"),
        (("asl", 0.7), ("m0scan", 0.7), "undetermined"),
        (("asl", 0.7), ("bold", 0.8), "undetermined"),
        (("magnitude1", 0.8), ("T1w", 1.0), "different"),
        (("magnitude1", 0.4), ("T1w", 1.0), "undetermined"),
    ],
)
def test_a_faint_scan_contradicts_only_where_a_true_pair_would_have_matched(first, second, verdict):
    a, b = (replace(GOOD, contrast=contrast, anatomy=anatomy) for contrast, anatomy in (first, second))
    assert judge(evidence(3, 3, lead=0.01), a, b) == verdict
    assert judge(evidence(3, 3, lead=0.16), a, b) == "same"


def test_a_template_contradicts_nothing_and_matches_only_as_no_average_can():
    template = replace(GOOD, template=True, digest="x")
    for found in (evidence(600, residual=0, lead=0.2), evidence(5, lead=0.0), evidence(5, 300, lead=-0.2)):
        assert judge(found, GOOD, template) == judge(found, template, template) == "undetermined"
    assert judge(evidence(60, lead=0.3), GOOD, template) == "same"
    assert judge(evidence(600, residual=0, lead=0.36), template, template) == "undetermined"
    assert judge(evidence(400, lead=0.45), template, replace(template, digest="y")) == "same"


def test_any_evidence_gives_a_reason_for_doubt_and_the_same_verdict_in_either_order():
    rng, seen = random.Random(0), set()

    def scan(name):
        return replace(
            T1,
            name=name,
            contrast=rng.choice(["T1w", "T1w", "FLAIR", "bold", "asl", "CT", "image", "MEGRE"]),
            anatomy=rng.uniform(0, 1.3),
            aligned=rng.random() > 0.1,
            template=rng.random() < 0.05,
        )

    for _ in range(3000):
        counts = (int(rng.expovariate(1 / 40)) for _ in range(2))
        found = evidence(*counts, lead=rng.choice([None, rng.gauss(0, 0.15)]), overlap=rng.uniform(100, 1400))
        a, b = scan("a"), scan("b")
        ruling = rule(found, a, b)
        assert ruling.verdict == judge(found, b, a)
        assert bool(ruling.reason) == (predicted(ruling.verdict) == "undetermined")
        seen.add(ruling.verdict)
    assert len(seen) == 5


def test_two_scans_that_are_each_just_good_enough_accuse_nobody():
    fair = replace(GOOD, anatomy=0.55)
    assert [judge(evidence(5, lead=0.01), fair, other) for other in (GOOD, fair)] == ["different", "undetermined"]


def test_two_echoes_are_never_called_two_people_by_keypoints():
    echo = replace(T1, contrast="MEGRE")
    assert judge(evidence(15), echo, echo) == "undetermined"


def test_equal_pictures_are_identical_whatever_their_masks_left():
    assert judge(evidence(100), replace(T1, digest="x"), replace(T1, digest="x")) == "identical"


@pytest.mark.parametrize(
    ("first", "second", "one_picture", "verdict"),
    [
        ("1_1_rec-norm_T1w", "1_1_rec-orig_T1w", False, "same"),
        ("1_1_rec-norm_T1w", "1_2_rec-orig_T1w", False, "identical"),
        ("1_1_rec-norm_T1w", "2_1_rec-orig_T1w", False, "identical"),
        ("1_1_run-1_T1w", "1_1_run-2_T1w", False, "identical"),
        ("1_1_T1w", "1_1_T2w", True, "identical"),
        ("1_1_run-1_bold", "1_1_run-2_bold", False, "same"),
        ("1_1_run-1_bold", "1_1_run-2_bold", True, "identical"),
        ("1_1_echo-1_bold", "1_1_echo-2_bold", True, "same"),
        ("1_1_dwi", "1_1_epi", True, "same"),
    ],
)
def test_what_is_a_copy(first, second, one_picture, verdict):
    a, b = (
        Scan(name, *name.split("_")[:2], name.split("_")[-1], digest="x" if one_picture else name)
        for name in (first, second)
    )
    assert judge(evidence(590, residual=0.01), a, b) == verdict


@pytest.mark.parametrize(("field", "values"), [("derived", ("", "DERIVED TRACEW")), ("series", ("5 dwi", "6 trace"))])
def test_what_a_scanner_made_from_a_series_is_a_copy_only_in_another_visit(field, values):
    a, b = (Scan(f"acq-{n}_dwi", "1", "1", "dwi", digest="x", **{field: value}) for n, value in enumerate(values))
    assert judge(evidence(590), a, b) == "same"
    assert judge(evidence(590), a, replace(b, session="2")) == "identical"


def test_a_wrong_voxel_size_is_put_down_to_the_scan_that_is_less_like_a_head():
    found, scans = replace(evidence(5, lead=0.4), stretch=(1.0, 1.3, 1.01)), (GOOD, POOR)
    adult = np.diag([1.1, 1.1, 1.1, 1])
    assert voxel_size_note(found, scans, (np.eye(4), np.diag([1, 1.3, 1, 1]))) is None  # one is in the template's space
    odd, note = voxel_size_note(found, scans, (adult, adult @ np.diag([1, 1.3, 1, 1])))
    assert odd == 1 and "0.77 times as long along the front-back" in note and "1.30" in note
    assert voxel_size_note(replace(found, stretch=(1.1, 1.12, 1.1)), scans, (np.eye(4), np.eye(4))) is None


@pytest.mark.parametrize("misfiled", [set(), {0}, {0, 50, 51, 52, 53}, set(range(200, 300))])
def test_300_runs_are_checked_against_a_few_good_scans(misfiled):
    scans, asked = [GOOD, GOOD, FLAIR, *[BOLD] * 297], {}

    def matches(a, b):
        asked[a, b] = (a in misfiled) == (b in misfiled)
        return asked[a, b]

    check_participant(scans, range(300), {}, matches)
    person = components(300, [pair for pair, same in asked.items() if same])
    assert len(set(person)) == 1 + bool(misfiled) and len(asked) < 320
    assert (False in asked.values()) == bool(misfiled)
