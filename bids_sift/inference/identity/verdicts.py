"""From the evidence on two scans to a verdict."""

import math
from dataclasses import asdict, replace
from typing import NamedTuple

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity import copies
from bids_sift.inference.identity.doubts import doubt
from bids_sift.inference.identity.kinds import across_contrasts, one_acquisition, shows_anatomy
from bids_sift.inference.identity.limits import LIMITS, Limits
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.similarity.volumes.comparison import Match

IDENTICAL, SAME, DIFFERENT, MIRRORED, UNDETERMINED = "identical", "same", "different", "mirrored", "undetermined"
POSSIBLY_SAME = "possibly_same"  # too alike for strangers, and not enough for SAME
ONE_BY_OTHERS = "Other scans show the two to be one person."


class Ruling(NamedTuple):
    """A verdict. ``reason`` is a sentence for UNDETERMINED and POSSIBLY_SAME, and None for the others."""

    verdict: str
    reason: str | None = None


_TOO_ALIKE = Ruling(POSSIBLY_SAME, "The scans are too alike for strangers, and not enough for one person.")
_CONTRADICTION = Ruling(UNDETERMINED, "The keypoints and the edges contradict each other.")
_DEGENERATE = Ruling(UNDETERMINED, "The fit of the two is degenerate, as when a voxel size is far from the truth.")


def by_keypoints(evidence: Evidence, a: Scan, b: Scan) -> str | None:
    """SAME, MIRRORED, POSSIBLY_SAME, or None where they show no resemblance.

    The count with one scan mirrored measures what chance and common anatomy give this very pair, so the other count
    must exceed it by more than the error of counting, however large a share of few places it is.
    """
    fewer, more = sorted((evidence.shared, evidence.mirror_shared))
    error = math.sqrt(more + fewer + LIMITS.beyond_mirror**2)  # as Agresti and Coull widen it, for small counts
    if more - fewer < LIMITS.beyond_mirror * error:
        return None
    direct = more == evidence.shared
    # The edges of strangers make even one contrast look like two, so they do not lower this limit.
    across = across_contrasts(evidence, a, b) and across_contrasts(replace(evidence, polarity=None), a, b)
    if more >= (LIMITS.cross_fraction if across else LIMITS.same_fraction) * evidence.places:
        return SAME if direct else MIRRORED
    return POSSIBLY_SAME if direct and more >= LIMITS.possible_fraction * evidence.places else None


def weighed_lead(evidence: Evidence) -> float:
    """The lead, lessened where the scans have little brain in common, since chance then goes further."""
    overlap = LIMITS.full_overlap_ml if evidence.edge_overlap is None else evidence.edge_overlap
    return (evidence.edge_lead or 0.0) * math.sqrt(min(overlap / LIMITS.full_overlap_ml, 1))


def _lead_of_twins(evidence: Evidence, a: Scan, b: Scan) -> float:
    """What twins might reach in anatomical scans of one contrast. Like any lead, it falls with the poorer scan."""
    if across_contrasts(evidence, a, b) or a.contrast in IDENTITY_ONLY or b.contrast in IDENTITY_ONLY:
        return 0.0
    return LIMITS.same_lead_alike * min(min(a.anatomy or 0, b.anatomy or 0) / LIMITS.full_anatomy, 1)


def by_edges(evidence: Evidence, a: Scan, b: Scan, limits: Limits = LIMITS) -> str | None:
    """SAME, MIRRORED, POSSIBLY_SAME, or None where they show no resemblance. ``limits`` suit the cohort's size.

    A slight lead between two poor scans tells nothing, as it may be that of their artefacts.
    """
    lead = weighed_lead(evidence)
    if abs(lead) >= max(limits.same_lead, _lead_of_twins(evidence, a, b)):
        return SAME if lead > 0 else MIRRORED
    return POSSIBLY_SAME if lead >= limits.possible_lead and (shows_anatomy(a) or shows_anatomy(b)) else None


def _is_copy(evidence: Evidence, a: Scan, b: Scan) -> bool:
    """Two runs of one session can have the very same keypoints, so coarse scans are copies by their digests only."""
    if a.digests & b.digests:
        return True
    exact = evidence.fraction >= LIMITS.identical_fraction and evidence.residual <= LIMITS.identical_residual_mm
    return exact and by_keypoints(evidence, a, b) == SAME and not (a.coarse or b.coarse)


