"""``bids_sift check PATH... --output OUT_DIR``"""

import argparse

from bids_sift.cli.app import FINDINGS_EXIT_CODE, execution_of
from bids_sift.errors import BadDataError
from bids_sift.stages.check import CheckSettings, run_check


def run(args: argparse.Namespace) -> int:
    """Print the answer first. Failed scans do not stop the check, but set the exit code."""
    predict, pool = tuple(args.predict or ()), tuple(args.pool or ())
    options = CheckSettings(
        args.id_pattern, args.manifest, predict, args.reviewed, pool, args.whole_series, arrays=tuple(args.array or ())
    )
    outcome = run_check(args.paths, args.output, options, execution_of(args))
    print("\n  ".join(outcome.summary()), f"Report: {args.output / 'group.html'}", sep="\n", flush=True)
    if outcome.scans.failed:
        return BadDataError.exit_code
    return FINDINGS_EXIT_CODE if outcome.group.n_findings and args.fail_on_findings else 0
