"""``bids_sift check PATH... --output OUT_DIR``"""

import argparse
import json
from pathlib import Path
from typing import Any

from bids_sift.cli.app import execution_of, exit_code_of, reads_whole_series
from bids_sift.errors import BadDataError
from bids_sift.escapes import one_line
from bids_sift.intake.finding import find_sources
from bids_sift.stages.check import CheckOutcome, CheckSettings, run_check


def _as_dict(outcome: CheckOutcome, out_dir: Path) -> dict[str, Any]:
    """Give the answer, and the rows of the tables that a script acts on."""
    from bids_sift.store.frames import Tables

    tables = Tables(out_dir, outcome.summary(), outcome.group.all_clear)
    names = ("cases", "leave_out", "unjudged", "unchecked", "scans")
    rows = {name: json.loads(tables[name].to_json(orient="records")) for name in names}
    return {"all_clear": tables.all_clear, "summary": outcome.summary(), "report": str(tables.report)} | rows


def run(args: argparse.Namespace) -> int:
    """Print the answer first. Failed scans do not stop the check, but set the exit code."""
    if args.locate:
        for source, place in find_sources(args.paths, args.output, arrays=args.array or ()).places.items():
            print(one_line(source), one_line(place), sep="\t")
        return 0
    predict, pool, exclude, arrays = (tuple(own or ()) for own in (args.predict, args.pool, args.exclude, args.array))
    options = CheckSettings(
        args.id_pattern, args.manifest, predict, args.reviewed, pool, reads_whole_series(args), exclude, arrays
    )
    outcome = run_check(args.paths, args.output, options, execution_of(args))
    if args.json:
        print(json.dumps(_as_dict(outcome, args.output)), flush=True)
    else:
        print("\n  ".join(outcome.summary()), f"Report: {args.output / 'group.html'}", sep="\n", flush=True)
    return BadDataError.exit_code if outcome.scans.failed else exit_code_of(outcome.group, args)
