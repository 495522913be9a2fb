"""Why two scans that do not match may still show one person. Each reason is a sentence for users."""

import math

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.kinds import across_contrasts, gauged_anatomy, is_unnamed
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.equal_terms import FAINT
from bids_sift.similarity.shared_keypoints import Evidence

# Suffixes whose images differ in contrast among themselves, by echo, inversion time or flip angle.
_SEVERAL_CONTRASTS = ("MP2RAGE", "MEGRE", "MESE", "VFA", "IRT1", "MPM", "MTS", "MTR", "FLASH", "PDT2")


def _edge_doubt(evidence: Evidence, a: Scan, b: Scan, proven: tuple[float, float]) -> str | None:
    if all(scan.contrast in IDENTITY_ONLY for scan in (a, b)) and (a.contrast in FAINT or b.contrast in FAINT):
        return "A CT, PET or perfusion scan can be told from a stranger's only by an anatomical MRI scan."
    first, second = (max(gauged_anatomy(scan), shown) for scan, shown in zip((a, b), proven, strict=True))
    if poor := [scan for scan, anatomy in ((a, first), (b, second)) if anatomy < LIMITS.min_anatomy]:
        shows = "shows" if len(poor) == 1 else "show"
        faint = any(scan.contrast in FAINT for scan in poor)
        cause = "as CT, PET and perfusion scans often do" if faint else "as after blur, noise or motion"
        return f"{' and '.join(scan.name for scan in poor)} {shows} too little anatomy, {cause}."
    if first * second < LIMITS.min_joint_anatomy:
        return "Both scans show only a little anatomy, as after blur, noise or motion."
    if evidence.edge_overlap is not None and evidence.edge_overlap < LIMITS.min_overlap_ml:
        return "The scans have too little of the brain in common."
    if abs(evidence.edge_lead or 0) > LIMITS.chance_lead:
        return "The edges agree more than those of strangers, and less than those of one person."
    return None


def _keypoint_doubt(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    if lost := [scan.name for scan in (a, b) if not scan.aligned]:
        return f"{' and '.join(lost)} did not align."
    if a.voxel_mm and b.voxel_mm and (is_unnamed(a) or is_unnamed(b)):
        return "Keypoints alone cannot tell two people apart where a scan's contrast is unknown."
    if across_contrasts(evidence, a, b) or a.contrast in _SEVERAL_CONTRASTS or a.coarse or b.coarse:
        return "Keypoints alone cannot tell two people apart in these contrasts."
    whole = all((scan.coverage or 1) >= LIMITS.min_coverage for scan in (a, b))
    fine = all((scan.voxel_mm or 0) <= LIMITS.different_voxel_mm for scan in (a, b))
    if not (whole and fine) or evidence.places < LIMITS.different_places:
        return "A scan is too coarse, or covers too little, for keypoints alone."
    expected = LIMITS.chance_fraction * evidence.places
    if evidence.shared > expected + 2 * math.sqrt(expected) + 2:
        return "More keypoints agree than in strangers, and fewer than in one person."
    return None


def doubt(evidence: Evidence, a: Scan, b: Scan, proven: tuple[float, float]) -> str | None:
    """None if a true pair would surely have matched. ``proven`` is the anatomy that other matches have proven."""
    return _keypoint_doubt(evidence, a, b) if evidence.edge_lead is None else _edge_doubt(evidence, a, b, proven)
