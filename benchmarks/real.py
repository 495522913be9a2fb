"""The real scans as aligned keypoints, for the benchmarks that start from there."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from threadpoolctl import threadpool_limits

from bids_sift.execution.resources import allocated_cpus
from bids_sift.keypoints.extraction import extract_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, isotropic
from bids_sift.scans.preparation import prepare
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.comparison import MIRROR


def _versions(path: Path) -> list[Keypoints]:
    with threadpool_limits(1):
        scan = prepare(path, ScanSettings())
        brains = [scan.volume if scan.mask is None else scan.volume.masked(scan.mask)]
        if scan.volume.zooms.max() < 1.5:
            brains.append(isotropic(brains[0], 2.0))
        matrix = scan.alignment.matrix
        return [
            extract_keypoints(Volume(brain.data, flip @ brain.affine)).transformed(flip @ matrix @ flip)
            for brain in brains
            for flip in (MIRROR @ MIRROR, MIRROR)
        ]


def versions_in_atlas(paths: Sequence[Path]) -> Iterator[list[Keypoints]]:
    """For each scan: its keypoints and its mirror image's, then for a fine scan the same two at 2 mm."""
    with ProcessPoolExecutor(allocated_cpus(), get_context("spawn")) as pool:
        yield from pool.map(_versions, paths)
