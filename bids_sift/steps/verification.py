"""Holding a new visit against a study: which scans to compare it with, and what follows. Nothing is written."""

import csv
import functools
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.escapes import list_item
from bids_sift.inference.cases.review import ACCEPTED
from bids_sift.inference.cohort import CohortLabels, Recorded, Scan
from bids_sift.inference.graphs import Pair, grouped
from bids_sift.inference.identity.anchors import best_first, check_participant
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.kinds import is_unnamed
from bids_sift.inference.identity.links import ONE_PERSON, people_of
from bids_sift.inference.identity.reach import unmatchable, why_unmatchable
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, POSSIBLY_SAME, UNDETERMINED, judge
from bids_sift.inference.identity.visit_answers import (
    DUPLICATE,
    EXIT_CODES,
    NEW,
    STRANGER,
    Answer,
    Hearing,
    answer_for,
    owner_of,
    undetermined,
)
from bids_sift.inference.identity.witnesses import examine
from bids_sift.inference.records.checks import notes_on_visit
from bids_sift.inference.records.repeats import repeated_scans
from bids_sift.inference.records.trust import Records
from bids_sift.intake.ids import label_of
from bids_sift.intake.visits import Visit
from bids_sift.reports.pages import count
from bids_sift.reports.visits import Shown
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.steps.loose_scans import LooseScan, compare_loose_scans
from bids_sift.steps.query import FinishedCohort, as_loose
from bids_sift.store.columns import column, each
from bids_sift.store.derivatives import linked_dataset
from bids_sift.store.origins import is_pack, participant_folders
from bids_sift.store.packs import read_pack
from bids_sift.store.records import recorded_of
from bids_sift.store.stored_facts import recorded_facts
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.unjudged import is_phantom

_NEAREST = 3  # scans of the study that each of the visit's is held against, by their sketches
_MOST_SESSIONS = 8  # of an id, whose best scans the visit is held against
_MOST_DOUBTFUL = 20  # ids without a good scan, up to which their scans are tried
_SAMPLED = 100  # scans, beside those of the claimed id, whose records are read
_MOST_SHOWN = 5  # pairs of pictures
_ALIKE = (*ONE_PERSON, POSSIBLY_SAME)
_SESSION = "\0"  # that of a new visit, which no stored scan has


@dataclass(frozen=True)
class Match:
    """One of a visit's scans held against one of the study's, with a verdict as ``compare`` gives it."""

    scan: str
    study_scan: str
    participant_id: str
    verdict: str
    edge_lead: float | None
    shared_fraction: float


@dataclass(frozen=True)
class Verification:
    """The answer on one visit. Printed, it is what ``bids_sift verify`` says.

    Attributes:
        visit: Its folder, archive or files.
        claimed_id: The id that it is filed under, if any.
        answer: ``confirmed``, ``new``, ``other``, ``stranger``, ``duplicate``, ``mixed`` or ``undetermined``.
        sentence: The answer in words.
        participant_id: Whom the study has this person as, if it has them.
        reason: Why the answer is ``undetermined``, if it is.
        notes: Open cases, records that disagree, and scans that could not be used.
        scans: The scans that were compared.
        matches: The pairs with the claimed id and with those who match, the strongest first.
    """

    visit: str
    claimed_id: str | None
    answer: str
    sentence: str
    participant_id: str | None
    reason: str | None
    notes: tuple[str, ...]
    scans: tuple[str, ...]
    matches: tuple[Match, ...]

    @property
    def exit_code(self) -> int:
        """0, 3 or 4."""
        return EXIT_CODES[self.answer]

    def __str__(self) -> str:
        return "\n  ".join([f"{self.visit}: {self.answer}. {self.sentence}", *self.notes])


