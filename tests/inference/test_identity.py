from dataclasses import replace
from itertools import combinations

from bids_sift.inference.analysis import analyse
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.similarity.shared_keypoints import Evidence

T1 = Scan("a", contrast="T1w", coverage=1.0, voxel_mm=1.0)


def evidence(shared, mirror=10, places=600, residual=0.5, inverted=False):
    return Evidence(places, shared, mirror, residual, inverted)


def findings_of(filed, overrides=()):
    """``filed`` has a word for each scan: the id it is under, and the person it shows."""
    words = filed.split()
    scans = [replace(T1, name=f"scan{n}", participant=word[0]) for n, word in enumerate(words)]
    found = {(a, b): evidence(300 if words[a][1] == words[b][1] else 10) for a, b in combinations(range(len(words)), 2)}
    found.update(overrides)
    findings = analyse(scans, {}, found, CohortLabels(), "geometry").findings
    return {(f.kind.split("_")[0], f.a, f.b, f.odd) for f in findings}


def test_a_clean_cohort_has_no_findings():
    assert findings_of("Aa Aa Bb Cc") == set()


def test_two_scans_cannot_say_which_is_odd():
    assert findings_of("Aa Ab") == {("different", 0, 1, None)}
    assert findings_of("Aa Ba") == {("same", 0, 1, None)}


def test_the_majority_names_the_odd_scan():
    assert findings_of("Ab Aa Aa") == {("different", 0, 1, 0), ("different", 0, 2, 0)}
    assert findings_of("Aa Aa Ba") == {("same", 0, 2, 2), ("same", 1, 2, 2)}


def test_a_match_with_another_id_names_the_odd_scan():
    assert findings_of("Aa Ab Bb Bb") == {("different", 0, 1, 1), ("same", 1, 2, 1), ("same", 1, 3, 1)}
    assert findings_of("Aa Ab Bb") == {("different", 0, 1, None), ("same", 1, 2, None)}  # or the others are swapped


def test_a_chain_of_matches_prevents_an_accusation():
    assert findings_of("Aa Aa Aa", {(0, 2): evidence(10)}) == set()
