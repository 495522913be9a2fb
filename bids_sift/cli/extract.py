"""``bids_sift extract IMAGE OUT``"""

import argparse
import logging

from bids_sift.dataset.images import load_image
from bids_sift.dataset.loose_scans import contrast_of, prepare_file
from bids_sift.dataset.preparation import require_keypoints
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import require_keypoint_name, save_keypoints
from bids_sift.settings import ScanSettings

log = logging.getLogger(__name__)


def run(args: argparse.Namespace) -> int:
    """Write the keypoints of the image as it is, unless a mask is asked for."""
    require_keypoint_name(args.output)
    if args.mask or args.skull_strip != "none" or contrast_of(args.image) == "dwi":
        settings = ScanSettings(args.skull_strip, args.orientation, args.dwi_descriptor)
        prepared = prepare_file(args.image, settings, args.mask)
        keypoints, notes = prepared.keypoints, prepared.notes
    else:
        loaded = load_image(args.image)
        keypoints, notes = (
            extract_keypoints(loaded.volume, ExtractionSettings(orientation=args.orientation)),
            loaded.notes,
        )
        require_keypoints(keypoints, args.image)
    for note in notes:
        log.warning("%s: %s", args.image, note)
    save_keypoints(keypoints, args.output)
    print(f"{args.output}: {len(keypoints)} keypoints at {keypoints.n_places} places")
    return 0
