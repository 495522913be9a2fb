"""From the evidence on two scans to a verdict. docs/method.md gives the real scans behind each limit."""

import math

from bids_sift.inference.cohort import Scan
from bids_sift.keypoints.model import Keypoints
from bids_sift.similarity.verification import Evidence, verify

IDENTICAL, SAME, DIFFERENT, MIRRORED, UNDETERMINED = "identical", "same", "different", "mirrored", "undetermined"
POSSIBLY_SAME = "possibly_same"  # too alike for strangers, and not enough for SAME

IDENTICAL_FRACTION, IDENTICAL_RESIDUAL_MM = 0.85, 0.1
SAME_FRACTION, SAME_PLACES = 0.17, 18
CHANCE_FRACTION = 0.04  # what two people share through common anatomy
DIFFERENT_PLACES, DIFFERENT_VOXEL_MM = 80, 5.1
CROSS_FRACTION, CROSS_PLACES, CROSS_LEAD = 0.05, 15, 3.0
CROSS_CHANCE_FRACTION, CROSS_DIFFERENT_PLACES, CROSS_VOXEL_MM = 0.015, 200, 1.6
MIN_COVERAGE = 0.7
# Suffixes whose images differ in contrast among themselves, by echo, inversion time or flip angle.
_SEVERAL_CONTRASTS = ("MP2RAGE", "MEGRE", "MESE", "VFA", "IRT1", "MPM", "MTS", "MTR", "FLASH", "PDT2")


def gather_evidence(first: Keypoints, second: Keypoints, a: Scan, b: Scan) -> Evidence:
    """Verify two scans in the way that their contrasts call for."""
    return verify(first, second, either_polarity=a.contrast != b.contrast, distorted=a.contrast == b.contrast == "dwi")


def _same_person(shared: int, rival: int, places: int, cross: bool) -> bool:
    """``rival`` is the count with one scan mirrored, which measures common anatomy for this very pair."""
    if shared > rival and shared >= max(SAME_PLACES, SAME_FRACTION * places):
        return True
    enough = shared >= max(CROSS_PLACES, CROSS_FRACTION * places)
    return cross and enough and shared - rival >= CROSS_LEAD * math.sqrt(shared + rival)


def _could_have_matched(evidence: Evidence, a: Scan, b: Scan) -> bool:
    """Whether two scans are good enough that one person's would surely have shown it."""
    if not all(scan.aligned and (scan.coverage or 1) >= MIN_COVERAGE for scan in (a, b)):
        return False
    if a.contrast == b.contrast:
        fine = all((scan.voxel_mm or 0) <= DIFFERENT_VOXEL_MM for scan in (a, b))
        return fine and evidence.places >= DIFFERENT_PLACES and a.contrast not in _SEVERAL_CONTRASTS
    # Only this pair of contrasts has been measured on real scans.
    sharp = all(scan.voxel_mm is not None and scan.voxel_mm <= CROSS_VOXEL_MM for scan in (a, b))
    return {a.contrast, b.contrast} == {"T1w", "T2w"} and sharp and evidence.places >= CROSS_DIFFERENT_PLACES


def at_chance(evidence: Evidence, cross: bool) -> bool:
    """Whether no more is shared than two people share."""
    if cross:
        return evidence.shared <= min(CROSS_CHANCE_FRACTION * evidence.places + 3, evidence.mirror_shared + 5)
    expected = CHANCE_FRACTION * evidence.places
    return evidence.shared <= expected + 2 * math.sqrt(expected) + 2


def judge(evidence: Evidence, a: Scan, b: Scan) -> str:
    """One of the five verdicts. ``MIRRORED`` is one brain with left and right exchanged in one scan."""
    if a.digest is not None and a.digest == b.digest:
        return IDENTICAL
    cross = a.contrast != b.contrast or evidence.inverted
    if _same_person(evidence.shared, evidence.mirror_shared, evidence.places, cross):
        copy = evidence.fraction >= IDENTICAL_FRACTION and evidence.residual <= IDENTICAL_RESIDUAL_MM
        return IDENTICAL if copy else SAME
    if _same_person(evidence.mirror_shared, evidence.shared, evidence.places, cross):
        return MIRRORED
    return DIFFERENT if _could_have_matched(evidence, a, b) and at_chance(evidence, cross) else UNDETERMINED


def reason(evidence: Evidence, a: Scan, b: Scan) -> str:
    """Why a pair was left undetermined, as a sentence."""
    return "The evidence is too weak either way."


def predicted(verdict: str | None, related: bool = False) -> str:
    """The word for users. ``verdict`` is None for a pair too distant to have been verified."""
    if verdict in (IDENTICAL, SAME):
        return verdict
    if related:
        return "related"
    return "unrelated" if verdict in (DIFFERENT, None) else UNDETERMINED


def thresholds() -> dict[str, float]:
    """The limits, for the record."""
    return {name.lower(): value for name, value in globals().items() if isinstance(value, (int, float))}
