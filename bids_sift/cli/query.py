"""``bids_sift query OUT_DIR IMAGE...``"""

import argparse
import json
import logging
from typing import Any

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.steps.models import borrowed_model, predict_scan
from bids_sift.steps.query import FinishedCohort

log = logging.getLogger(__name__)


def _print(result: dict[str, Any]) -> None:
    print(result["image"])
    for match in result["matches"]:
        distance, shared, lead = (
            "n/a" if match[key] is None else f"{match[key]:.2f}" for key in ("distance", "shared_fraction", "edge_lead")
        )
        print(f"  {match['predicted']:13}distance {distance:>5}  shared {shared:>4}  lead {lead:>5}  {match['scan']}")
    for row in result.get("predictions", ()):
        print(f"  {row['target']}: {row['predicted']}", row["reason"] or f"(probability {row['probability']:.2f})")


def run(args: argparse.Namespace) -> int:
    """List each image's nearest scans. An image that cannot be used does not stop the others."""
    cohort, results, code = FinishedCohort(args.output_dir), [], 0
    model = borrowed_model(args.model, cohort.stored_scans)
    for path in args.images:
        try:
            new = cohort.prepare(path, args.atlas)
            for note in new.notes:
                log.warning("%s: %s", path, note)
            results.append(
                {"image": str(path), "aligned": new.alignment.aligned, "matches": cohort.matches(new, args.top)}
            )
            if model:
                results[-1]["predictions"] = predict_scan(model, new)
            if not args.json:
                _print(results[-1])
        except (BadDataError, MissingInputError) as error:
            log.error(error)
            results.append({"image": str(path), "error": str(error), "matches": []})
            code = max(code, error.exit_code)
    if args.json:
        print(json.dumps(results))
    return code
