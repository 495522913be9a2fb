"""What the first run of a new installation takes beyond a warm one: both levels on a few real heads."""

import argparse
import os
from pathlib import Path

import numpy as np

from benchmarks.clocks import Times, clocked
from benchmarks.common import PROGRAM, add_scan, run, scans_of, scratch
from benchmarks.kept import absolute

_HEADS = 4
_PACKAGE = Path(__file__).parents[1]


def _study(data: Path, bids_dir: Path) -> Path:
    """Some heads, and one person who was scanned twice."""
    for path in scans_of(data / "ixi")[:_HEADS]:
        add_scan(bids_dir, path.parts[-3], path)
    for session, path in enumerate(sorted(data.glob("clinical/sub-01/*/anat/*_T1w.nii.gz"))):
        add_scan(bids_dir, "sub-twice", path, str(session))
    return bids_dir


def _beyond_warm(package: Path, bids_dir: Path) -> Times:
    """The caches of kernels, the atlas and fonts begin empty. Python's byte code is there, as pip leaves it."""
    with scratch() as folder:
        caches = dict.fromkeys(("BIDS_SIFT_CACHE", "MPLCONFIGDIR"), str(folder / "cache"))
        first, warm = (
            clocked(run, [*PROGRAM, bids_dir, folder / name, "participant", "group"], package, **caches)[0]
            for name in ("first", "warm")
        )
    print(f"{package}: the first run {first}, a warm one {warm}", flush=True)
    return Times(*np.subtract(first, warm))


def main() -> None:
    """Both releases run in turn, each with all the processors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=absolute, help="the folder of real scans")
    parser.add_argument("--release", type=absolute, help="a checkout of an earlier release, to time beside this one")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    os.environ.pop("PYTHONPATH", None)  # each run imports the package in its working folder
    with scratch() as folder:
        bids_dir = _study(args.data, folder / "bids")
        packages = [_PACKAGE, *filter(None, [args.release])]
        rounds = [[_beyond_warm(package, bids_dir) for package in packages] for _ in range(args.repeats)]
    ours, *others = (Times(*times) for times in np.median(rounds, axis=0))
    print(f"beyond a warm run, at the median: {ours}")
    for theirs in others:
        print(f"the release: {theirs}, which is {theirs.over(ours)}")


if __name__ == "__main__":
    main()
