"""Copies of any volume: the altered ones that are found and the strangers that are joined, beside a perceptual hash.

Each SET is a folder of NIfTI volumes of different people or animals, or a quoted pattern of such files. The altered
copies of a set are hidden among the originals of all sets, one alteration at a time, and looked for through the index.
"""

import argparse
import functools
import time
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from benchmarks.alterations import ALTERATIONS
from benchmarks.common import scratch, span, volume_of
from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.volumes.candidates import search_copies
from bids_sift.similarity.volumes.comparison import compare_volumes
from bids_sift.similarity.volumes.description import Description, describe
from bids_sift.threads import steady_threads

_HASHED_SLICES = 16


def _slice_hashes(volume: Volume) -> np.ndarray:
    """Hash evenly spaced slices as pHash does: the signs of 8 x 8 low frequencies about their median."""
    data = volume.data.astype(np.float32)
    chosen = data[..., np.linspace(0, data.shape[2] - 1, _HASHED_SLICES + 2).round().astype(int)[1:-1]]
    steps = np.divide(data.shape[:2], 32)
    small = ndimage.zoom(ndimage.gaussian_filter(chosen, (*steps / 2, 0)), (*1 / steps, 1), order=1)
    low = fft.dctn(small, axes=(0, 1))[:8, :8].reshape(64, -1).T
    return low > np.median(low, axis=1, keepdims=True)


def _hash_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Return the mean number of bits by which a slice differs from the nearest of the other volume."""
    bits = (a[:, None] != b).sum(axis=2)
    return float(bits.min(axis=0).mean() + bits.min(axis=1).mean()) / 2


def _files(given: str) -> list[Path]:
    return sorted(path.glob("*.nii*") if (path := Path(given)).is_dir() else path.parent.glob(path.name))


def _found(originals: list[Description], copies: dict[int, Description]) -> tuple[set[int], int]:
    """Return the originals whose copy the search joins to them, and the number of strangers that it joins to a copy."""
    volumes, source = [*originals, *copies.values()], [*range(len(originals)), *copies]
    found, false = set(), set()

    def is_copy(a: int, b: int) -> bool:
        if max(a, b) < len(originals):  # those pairs are counted apart
            return False
        if source[a] == source[b] and source[a] in found:
            return True
        if copy := compare_volumes(volumes[a], volumes[b]).is_copy:
            found.add(source[a]) if source[a] == source[b] else false.add(frozenset((a, b)))
        return copy

    with scratch() as folder:
        search_copies((one.points for one in volumes), len(volumes), range(len(volumes)), is_copy, folder)
    return found, len(false)


def _strangers(pairs: list[tuple[int, int]], originals: list[Description], files: list[Path]) -> None:
    matches = [compare_volumes(originals[a], originals[b]) for a, b in pairs]
    copies, strong = (sum(getattr(match, what) for match in matches) for what in ("is_copy", "is_strong"))
    print(f"{len(pairs):,} pairs of originals: {copies} copies, {strong - copies} possibly the same")
    print(f"  correlation {span([match.correlation for match in matches], 2)}")
    for (a, b), match in zip(pairs, matches, strict=True):
        if match.is_strong:
            print(f"  {files[a].name} and {files[b].name}: {match.correlation:.2f}, {match.places} places")


def main() -> None:
    """Print, for each alteration and set, the copies that the keypoints and the hash find."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", metavar="SET")
    parser.add_argument("--altered", type=int, default=12, help="volumes of each set that get copies")
    parser.add_argument("--pairs", type=int, default=25_000, help="pairs of strangers within each set, at most")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    sets = [_files(given) for given in args.sets]
    files, set_of = [path for own in sets for path in own], [n for n, own in enumerate(sets) for _ in own]
    volume = functools.cache(lambda number: volume_of(files[number]))
    originals, hashes, seconds = [], [], []
    describe(volume(0))
    for path in files:
        loaded, start = volume_of(path), time.process_time()
        originals.append(describe(loaded))
        seconds.append(time.process_time() - start)
        hashes.append(_slice_hashes(loaded))
    print(f"Describing, in seconds of processor time: {span(seconds, 2)}")
    rng, pairs, chosen = np.random.default_rng(args.seed), [], []
    for own in (np.flatnonzero(np.equal(set_of, n)).tolist() for n in range(len(sets))):
        within = list(combinations(own, 2))
        pairs += [within[n] for n in rng.permutation(len(within))[: args.pairs]]
        chosen += own[-args.altered :]
    _strangers(pairs, originals, files)
    limit = min(_hash_distance(hashes[a], hashes[b]) for a, b in pairs)
    print(f"The hash gets the loosest limit that joins none of these pairs: {limit:.1f} bits")
    tried, totals, by_hash = Counter(set_of[n] for n in chosen), Counter(), Counter()  # type: ignore[var-annotated]
    for name, alter in ALTERATIONS.items():
        copies, hashed = {}, 0
        for number in chosen:
            copies[number] = describe(altered := alter(volume(number), rng))
            if _hash_distance(hashes[number], _slice_hashes(altered)) < limit:
                hashed, by_hash[set_of[number]] = hashed + 1, by_hash[set_of[number]] + 1
        found, false = _found(originals, copies)
        totals.update(set_of[n] for n in found)
        missed = " ".join(files[n].name for n in chosen if n not in found)
        print(f"{name}: {len(found)} of {len(chosen)}, hash {hashed}; {false} false. {missed}", flush=True)
    for number, given in enumerate(args.sets):
        print(f"{given}: {totals[number]} of {tried[number] * len(ALTERATIONS)}, hash {by_hash[number]}")


if __name__ == "__main__":
    with steady_threads():
        main()
