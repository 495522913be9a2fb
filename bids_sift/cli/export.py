"""``bids_sift export OUT_DIR PACK_DIR``"""

import argparse
import logging

from bids_sift.dataset.notes import some
from bids_sift.reports.pages import count
from bids_sift.steps.export import export

log = logging.getLogger(__name__)


def run(args: argparse.Namespace) -> int:
    """Write a pack and its key, and say what each is."""
    made = export(args.output_dir, args.pack_dir, args.key)
    if made.missing:
        log.warning(
            "The pack lacks %s, and says only how many: %s.", count(len(made.missing), "image"), some(made.missing)
        )
    print(
        f"{args.pack_dir} has {count(made.scans, 'scan')} of {count(made.participants, 'participant')} under random "
        f"codes, in {made.size / 1e6:.1f} MB. Its checksum is {made.checksum}.",
        "It holds each brain at 2 mm, without face or skull. That is biometric data: pseudonymous, not anonymous.",
        f"Keep the key from codes to ids to yourself: {made.key}",
        sep="\n",
    )
    return 0
