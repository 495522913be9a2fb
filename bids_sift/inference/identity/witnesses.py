"""Hearing both witnesses on two scans, and looking again before one id is said to hold two people."""

from dataclasses import dataclass, replace

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.kinds import is_unnamed, shows_anatomy
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.verdicts import MIRRORED, SAME, by_edges, by_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.settings import ECHO_PLANAR, IDENTITY_ONLY
from bids_sift.similarity.edges.comparison import compare_edges, stretch_between
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.equal_terms import folds_of, on_equal_terms
from bids_sift.similarity.shared_keypoints import SAME_PLACE, Evidence, compare_and_place, compare_keypoints


@dataclass(frozen=True, eq=False)
class Specimen:
    """All that is compared of one scan. ``to_atlas`` is its affine alignment."""

    scan: Scan
    keypoints: Keypoints
    to_atlas: np.ndarray | None = None
    likeness: Likeness | None = None


def _keypoints_again(first: Specimen, second: Specimen, evidence: Evidence) -> Evidence:
    """The other polarity undoes a wrong suffix, and the affine alignments a wrong voxel size."""
    a, b = first.scan, second.scan
    sets = [(first.keypoints, second.keypoints)] if a.contrast == b.contrast else []
    if first.to_atlas is not None and second.to_atlas is not None:
        sets.append((first.keypoints.transformed(first.to_atlas), second.keypoints.transformed(second.to_atlas)))
    for pair in sets:
        again = compare_keypoints(*pair, either_polarity=True)
        if by_keypoints(again, a, b) and again.shared + again.mirror_shared > evidence.shared + evidence.mirror_shared:
            evidence = again
    return evidence


def _with_edges(evidence: Evidence, first: Specimen, second: Specimen, hints: list[np.ndarray] | None) -> Evidence:
    """With ``hints``, which may be none at all, the search is thorough."""
    assert first.likeness is not None and second.likeness is not None
    distorted = any(scan.contrast in ECHO_PLANAR for scan in (first.scan, second.scan))
    pair = on_equal_terms(first.likeness, second.likeness, (first.scan.contrast, second.scan.contrast))
    match = compare_edges(*pair, distorted=distorted, thorough=hints is not None, hints=hints or ())
    stretch = stretch_between(first.likeness, match.matrix if match.lead >= 0 else match.mirror_matrix)
    evidence = replace(evidence, stretch=stretch, polarity=match.polarity, degenerate=match.degenerate)
    return replace(evidence, edge_agreement=match.agreement, edge_lead=match.lead, edge_overlap=match.overlap)


def _by_folds(evidence: Evidence, first: Specimen, second: Specimen) -> Evidence:
    """Look again at a doubtful lead of a poor scan. The new lead counts if it shows one person, or is the lesser."""
    assert first.likeness is not None and second.likeness is not None
    scans, lead = (first.scan, second.scan), abs(evidence.edge_lead or 0)
    if any(scan.contrast in IDENTITY_ONLY for scan in scans) or all(map(shows_anatomy, scans)):
        return evidence
    if not LIMITS.least_doubtful_lead <= lead < LIMITS.most_doubtful_lead:
        return evidence
    match = compare_edges(folds_of(first.likeness), folds_of(second.likeness))
    if match.degenerate or lead <= abs(match.lead) < LIMITS.same_lead:
        return evidence
    return replace(evidence, edge_agreement=match.agreement, edge_lead=match.lead)


def _better_way_round(evidence: Evidence) -> Evidence:
    """Exchange the direct and the mirrored fit if that is the better."""
    lead = evidence.edge_lead
    by_edges_alone = lead is not None and abs(lead) > LIMITS.chance_lead
    if (lead or 0) >= 0 if by_edges_alone else evidence.shared >= evidence.mirror_shared:
        return evidence
    if lead is not None and evidence.edge_agreement is not None:
        evidence = replace(evidence, edge_agreement=evidence.edge_agreement - lead, edge_lead=-lead)
    # The residual is that of the direct fit, and must not make a copy of the mirrored one.
    counts = evidence.mirror_shared, evidence.shared
    return replace(evidence, shared=counts[0], mirror_shared=counts[1], residual=SAME_PLACE.millimetres, turned=True)


def _both_witnesses(first: Specimen, second: Specimen) -> Evidence:
    a, b = first.scan, second.scan
    unlike = a.contrast != b.contrast or a.misnamed or b.misnamed or is_unnamed(a)
    evidence, hints = compare_and_place(first.keypoints, second.keypoints, unlike, a.contrast == b.contrast == "dwi")
    one_id, matched = a.participant == b.participant, by_keypoints(evidence, a, b)
    if first.likeness is not None and second.likeness is not None:
        evidence = _with_edges(evidence, first, second, None)
        said = by_edges(_better_way_round(evidence) if a.headerless or b.headerless else evidence, a, b)
        if said not in (SAME, MIRRORED) and (one_id or matched or said):
            evidence = _with_edges(evidence, first, second, hints)
        evidence = _by_folds(evidence, first, second)
        if by_edges(evidence, a, b) in (SAME, MIRRORED):
            return evidence
    if one_id and matched not in (SAME, MIRRORED):
        again = _keypoints_again(first, second, evidence)
        counts = {name: getattr(again, name) for name in ("shared", "mirror_shared", "residual", "inverted")}
        return replace(evidence, **counts)
    return evidence


def examine(first: Specimen, second: Specimen) -> Evidence:
    """Gather the evidence on two scans. It takes longer for two that have one id, or none, and do not match at once."""
    evidence = _both_witnesses(first, second)
    return _better_way_round(evidence) if first.scan.headerless or second.scan.headerless else evidence
