"""``bids_sift demo DIR``"""

import argparse

from bids_sift.cli import app
from bids_sift.cli.parser import app_parser
from bids_sift.demo.cohort import NAME, PLANTED, STORY, found, simulate_cohort
from bids_sift.errors import CannotCreateError
from bids_sift.store.derivatives import dataset_name, linked_dataset, source_name


def run(args: argparse.Namespace) -> int:
    """Simulate the cohort, check it as any other, and compare the findings with what was planted."""
    bids_dir, out_dir = args.folder / "bids", args.folder / "out"
    if any(out_dir.glob("[!.]*")) and (source_name(out_dir) or dataset_name(linked_dataset(out_dir, "raw"))) != NAME:
        raise CannotCreateError(f"{out_dir}: holds other files; give the demo a new folder")
    print(f"Simulating a cohort in {bids_dir}. These brains are simulated, not real people:")
    print("\n".join(f"  {line}" for line in STORY), flush=True)
    simulate_cohort(bids_dir)
    call = app_parser().parse_args(["--", str(bids_dir), str(out_dir), "participant", "group"])
    code = app.run(argparse.Namespace(**vars(call) | vars(args)))
    findings = found(out_dir)
    print(f"Found {len(findings & PLANTED)} of the {len(PLANTED)} planted pairs, and {len(findings - PLANTED)} others.")
    return code or int(not findings >= PLANTED)