class _Panel:
    """A visit's scans, then the study's that they have been held against, and the evidence on those pairs."""

    def __init__(self, own: Sequence[StoredScan], claim: str) -> None:
        self.own, self.stored = range(len(own)), list(own)
        self.scans = [
            replace(stored.scan, participant=claim or _SESSION, session=_SESSION, anonymous=False) for stored in own
        ]
        self.evidence: dict[Pair, Evidence] = {}
        self.verdicts: dict[Pair, str] = {}
        self.unread: set[int] = set()
        self._numbers: dict[str, int] = {}
        self._loose = functools.lru_cache(maxsize=16)(self._load)

    def _load(self, number: int) -> LooseScan | None:
        with suppress(BadDataError, MissingInputError):  # the study may be in the middle of an update
            return replace(as_loose(self.stored[number]), scan=self.scans[number])
        self.unread.add(number)
        return None

    def add(self, stored: StoredScan) -> int:
        """Number one of the study's scans."""
        if stored.scan.name not in self._numbers:
            self._numbers[stored.scan.name] = len(self.stored)
            self.stored.append(stored)
            self.scans.append(stored.scan)
        return self._numbers[stored.scan.name]

    def verdict(self, *two: int) -> str:
        """Compare a pair unless it has been."""
        a, b = pair = min(two), max(two)
        if pair not in self.evidence:
            if (first := self._loose(a)) is None or (second := self._loose(b)) is None:
                return UNDETERMINED
            if any(own.description or own.scan.copies_only for own in (first, second)):
                self.evidence[pair] = compare_loose_scans(first, second)[0]
            else:  # which is quicker for two ids
                self.evidence[pair] = examine(first.specimen, second.specimen)
        return judge(self.evidence[pair], self.scans[a], self.scans[b])

    def join(self, members: Sequence[int]) -> None:
        """Compare the pairs that settle who is who among these scans."""
        check_participant(self.scans, members, {}, lambda a, b: self.verdict(a, b) in ONE_PERSON)

    def uploaded_twice(self) -> list[Pair]:
        """Find the matches with the study that the records show to be one acquisition, however it was converted."""
        matches = [
            (a, b) for (a, b), own in self.verdicts.items() if own in ONE_PERSON and a in self.own and b not in self.own
        ]

        def is_repeat(a: Scan, b: Scan) -> bool:
            a = replace(a, contrast=b.contrast) if is_unnamed(a) else a
            return bool(repeated_scans(Records([a, replace(b, anonymous=False)], CohortLabels()), [0, 0]))

        return [(a, b) for a, b in matches if is_repeat(self.scans[a], self.scans[b])]

    def drop(self, numbers: Iterable[int]) -> None:
        """Forget the evidence on these scans."""
        gone = set(numbers)
        self.evidence = {pair: found for pair, found in self.evidence.items() if gone.isdisjoint(pair)}

    def telling_pairs(self, claim: str) -> list[Pair]:
        """List the visit's pairs with the claimed id, those that resemble, and those within it that differ."""

        def tells(a: int, b: int) -> bool:
            if b in self.own:
                return self.verdicts[a, b] == DIFFERENT
            return self.scans[b].participant == claim or self.verdicts[a, b] in _ALIKE

        pairs = (pair for pair in self.verdicts if pair[0] in self.own and tells(*pair))
        return sorted(pairs, key=lambda pair: (-abs(self.evidence[pair].edge_lead or 0), -self.evidence[pair].fraction))

    def match(self, pair: Pair) -> Match:
        """Describe a pair."""
        found, (a, b) = self.evidence[pair], (self.scans[number] for number in pair)
        return Match(a.name, b.name, owner_of(b), self.verdicts[pair], found.edge_lead, found.fraction)

    def to_show(self, pairs: Sequence[Pair]) -> list[Shown]:
        """Take the first pair for each id and verdict, or else the visit's best scan alone."""
        firsts = grouped(
            pairs, lambda pair: (pair[1] in self.own, self.scans[pair[1]].participant, self.verdicts[pair])
        )
        chosen = [own[0] for own in firsts.values()][:_MOST_SHOWN]
        shown = [
            Shown((self.stored[a], self.stored[b]), self.verdicts[a, b], self.evidence[a, b].edge_lead)
            for a, b in chosen
        ]
        return shown or [Shown((self.stored[number],)) for number in best_first(self.scans, self.own)[:1]]

    def speakers(self) -> list[int]:
        """Number the best scan of each group that the visit's scans form."""
        own = {pair: self.verdict(*pair) for pair in list(self.evidence) if pair[1] in self.own}
        person = people_of(len(self.own), own).tolist()
        return [numbers[0] for numbers in grouped(best_first(self.scans, self.own), person.__getitem__).values()]

    def alike(self) -> set[str]:
        """Name the study's ids with which some scan of the visit has a resemblance."""
        pairs = [(a, b) for a, b in self.evidence if a in self.own and b not in self.own]
        return {self.scans[b].participant for a, b in pairs if self.verdict(a, b) in _ALIKE}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.rpartition("sub-")[2].casefold()).lstrip("0")


