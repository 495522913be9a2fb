"""``bids_sift compare A B``"""

import argparse
import json
import logging

from bids_sift.inference import verdicts
from bids_sift.settings import ScanSettings
from bids_sift.steps.loose_scans import compare_scans, load_loose_scan

log = logging.getLogger(__name__)
_MEANING = {
    verdicts.IDENTICAL: "these are copies of one image",
    verdicts.SAME: "these scans show the same person",
    verdicts.DIFFERENT: "these scans show different people; whether they are kin takes a cohort to tell",
    verdicts.MIRRORED: "these scans match only once left and right are exchanged; check their headers",
    verdicts.UNDETERMINED: "the evidence is too weak to say whether this is the same person",
}


def run(args: argparse.Namespace) -> int:
    """Print the verdict and the evidence."""
    settings = ScanSettings(args.skull_strip, args.orientation, args.dwi_descriptor)
    a, b = (load_loose_scan(path, settings) for path in (args.first, args.second))
    for loose in (a, b):
        for note in loose.notes:
            log.warning("%s: %s", loose.scan.name, note)
    evidence, verdict = compare_scans(a.keypoints, b.keypoints, a.scan, b.scan)
    result = {
        "predicted": verdicts.predicted(verdict),
        "shared_fraction": evidence.fraction,
        "shared_places": evidence.shared,
        "places": evidence.places,
        "mirrored_fraction": evidence.mirror_fraction,
        "residual_mm": evidence.residual,
        "inverted_contrast": evidence.inverted,
        "explanation": _MEANING[verdict],
    }
    if args.json:
        print(json.dumps(result))
    else:
        print(f"{result['predicted']}: {result['explanation']}.")
        print(
            f"{evidence.shared} of {evidence.places} places agree (shared fraction {evidence.fraction:.3f}); "
            f"{evidence.mirror_shared} with one scan mirrored."
        )
    return 0
