"""Compare the five diffusion descriptors on real scans: python -m benchmarks.diffusion DATA_FOLDER."""

import argparse
import time
from itertools import combinations
from pathlib import Path

import numpy as np

from bids_sift.scans.diffusion import prepare_diffusion
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import DWI_DESCRIPTORS, ScanSettings, SimilaritySettings
from bids_sift.similarity.search.jaccard import jaccard_matrix
from bids_sift.similarity.shared_keypoints import compare_keypoints


def short_name(image: Path) -> str:
    """``a-AP`` for ``sub-a_acq-AP_dwi.nii.gz``."""
    return "-".join(entity.partition("-")[2] for entity in image.name.split("_")[:-1])


def print_scans(names: list[str], scans: list[PreparedScan]) -> None:
    print("| Scan | Places | Mask | Aligned | Correlation | Notes |\n" + "|---" * 6 + "|")
    for name, scan in zip(names, scans, strict=True):
        fit, places, notes = scan.alignment, scan.keypoints.n_places, " ".join(scan.notes)
        print(f"| {name} | {places} | {scan.mask_source} | {fit.aligned} | {fit.correlation:.2f} | {notes} |")


def measure_pairs(scans: list[PreparedScan]) -> list[str]:
    """A table cell for each pair of scans."""
    in_atlas = [scan.keypoints.transformed(scan.alignment.matrix) for scan in scans]
    distance = -np.log(jaccard_matrix(in_atlas, SimilaritySettings(kernel="geometry")))
    cells = []
    for a, b in combinations(range(len(scans)), 2):
        found = compare_keypoints(scans[a].keypoints, scans[b].keypoints, distorted=True)
        cells.append(f"{distance[a, b]:.2f} / {found.fraction:.3f} ({found.shared}, {found.mirror_shared})")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the BIDS dataset diffusion/")
    folder = parser.parse_args().data / "diffusion"
    images = sorted(folder.glob("sub-*/**/*_dwi.nii*"))
    if len(images) < 2:
        parser.error(f"{folder}: has fewer than two diffusion scans")
    names, columns = [short_name(image) for image in images], []
    for descriptor in DWI_DESCRIPTORS:
        start, settings = time.perf_counter(), ScanSettings(dwi_descriptor=descriptor)
        scans = [prepare_diffusion(image, settings, *sibling_gradients(image)) for image in images]
        seconds = (time.perf_counter() - start) / len(images)
        columns.append(measure_pairs(scans))
    print_scans(names, scans)
    print(f"\n{seconds:.1f} s a scan. Distance / shared fraction (places shared, and shared when mirrored):\n")
    print(f"| Pair | {' | '.join(DWI_DESCRIPTORS)} |\n" + "|---" * (len(columns) + 1) + "|")
    for pair, *cells in zip(combinations(names, 2), *columns, strict=True):
        print(f"| {', '.join(pair)} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
