"""Warm extraction from .nii.gz on one thread, beside featExtract: time, memory, profile and agreement."""

import argparse
import cProfile
import pstats
import resource
import sys
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import bids_sift
from benchmarks.clocks import clocked
from benchmarks.common import run, scans_of, scratch, span
from benchmarks.kept import absolute

STAGES = {
    "reading the file": "load_image",
    "cropping and resampling": "working_grid",
    "Gaussian blurs": "octaves",
    "extrema": "find_blobs",
    "patches, frames, histograms": "by_gradient_maxima",
}
_IN_RELEASE = """
import pathlib, sys, time
import bids_sift
from bids_sift.keypoints.formats import save_keypoints
folder, *paths = map(pathlib.Path, sys.argv[1:])
bids_sift.extract(paths[0])
for number, path in enumerate(paths):
    start = time.process_time()
    keypoints = bids_sift.extract(path)
    (folder / f"{number}.txt").write_text(str(time.process_time() - start))
    save_keypoints(keypoints, folder / f"{number}.npz")
"""


def profile(paths: list[Path]) -> None:
    """Print each stage's share of the time."""
    with cProfile.Profile() as profiler:
        for path in paths:
            bids_sift.extract(path)
    times = pstats.Stats(profiler).get_stats_profile()
    for stage, function in STAGES.items():
        print(f"  {stage:30}{times.func_profiles[function].cumtime / times.total_tt:5.0%}")


def against_release(paths: list[Path], release: Path, folder: Path) -> None:
    """Print how many of an earlier release's keypoints are found again, and how long it takes."""
    run([sys.executable, "-c", _IN_RELEASE, folder, *paths], cwd=release, PYTHONPATH=str(release), OMP_NUM_THREADS="1")
    counts, ratios = np.zeros(4, int), []
    for number, path in enumerate(paths):
        old, (times, new) = bids_sift.load_keypoints(folder / f"{number}.npz"), clocked(bids_sift.extract, path)
        old_poses, new_poses = (np.c_[k.location, k.orientation.reshape(-1, 9)] for k in (old, new))
        apart, partner = KDTree(new_poses).query(old_poses)
        equal = (new.descriptor[partner] == old.descriptor).all(axis=1)
        counts += len(old), len(new), (apart < 0.01).sum(), (equal & (apart < 0.01)).sum()
        ratios.append(float((folder / f"{number}.txt").read_text()) / times.processor)
    print(
        f"the release has {counts[0]:,} keypoints and ours {counts[1]:,}; {counts[2] / counts[0]:.2%} have the same "
        f"place and frame, {counts[3] / counts[0]:.2%} the very descriptor too\n"
        f"its processor time over ours, per scan: {span(ratios, 1)}"
    )


def main() -> None:
    """Each scan is timed in turn with both programs, and the best of the repeats is kept."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=absolute, help="the folder of real scans")
    parser.add_argument("--featextract", type=absolute, required=True, help="its binary")
    parser.add_argument("--release", type=absolute, help="a checkout of an earlier release, to compare keypoints with")
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    paths, best = scans_of(args.data / "oasis"), []
    bids_sift.extract(paths[0])
    with threadpool_limits(1), scratch() as folder:
        for path in paths:
            path.read_bytes()  # so that neither program waits for the disk
            peer = [args.featextract, "-w", path, folder / "peer.key"]
            rounds = [
                (clocked(bids_sift.extract, path)[0], clocked(run, peer, OMP_NUM_THREADS="1")[0])
                for _ in range(args.repeats)
            ]
            best.append(np.min(rounds, axis=0))
        for clock, (ours, theirs) in zip(("elapsed", "processor"), np.transpose(best), strict=True):
            print(f"{clock} time, s: bids_sift {span(ours)}; featExtract {span(theirs)}")
            print(f"  ratio of totals: {theirs.sum() / ours.sum():.1f}; per scan {span(theirs / ours, 1)}")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"peak memory of this process: {peak:.0f} MB")
        profile(paths[::3])
        if args.release:
            against_release(paths[::3] + scans_of(args.data / "ixi")[:2], args.release, folder)
    sample = bids_sift.load_keypoints(args.data / "volumes" / "sub-0101_ses-1_T1w.key").places()
    own = bids_sift.extract(args.data / "oasis/sub-0101/ses-1/anat/sub-0101_ses-1_T1w.nii.gz")
    near = KDTree(own.location).query(sample.location)[0] < 2
    print(f"places of the sample .key file with one of ours within 2 mm: {near.mean():.0%} of {len(near)}")


if __name__ == "__main__":
    main()
