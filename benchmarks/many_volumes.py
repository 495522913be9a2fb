"""The time and memory that the search for copies takes as a set of described volumes grows.

No public set at hand is large enough, so each volume is one of FOLDER's, warped at random and given a texture of its
own. That makes look-alikes, the dearest strangers. One in fifty is a cropped and resized copy of the one before.
"""

import argparse
import functools
import resource
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.alterations import ALTERATIONS
from benchmarks.clocks import clocked
from benchmarks.common import scratch, volume_of
from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.volumes.candidates import search_copies
from bids_sift.similarity.volumes.comparison import compare_volumes
from bids_sift.similarity.volumes.description import describe
from bids_sift.similarity.volumes.views import resized
from bids_sift.store.volume_file import read_description, read_points, write_description
from bids_sift.threads import steady_threads

_SIDE, _COPY_EVERY = 48, 50


def _stranger(real: np.ndarray, rng: np.random.Generator) -> Volume:
    shift = [resized(Volume(rng.normal(0, 2.5, (5, 5, 5)), np.eye(4)), np.full(3, 60.0)).data for _ in range(3)]
    places = np.indices((_SIDE,) * 3) + np.array(shift)[:, :_SIDE, :_SIDE, :_SIDE]
    data = ndimage.map_coordinates(
        real, places * (np.array(real.shape) / _SIDE)[:, None, None, None], order=1, mode="mirror"
    )
    texture = ndimage.gaussian_filter(rng.standard_normal(data.shape, np.float32), 1.5)
    return Volume(data / data.std() + 0.3 * texture / texture.std(), np.eye(4))


def _search(files: list[Path]) -> dict[tuple[int, int], bool]:
    """Return, for each pair that was compared, whether it is a copy."""
    described, compared = functools.lru_cache(maxsize=64)(read_description), dict[tuple[int, int], bool]()

    def is_copy(*two: int) -> bool:
        if (pair := (min(two), max(two))) not in compared:
            compared[pair] = compare_volumes(described(files[pair[0]]), described(files[pair[1]])).is_copy
        return compared[pair]

    with scratch() as folder:
        search_copies(map(read_points, files), len(files), range(len(files)), is_copy, folder)
    return compared


def main() -> None:
    """Print the cost and the copies found at each size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="of small NIfTI volumes, such as hippocampi")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1250, 2500, 5000])
    args = parser.parse_args()
    real = [volume_of(path).data.astype(np.float32) for path in sorted(args.folder.glob("*.nii*"))]
    rng, files = np.random.default_rng(0), list[Path]()
    with scratch() as folder:
        volume = _stranger(real[0], rng)
        for size in sorted(args.sizes):
            for number in range(len(files), size):
                is_copy = number % _COPY_EVERY == 1
                volume = (
                    ALTERATIONS["cropped, resized"](volume, rng)
                    if is_copy
                    else _stranger(real[number % len(real)], rng)
                )
                files.append(folder / f"{number}.npz")
                write_description(describe(volume), files[-1])
            times, compared = clocked(_search, files)
            copies = {pair for pair, is_copy in compared.items() if is_copy}
            planted = {(number - 1, number) for number in range(1, size, _COPY_EVERY)}
            print(
                f"{size:,} volumes: {times}, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB; "
                f"{len(compared):,} pairs compared; {len(copies & planted)} of {len(planted)} copies, "
                f"{len(copies - planted)} false",
                flush=True,
            )


if __name__ == "__main__":
    with steady_threads():
        main()
