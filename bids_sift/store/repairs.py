"""The renames that would mend the open cases. No two end in one place, and none overwrites a file that stays."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.ownership import ENROLLED_TWICE, SWAP, Move
from bids_sift.inference.graphs import grouped
from bids_sift.store.cohort import Cohort
from bids_sift.store.freshness import has_changed, raw_path
from bids_sift.store.raw_files import Mention, RawFiles, name_of, renamed, run_of
from bids_sift.store.records import Record


@dataclass
class Repair:
    """For one case: new paths by old path, the entries to edit by hand, and what to know first."""

    renames: dict[str, str] = field(default_factory=dict)
    mentions: list[Mention] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def own_raw_path(record: Record, out_dir: Path) -> str | None:
    """Where a scan is in the raw dataset, unless it is pooled from another."""
    return raw_path(record) if _is_own(record, out_dir) else None


def _is_own(record: Record, out_dir: Path) -> bool:
    return record.files.participant_dir.parent == out_dir.absolute()


def _session_of(path: str) -> str | None:
    folder = path.split("/")[1]
    return folder.removeprefix("ses-") if folder.startswith("ses-") else None


def _labels_after(session: str | None) -> Iterator[str]:
    """The label itself, and then those that count on from it."""
    stem, digits = re.fullmatch(r"(.*?)(\d*)", session or "1").groups()  # type: ignore[union-attr]
    yield session or "1"
    for number in itertools.count(int(digits or 1) + 1):
        yield f"{stem}{number:0{len(digits)}}"


def _free_names(
    run: list[str], owner: str, session: str | None, taken: set[str], cautions: list[str]
) -> dict[str, str]:
    """The new paths of the files of one run, with another run number if a name is taken."""
    first = name_of(run[0])
    numbered = all("sub" in name_of(path).entities for path in run) and first.suffix != "scans"
    for number in itertools.chain([None], itertools.count(1 if "run" in first.entities else 2)):
        new = {path: renamed(path, owner, session, number) for path in run}
        if not (clashes := [path for path in run if new[path] in taken]):
            break
        if not numbered:
            cautions.append(f"{owner} has files with these names, so merge them by hand: {some(clashes)}.")
            return {path: new[path] for path in run if path not in clashes}
    if number is not None:
        cautions.append(f"A name in {owner} is taken, so run-{number} is proposed in its place.")
    return new


class _Planner:
    """First every file that leaves is known, and then each is given a place that is free."""

    def __init__(self, cohort: Cohort, out_dir: Path) -> None:
        self.records, self.out_dir, self.raw = cohort.records, out_dir, RawFiles(cohort.bids_dir)
        self.filed = grouped(cohort.records, lambda record: record.scan.participant)
        self.leaving: set[str] = set()
        self.arriving: dict[str, set[str]] = {}

    def images(self, participant: str) -> set[str]:
        """The checked images of an id."""
        return {path for record in self.filed[participant] if (path := own_raw_path(record, self.out_dir))}

    def obstacle(self, case: Case) -> str | None:
        names = {name for move in case.moves for name in (move.visit.participant, move.owner or "")}
        if not all(_is_own(self.filed[name][0], self.out_dir) for name in names):
            return "a pooled dataset is involved"
        for move in case.moves:
            for record in (self.records[number] for number in move.visit.scans):
                if own_raw_path(record, self.out_dir) is None:
                    return f"the raw file of {record.scan.name} is not known"
                if self.raw.root and has_changed(record, self.raw.root, self.out_dir):
                    return f"{record.scan.name} has changed since the participant level; run that again"
        return None

    def files(self, move: Move, repair: Repair) -> list[str]:
        """A whole session goes with all its files, and a single scan with those of its run."""
        visit, checked = move.visit, self.images(move.visit.participant)
        own = sorted(path for number in visit.scans if (path := own_raw_path(self.records[number], self.out_dir)))
        there = self.raw.of(self.records[visit.scans[0]].files.participant_dir.name)
        if not there or not set(own) <= set(there):
            repair.cautions.append("The raw files were not at hand, so only the images are listed.")
            return own
        if visit.whole:
            files = [path for path in there if _session_of(path) == visit.session]
            files = [path for path in files if visit.session is not None or path.count("/") > 1]
        else:
            files = list(dict.fromkeys(path for image in own for path in self.raw.companions(image, checked - {*own})))
        if blind := [path for path in files if path.endswith(IMAGE_EXTENSIONS) and path not in own]:
            names = some(name_of(path).stem for path in blind)
            advice = "" if checked.issuperset(blind) else " Check them first with --modalities all."
            repair.cautions.append(f"These images go along, though nothing shows whose they are: {names}.{advice}")
        return files

    def place(self, move: Move, files: Sequence[str], wanted: str | None, repair: Repair) -> None:
        owner = self.filed[move.owner or ""][0].files.participant_dir.name
        before = {*self.raw.of(owner), *self.images(move.owner or "")}
        arriving = self.arriving.setdefault(owner, set())
        taken = (before - self.leaving) | arriving
        session = None
        if any(_session_of(path) is not None for path in before):
            used = set(map(_session_of, taken)) if move.visit.whole else set()
            session = next(label for label in _labels_after(wanted) if label not in used)
            if session != wanted:
                repair.cautions.append(
                    f"The label ses-{session} is merely a free one in {owner}; choose the right one."
                )
        for run in grouped(files, run_of).values():
            new = _free_names(run, owner, session, taken, repair.cautions)
            repair.renames.update(new)
            taken.update(new.values())
            arriving.update(new.values())


def plan_repairs(cases: Sequence[Case], cohort: Cohort, out_dir: Path) -> dict[str, Repair]:
    """The repair of each case whose mistake the scans decide, by its id. They hold only if all are made at once."""
    cases = [case for case in cases if case.moves]
    if not cases:
        return {}
    planner, repairs, steps = _Planner(cohort, out_dir), {case.id: Repair() for case in cases}, []
    for case in cases:
        repair = repairs[case.id]
        if obstacle := planner.obstacle(case):
            repair.cautions.append(f"No renames are proposed, since {obstacle}.")
            continue
        # The visits of a swap take each other's places.
        for move, partner in zip(case.moves, case.moves[::-1] if case.kind == SWAP else case.moves, strict=True):
            files = planner.files(move, repair)
            planner.leaving.update(files)
            steps.append((move, files, partner.visit.session, repair))
        if case.kind == ENROLLED_TWICE:
            gone = some(sorted({move.visit.participant for move in case.moves}))
            repair.cautions.append(f"Afterwards remove {gone} from participants.tsv, and what is left of the folder.")
    for step in steps:
        planner.place(*step)
    for repair in repairs.values():
        repair.mentions = list(planner.raw.mentions(repair.renames))
        repair.cautions = list(dict.fromkeys(repair.cautions))
    return repairs
