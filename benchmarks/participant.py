"""The whole participant level on oasis beside featExtract alone, its cold start, and how soon --help answers."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.common import PROGRAM, arguments, run, scans_of, scratch, span, timed
from bids_sift.execution.resources import allocated_cpus


def main() -> None:
    """Both programs get every processor. The first run starts with an empty cache, and fills it."""
    args = arguments(__doc__, "featextract", repeats=3)
    paths, cpus = scans_of(args.data / "oasis"), allocated_cpus()
    with scratch() as folder, ThreadPoolExecutor(cpus) as pool:

        def ours(number: int) -> float:
            cache = {"BIDS_SIFT_CACHE": str(folder / "cache"), "NUMBA_CACHE_DIR": str(folder / "cache" / "numba")}
            return run([*PROGRAM, args.data / "oasis", folder / f"out{number}", "participant"], **cache)

        def theirs() -> list[float]:
            commands = [[args.featextract, "-w", path, folder / f"{path.name}.key"] for path in paths]
            return list(pool.map(lambda command: run(command, OMP_NUM_THREADS="1"), commands))

        cold = ours(0)
        warm, peer = zip(*((ours(n + 1), timed(theirs)[0]) for n in range(args.repeats)), strict=True)
    print(f"{len(paths)} scans on {cpus} processors")
    print(f"participant level, s: {span(warm, 1)}\nfeatExtract alone, s: {span(peer, 1)}")
    print(f"cold start: {cold:.1f} s, which is {cold - min(warm):.1f} s more")
    for flag in ("--help", "--version"):
        print(f"{flag}, s: {span([run([*PROGRAM, flag]) for _ in range(5)])}")


if __name__ == "__main__":
    main()
