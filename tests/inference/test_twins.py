"""Twins, whose scans match about as well as a poor pair of one person's."""

from dataclasses import replace
from itertools import combinations

import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.judging import judge_all, reasons
from bids_sift.inference.identity.links import people_of
from bids_sift.similarity.shared_keypoints import Evidence

MZ = {("a", "b"): "MZ"}


def cohort(*scans, across=0.19, within=0.8, named=True):
    """Each scan is its id, its person and its contrast. All pairs are compared."""
    words = [scan.split() for scan in scans]
    made = [Scan(f"s{n}", who, None, kind if named else "image", anatomy=0.9) for n, (who, _, kind) in enumerate(words)]
    evidence = {}
    for a, b in combinations(range(len(words)), 2):
        lead, polarity = within if words[a][1] == words[b][1] else across, 0.86 if words[a][2] == words[b][2] else -0.8
        evidence[a, b] = Evidence(700, 25, 8, 1.5, False, 0.2 + lead, lead, 1100, polarity=polarity)
    return [replace(scan, voxel_mm=1.0) for scan in made], evidence


def people(scans, evidence, related=None):
    return people_of(len(scans), judge_all(scans, evidence, related)).tolist()


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("within", [0.8, 0.3])
def test_twins_with_two_contrasts_stay_two_people(named, within):
    scans, evidence = cohort("a A T1w", "a A T2w", "b B T1w", "b B T2w", within=within, named=named)
    assert people(scans, evidence) == [0, 0, 1, 1] and "twins" in reasons(scans, evidence)[0, 3]


def test_a_weak_link_does_not_outvote_a_gap_though_no_contrast_is_shared():
    assert people(*cohort("a A T1w", "a A T2w", "b B FLAIR", "b B PDw")) == [0, 0, 1, 1]
    assert people(*cohort("a A T1w", "a A T2w", "b B FLAIR", "b B PDw", within=0.4)) == [0, 0, 0, 0]


@pytest.mark.parametrize("named", [True, False])
def test_a_weak_match_across_contrasts_stands_where_nothing_speaks_of_twins(named):
    assert people(*cohort("a A T1w", "a A T2w", "b B FLAIR", named=named)) == [0, 0, 0]


@pytest.mark.parametrize("kind", ["T2w", "bold"])
def test_labelled_twins_are_joined_only_by_what_twins_cannot_give(kind):
    assert people(*cohort("a A T1w", f"b B {kind}"), MZ) == [0, 1]
    assert people(*cohort("a A T1w", f"b B {kind}", across=0.3), MZ) == [0, 0]


def test_a_scan_filed_under_its_twin_does_not_join_the_two():
    assert people(*cohort("a A T1w", "b A T2w", "b B FLAIR", within=0.4), MZ) == [0, 0, 1]


def test_a_run_that_matches_both_twins_stays_with_its_id():
    scans, evidence = cohort("a A T1w", "b B T1w", "b B bold", within=0.18)
    assert people(scans, evidence) == [0, 1, 1]
