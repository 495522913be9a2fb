"""The full group level on simulated keypoint sets with planted repeats: time, memory, recall and query times."""

import shutil
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import PROGRAM, run, scans_of, scratch, table, timed
from benchmarks.kept import absolute, keeping_parser, made_once, real_keypoints, workshop
from benchmarks.recall import Sample
from benchmarks.simulated import KeypointSimulator, store_keypoints
from benchmarks.watching import Cost, watched
from bids_sift.keypoints.formats import load_keypoints
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.index import MANIFEST, open_index
from bids_sift.steps.query import FinishedCohort

REPEAT_EVERY = 50
QUERY_AT = 1000
RELEASE_UP_TO = 1000  # scans; beyond, the earlier release takes a quarter of an hour
WARM_UP = 50  # scans, which are enough to compile the search by cells


def simulate(out_dir: Path, simulator: KeypointSimulator, count: int) -> set[tuple[str, str]]:
    """Store ``count`` scans, and return the pairs that are one person under two ids."""
    planted, repeats = set(), max(count // REPEAT_EVERY, 1)
    for number in range(count - repeats):
        person = simulator.person()
        name = store_keypoints(out_dir, f"sub-{number:06d}", person)
        if number < repeats:
            planted.add((name, store_keypoints(out_dir, f"sub-r{number:06d}", simulator.repeat(person))))
    return planted


def stored_cohort(data: Path, folder: Path, count: int) -> Path:
    """The participant level's outputs for ``count`` simulated scans, which have keypoints and no likeness."""

    def make(out_dir: Path) -> None:
        files = real_keypoints(data / "oasis", folder)
        real = [load_keypoints(path) for path in files if path.stem.endswith(("-0", "-1"))]
        simulate(out_dir, KeypointSimulator(real, seed=count), count)

    return made_once(folder / f"cohort-{count}", make)


def group_level(out_dir: Path, mem_gb: int, release: Path | None = None) -> Cost:
    """A first group level, by this program or by the checkout ``release``."""
    shutil.rmtree(out_dir / "group", ignore_errors=True)
    with scratch() as raw:
        return watched([*PROGRAM, raw, out_dir, "group", "--mem-gb", mem_gb], out_dir, release)


def query_times(out_dir: Path, image: Path) -> None:
    """The search alone, and the whole command."""
    cohort = FinishedCohort(out_dir)
    new = cohort.prepare(image)
    with threadpool_limits(1):
        search = np.median([timed(cohort.search, new, 5)[0] for _ in range(6)][1:])
    whole = np.median([run([*PROGRAM, "query", out_dir, image]) for _ in range(3)])
    print(f"  query: {search:.3f} s of search, {whole:.2f} s for the command")


def accuracy(out_dir: Path, queries: int) -> str:
    """The search's recall on a sample of the descriptors, and what became of the planted repeats."""
    index, k = open_index(next(out_dir.glob(f"group/index/*/{MANIFEST}")).parent), SimilaritySettings.neighbors
    repeats = [folder.name for folder in out_dir.glob("sub-r*/")]
    planted = {(f"{name.replace('-r', '-')}_T1w", f"{name}_T1w") for name in repeats}
    findings = table(out_dir / "group" / "findings.tsv")
    found = planted & {(row["scan_a"], row["scan_b"]) for row in findings if row["kind"] == "same_person_different_ids"}
    return (
        f"recall {Sample(index, k, queries).own_recall():.3f} at k={k}; "
        f"{len(found)} of {len(planted)} repeats found, {len(findings) - len(found)} other findings"
    )


def main() -> None:
    """Each cohort is compared from nothing, with compiled kernels."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--release", type=absolute, help="a checkout of an earlier release, to run side by side")
    parser.add_argument("--scans", type=int, nargs="+", default=[20, 1000, 7500])
    parser.add_argument("--mem-gb", type=int, default=12, help="passed to the group level")
    parser.add_argument("--queries", type=int, default=1000, help="descriptors on which recall is measured")
    parser.add_argument("--prepare", action="store_true", help="only make the cohorts, for a later run with --keep")
    args = parser.parse_args()
    with workshop(args.keep) as folder:
        if args.prepare:
            for count in (WARM_UP, *args.scans):
                stored_cohort(args.data, folder, count)
            return
        for program in {None, args.release if min(args.scans) <= RELEASE_UP_TO else None}:
            group_level(stored_cohort(args.data, folder, WARM_UP), args.mem_gb, program)
        for count in args.scans:
            out_dir = stored_cohort(args.data, folder, count)
            cost = group_level(out_dir, args.mem_gb)
            rows = sum(int(row["n_keypoints"]) for row in table(out_dir / "group" / "scans.tsv"))
            print(
                f"{count} scans, {rows:,} descriptors: {cost}, "
                f"{1e6 * cost.seconds / (rows * np.log2(rows)):.2f} us per N log2 N; "
                f"{accuracy(out_dir, args.queries)}",
                flush=True,
            )
            if count == QUERY_AT:
                query_times(out_dir, scans_of(args.data / "oasis")[0])
            if args.release and count <= RELEASE_UP_TO:
                before = group_level(out_dir, args.mem_gb, args.release)
                print(f"  the earlier release: {before}, {before.seconds / cost.seconds:.2f} times as long", flush=True)
            shutil.rmtree(out_dir / "group")


if __name__ == "__main__":
    main()
