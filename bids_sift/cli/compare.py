"""``bids_sift compare A B``"""

import argparse
import json
import logging
from typing import Any

from bids_sift.inference.identity import verdicts
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.voxel_sizes import voxel_size_note
from bids_sift.settings import ScanSettings
from bids_sift.similarity.verification import Evidence
from bids_sift.steps.loose_scans import compare_specimens, load_loose_scan

log = logging.getLogger(__name__)
_MEANING = {
    verdicts.IDENTICAL: "these are copies of one image",
    verdicts.SAME: "these scans show the same person",
    verdicts.DIFFERENT: "these scans show different people; whether they are kin takes a cohort to tell",
    verdicts.MIRRORED: "these scans match only once left and right are exchanged; check their headers",
    verdicts.POSSIBLY_SAME: "these scans are too alike for strangers, and not enough for one person",
    verdicts.UNDETERMINED: "the evidence is too weak to say whether this is the same person",
}


def _in_words(result: dict[str, Any], evidence: Evidence) -> str:
    edges = "The keypoints decided alone."
    if evidence.edge_lead is not None:
        edges = (
            f"The edges agree by {evidence.edge_agreement:.3f}, a lead of {evidence.edge_lead:.3f} over one scan "
            f"mirrored (strangers: under {LIMITS.chance_lead})."
        )
    return (
        f"{result['predicted']}: {result['explanation']}. {result['reason'] or ''}".rstrip()
        + f"\n{evidence.shared} of {evidence.places} places agree (shared fraction {evidence.fraction:.3f}); "
        + f"{evidence.mirror_shared} with one scan mirrored.\n{edges}"
    )


def run(args: argparse.Namespace) -> int:
    """Print the verdict and the evidence."""
    settings = ScanSettings(args.skull_strip, args.orientation, args.dwi_descriptor, None, args.keypoints_only)
    a, b = (load_loose_scan(path, settings) for path in (args.first, args.second))
    evidence, verdict = compare_specimens(a.specimen, b.specimen)
    notes = [f"{loose.scan.name}: {note}" for loose in (a, b) for note in loose.notes]
    if verdict in (verdicts.SAME, verdicts.MIRRORED) and (
        found := voxel_size_note(evidence, (a.scan, b.scan), (a.alignment.matrix, b.alignment.matrix))
    ):
        notes.append(f"{(a, b)[found[0]].scan.name}: {found[1]}")
    for note in notes:
        log.warning("%s", note)
    result = {
        "predicted": verdicts.predicted(verdict),
        "shared_fraction": evidence.fraction,
        "shared_places": evidence.shared,
        "places": evidence.places,
        "mirrored_fraction": evidence.mirror_fraction,
        "residual_mm": evidence.residual,
        "inverted_contrast": evidence.inverted,
        "edge_agreement": evidence.edge_agreement,
        "edge_lead": evidence.edge_lead,
        "anatomy": [a.scan.anatomy, b.scan.anatomy],
        "explanation": _MEANING[verdict],
        "reason": verdicts.reason(evidence, a.scan, b.scan) if verdict == verdicts.UNDETERMINED else None,
        "notes": notes,
    }
    print(json.dumps(result) if args.json else _in_words(result, evidence))
    return 0
