"""Each limit of a verdict, from both sides. Those by which sketches choose pairs are tested with large cohorts."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.templates import is_template
from bids_sift.inference.identity.verdicts import judge
from bids_sift.inference.identity.voxel_sizes import voxel_size_note
from bids_sift.similarity.shared_keypoints import Evidence

T1 = Scan("a", contrast="T1w", coverage=1.0, voxel_mm=1.0, anatomy=1.0)
FLAIR, KEYS = replace(T1, contrast="FLAIR"), Scan("a.key", contrast="")


def edges(lead, a=T1, b=FLAIR, overlap=1100):
    return judge(Evidence(1000, 5, 5, 0.5, False, 0.25 + lead, lead, overlap), a, b)


def keypoints(shared, mirror=5, a=T1, b=T1, places=1000, residual=0.5):
    return judge(Evidence(places, shared, mirror, residual, False), a, b)


def showing(anatomy):
    return replace(T1, anatomy=anatomy)


def after_a_match(lead, pair=(T1, FLAIR)):
    """A poor scan against a stranger's, once it has matched another poor scan of its person."""
    found = {(0, 1): Evidence(1000, 5, 5, 0.5, False, 0.5, lead, 1100), (0, 2): Evidence(1000, 5, 5, 0.5, False, 0, 0)}
    return judge_all([*(replace(scan, anatomy=0.3) for scan in pair), T1], found)[0, 2]


def unnamed(voxel_mm):
    return [replace(T1, contrast="image", voxel_mm=voxel_mm)] * 2


def stretched(*stretch):
    return bool(voxel_size_note(Evidence(1, 1, 1, 0, False, stretch=stretch), (T1, T1), (np.eye(4), np.eye(4))))


def template(typicality, individuality=0.4):
    return is_template(SimpleNamespace(typicality=typicality, individuality=individuality))


def by_polarity(polarity):
    return judge(Evidence(1000, 5, 5, 0.5, False, 0.45, 0.2, 1100, polarity=polarity), *unnamed(1.0))


#: The outcome as a function of the measure, and a measure with its outcome just below the limit and just above.
SIDES = {
    "same_lead": (edges, (0.145, "possibly_same"), (0.155, "same")),
    "same_lead_alike": (lambda x: edges(x, b=T1), (0.24, "possibly_same"), (0.26, "same")),
    "possible_lead": (edges, (0.085, "undetermined"), (0.095, "possibly_same")),
    "chance_lead": (edges, (0.048, "different"), (0.052, "undetermined")),
    "full_lead": (after_a_match, (0.24, "undetermined"), (0.26, "different")),
    "full_overlap_ml": (lambda x: edges(0.151, overlap=x), (770, "possibly_same"), (800, "same")),
    "min_overlap_ml": (lambda x: edges(0, overlap=x), (390, "undetermined"), (410, "different")),
    "full_anatomy": (lambda x: edges(0.2, showing(x), T1), (0.66, "same"), (0.7, "possibly_same")),
    "min_anatomy": (lambda x: edges(0, showing(x)), (0.48, "undetermined"), (0.52, "different")),
    "min_joint_anatomy": (lambda x: edges(0, showing(x), showing(x)), (0.58, "undetermined"), (0.6, "different")),
    "anatomical_voxel_mm": (lambda x: after_a_match(0.4, unnamed(x)), (2.4, "different"), (2.6, "undetermined")),
    "template_typicality": (template, (1.05, False), (1.15, True)),
    "template_individuality": (lambda x: template(1.3, x), (0.5, True), (0.54, False)),
    "average_typicality": (lambda x: template(x, 0.6), (1.75, False), (1.85, True)),
    "one_contrast_polarity": (by_polarity, (0.7, "same"), (0.75, "possibly_same")),
    "identical_fraction": (lambda x: keypoints(x, residual=0.01), (840, "same"), (860, "identical")),
    "identical_residual_mm": (lambda x: keypoints(990, residual=x), (0.09, "identical"), (0.11, "same")),
    "same_fraction": (keypoints, (165, "possibly_same"), (175, "same")),
    "possible_fraction": (keypoints, (105, "undetermined"), (115, "possibly_same")),
    "cross_fraction": (lambda x: keypoints(x, b=FLAIR), (48, "undetermined"), (52, "same")),
    "one_contrast_fraction": (lambda x: keypoints(x, 5, KEYS, KEYS), (9, "undetermined"), (11, "different")),
    "beyond_mirror": (lambda x: keypoints(x, 20, places=100), (44, "undetermined"), (47, "same")),
    "chance_fraction": (keypoints, (53, "different"), (56, "undetermined")),
    "different_places": (lambda x: keypoints(1, 1, places=x), (78, "undetermined"), (82, "different")),
    "different_voxel_mm": (lambda x: keypoints(9, a=replace(T1, voxel_mm=x)), (5, "different"), (5.2, "undetermined")),
    "min_coverage": (lambda x: keypoints(9, a=replace(T1, coverage=x)), (0.68, "undetermined"), (0.72, "different")),
    "wrong_stretch": (lambda x: stretched(1, 1, x), (1.07, False), (1.09, True)),
    "right_stretch": (lambda x: stretched(x, x, 1.2), (1.03, True), (1.05, False)),
}


@pytest.mark.parametrize("limit", SIDES)
def test_both_sides_of_a_limit(limit):
    outcome, *sides = SIDES[limit]
    assert hasattr(LIMITS, limit) and [outcome(measure) for measure, _ in sides] == [right for _, right in sides]


@pytest.mark.parametrize(("scans", "lead"), [(2, 0.09), (700, 0.09), (7500, 0.1204), (100_000, 0.1538)])
def test_a_possible_match_between_ids_takes_more_in_a_larger_cohort(scans, lead):
    """The two sides of ``tail_share`` and ``tail_lead``."""
    cohort = [replace(T1, participant="a"), *[replace(T1, participant="b")] * (scans - 1)]
    for step, verdict in ((-0.001, "undetermined"), (0.001, "possibly_same")):
        assert judge_all(cohort, {(0, 1): Evidence(1000, 5, 5, 0.5, False, 0.4, lead + step)}) == {(0, 1): verdict}


@pytest.mark.parametrize("scans", [10, 1000, 100_000, 1_000_000])
def test_a_clean_cohort_expects_under_one_possible_match_and_keeps_its_true_pairs(scans):
    limits = LIMITS.for_cohort(scans)
    share = LIMITS.tail_share * np.exp((LIMITS.possible_lead - limits.possible_lead) / LIMITS.tail_lead)
    assert share * scans * (scans - 1) / 2 < 1
    assert limits.possible_lead <= limits.same_lead < 0.19  # the weakest real pair of one person's MRI scans
