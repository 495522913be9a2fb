"""``bids_sift extract IMAGE OUT``"""

import argparse
import logging

from bids_sift.cli.outputs import narrow_to_inputs, require_free
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import require_keypoint_name, save_keypoints
from bids_sift.scans.images import load_image
from bids_sift.scans.preparation import require_keypoints
from bids_sift.settings import ScanSettings
from bids_sift.steps.loose_scans import contrast_of, prepare_file

log = logging.getLogger(__name__)


def run(args: argparse.Namespace) -> int:
    """Write the keypoints of the image as it is, unless a mask is asked for."""
    require_keypoint_name(args.output)
    require_free(args.output, "keypoint file")
    if (is_dwi := contrast_of(args.image) == "dwi") or args.mask or args.skull_strip != "none":
        settings = ScanSettings(args.skull_strip, args.orientation, args.dwi_descriptor, trust_header=True)
        prepared = prepare_file(args.image, settings, args.mask)
        volume = prepared.volume if prepared.mask is None else prepared.volume.masked(prepared.mask)
        keypoints, notes = prepared.keypoints if is_dwi or not args.dense else None, prepared.notes
    else:
        loaded = load_image(args.image)
        volume, keypoints, notes = loaded.volume, None, loaded.notes
    keypoints = keypoints or extract_keypoints(
        volume, ExtractionSettings(orientation=args.orientation, dense=args.dense)
    )
    require_keypoints(keypoints, args.image)
    for note in notes:
        log.warning("%s: %s", args.image, note)
    save_keypoints(keypoints, args.output)
    narrow_to_inputs([args.output], [args.image, args.mask])
    print(f"{args.output}: {len(keypoints)} keypoints at {keypoints.n_places} places")
    return 0
