"""From the evidence on two scans to a verdict. docs/method.md gives the real scans behind each limit."""

import math
from dataclasses import asdict

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.keypoints.model import Keypoints
from bids_sift.settings import ECHO_PLANAR
from bids_sift.similarity.verification import Evidence, verify

IDENTICAL, SAME, DIFFERENT, MIRRORED, UNDETERMINED = "identical", "same", "different", "mirrored", "undetermined"
POSSIBLY_SAME = "possibly_same"  # too alike for strangers, and not enough for SAME

# Suffixes whose images differ in contrast among themselves, by echo, inversion time or flip angle.
_SEVERAL_CONTRASTS = ("MP2RAGE", "MEGRE", "MESE", "VFA", "IRT1", "MPM", "MTS", "MTR", "FLASH", "PDT2")
_OF_ONE_ACQUISITION = ("rec-", "echo-", "part-", "inv-", "desc-")


def gather_evidence(first: Keypoints, second: Keypoints, a: Scan, b: Scan) -> Evidence:
    """What the keypoints alone show. ``inference.witnesses.examine`` adds the edges."""
    return verify(first, second, either_polarity=a.contrast != b.contrast, distorted=a.contrast == b.contrast == "dwi")


def shows_anatomy(scan: Scan) -> bool:
    """Whether a scan's edges would surely agree with those of a good scan of its person."""
    return scan.anatomy is not None and scan.anatomy >= LIMITS.min_anatomy


def _across(evidence: Evidence, a: Scan, b: Scan) -> bool:
    return a.contrast != b.contrast or evidence.inverted or a.misnamed or b.misnamed


def _same_person(shared: int, rival: int, places: int, cross: bool) -> bool:
    """``rival`` is the count with one scan mirrored, which measures common anatomy for this very pair."""
    if shared > rival and shared >= max(LIMITS.same_places, LIMITS.same_fraction * places):
        return True
    enough = shared >= max(LIMITS.cross_places, LIMITS.cross_fraction * places)
    return cross and enough and shared - rival >= LIMITS.cross_lead * math.sqrt(shared + rival)


