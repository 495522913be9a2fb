"""Hard heads and lost headers: how many align, how many rescans are found, and whether strangers are joined."""

import argparse
import time
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.common import scratch
from bids_sift.errors import BadDataError
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import load_image, save_image
from bids_sift.settings import ScanSettings
from bids_sift.steps.loose_scans import LooseScan, compare_specimens, load_loose_scan

SHAPES = ((96, 96, 96), (128, 128, 128), (160, 160, 40), (128, 128, 64), (112, 144, 160))
STRANGERS = 400  # pairs at most


def scrambled(volume: Volume, random: np.random.Generator) -> Volume:
    """Resize a scan and perhaps z-score it. It keeps its stale affine, or is turned and gets the identity."""
    shape = SHAPES[random.integers(len(SHAPES))]
    data = ndimage.zoom(volume.data.astype(np.float32), np.divide(shape, volume.data.shape), order=1)
    if random.random() < 0.5:
        data = (data - data.mean()) / data.std()
    if random.random() < 0.25:
        return Volume(data, volume.affine)
    flips = tuple(slice(None, None, step) for step in random.choice([1, -1], 3))
    return Volume(data.transpose(random.permutation(3))[flips], np.eye(4))


def _loaded(path: Path, seed: int | None) -> LooseScan | None:
    """Under a name that tells nothing, and scrambled if there is a seed."""
    volume = load_image(path).volume
    with scratch() as folder:
        save_image(volume if seed is None else scrambled(volume, np.random.default_rng(seed)), folder / "scan.nii")
        try:
            return load_loose_scan(folder / "scan.nii", ScanSettings())
        except BadDataError:
            return None


def measure(name: str, people: Sequence[Sequence[Path]], scramble: bool) -> None:
    """Compare all the scans of each person, and a sample of strangers', as if under one id."""
    start, listed = time.process_time(), [(person, path) for person, own in enumerate(people) for path in own]
    scans = [_loaded(path, seed if scramble else None) for seed, (_, path) in enumerate(listed)]
    seconds = (time.process_time() - start) / len(scans)
    aligned = sum(bool(scan and scan.alignment.aligned) for scan in scans)
    print(f"{name}: {aligned} of {len(scans)} align, in {seconds:.1f} s of processor time each", flush=True)
    pairs = list(combinations(range(len(scans)), 2))
    own = [(a, b) for a, b in pairs if listed[a][0] == listed[b][0]]
    others = np.random.default_rng(0).permutation(sorted(set(pairs) - set(own)))[:STRANGERS].tolist()
    for who, chosen in (("one person", own), ("strangers", others)):
        both = [(scans[a], scans[b]) for a, b in chosen]
        verdicts = Counter(compare_specimens(a.specimen, b.specimen)[1] if a and b else "refused" for a, b in both)
        print(f"  {len(chosen)} pairs of {who}: {dict(verdicts)}", flush=True)


def main() -> None:
    """Run on one core."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real scans")
    parser.add_argument("--gliomas", type=Path, help="a folder with flair/ID.nii.gz and gadolinium/ID.nii.gz")
    args = parser.parse_args()
    clinical = [sorted(folder.glob("*/anat/*.nii.gz")) for folder in sorted(args.data.glob("protocols/sub-*"))]
    measure("protocols, scrambled", clinical, scramble=True)
    if args.gliomas:
        people = [sorted(args.gliomas.glob(f"*/{path.name}")) for path in sorted(args.gliomas.glob("flair/*"))]
        measure("gliomas", people, scramble=False)
        measure("gliomas, scrambled", people, scramble=True)


if __name__ == "__main__":
    main()
