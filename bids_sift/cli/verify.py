"""``bids_sift verify OUT_DIR PATH...``"""

import argparse
import json
from dataclasses import asdict

from bids_sift.stages.verify import VisitSettings, run_verify


def run(args: argparse.Namespace) -> int:
    """Print each visit's answer. The exit code is 3 if any answer has it, or else 4 if any has that."""
    exclude, arrays = tuple(args.exclude or ()), tuple(args.array or ())
    options = VisitSettings(
        args.id, args.id_pattern, args.manifest, exclude, arrays, args.atlas, args.nprocs, args.work_dir
    )
    answers = run_verify(args.output_dir, args.paths, options, args.report)
    print(json.dumps(list(map(asdict, answers))) if args.json else "\n".join(map(str, answers)))
    return min({answer.exit_code for answer in answers} - {0}, default=0)
