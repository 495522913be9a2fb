"""Hearing both witnesses on two scans, and looking again before one id is said to hold two people."""

from dataclasses import dataclass, replace

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.kinds import is_unnamed
from bids_sift.inference.identity.verdicts import MIRRORED, SAME, by_edges, by_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.settings import ECHO_PLANAR
from bids_sift.similarity.edges.comparison import compare_edges, stretch_between
from bids_sift.similarity.edges.likeness import Likeness
from bids_sift.similarity.equal_terms import on_equal_terms
from bids_sift.similarity.shared_keypoints import Evidence, compare_and_place, compare_keypoints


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
    return replace(
        evidence, edge_agreement=match.agreement, edge_lead=match.lead, edge_overlap=match.overlap, stretch=stretch
    )


def examine(first: Specimen, second: Specimen) -> Evidence:
    """The evidence on two scans. It takes longer for two that have one id, or none, and do not match at once."""
    a, b = first.scan, second.scan
    unlike = a.contrast != b.contrast or a.misnamed or b.misnamed or is_unnamed(a)
    evidence, hints = compare_and_place(first.keypoints, second.keypoints, unlike, a.contrast == b.contrast == "dwi")
    one_id, matched = a.participant == b.participant, by_keypoints(evidence, a, b)
    if first.likeness is not None and second.likeness is not None:
        evidence = _with_edges(evidence, first, second, None)
        if by_edges(evidence, a, b) not in (SAME, MIRRORED) and (one_id or matched or by_edges(evidence, a, b)):
            evidence = _with_edges(evidence, first, second, hints)
        if by_edges(evidence, a, b) in (SAME, MIRRORED):
            return evidence
    if one_id and matched not in (SAME, MIRRORED):
        again = _keypoints_again(first, second, evidence)
        counts = {name: getattr(again, name) for name in ("shared", "mirror_shared", "residual", "inverted")}
        return replace(evidence, **counts)
    return evidence
