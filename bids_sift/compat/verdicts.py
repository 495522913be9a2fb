"""The limits of identity as the constants of 0.2.0. Today's verdicts rest on ``inference.identity.limits``."""

import math

from bids_sift.similarity.verification import Evidence

SAME_LEAD, POSSIBLE_LEAD, CHANCE_LEAD = 0.15, 0.09, 0.05
SAME_LEAD_ALIKE = 0.25
FULL_OVERLAP_ML, MIN_OVERLAP_ML = 800.0, 400.0
MIN_ANATOMY, MIN_JOINT_ANATOMY = 0.5, 0.35

IDENTICAL_FRACTION, IDENTICAL_RESIDUAL_MM = 0.85, 0.1
SAME_FRACTION, SAME_PLACES = 0.17, 18
POSSIBLE_FRACTION = 0.11
CHANCE_FRACTION = 0.04
DIFFERENT_PLACES, DIFFERENT_VOXEL_MM = 80, 5.1
CROSS_FRACTION, CROSS_PLACES, CROSS_LEAD = 0.05, 15, 3.0
CROSS_CHANCE_FRACTION = 0.015
CROSS_DIFFERENT_PLACES, CROSS_VOXEL_MM = 200, 1.6
MIN_COVERAGE = 0.7


def at_chance(evidence: Evidence, cross: bool) -> bool:
    """Whether no more keypoints are shared than two people share."""
    if cross:
        return evidence.shared <= min(CROSS_CHANCE_FRACTION * evidence.places + 3, evidence.mirror_shared + 5)
    expected = CHANCE_FRACTION * evidence.places
    return evidence.shared <= expected + 2 * math.sqrt(expected) + 2
