"""What the group level proposes for each case: its offer, the plan that its card shows, its rows of ``repairs.tsv``."""

import functools
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_sift.dataset.scan_names import MODALITIES
from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.kinds import ENROLLED_TWICE, SWAP
from bids_sift.inference.cases.remedies import Remedy
from bids_sift.inference.graphs import grouped
from bids_sift.reasons import NOT_PROCESSED, Bearing
from bids_sift.repair.choosing import Choice, not_checked, requests_for, why_unsafe
from bids_sift.repair.names import participant_of
from bids_sift.repair.offers import KeptSamples, Offer, Transfer, Way, fingerprint
from bids_sift.repair.planning import Plan, Request, make_plan
from bids_sift.repair.preview import edit_lines, move_lines
from bids_sift.repair.tree import RefusedError, Tree
from bids_sift.store.cohort import Cohort
from bids_sift.store.columns import column
from bids_sift.store.freshness import has_changed, raw_path
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.unchecked import Unchecked

_MOST_SHOWN = 300  # cases whose every way is planned for the report; the command plans any
_NOT_AT_HAND = "the raw files were not at hand"


@dataclass(frozen=True)
class Shown:
    """The plan for one way, in words. It is not ``possible`` if the command would refuse it."""

    text: str
    moves: Sequence[str] = ()
    edits: Sequence[str] = ()
    cautions: Sequence[str] = ()
    possible: bool = True


@dataclass
class Repair:
    """For one case: new paths by old path, and what to know first.

    ``harms`` says by old path what would break if the files were only renamed. ``ways`` are all ways to close it.
    """

    renames: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    harms: dict[str, str] = field(default_factory=dict)
    ways: list[Shown] = field(default_factory=list)


def own_raw_path(stored: StoredScan, out_dir: Path) -> str | None:
    """Where a scan is in the raw dataset, unless it is pooled from another."""
    return raw_path(stored) if _is_own(stored, out_dir) else None


def _is_own(stored: StoredScan, out_dir: Path) -> bool:
    return stored.files.participant_dir.parent == out_dir.absolute()


def _was_left_out(image: Unchecked) -> bool:
    return image.reason.bearing is Bearing.CHOSEN or image.reason == NOT_PROCESSED


def left_out_scans(cohort: Cohort) -> dict[str, list[str]]:
    """Name the scans of each id that could have been checked, and were not."""
    scans = (image for image in cohort.unchecked if _was_left_out(image) and image.contrast in MODALITIES)
    return {name: [scan.name for scan in own] for name, own in grouped(scans, lambda scan: scan.participant).items()}


