"""``bids_sift forget OUT_DIR ID...``"""

import argparse
from collections.abc import Sequence

from bids_sift.steps.forget import forget

_OUT_OF_REACH = (
    "Out of reach: the dataset itself, its repair journal in code/bids_sift and what repairs set aside in sourcedata, "
    "packs, keys, models, reports and logs outside this folder, the outputs of runs that pooled it, and backups."
)


def run(args: argparse.Namespace) -> int:
    """Erase the participants, and say what is left to do."""
    done = forget(args.output_dir, args.ids)
    lines: dict[str, Sequence[object]] = {
        f"Erased from {args.output_dir}: {{}}. Run the group level again for a full report.": done.erased,
        f"{args.output_dir} has no outputs of {{}}.": done.unknown,
        "The last group level found the same person under {}. If that is so, forget these too.": done.matched,
        "In packs that were exported they are {}. Note that now, and have those packs deleted.": done.codes,
        "The dataset still has {}. Unless that is deleted, the next run brings them back.": done.in_dataset,
        "These were left as they are, and name them or could not be searched: {}.": done.left,
    }
    for sentence, items in lines.items():
        if items:
            print(", ".join(map(str, items)).join(sentence.rsplit("{}", 1)))
    print(_OUT_OF_REACH)
    return 0
