"""What a scan's three interfaces cost beside the command's one node, and the memory of a large distance matrix."""

import resource
import time
from contextlib import chdir
from pathlib import Path

import bids_sift
from benchmarks.common import scratch
from benchmarks.kept import keeping_parser, workshop
from benchmarks.scaling import stored_cohort
from bids_sift.dataset.discovery import Selection, discover
from bids_sift.interfaces import AlignKeypoints, ExtractKeypoints, SkullStrip
from bids_sift.interfaces.scan import ProcessScan


def _chain(image: Path, with_image: bool) -> None:
    brain = SkullStrip(in_file=image).run().outputs.out_file
    keypoints = ExtractKeypoints(in_file=brain).run().outputs.out_file
    AlignKeypoints(in_file=keypoints, **({"in_image": image} if with_image else {})).run()


def costs(dataset: Path, count: int) -> None:
    """Print processor seconds a scan, without Nipype's own work. The first scan only warms up."""
    ways = {
        "the command's node": lambda source: ProcessScan(source=source, out_dir="out").run(),
        "three interfaces, with the same results": lambda source: _chain(source.path, True),
        "three interfaces, without in_image": lambda source: _chain(source.path, False),
    }
    seconds = dict.fromkeys(ways, 0.0)
    with scratch() as folder, chdir(folder):
        for number, source in enumerate(discover(dataset, Selection(modalities=("T1w",))).sources[: count + 1]):
            for name, run in ways.items():
                start = time.process_time()
                run(source)
                seconds[name] += (time.process_time() - start) / count * bool(number)
    print(f"{count} scans of {dataset.name}:", "; ".join(f"{name} {value:.2f} s" for name, value in seconds.items()))


def main() -> None:
    """The matrix is of simulated keypoints, and its peak is that of this whole process."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--scans", type=int, default=7536, help="in the matrix; 0 for none")
    args = parser.parse_args()
    for name in ("ixi", "protocols"):
        costs(args.data / name, 4)
    with workshop(args.keep) as folder:
        if args.scans:
            out_dir, start = stored_cohort(args.data, folder, args.scans), time.process_time()
            matrix = bids_sift.distance_matrix(out_dir)
            seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(f"A matrix of {len(matrix):,} scans: {seconds:.0f} s of one core, and {peak:.1f} GB")


if __name__ == "__main__":
    main()