class Proposer:
    """Proposes for the cases of one cohort."""

    def __init__(self, cohort: Cohort, out_dir: Path) -> None:
        self.stored_scans, self.out_dir, self.tree = cohort.stored_scans, out_dir, Tree(cohort.bids_dir, strict=False)
        self._path = functools.cache(lambda number: own_raw_path(self.stored_scans[number], out_dir))
        self.samples = KeptSamples(out_dir)
        self._fingerprint = functools.cache(functools.partial(fingerprint, self.tree, sample=self.samples.sample_of))
        self._offers: dict[str, Offer] = {}
        tried = filter(None, (own_raw_path(stored, out_dir) for stored in cohort.failed))
        hopeless = (image.path for image in cohort.unchecked if not _was_left_out(image))
        self._left_out = left_out_scans(cohort)
        self._unjudged = grouped(sorted({*tried, *hopeless}), participant_of)

    @functools.cached_property
    def _filed(self) -> dict[str, list[int]]:
        names = column(self.stored_scans, "scan.participant")
        return grouped(range(len(names)), names.__getitem__)

    def _folder(self, name: str) -> str:
        return self.stored_scans[self._filed[name][0]].files.participant_dir.name

    def _paths(self, numbers: Iterable[int]) -> list[str]:
        return sorted(filter(None, map(self._path, numbers)))

    def _obstacle(self, remedy: Remedy) -> str:
        numbers = [*remedy.aside, *(number for move in remedy.moves for number in move.visit.scans)]
        owners = [self._filed[move.owner or ""][0] for move in remedy.moves]
        if not all(_is_own(self.stored_scans[number], self.out_dir) for number in (*numbers, *owners)):
            return "a pooled dataset is involved"
        merged = sorted({name for own in remedy.mistakes if own.kind == ENROLLED_TWICE for name in own.ids})
        if names := [scan for name in merged for scan in self._left_out.get(name, ())]:
            return not_checked("merge", names)
        for number in numbers:
            stored = self.stored_scans[number]
            if self._path(number) is None:
                return f"the raw file of {stored.scan.name} is not known"
            if self.tree.root and has_changed(stored, self.tree.root, self.out_dir):
                return f"{stored.scan.name} has changed since the participant level; run that again"
        return "" if all(map(self.tree.has, self._paths(numbers))) else _NOT_AT_HAND

    def _way(self, remedy: Remedy) -> Way:
        if (obstacle := self._obstacle(remedy)) not in ("", _NOT_AT_HAND):
            return Way(remedy.text, obstacle=obstacle)
        transfers = []
        for mistake in remedy.mistakes:  # the visits of a swap take each other's places
            for move, partner in zip(mistake.moves, mistake.moves[:: -1 if mistake.kind == SWAP else 1], strict=True):
                images, owner = self._paths(move.visit.scans), self._folder(move.owner or "")
                merges = mistake.kind == ENROLLED_TWICE
                transfers.append(Transfer(images, owner, partner.visit.session, move.visit.fills_session, merges))
        unsure = self._paths(number for move in remedy.moves for number in move.visit.doubtful_scans)
        return Way(remedy.text, transfers, self._paths(remedy.aside), unsure, obstacle)

    def offer(self, case: Case) -> Offer:
        """It rests on the ids of the case's scans, and on those that they would go to."""
        if case.id not in self._offers:
            remedies = () if self.stored_scans[case.scans[0]].scan.found_in else case.remedies
            ways = [self._way(remedy) for remedy in remedies]
            names = {self.stored_scans[number].scan.participant for number in case.scans if remedies}
            names |= {move.owner or "" for remedy in remedies for move in remedy.moves}
            names |= {self.stored_scans[n].scan.participant for remedy in remedies for n in remedy.aside}
            names |= {move.visit.participant for remedy in remedies for move in remedy.moves}
            own = sorted(name for name in names if _is_own(self.stored_scans[self._filed[name][0]], self.out_dir))
            checked = {self._folder(name): self._paths(self._filed[name]) for name in own}
            marks = {folder: self._fingerprint(folder) for folder in checked}
            unjudged = [image for folder in checked for image in self._unjudged.get(folder, ())]
            self._offers[case.id] = Offer(
                case.id, case.explanation, case.decided, False, ways, checked, marks, unjudged
            )
        return self._offers[case.id]

    def offers(self, cases: Sequence[Case], still_open: Collection[Case]) -> list[Offer]:
        """Those of all cases, also of the accepted ones."""
        ids = {case.id for case in still_open}
        return [replace(self.offer(case), accepted=case.id not in ids) for case in cases]

    def _plan(self, requests: Sequence[Request]) -> Plan:
        return make_plan(self.tree, requests, everywhere=False)

    def _shown(self, offer: Offer, way: Way) -> Shown:
        if way.obstacle:
            return Shown(way.text, cautions=[f"This cannot be applied, since {way.obstacle}."], possible=False)
        (request,) = requests_for(self.tree, [(offer, way)])
        if why := why_unsafe(offer, request):
            return Shown(way.text, cautions=[f"This cannot be applied, since {why}."], possible=False)
        try:
            plan = self._plan([request])
        except RefusedError as error:
            return Shown(
                way.text,
                move_lines(request.renames),
                (),
                [*request.cautions, f"As things are, this is refused: {error}."],
            )
        return Shown(way.text, move_lines(plan.draft.renames), edit_lines(plan.draft.edits), plan.cautions())

    def _fill(self, repairs: Sequence[Repair], requests: Sequence[Request]) -> None:
        """The rows of each case, from the plan for all of them."""
        plan = self._plan(requests)
        draft, owners = plan.draft, {old: n for n, request in enumerate(requests) for old in request.renames}
        hosts = {participant_of(new): n for n, request in enumerate(requests) for new in request.renames.values()}
        hosts = {participant_of(old): n for old, n in owners.items()} | hosts
        for repair, request in zip(repairs, requests, strict=True):
            repair.renames = {old: new for old, new in request.renames.items() if old not in draft.renames}
        for item in draft.renames:  # with the runs that are numbered, and the files within recordings
            repair = repairs[owners.get(item, hosts.get(participant_of(item), 0))]
            repair.renames |= {file: plan.moves[file] for file in self.tree.files_of(item)}
        for old, harms in draft.harms.items():
            repair = repairs[owners.get(old, hosts.get(participant_of(old), 0))]
            for file in self.tree.files_of(old):  # harm to a file that stays is told on the case's first row
                row = file if file in repair.renames else next(iter(repair.renames), file)
                told = "; ".join(harms if row == file else (f"for {old}, {harm}" for harm in harms))
                repair.harms[row] = "; ".join(filter(None, (repair.harms.get(row), told)))

    def _add_renames(self, repairs: Sequence[Repair], choices: Sequence[Choice]) -> None:
        tree = self.tree
        if lost := any(way.obstacle for _, way in choices):
            tree = Tree(None, {image for offer, _ in choices for own in offer.checked.values() for image in own})
        requests = requests_for(tree, choices)
        whys = [why_unsafe(offer, request) for (offer, _), request in zip(choices, requests, strict=True)]
        if any(whys):
            for repair, why in zip(repairs, whys, strict=True):
                repair.cautions += [f"No renames are proposed, since {why}."] if why else []
            safe = [number for number, why in enumerate(whys) if not why]
            return self._add_renames([repairs[n] for n in safe], [choices[n] for n in safe])
        for repair, request in zip(repairs, requests, strict=True):
            repair.renames = dict(request.renames)
            repair.cautions = (
                request.cautions + ["The raw files were not at hand, so only the images are listed."] * lost
            )
        if lost or not choices:
            return
        with suppress(RefusedError):
            return self._fill(repairs, requests)
        for repair, request in zip(repairs, requests, strict=True):
            try:
                self._fill([repair], [request])
                repair.renames = dict(request.renames)  # these are free of clashes with the other cases'
            except RefusedError as error:
                repair.harms = dict.fromkeys(repair.renames, f"not checked, as bids_sift repair would refuse: {error}")

    def repairs(self, cases: Sequence[Case]) -> dict[str, Repair]:
        """By the id of each case that has a remedy. Only a mistake in filing that the scans decide has renames."""
        repairs, chosen = dict[str, Repair](), dict[str, Choice]()
        for case in cases:
            if not (offer := self.offer(case)).ways:
                continue
            shown = len(repairs) < _MOST_SHOWN
            ways = [self._shown(offer, w) if shown else Shown(w.text, possible=not w.obstacle) for w in offer.ways]
            repairs[case.id] = Repair(ways=ways)
            if case.moves and offer.ways[0].transfers:
                chosen[case.id] = offer, offer.ways[0]
            elif case.moves:
                repairs[case.id].cautions.append(f"No renames are proposed, since {offer.ways[0].obstacle}.")
        self._add_renames([repairs[case] for case in chosen], list(chosen.values()))
        return repairs