def by_keypoints(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    """SAME, MIRRORED, POSSIBLY_SAME, or None where they show no likeness."""
    shared, rival, cross = evidence.shared, evidence.mirror_shared, _across(evidence, a, b)
    if _same_person(shared, rival, evidence.places, cross):
        return SAME
    if _same_person(rival, shared, evidence.places, cross):
        return MIRRORED
    many = shared >= max(LIMITS.same_places, LIMITS.possible_fraction * evidence.places)
    return POSSIBLY_SAME if many and shared - rival >= LIMITS.cross_lead * math.sqrt(shared + rival) else None


def weighed_lead(evidence: Evidence) -> float:
    """The lead, lessened where the scans have little brain in common, since chance then goes further."""
    overlap = LIMITS.full_overlap_ml if evidence.edge_overlap is None else evidence.edge_overlap
    return (evidence.edge_lead or 0.0) * math.sqrt(min(overlap / LIMITS.full_overlap_ml, 1))


def could_be_twins(a: Scan, b: Scan) -> bool:
    """Whether the scans are so good and so alike in kind that what kin have in common would show in their edges."""
    plain = a.contrast == b.contrast and a.contrast not in ECHO_PLANAR and not (a.misnamed or b.misnamed)
    return plain and shows_anatomy(a) and shows_anatomy(b)


def by_edges(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    """SAME, MIRRORED, POSSIBLY_SAME, or None where they show no likeness."""
    lead = weighed_lead(evidence)
    if abs(lead) >= (LIMITS.same_lead_alike if could_be_twins(a, b) else LIMITS.same_lead):
        return SAME if lead > 0 else MIRRORED
    return POSSIBLY_SAME if lead >= LIMITS.possible_lead else None


def _at_chance(evidence: Evidence) -> bool:
    """Whether no more keypoints are shared than two people share."""
    expected = LIMITS.chance_fraction * evidence.places
    return evidence.shared <= expected + 2 * math.sqrt(expected) + 2


def _edge_doubt(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    """Why edges that do not agree prove nothing, if that is so."""
    if poor := [scan.name for scan in (a, b) if not shows_anatomy(scan)]:
        shows = "shows" if len(poor) == 1 else "show"
        return f"{' and '.join(poor)} {shows} too little anatomy, as after blur, noise or motion."
    if (a.anatomy or 0) * (b.anatomy or 0) < LIMITS.min_joint_anatomy:
        return "Both scans show only a little anatomy, as after blur, noise or motion."
    if evidence.edge_overlap is not None and evidence.edge_overlap < LIMITS.min_overlap_ml:
        return "The scans have too little of the brain in common."
    if not -LIMITS.possible_lead < (evidence.edge_lead or 0) <= LIMITS.chance_lead:
        return "The edges agree more than those of strangers, and less than those of one person."
    return None


def _keypoint_doubt(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    """Why keypoints that do not agree prove nothing by themselves, if that is so."""
    if lost := [scan.name for scan in (a, b) if not scan.aligned]:
        return f"{' and '.join(lost)} did not align."
    if _across(evidence, a, b) or a.contrast in _SEVERAL_CONTRASTS or a.coarse or b.coarse:
        return "Keypoints alone cannot tell two people apart in these contrasts."
    whole = all(
        (scan.coverage or 1) >= LIMITS.min_coverage and (scan.voxel_mm or 0) <= LIMITS.different_voxel_mm
        for scan in (a, b)
    )
    if not whole or evidence.places < LIMITS.different_places:
        return "A scan is too coarse, or covers too little, for keypoints alone."
    return None if _at_chance(evidence) else "More keypoints agree than in strangers, and fewer than in one person."


def _doubt(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    return (_keypoint_doubt if evidence.edge_lead is None else _edge_doubt)(evidence, a, b)


def _one_acquisition(a: Scan, b: Scan) -> bool:
    """Whether BIDS provides for the two to be one picture: reconstructions, echoes, or a volume cut from a series."""
    if not a.participant or (a.participant, a.session) != (b.participant, b.session):
        return False
    if a.contrast != b.contrast:
        return all(scan.coarse or scan.contrast == "dwi" for scan in (a, b))
    first, second = ([p for p in scan.name.split("_") if not p.startswith(_OF_ONE_ACQUISITION)] for scan in (a, b))
    return first == second and a.name != b.name


def _is_copy(evidence: Evidence, a: Scan, b: Scan) -> bool:
    """Two runs of one session can have the very same keypoints, so coarse scans are copies by their digests only."""
    if a.digest is not None and a.digest == b.digest:
        return True
    exact = evidence.fraction >= LIMITS.identical_fraction and evidence.residual <= LIMITS.identical_residual_mm
    return exact and by_keypoints(evidence, a, b) == SAME and not (a.coarse or b.coarse)


def judge(evidence: Evidence, a: Scan, b: Scan) -> str:
    """The verdict. ``MIRRORED`` is one brain with left and right exchanged in one scan.

    Either witness can show one person, unless the other contradicts it. Two people takes that neither shows any
    likeness, in scans that would have shown it.
    """
    if evidence.sketch is not None:
        return SAME
    if _is_copy(evidence, a, b):
        return SAME if _one_acquisition(a, b) else IDENTICAL
    keypoints, edges, doubt = by_keypoints(evidence, a, b), by_edges(evidence, a, b), _doubt(evidence, a, b)
    said = {keypoints, edges} - {None}
    if not said:
        return UNDETERMINED if doubt else DIFFERENT
    if MIRRORED in said and len(said) > 1:
        return UNDETERMINED
    if evidence.edge_lead is not None and edges is None and not doubt:  # the edges deny what the keypoints say
        return POSSIBLY_SAME if keypoints == SAME else UNDETERMINED
    return SAME if SAME in said else said.pop() or UNDETERMINED


def reason(evidence: Evidence, a: Scan, b: Scan) -> str:
    """Why a pair was left undetermined, as a sentence."""
    if judge(evidence, a, b) == POSSIBLY_SAME:
        return "The scans are too alike for strangers, and not enough for one person."
    if by_keypoints(evidence, a, b):
        return "The keypoints and the edges contradict each other."
    return _doubt(evidence, a, b) or "Other scans show the two to be one person."


def grounds(evidence: Evidence, a: Scan, b: Scan) -> str:
    """What the witnesses found, as a clause."""
    if judge(evidence, a, b) == MIRRORED:
        keypoints = f"{evidence.mirror_fraction:.0%} of their keypoints agree once one is mirrored"
    else:
        keypoints = f"they share {evidence.fraction:.0%} of their keypoints"
    if evidence.edge_lead is None:
        return keypoints
    scale = (
        "a flip is below 0"
        if evidence.edge_lead <= -LIMITS.possible_lead
        else f"strangers stay under {LIMITS.chance_lead}"
    )
    return f"their edge lead is {evidence.edge_lead:.2f} ({scale}), and {keypoints}"


def predicted(verdict: str | None, related: bool = False) -> str:
    """The word for users. ``verdict`` is None for a pair too distant to have been verified."""
    if verdict in (IDENTICAL, SAME, MIRRORED):
        return verdict
    if related:
        return "related"
    return "unrelated" if verdict in (DIFFERENT, None) else UNDETERMINED


def thresholds() -> dict[str, float]:
    """The limits, for the record."""
    return asdict(LIMITS)
