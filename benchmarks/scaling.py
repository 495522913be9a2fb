"""Time and peak memory of the group level on simulated keypoint sets with planted repeats, and query times."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.common import PROGRAM, arguments, run, scans_of, scratch, table, timed
from benchmarks.real import versions_in_atlas
from benchmarks.simulated import KeypointSimulator, store_keypoints
from bids_sift.execution.resources import GB
from bids_sift.steps.query import FinishedCohort

REPEAT_EVERY = 50
QUERY_AT = 1000


def simulate(out_dir: Path, simulator: KeypointSimulator, count: int) -> set[tuple[str, str]]:
    """Store ``count`` scans, and return the pairs that are one person under two ids."""
    planted, repeats = set(), max(count // REPEAT_EVERY, 1)
    for number in range(count - repeats):
        person = simulator.person()
        name = store_keypoints(out_dir, f"sub-{number:06d}", person)
        if number < repeats:
            planted.add((name, store_keypoints(out_dir, f"sub-r{number:06d}", simulator.repeat(person))))
    return planted


def watched(command: list[object]) -> tuple[float, float]:
    """Seconds, and the peak in GB of the resident memory of all of a command's processes added up."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"{command} exited with {process.returncode}")
    return time.perf_counter() - start, peak / GB


def query_times(out_dir: Path, image: Path) -> None:
    """The search alone, and the whole command."""
    cohort = FinishedCohort(out_dir)
    new = cohort.prepare(image)
    with threadpool_limits(1):
        search = np.median([timed(cohort.search, new, 5)[0] for _ in range(6)][1:])
    whole = np.median([run([*PROGRAM, "query", out_dir, image]) for _ in range(3)])
    print(f"  query: {search:.3f} s of search, {whole:.2f} s for the command")


def main() -> None:
    """``--mem-gb`` is passed to the group level."""
    args = arguments(__doc__, scans=[100, 1000, 7500], **{"mem-gb": 12})
    paths = scans_of(args.data / "oasis")
    simulator = KeypointSimulator([k for versions in versions_in_atlas(paths) for k in versions[:2]])
    with scratch() as folder:
        for count in (20, *args.scans):  # the first one compiles
            out_dir = folder / "out"
            planted = simulate(out_dir, simulator, count)
            seconds, peak = watched([*PROGRAM, folder, out_dir, "group", "--mem-gb", args.mem_gb])
            findings = table(out_dir / "group" / "findings.tsv")
            found = {(row["scan_a"], row["scan_b"]) for row in findings if row["kind"] == "same_person_different_ids"}
            rows = sum(int(row["n_keypoints"]) for row in table(out_dir / "group" / "scans.tsv"))
            print(
                f"{count} scans, {rows:,} descriptors: {seconds:.0f} s, "
                f"{1e6 * seconds / (rows * np.log2(rows)):.2f} us "
                f"per N log2 N, peak {peak:.2f} GB; {len(found & planted)} of {len(planted)} repeats found, "
                f"{len(findings) - len(found & planted)} other findings",
                flush=True,
            )
            if count == QUERY_AT:
                query_times(out_dir, paths[0])
            shutil.rmtree(out_dir)


if __name__ == "__main__":
    main()
