"""``bids_sift query OUT_DIR IMAGE...``"""

import argparse
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, MissingInputError, NothingSelectedError
from bids_sift.inference.identity.links import ONE_PERSON
from bids_sift.inference.identity.verdicts import UNDETERMINED
from bids_sift.intake.image_files import stem_of
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.scans.array_formats import is_array_file
from bids_sift.steps.loose_scans import LooseScan, count_channels
from bids_sift.steps.models import borrowed_model, predict_scan
from bids_sift.steps.query import FinishedCohort, as_loose
from bids_sift.store.stored_scans import StoredScan

log = logging.getLogger(__name__)


def _conclusion(matches: list[dict[str, Any]]) -> dict[str, Any]:
    """Name the id with the most matching scans, and say in a sentence what was found."""
    owners = Counter(match["participant_id"] for match in matches if match["predicted"] in ONE_PERSON)
    if owners:
        (owner, count), *others = owners.most_common()
        also = f", who is also filed under {some(name for name, _ in others)}" if others else ""
        return {
            "owner": owner,
            "sentence": f"This is {owner} ({count} scan{'s match' if count > 1 else ' matches'}){also}.",
        }
    unsure = dict.fromkeys(match["participant_id"] for match in matches if match["predicted"] == UNDETERMINED)
    doubt = f", but {some(unsure)} could not be ruled out" if unsure else ""
    return {"owner": None, "sentence": f"No owner was found{doubt}."}


def _print(result: dict[str, Any]) -> None:
    print(result["image"])
    for match in result["matches"]:
        distance, shared, lead = (
            "n/a" if match[key] is None else f"{match[key]:.2f}" for key in ("distance", "shared_fraction", "edge_lead")
        )
        print(f"  {match['predicted']:13}distance {distance:>5}  shared {shared:>4}  lead {lead:>5}  {match['scan']}")
    for row in result.get("predictions", ()):
        print(f"  {row['target']}: {row['predicted']}", row["reason"] or f"(probability {row['probability']:.2f})")
    print(result["sentence"])


def _usable(stored: StoredScan) -> LooseScan:
    if stored.error:
        raise BadDataError(f"{stored.scan.name}: {stored.unchecked}" if stored.unchecked else stored.error)
    return as_loose(stored)


def _refuse(message: str) -> LooseScan:
    raise BadDataError(message)


def _scans(
    path: Path, cohort: FinishedCohort, args: argparse.Namespace
) -> Iterator[tuple[str, Callable[[], LooseScan]]]:
    """Yield the name of each scan at a path, and what prepares it. Each channel of a file is one."""
    is_image = stem_of(path.name) and not is_array_file(path) and count_channels(path) == 1
    if not path.exists() or (path.is_file() and (is_image or is_keypoint_file(path))):
        yield str(path), partial(cohort.prepare, path, args.atlas)
        return
    from bids_sift.intake.finding import find_sources
    from bids_sift.stages.verify import VisitSettings, described

    try:
        intake = find_sources([path], args.output_dir, arrays=args.array or (), of_one_study=True)
    except NothingSelectedError as error:
        yield str(path), partial(_refuse, str(error))
        return
    with described(intake.sources, cohort, VisitSettings(atlas=args.atlas, nprocs=args.nprocs)) as found:
        scans = {name: own for name, own in found.items() if not own.unchecked or own.unchecked.bars_all_clear}
        for name, stored in (scans or found).items():
            yield name, partial(_usable, stored)
    for image in intake.passed_over:
        if not found:
            yield image.path, partial(_refuse, f"{image.path}: {image.reason}")
        elif image.reason.bars_all_clear:
            log.warning("%s: %s", image.path, image.reason)


def run(args: argparse.Namespace) -> int:
    """List each image's nearest scans, and name its owner. An image that cannot be used does not stop the others."""
    cohort, results, code = FinishedCohort(args.output_dir), [], 0
    model = borrowed_model(args.model, cohort.stored_scans)
    for name, prepare in (scan for path in args.images for scan in _scans(path, cohort, args)):
        try:
            new = prepare()
            for note in new.notes:
                log.warning("%s: %s", name, note)
            matches = cohort.matches(new, args.top)
            results.append({"image": name, "aligned": new.alignment.aligned, "matches": matches} | _conclusion(matches))
            if model:
                results[-1]["predictions"] = predict_scan(model, new)
            if not args.json:
                _print(results[-1])
        except (BadDataError, MissingInputError) as error:
            log.error(error)
            results.append({"image": name, "error": str(error), "matches": []})
            code = max(code, error.exit_code)
    if args.json:
        print(json.dumps(results))
    return code
