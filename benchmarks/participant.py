"""The whole participant level beside release 0.1.0 and beside featExtract alone, and how soon --help answers."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, run, scans_of, scratch, span, timed
from bids_sift.execution.resources import allocated_cpus

_HERE = Path(__file__).resolve().parents[1]
_MODALITIES = {"ixi": ("T1w",), "protocols": ("T1w", "T2w", "FLAIR"), "oasis": ("T1w",)}


def _level(checkout: Path, dataset: Path, *options: object, **environment: str) -> float:
    """The seconds that a checkout takes to fill an empty folder."""
    with scratch() as folder:
        command = [*PROGRAM, dataset, folder / "out", "participant", "--modalities", *_MODALITIES[dataset.name]]
        return run([*command, *options], cwd=folder, PYTHONPATH=str(checkout), **environment)


def _against_release(args: argparse.Namespace, options: tuple[object, ...]) -> None:
    """The two programs take turns, after a run that fills their caches."""
    for checkout in (args.release, _HERE):
        _level(checkout, args.data / "protocols", "--participant-label", "20", *options)
    for name in args.datasets:
        turns = [[_level(c, args.data / name, *options) for c in (args.release, _HERE)] for _ in range(args.repeats)]
        before, now = np.array(turns).T
        count = sum(len(scans_of(args.data / name, suffix)) for suffix in _MODALITIES[name])
        print(f"{name}, {count} scans: the release {np.median(before):.1f} s, this checkout {np.median(now):.1f} s")
        print(f"  times as fast: {span(before / now, 2)}")


def _against_featextract(args: argparse.Namespace, options: tuple[object, ...]) -> None:
    """The first run starts with an empty cache, and fills it."""
    paths = scans_of(args.data / "oasis")
    with scratch() as folder, ThreadPoolExecutor(args.nprocs) as pool:
        cache = {"BIDS_SIFT_CACHE": str(folder / "cache"), "NUMBA_CACHE_DIR": str(folder / "cache" / "numba")}

        def ours() -> float:
            return _level(_HERE, args.data / "oasis", *options, **cache)

        def theirs() -> list[float]:
            commands = [[args.featextract, "-w", path, folder / f"{path.name}.key"] for path in paths]
            return list(pool.map(lambda command: run(command, OMP_NUM_THREADS="1"), commands))

        cold = ours()
        warm, peer = zip(*((ours(), timed(theirs)[0]) for _ in range(args.repeats)), strict=True)
    print(f"oasis, {len(paths)} scans: participant level, s: {span(warm, 1)}\nfeatExtract alone, s: {span(peer, 1)}")
    print(f"cold start: {cold:.1f} s, which is {cold - min(warm):.1f} s more")


def main() -> None:
    """Every program gets the same processors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda path: Path(path).absolute(), help="the folder of real scans")
    parser.add_argument("--release", type=lambda path: Path(path).absolute(), help="a checkout of an earlier release")
    parser.add_argument("--featextract", type=lambda path: Path(path).absolute(), help="its binary")
    parser.add_argument("--datasets", nargs="+", choices=_MODALITIES, default=["ixi", "protocols"])
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--nprocs", type=int, default=allocated_cpus())
    args = parser.parse_args()
    print(f"{args.nprocs} processors")
    if args.release:
        _against_release(args, ("--nprocs", args.nprocs))
    if args.featextract:
        _against_featextract(args, ("--nprocs", args.nprocs))
    for flag in ("--help", "--version"):
        print(f"{flag}, s: {span([run([*PROGRAM, flag]) for _ in range(5)])}")


if __name__ == "__main__":
    main()
