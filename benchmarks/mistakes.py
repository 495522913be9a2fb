"""Mistakes planted among the real scans: how many are caught, have the true story offered or preferred, and are
wrongly explained. The records are made up.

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
from benchmarks.planting import Entry, Registry, Study
from benchmarks.studies import stored_scans_of
from bids_sift.files import write_json
from bids_sift.inference.analysis import analyse
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.kinds import RECORDS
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
_COLUMNS = ("planted", "caught", "offered", "preferred", "wrong", "and preferred")
_OUTVOTED, _APART, _SHARING, _ALL = (
    "owner outvoted",
    "all in ids of their own",
    "planted so that they may share ids",
    "all",
)
_ONLY, _NO_FLIPS = "  that fit no other single mistake", "  but flips"
#: The share of the records that is wrong, and whether the scanner was given the participant's id.
_RECORDS: dict[str, tuple[float, bool] | None] = {
    "Without records": None,
    "With records": (0.0, True),
    "5% of them wrong": (0.05, True),
    "Sex, age and date only": (0.0, False),
}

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
            run([*PROGRAM, bids_dir, out_dir, "participant"])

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

    def cases(self, entries: Sequence[Entry], registry: Registry | None = None) -> list[Case]:
        """What the check of identity makes of this filing. Cases of records are left out, as they move no scan."""
        scans: list[Scan] = [self._filed(entry, number).scan for number, entry in enumerate(entries)]
        scans, labels = registry.applied(entries, scans) if registry else (scans, CohortLabels())
        evidence = {(a, b): self._examined(entries[a], entries[b]) for a, b in self._pairs(entries)}
        cases = review_of(analyse(scans, {}, evidence, labels, "geometry", checks=("identity",))).cases
        return [case for case in cases if case.kind != RECORDS]


def outcomes(study: Study, cases: Sequence[Case]) -> Iterator[tuple[str, list[str]]]:
    """For each mistake, its rows of the table and the columns in which it counts; then the cases that are of none."""
    outvoted, left = set(study.outvoted()), set(cases)
    for planted in study.planted:
        own = [case for case in cases if any(study.entries[n].participant in planted.ids for n in case.scans)]
        left.difference_update(own)
        traced, wrong = any(study.is_traced(planted, case) for case in own), [*filter(study.is_wrong, own)]
        caught = any(not planted.scans.isdisjoint(case.scans) for case in own) if not study.apart else own
        results = True, caught, caught and all(map(study.is_offered, own)), traced, wrong, any(c.decided for c in wrong)
        columns = [column for column, counts in zip(_COLUMNS, results, strict=True) if counts]
        yield _SHARING if not study.apart else _OUTVOTED if outvoted & planted.ids else planted.kind, columns
        yield from ((row, columns) for row in (_ALL, *([_NO_FLIPS] if planted.kind != "flip" else [])))
        if study.apart:
            yield from ((row, columns) for row in (_APART, *([_ONLY] if not study.is_ambiguous(planted) else [])))
    yield from (("cases of no mistake", ["wrong"]) for case in left if study.is_wrong(case))


def _studies(bank: Bank, least: int, seed: int) -> Iterator[Study]:
    """Plant mistakes in ids of their own, until so many leave each id's owner a majority; then a fifth as many
    studies again in which they may share ids.
    """
    numbers, planted = count(seed), 0
    while planted < least:
        (study := Study(bank.entries, number := next(numbers), bank.flippable)).plant(_PER_STUDY)
        outvoted = set(study.outvoted())
        planted += sum(outvoted.isdisjoint(mistake.ids) for mistake in study.planted)
        yield study
    for _ in range((number - seed + 1) // 5):
        (study := Study(bank.entries, next(numbers), bank.flippable)).plant(_PER_STUDY, apart=False)
        yield study


def _row(name: str, counts: Mapping[str, int]) -> str:
    shares = (f"{counts[column]:5d} {counts[column] / max(counts['planted'], 1):6.1%}" for column in _COLUMNS[1:])
    return f"{name:36}{counts['planted']:8d}  " + "  ".join(shares)


def measure(bank: Bank, least: int, seed: int) -> None:
    """Print a table for each state of the records, over the same planted mistakes."""
    print(f"{len(bank.entries)} scans of {len({entry.shows for entry in bank.entries})} people")
    print(f"Cases when all are filed rightly: {len(bank.cases(bank.entries))}")
    studies = list(_studies(bank, least, seed))
    for title, options in _RECORDS.items():
        rows: dict[str, Counter[str]] = defaultdict(Counter)
        for number, study in enumerate(studies, seed):
            registry = Registry(bank.entries, number, *options) if options else None
            for row, columns in outcomes(study, bank.cases(study.entries, registry)):
                rows[row].update(columns)
        print(f"\n{title:36}{'planted':>8}" + "".join(f"{column:>14}" for column in _COLUMNS[1:]))
        last = _OUTVOTED, _APART, _ONLY, _SHARING, _ALL, _NO_FLIPS
        for name in (*sorted(rows.keys() - {*last}), *last):
            print(_row(name, rows[name]))


def main() -> None:
    parser = keeping_parser(__doc__)
    parser.add_argument("--mistakes", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with workshop(options.keep) as folder:
        measure(Bank(options.data, folder), options.mistakes, options.seed)


if __name__ == "__main__":
    main()