class Study:
    """An output folder or a pack, as new visits are held against it."""

    def __init__(self, out_dir: Path) -> None:
        self.out_dir, self.cohort = out_dir, FinishedCohort(out_dir)
        self._participants = column(self.cohort.stored_scans, "scan.participant")
        self._ids = {*self._participants, *self.cohort.unusable_ids()}

    def _spelled(self, claim: str) -> str:
        """Spell an id as the study does. If none is equal, case, separators and leading zeros may differ."""
        prefix = self.cohort.prefix
        if (name := f"{prefix}sub-{label_of(claim)}") in self._ids:
            return name
        if claim in self._ids:  # with the name of a pooled dataset
            return claim
        plain = _plain(claim)
        fits = [own for own in self._ids if own.startswith(f"{prefix}sub-") and _plain(own) == plain]
        return fits[0] if len(fits) == 1 else name

    def _scans_of(self, names: Iterable[str]) -> dict[str, list[StoredScan]]:
        wanted = set(names)
        numbers = [number for number, name in enumerate(self._participants) if name in wanted]
        found = (self.cohort.stored_scans[number] for number in numbers)
        return grouped(found, lambda stored: stored.scan.participant)

    def _hear_ids(self, panel: _Panel, names: Iterable[str]) -> None:
        """Hold the visit against the best scan of each session of these ids, and against one of its own contrast."""
        speakers = panel.speakers()
        for own in self._scans_of(names).values():
            best = [own[n] for n in best_first([stored.scan for stored in own], range(len(own)))]
            firsts = [scans[0] for scans in grouped(best, lambda stored: stored.scan.session).values()][:_MOST_SESSIONS]
            for number in speakers:
                alike = [stored for stored in best if stored.scan.contrast == panel.scans[number].contrast]
                for stored in (*firsts, *alike[:1]):
                    if self.cohort.counts(stored, False):
                        panel.verdict(number, panel.add(stored))

    def _search(self, panel: _Panel) -> list[str]:
        """Hold each of the visit's scans against the study's nearest. Return why not all were within reach, if so."""
        faults, digests = [], {digest: number for number in panel.own for digest in panel.scans[number].digests}
        for place, digest in enumerate(each(self.cohort.stored_scans, "scan.digest")):
            if digest in digests and self.cohort.counts(stored := self.cohort.stored_scans[place], True):
                panel.verdict(digests[digest], panel.add(stored))
        for number in panel.own:
            try:
                nearest = self.cohort.nearest(as_loose(panel.stored[number]), _NEAREST, by_keypoints=False)
            except MissingInputError as error:
                faults.append(str(error))
                continue
            for stored, _ in nearest:
                if not stored.has_left:
                    panel.verdict(number, panel.add(stored))
        return faults

    @functools.cached_property
    def _doubtful(self) -> list[str]:
        """The ids of which no scan is good enough by itself to be sure of a match. A phantom is nobody's."""
        good = {
            scan.participant
            for scan in each(self.cohort.stored_scans, "scan")
            if is_phantom(scan) or (scan.anatomy is not None and not why_unmatchable(scan))
        }
        return sorted(self._ids - good)

    def _unseen(self, panel: _Panel) -> list[str]:
        """Name the ids that the visit might not have matched if it were theirs. Scans can prove each other good."""
        if len(self._doubtful) > _MOST_DOUBTFUL:
            return self._doubtful
        self._hear_ids(panel, self._doubtful)
        members = [[panel.add(stored) for stored in own] for own in self._scans_of(self._doubtful).values()]
        for numbers in members:
            panel.join(numbers)
        weak = unmatchable(panel.scans, panel.evidence, judge_all(panel.scans, panel.evidence))
        sharp = (n for numbers in members for n in numbers if n not in weak and panel.scans[n].anatomy is not None)
        seen = {panel.scans[number].participant for number in sharp}
        named = {panel.scans[numbers[0]].participant: owner_of(panel.scans[numbers[0]]) for numbers in members}
        return [named.get(name, name) for name in self._doubtful if name not in seen]

    def _hear(self, panel: _Panel, claim: str) -> Answer:
        """Gather the evidence, and leave its verdicts in the panel."""
        panel.join(panel.own)
        faults = self._search(panel)
        self._hear_ids(panel, {claim, *panel.alike()})
        alike = panel.alike()  # these count only if they are still where the study has them
        theirs = range(len(panel.own), len(panel.scans))
        panel.drop(
            n for n in theirs if panel.scans[n].participant in alike and not self.cohort.counts(panel.stored[n], True)
        )
        unseen = [] if panel.alike() else self._unseen(panel)
        unseen += [owner_of(panel.scans[number]) for number in panel.unread]
        may_be_twins = len({claim, *panel.alike()} - {""}) > 1
        related = self.cohort.labels_of(panel.stored[len(panel.own) :]).related if may_be_twins else {}
        panel.verdicts = judge_all(panel.scans, panel.evidence, related)
        panel.verdicts |= dict.fromkeys(panel.uploaded_twice(), IDENTICAL)
        weak = unmatchable(panel.scans, panel.evidence, panel.verdicts)
        answer = answer_for(
            Hearing(panel.scans, len(panel.own), panel.verdicts, claim, claim in self._ids, weak, unseen)
        )
        return undetermined(claim, faults[0]) if faults and answer.answer in (NEW, STRANGER) else answer

    def _open_cases(self, names: Iterable[str]) -> list[str]:
        """Say which of these ids had an open case when the group level last ran."""
        owners = {list_item(stored.scan.name): name for name, own in self._scans_of(names).items() for stored in own}
        notes = []
        with (
            suppress(OSError, KeyError, csv.Error),
            (self.out_dir / "group/cases.tsv").open(encoding="utf-8-sig") as stream,
        ):
            for row in csv.DictReader(stream, delimiter="\t"):
                ids = sorted({owners[name] for name in row["scans"].split(",") if name in owners})
                if row["decision"] != ACCEPTED:
                    notes += [f"{name} has an open case, {row['case']}: {row['explanation']}" for name in ids]
        return notes

    def _against_records(self, visit: Sequence[Scan], name: str) -> list[str]:
        """Hold a visit's records against those of an id, and of any scan with its patient id or study.

        A sample of the other scans shows which values are the same for everybody.
        """
        if all(scan.recorded == Recorded() for scan in visit):
            return []
        rows = self.cohort.stored_scans
        chosen = {*range(0, len(rows), len(rows) // _SAMPLED + 1)}
        chosen.update(number for number, own in enumerate(self._participants) if own == name)
        for fact in ("patient", "study"):
            codes = {getattr(scan.recorded, fact) for scan in visit} - {""}
            chosen.update(
                islice((n for n, code in enumerate(each(rows, f"scan.recorded.{fact}")) if code in codes), _SAMPLED)
            )
        stored_scans = [rows[number] for number in sorted(chosen)]
        return notes_on_visit(visit, name, column(stored_scans, "scan"), self.cohort.labels_of(stored_scans))

    def _with_records(self, stored: StoredScan, source: Source) -> StoredScan:
        """Read a scan's records again, to code its patient id with the study's key."""
        recorded = recorded_of(recorded_facts(source, self.out_dir, read_only=True).get("Records", {}))
        return replace(stored, scan=replace(stored.scan, recorded=recorded))

    def _beyond_reach(self, claim: str) -> list[str]:
        """Say what the study has that its outputs lack."""
        if is_pack(self.out_dir):
            lacking = read_pack(self.out_dir)[1]
            return [f"The pack lacks {count(lacking, 'image')} of its study."] if lacking else []
        if (root := linked_dataset(self.out_dir, "raw")) is None:
            return []
        waiting = participant_folders(root) - participant_folders(self.out_dir) - {claim}
        return [f"Not searched, as the participant level has not run for them: {some(sorted(waiting))}."] * bool(
            waiting
        )

    def verify(self, visit: Visit, processed: Sequence[StoredScan]) -> tuple[Verification, list[Shown]]:
        """Answer for a visit whose sources were ``processed``, and choose what a report should show of it."""
        claim = self._spelled(visit.claim) if visit.claim else ""
        pairs_of = zip(processed, visit.sources, strict=True)
        panel = _Panel([self._with_records(stored, source) for stored, source in pairs_of if not stored.error], claim)
        unused = _unused(visit, processed)
        try:
            answer = self._hear(panel, claim) if panel.own else undetermined(claim, some(unused, 3) or "it has no scan")
        except BadDataError as error:  # the study's outputs are out of date
            answer = undetermined(claim, str(error))
        notes = [*answer.notes, *self._open_cases(filter(None, (claim, answer.participant)))]
        if panel.own and answer.answer != DUPLICATE:
            notes += self._against_records(panel.scans[: len(panel.own)], claim or answer.participant or "this visit")
        notes += self._beyond_reach(claim) if answer.answer in (NEW, STRANGER) else []
        notes += [f"Not judged: {text}." for text in unused if panel.own]
        pairs = panel.telling_pairs(claim)
        names = tuple(panel.scans[number].name for number in panel.own)
        matches = tuple(panel.match(pair) for pair in pairs if pair[1] not in panel.own)
        fields = answer.answer, answer.sentence, answer.participant, answer.reason
        return Verification(visit.name, claim or None, *fields, tuple(notes), names, matches), panel.to_show(pairs)


def _unused(visit: Visit, processed: Sequence[StoredScan]) -> list[str]:
    """Give a clause on each of a visit's images that could show a person, and was not compared."""
    unused = [f"{image.source} {image.reason}" for image in visit.unread]
    for stored in processed:
        if stored.error and not stored.unchecked:
            unused.append(stored.error)
        elif stored.unchecked and (stored.unchecked.bars_all_clear or all(own.error for own in processed)):
            unused.append(f"{stored.scan.name}: {stored.unchecked}")
    return unused
