"""Warm extraction from .nii.gz on one thread, beside featExtract: time, memory, profile and agreement."""

import cProfile
import pstats
import resource
import sys
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import bids_sift
from benchmarks.common import arguments, run, scans_of, scratch, span, timed

STAGES = {
    "reading the file": "load_image",
    "cropping and resampling": "working_grid",
    "Gaussian blurs": "octaves",
    "extrema": "find_blobs",
    "sampling patches": "patch_gradients",
    "orientations": "gradient_maxima",
    "histograms": "gradient_histograms",
}


def profile(paths: list[Path]) -> None:
    """Print each stage's share of the time."""
    with cProfile.Profile() as profiler:
        for path in paths:
            bids_sift.extract(path)
    times = pstats.Stats(profiler).get_stats_profile()
    for stage, function in STAGES.items():
        print(f"  {stage:26}{times.func_profiles[function].cumtime / times.total_tt:5.0%}")


def main() -> None:
    """Each scan is timed in turn with both programs, and the best of the repeats is kept."""
    args = arguments(__doc__, "featextract", repeats=3)
    paths, ours, theirs = scans_of(args.data / "oasis"), [], []
    bids_sift.extract(paths[0])
    with threadpool_limits(1), scratch() as folder:
        for path in paths:
            peer = [args.featextract, "-w", path, folder / "peer.key"]
            pairs = [(timed(bids_sift.extract, path)[0], run(peer, OMP_NUM_THREADS="1")) for _ in range(args.repeats)]
            ours.append(min(pair[0] for pair in pairs))
            theirs.append(min(pair[1] for pair in pairs))
        print(f"bids_sift, s:   {span(ours)}\nfeatExtract, s: {span(theirs)}")
        print(f"ratio of totals: {sum(theirs) / sum(ours):.1f}; per scan {span(np.divide(theirs, ours), 1)}")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"peak memory of this process: {peak:.0f} MB")
        profile(paths)
    sample = bids_sift.load_keypoints(args.data / "volumes" / "sub-0101_ses-1_T1w.key").places()
    own = bids_sift.extract(args.data / "oasis/sub-0101/ses-1/anat/sub-0101_ses-1_T1w.nii.gz")
    near = KDTree(own.location).query(sample.location)[0] < 2
    print(f"places of the sample .key file with one of ours within 2 mm: {near.mean():.0%} of {len(near)}")


if __name__ == "__main__":
    main()
