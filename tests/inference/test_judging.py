"""Verdicts in the light of the rest of the cohort."""

from dataclasses import replace

import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.judging import judge_all, reasons
from bids_sift.similarity.shared_keypoints import Evidence


def cohort(*kinds):
    return [Scan(f"scan{n}", "a", None, contrast, anatomy=anatomy) for n, (contrast, anatomy) in enumerate(kinds)]


def found(lead, shared=5, overlap=1100):
    return Evidence(600, shared, 5, 0.5, False, 0.25 + lead, lead, overlap)


@pytest.mark.parametrize(
    ("first", "second", "match", "verdict"),
    [
        ("FLAIR", "T1w", found(0.38), "different"),
        ("FLAIR", "T1w", found(-0.38), "different"),
        ("CT", "T2w", found(0.3), "different"),
        ("CT", "T2w", found(0.17), "undetermined"),
        ("FLAIR", "FLAIR", found(0.38), "undetermined"),
        ("PDw", "T2w", found(0.5, shared=200), "undetermined"),
        ("asl", "m0scan", found(0.5), "undetermined"),
        ("FLAIR", "T1w", found(0.5, overlap=300), "undetermined"),
    ],
)
def test_a_poor_scan_contradicts_once_it_has_matched_another_contrast(first, second, match, verdict):
    scans, evidence = cohort((first, 0.3), (second, 0.3), ("T1w", 0.9)), {(0, 1): match, (0, 2): found(0.01)}
    assert judge_all(scans, evidence)[0, 2] == verdict
    assert ("scan0 shows too little" in reasons(scans, evidence).get((0, 2), "")) == (verdict == "undetermined")


def test_two_kinds_of_perfusion_scan_accuse_nobody_whatever_each_has_matched():
    scans = cohort(("asl", 0.6), ("T1w", 1.0), ("asl", 0.6), ("T2w", 1.0))
    assert judge_all(scans, {(0, 1): found(0.32), (2, 3): found(0.32), (0, 2): found(0.01)})[0, 2] == "undetermined"


def test_one_pair_at_chance_accuses_nobody_if_the_other_scans_of_the_two_are_alike():
    scans, evidence = cohort(("T1w", 0.8), ("T2w", 0.8), ("FLAIR", 0.8)), {(0, 1): found(0.4), (0, 2): found(0.04)}
    assert judge_all(scans, evidence | {(1, 2): found(0.02)})[0, 2] == "different"
    assert "Other scans of the two agree" in reasons(scans, evidence | {(1, 2): found(0.12)})[0, 2]
    assert "one person" in reasons(scans, evidence | {(1, 2): found(0.3)})[0, 2]


def test_the_limits_within_an_id_are_those_of_a_small_cohort():
    first, second = cohort(("T1w", 0.9), ("pet", 0.1))
    others = [replace(first, participant="b")] * 500_000
    assert judge_all([first, second, *others], {(0, 1): found(0.16), (1, 2): found(0.16)}) == {
        (0, 1): "same",
        (1, 2): "undetermined",
    }
