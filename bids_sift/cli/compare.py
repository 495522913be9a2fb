"""``bids_sift compare A B``"""

import argparse
import json
import logging

from bids_sift.settings import ScanSettings
from bids_sift.steps.comparison import compare_files

log = logging.getLogger(__name__)


def run(args: argparse.Namespace) -> int:
    """Print the verdict and the evidence."""
    settings = ScanSettings(args.skull_strip, args.orientation, args.dwi_descriptor, None, args.keypoints_only)
    result = compare_files((args.first, args.second), settings, args.array or ())
    for note in result.notes:
        log.warning("%s", note)
    print(json.dumps(result.as_dict()) if args.json else result)
    return 0
