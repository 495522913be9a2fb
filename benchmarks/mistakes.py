"""Mistakes planted among the real scans: how many are caught, traced to their owner, and wrongly explained.

Each scan is processed once, and each pair examined once. A study then only files them under other names. Its scans are
held against all others of their id, and against the nearest sketches of other ids.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import PROGRAM, run
from benchmarks.faults import reported_faults
from benchmarks.kept import keeping_parser, made_once, workshop
from benchmarks.planting import Entry, Study
from benchmarks.studies import stored_scans_of
from bids_sift.files import write_json
from bids_sift.inference.analysis import analyse
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.graphs import Pair, pairs_within
from bids_sift.inference.identity.witnesses import Specimen, examine
from bids_sift.similarity.edges.sketches import scores
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.stored_scans import StoredScan

_DATASETS = ("oasis", "protocols", "tumours", "epi", "diffusion")
_FLIPPED = ("sub-*/ses-2/anat/*.nii.gz", "sub-*/anat/*_FLAIR.nii.gz")
_NEAREST = 2  # sketches of other ids
_PER_STUDY = 8
_COLUMNS = ("planted", "caught", "traced", "wrong", "truth absent")

#: An image, and whether it is flipped.
_Picture = tuple[str, bool]


def _processed(data: Path, folder: Path) -> Iterator[tuple[str, bool, StoredScan]]:
    """The scans of each dataset, and flipped copies of some."""
    flip = reported_faults(data).left_right_flip

    def process(name: str, flipped: bool, out_dir: Path) -> None:
        bids_dir = folder / f"{name}-flipped-images" if flipped else data / name
        for path in (path for pattern in _FLIPPED if flipped for path in (data / name).glob(pattern)):
            write_json(bids_dir / "dataset_description.json", {"Name": name, "BIDSVersion": "1.10.0"})
            (target := bids_dir / path.relative_to(data / name)).parent.mkdir(parents=True, exist_ok=True)
            nib.save(flip(nib.load(path)), target)
        if bids_dir.exists():
            run([*PROGRAM, bids_dir, out_dir, "participant", "--modalities", "all"])

    for name in _DATASETS:
        for flipped in (False, True):
            out_dir = made_once(folder / f"{name}{'-flipped' * flipped}", functools.partial(process, name, flipped))
            yield from ((name, flipped, stored) for stored in stored_scans_of(out_dir))


class Bank:
    """The real scans, their right filing as ``entries``, and the evidence that is ``known`` so far."""

    def __init__(self, data: Path, folder: Path) -> None:
        self.entries: list[Entry] = []
        self.known: dict[tuple[_Picture, _Picture, bool], Evidence] = {}
        self._specimens: dict[_Picture, Specimen] = {}
        self._sketches: dict[_Picture, np.ndarray] = {}
        for name, flipped, stored in _processed(data, folder):
            scan, image = stored.scan, f"{name}/{stored.scan.name}"
            self._specimens[image, flipped] = Specimen(scan, stored.keypoints(), stored.to_atlas, stored.likeness())
            self._sketches[image, flipped] = np.frombuffer(stored.sketch, np.int8)
            if not flipped:
                person = scan.participant.replace("sub-", f"sub-{name}")
                self.entries.append(Entry(person, scan.session or "1", person, scan.contrast, image))
        self.flippable = {image for image, flipped in self._specimens if flipped}

    def _pairs(self, entries: Sequence[Entry]) -> list[Pair]:
        stack = np.array([self._sketches[entry.image, entry.flipped] for entry in entries])
        ids = np.array([entry.participant for entry in entries])
        nearest = np.argsort(np.where(ids[:, None] == ids, 1, -scores(stack, stack)), kind="stable")[:, :_NEAREST]
        near = {(min(a, b), max(a, b)) for a, row in enumerate(nearest.tolist()) for b in row}
        return sorted(near.union(pairs_within(ids.tolist())))

    def _examined(self, *two: Entry) -> Evidence:
        a, b = sorted(two, key=lambda entry: (entry.image, entry.flipped))
        if (key := ((a.image, a.flipped), (b.image, b.flipped), a.participant == b.participant)) not in self.known:
            self.known[key] = examine(*(self._filed(entry) for entry in (a, b)))
        return self.known[key]

    def _filed(self, entry: Entry, run: int = 0) -> Specimen:
        specimen, name = self._specimens[entry.image, entry.flipped], f"{entry.participant}_ses-{entry.session}"
        changes = {"participant": entry.participant, "session": entry.session}
        return replace(specimen, scan=replace(specimen.scan, name=f"{name}_run-{run}_{entry.contrast}", **changes))

    def cases(self, entries: Sequence[Entry]) -> list[Case]:
        """What the check of identity makes of this filing."""
        scans: list[Scan] = [self._filed(entry, number).scan for number, entry in enumerate(entries)]
        evidence = {(a, b): self._examined(entries[a], entries[b]) for a, b in self._pairs(entries)}
        return review_of(analyse(scans, {}, evidence, CohortLabels(), "geometry", checks=("identity",))).cases


def outcomes(study: Study, cases: Sequence[Case]) -> Iterator[tuple[str, list[str]]]:
    """For each mistake, its row of the table and the columns in which it counts; then the cases that are of none."""
    outvoted, left = set(study.outvoted()), set(cases)
    for planted in study.planted:
        own = [case for case in cases if any(study.entries[n].participant in planted.ids for n in case.scans)]
        left.difference_update(own)
        traced, wrong = any(study.is_traced(planted, case) for case in own), any(map(study.is_wrong, own))
        results = True, own, traced, wrong, not all(map(study.is_offered, own))
        columns = [column for column, counts in zip(_COLUMNS, results, strict=True) if counts]
        yield "owner outvoted" if outvoted & planted.ids else planted.kind, columns
    yield from (("nothing planted", ["wrong"]) for _ in left)


def _row(name: str, counts: Mapping[str, int]) -> str:
    shares = (f"{counts[column]:5d} {counts[column] / max(counts['planted'], 1):6.1%}" for column in _COLUMNS[1:])
    return f"{name:16}{counts['planted']:8d}  " + "  ".join(shares)


def measure(bank: Bank, least: int, seed: int) -> None:
    """Plant until there are so many mistakes that leave each id's owner a majority. The others get a row apart."""
    rows: dict[str, Counter[str]] = defaultdict(Counter)
    total: Counter[str] = Counter()
    print(f"{len(bank.entries)} scans of {len({entry.shows for entry in bank.entries})} people")
    print(f"Cases when all are filed rightly: {len(bank.cases(bank.entries))}")
    for number in count(seed):
        study = Study(bank.entries, number, bank.flippable)
        study.plant(_PER_STUDY)
        for row, columns in outcomes(study, bank.cases(study.entries)):
            rows[row].update(columns)
            total.update(columns if row != "owner outvoted" else ())
        if total["planted"] >= least:
            break
    apart = rows.pop("owner outvoted", Counter())
    print(f"{'':16}{'planted':>8}" + "".join(f"{column:>14}" for column in _COLUMNS[1:]))
    for name, counts in (*sorted(rows.items()), ("all", total), ("owner outvoted", apart)):
        print(_row(name, counts))


def main() -> None:
    parser = keeping_parser(__doc__)
    parser.add_argument("--mistakes", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with workshop(options.keep) as folder:
        measure(Bank(options.data, folder), options.mistakes, options.seed)


if __name__ == "__main__":
    main()