def _joint_ruling(evidence: Evidence, keypoints: str | None, edges: str | None) -> Ruling:
    """Rule on a pair in which a witness sees some resemblance. Keypoints never outvote edges that show nothing."""
    said = {keypoints, edges} - {None}
    if MIRRORED in said and len(said) > 1:
        return _CONTRADICTION
    if evidence.edge_lead is not None and edges is None:
        support = weighed_lead(evidence) * (-1 if keypoints == MIRRORED else 1)
        if support <= LIMITS.chance_lead:
            return _TOO_ALIKE if keypoints == SAME else _CONTRADICTION
    return Ruling(SAME) if SAME in said else Ruling(MIRRORED) if MIRRORED in said else _TOO_ALIKE


def _as_volumes(match: Match | None, a: Scan, b: Scan) -> Ruling:
    if copies.is_one_picture(match, a, b):
        return Ruling(SAME if copies.may_be_two_scans(a, b) else IDENTICAL)
    is_strong = match and match.is_strong
    return Ruling(POSSIBLY_SAME, copies.STRONG_MATCH) if is_strong else Ruling(UNDETERMINED, copies.NO_COPY)


def outweighs(match: Match, verdict: str | None) -> bool:
    """Tell whether what two scans show as volumes says more than their ``verdict`` as heads."""
    return verdict not in (SAME, IDENTICAL, MIRRORED) if match.is_copy else match.is_strong and verdict == UNDETERMINED


def rule(
    evidence: Evidence, a: Scan, b: Scan, limits: Limits = LIMITS, proven: tuple[float, float] = (0.0, 0.0)
) -> Ruling:
    """The verdict with its reason. ``proven`` is the anatomy of each scan that its other matches have proven.

    Either witness can show one person, unless the other contradicts it. Two people takes that neither shows any
    resemblance, in scans that would have shown it.
    """
    beyond_template = LIMITS.beyond_template_lead if a.template and b.template else LIMITS.same_lead_alike
    if (a.template or b.template) and abs(weighed_lead(evidence)) < beyond_template:
        if evidence.degenerate:  # a flattened head can pass for an average
            return _DEGENERATE
        return Ruling(UNDETERMINED, f"{(a if a.template else b).name} is a template or an average, and shows nobody.")
    if evidence.sketch is not None:
        return Ruling(SAME)
    if evidence.volume or a.copies_only or b.copies_only:  # the limits for brains do not hold for other things
        return _as_volumes(evidence.volume, a, b)
    if _is_copy(evidence, a, b):
        return Ruling(SAME if one_acquisition(a, b) else IDENTICAL)
    if a.changes_person or b.changes_person:
        return Ruling(UNDETERMINED, f"{(a if a.changes_person else b).name} shows two people, one after the other.")
    if evidence.degenerate:
        return _DEGENERATE
    keypoints, edges = by_keypoints(evidence, a, b), by_edges(evidence, a, b, limits)
    if keypoints or edges:
        return _joint_ruling(evidence, keypoints, edges)
    why = doubt(evidence, a, b, proven)
    return Ruling(UNDETERMINED if why else DIFFERENT, why)


def judge(evidence: Evidence, a: Scan, b: Scan) -> str:
    """The verdict on two scans by themselves. ``MIRRORED`` is one brain with left and right exchanged in one scan."""
    return rule(evidence, a, b).verdict


def reason(evidence: Evidence, a: Scan, b: Scan) -> str:
    """Why a pair was left undetermined, as a sentence. ``judging.reasons`` also knows the rest of the cohort."""
    return rule(evidence, a, b).reason or ONE_BY_OTHERS


def grounds(evidence: Evidence, a: Scan, b: Scan) -> str:
    """What the witnesses found, as a clause."""
    if evidence.volume:
        return copies.volume_grounds(evidence.volume, a, b)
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
    """The word for users. ``verdict`` is None for a pair too distant to have been compared."""
    if verdict in (IDENTICAL, SAME, MIRRORED):
        return verdict
    if related:
        return "related"
    return "unrelated" if verdict in (DIFFERENT, None) else UNDETERMINED


def thresholds(scans: int) -> dict[str, float]:
    """The limits in a cohort of so many scans, for the record."""
    return asdict(LIMITS.for_cohort(scans))
