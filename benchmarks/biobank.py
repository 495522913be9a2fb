"""``--checks identity`` on a simulated biobank with planted repeats: a first run, and one after ten more scans.

Each scan has a sidecar and a sketch of its own. Its keypoints and its likeness are links to those of a real scan, so
a verified pair costs what a real one does. A repeat and its first scan link to two real scans of one person.
"""

import base64
import json
import os
from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, run, scratch, table
from benchmarks.kept import keeping_parser, workshop
from benchmarks.scaling import REPEAT_EVERY, watched
from benchmarks.studies import records_of
from bids_sift.files import digest, read_json, write_json
from bids_sift.similarity.edges.sketches import sketch_of
from bids_sift.store.derivatives import ScanFiles, describe_dataset
from bids_sift.store.records import Record
from bids_sift.store.stored_nearest import stacked_sketches

ADDED = 10
_SHARED_MODES = 12


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _spread(sketches: np.ndarray) -> str:
    unit = _unit(sketches.astype(float))
    cosines = (unit @ unit.T)[np.triu_indices(len(unit), 1)]
    top = np.quantile(np.abs(cosines), [0.99, 0.999])
    return f"mean {cosines.mean():.3f}, SD {cosines.std():.3f}, 99% under {top[0]:.3f}, 99.9% under {top[1]:.3f}"


class SketchSimulator:
    """Strangers as the real mean, noise, and a few modes that all people share.

    The modes take as much of the variance as gives the real spread of cosines. How much varies from scan to scan,
    by an exponential law, which gives the tail.
    """

    def __init__(self, real: np.ndarray, seed: int) -> None:
        unit, self.rng = _unit(real.astype(float)), np.random.default_rng(seed)
        cosines = (unit @ unit.T)[np.triu_indices(len(unit), 1)]
        self.mean = _unit(unit.mean(axis=0)) * np.sqrt(cosines.mean())
        self.modes = np.linalg.svd(unit - unit.mean(axis=0), full_matrices=False)[2][:_SHARED_MODES]
        self.share = np.sqrt(max(cosines.var() - 1 / unit.shape[1], 0) * _SHARED_MODES)

    def person(self) -> np.ndarray:
        """A unit vector."""
        share = min(self.rng.exponential(self.share), 0.4)
        shared, own = (_unit(self.rng.standard_normal(size)) for size in self.modes.shape)
        return _unit(self.mean + np.sqrt(share) * shared @ self.modes + np.sqrt(1 - share) * own)

    def repeat(self, first: np.ndarray, cosine: float) -> np.ndarray:
        """The person again, with just this cosine."""
        other = self.person()
        return cosine * first + np.sqrt(1 - cosine**2) * _unit(other - (other @ first) * first)


class Biobank:
    """A raw dataset of empty files, and its outputs."""

    def __init__(self, folder: Path, strangers: list[Record], pairs: list[tuple[Record, Record]], seed: int) -> None:
        self.raw, self.out, self.strangers, self.pairs = folder / "raw", folder / "out", strangers, pairs
        self.simulator = SketchSimulator(stacked_sketches(strangers), seed)
        self.planted: set[tuple[str, str]] = set()
        self.real_person: dict[str, str] = {}
        self._sidecars = {real: read_json(real.files.sidecar) for real in {*strangers, *sum(pairs, ())}}
        write_json(self.raw / "dataset_description.json", {"Name": "biobank", "BIDSVersion": "1.10.0"})
        describe_dataset(self.out, {"raw": self.raw})

    def _store(self, real: Record, vector: np.ndarray) -> str:
        participant = f"sub-{len(self.real_person):06d}"
        name, stored = f"{participant}_T1w", self._sidecars[real]
        files, relative = ScanFiles.of(self.out, name, participant, None, "anat", "T1w"), f"{participant}/anat/{name}"
        for folder in (files.folder, (self.raw / relative).parent):
            folder.mkdir(parents=True)
        (self.raw / f"{relative}.nii.gz").touch()
        links = {files.keypoints: real.files.keypoints, files.likeness: real.files.likeness}
        for link, target in links.items():
            link.symlink_to(target)
        sketch = base64.b64encode(sketch_of(np.stack([vector, -vector])).tobytes()).decode()
        own = {
            "Scan": name,
            "Participant": participant,
            "Session": None,
            "Modality": "T1w",
            "Sources": [f"bids:raw:{relative}.nii.gz"],
            "ImageDigest": digest(name),
            "Likeness": stored["Likeness"] | {"Digest": digest(name), "Sketch": sketch},
            "Files": {os.path.relpath(link, files.participant_dir): link.stat().st_size for link in links},
        }
        files.sidecar.write_text(json.dumps(stored | own))
        self.real_person[name] = real.scan.participant
        return name

    def add(self, count: int) -> None:
        """So many more scans, with a repeat among every fifty and among the first two."""
        goal, rng = len(self.real_person) + count, self.simulator.rng
        while (left := goal - len(self.real_person)) > 0:
            person = self.simulator.person()
            if left > 1 and (count - left) % REPEAT_EVERY == 0:
                first, second = self.pairs[rng.integers(len(self.pairs))]
                a, b = _unit(stacked_sketches([first, second]).astype(float))
                self.planted.add(
                    (self._store(first, person), self._store(second, self.simulator.repeat(person, a @ b)))
                )
            else:
                self._store(self.strangers[rng.integers(len(self.strangers))], person)

    def check(self) -> str:
        """Run the group level, and say how it went."""
        seconds, peak = watched([*PROGRAM, self.raw, self.out, "group", "--checks", "identity", "--mem-gb", 8])
        found = {(row["scan_a"], row["scan_b"]) for row in table(self.out / "group" / "findings.tsv")}
        linked = {(a, b) for a, b in found - self.planted if self.real_person[a] == self.real_person[b]}
        return (
            f"{seconds:.1f} s, peak {peak:.2f} GB; {len(table(self.out / 'group' / 'pairs.tsv'))} pairs verified; "
            f"{len(found & self.planted)} of {len(self.planted)} repeats found; {len(found - self.planted - linked)} "
            f"false findings, and {len(linked)} on scans that link to one real person"
        )


def main() -> None:
    """The real scans are those of ixi, and the pairs of one person in protocols."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--scans", type=int, nargs="+", default=[7500, 100_000])
    args = parser.parse_args()
    with workshop(args.keep) as folder:
        for name in ("ixi", "protocols"):
            run([*PROGRAM, args.data / name, folder / name, "participant", "--modalities", "all"])
        strangers, several = records_of(folder / "ixi"), records_of(folder / "protocols")
        pairs = [(a, b) for a, b in combinations(several, 2) if a.scan.participant == b.scan.participant]
        simulator = SketchSimulator(stacked_sketches(strangers), 0)
        print(f"cosines of real strangers: {_spread(stacked_sketches(strangers))}")
        print(f"cosines of simulated ones: {_spread(np.array([simulator.person() for _ in range(2000)]))}")
        for count in args.scans:
            with scratch() as place:
                biobank = Biobank(place, strangers, pairs, count)
                biobank.add(count)
                print(f"{count:,} scans: {biobank.check()}", flush=True)
                biobank.add(ADDED)
                print(f"  with {ADDED} more: {biobank.check()}", flush=True)


if __name__ == "__main__":
    main()
