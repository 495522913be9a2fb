from dataclasses import replace
from itertools import combinations

import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity import identity_findings, judge_all
from bids_sift.inference.verdicts import judge
from bids_sift.similarity.verification import Evidence

T1 = Scan("a", contrast="T1w", coverage=1.0, voxel_mm=1.0)
T2 = replace(T1, contrast="T2w")


def evidence(shared, mirror=10, places=600, residual=0.5, inverted=False):
    return Evidence(places, shared, mirror, residual, inverted)


@pytest.mark.parametrize(
    ("found", "other", "verdict"),
    [
        (evidence(590, residual=0.01), T1, "identical"),
        (evidence(590), T1, "same"),
        (evidence(150), T1, "same"),
        (evidence(70), T1, "undetermined"),
        (evidence(15), T1, "different"),
        (evidence(120, mirror=590), T1, "mirrored"),
        (evidence(8, 1, places=20), T1, "undetermined"),
        (evidence(1, 1, places=40), T1, "undetermined"),
        (evidence(15), replace(T1, aligned=False), "undetermined"),
        (evidence(15), replace(T1, coverage=0.4), "undetermined"),
        (evidence(15), replace(T1, voxel_mm=6.0), "undetermined"),
        (evidence(45, 5, inverted=True), T2, "same"),
        (evidence(45, 35, inverted=True), T2, "undetermined"),
        (evidence(5, 5), T2, "different"),
        (evidence(5, 5), replace(T2, voxel_mm=5.0), "undetermined"),
        (evidence(5, 5), replace(T2, contrast="FLAIR"), "undetermined"),
    ],
)
def test_verdicts(found, other, verdict):
    assert judge(found, T1, other) == judge(found, other, T1) == verdict


def test_two_echoes_are_never_called_two_people():
    echo = replace(T1, contrast="MEGRE")
    assert judge(evidence(15), echo, echo) == "undetermined"


def test_equal_pictures_are_identical_whatever_their_masks_left():
    assert judge(evidence(100), replace(T1, digest="x"), replace(T1, digest="x")) == "identical"


def findings_of(filed, overrides=()):
    """``filed`` has a word for each scan: the id it is under, and the person it shows."""
    words = filed.split()
    scans = [replace(T1, name=f"scan{n}", participant=word[0]) for n, word in enumerate(words)]
    found = {(a, b): evidence(300 if words[a][1] == words[b][1] else 10) for a, b in combinations(range(len(words)), 2)}
    found.update(overrides)
    return {(f.kind.split("_")[0], f.a, f.b, f.odd) for f in identity_findings(scans, found, judge_all(scans, found))}


def test_a_clean_cohort_has_no_findings():
    assert findings_of("Aa Aa Bb Cc") == set()


def test_two_scans_cannot_say_which_is_odd():
    assert findings_of("Aa Ab") == {("different", 0, 1, None)}
    assert findings_of("Aa Ba") == {("same", 0, 1, None)}


def test_the_majority_names_the_odd_scan():
    assert findings_of("Ab Aa Aa") == {("different", 0, 1, 0), ("different", 0, 2, 0)}
    assert findings_of("Aa Aa Ba") == {("same", 0, 2, 2), ("same", 1, 2, 2)}


def test_a_match_with_another_id_names_the_odd_scan():
    assert findings_of("Aa Ab Bb") == {("different", 0, 1, 1), ("same", 1, 2, 1)}


def test_a_chain_of_matches_prevents_an_accusation():
    assert findings_of("Aa Aa Aa", {(0, 2): evidence(10)}) == set()
