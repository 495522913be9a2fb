"""What the first run of a new installation takes beyond a warm one: both levels on a few real heads."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clocks import Times, clocked
from benchmarks.common import PROGRAM, add_scan, run, scans_of, scratch
from benchmarks.kept import absolute
from bids_sift.files import write_text
from bids_sift.turns import KERNEL_LIST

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


def _write_list(bids_dir: Path, out_dir: Path) -> None:
    """Run both levels in this process, and list the kernels that Python calls."""
    from numba.core.dispatcher import Dispatcher

    from bids_sift.cli.main import main as program

    lines, original, depth = [], Dispatcher.compile, 0

    def noted(kernel: Any, signature: Any) -> Any:
        nonlocal depth
        if not depth and kernel.__module__.startswith("bids_sift."):
            types = re.sub(r"\bbool\b", "boolean", repr(signature))  # the name that numba 0.60 reads too
            lines.append(f"{kernel.__module__}.{kernel.__name__}\t{types}\n")
        depth += 1
        try:
            return original(kernel, signature)
        finally:
            depth -= 1

    Dispatcher.compile = noted
    linear = _PACKAGE / "workflows/plugins/linear.yml"
    program([str(word) for word in (bids_dir, out_dir, "participant", "group", "--use-plugin", linear)])
    write_text(KERNEL_LIST, "".join(dict.fromkeys(lines)))


def main() -> None:
    """Both releases run in turn, each with all the processors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=absolute, help="the folder of real scans")
    parser.add_argument("--release", type=absolute, help="a checkout of an earlier release, to time beside this one")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--list", action="store_true", help=f"write {KERNEL_LIST.name} anew, and time nothing")
    args = parser.parse_args()
    os.environ.pop("PYTHONPATH", None)  # each run imports the package in its working folder
    with scratch() as folder:
        bids_dir = _study(args.data, folder / "bids")
        if args.list:
            _write_list(bids_dir, folder / "out")
            return
        packages = [_PACKAGE, *filter(None, [args.release])]
        rounds = [[_beyond_warm(package, bids_dir) for package in packages] for _ in range(args.repeats)]
    ours, *others = (Times(*times) for times in np.median(rounds, axis=0))
    print(f"beyond a warm run, at the median: {ours}")
    for theirs in others:
        print(f"the release: {theirs}, which is {theirs.over(ours)}")


if __name__ == "__main__":
    main()
