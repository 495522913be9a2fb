"""Mistakes planted at random in a rightly filed study, and the cases held against the truth."""

import random
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import combinations

from bids_sift.inference.cases.gathering import Case
from bids_sift.inference.cases.kinds import ENROLLED_TWICE, FLIP
from bids_sift.inference.cases.remedies import Remedy
from bids_sift.inference.cohort import CohortLabels, Recorded, Scan
from bids_sift.inference.graphs import grouped
from bids_sift.settings import IDENTITY_ONLY


@dataclass(frozen=True)
class Entry:
    """Where an ``image`` of the person ``shows`` is filed. A person's own id is their name."""

    participant: str
    session: str
    shows: str
    contrast: str
    image: str
    flipped: bool = False
    copy: bool = False


@dataclass(frozen=True)
class Planted:
    """One mistake: the numbers of the scans that it touched, and the ids that it involves."""

    kind: str
    scans: frozenset[int]
    ids: frozenset[str]


def owner_of(participant: str) -> str:
    """Whose an id truly is. A second id is the first with an ending."""
    return participant.removesuffix("again")


class Study:
    """``entries`` keep their numbers as mistakes are planted. Only the ``flippable`` images can be flipped."""

    def __init__(self, entries: Sequence[Entry], seed: int, flippable: Collection[str]) -> None:
        self.entries, self.random, self.flippable = list(entries), random.Random(seed), flippable
        self.planted: list[Planted] = []
        self.apart = True

    def _part(self, name: str, whole: bool) -> list[int]:
        """One of an id's sessions, or one scan."""
        own = [n for n, entry in enumerate(self.entries) if entry.participant == name]
        first = self.random.choice(own)
        return [n for n in own if self.entries[n].session == self.entries[first].session] if whole else [first]

    def _refile(self, numbers: Sequence[int], participant: str, session: str) -> list[int]:
        for number in numbers:
            self.entries[number] = replace(self.entries[number], participant=participant, session=session)
        return list(numbers)

    def _new_session(self) -> str:
        return f"new{len(self.planted)}"

    def _has_more(self, name: str, numbers: Sequence[int]) -> bool:
        return sum(entry.participant == name for entry in self.entries) > len(numbers)

    def swap(self, first: str, second: str) -> list[int]:
        whole = self.random.random() < 0.7
        ours, theirs = self._part(first, whole), self._part(second, whole)
        a, b = self.entries[ours[0]], self.entries[theirs[0]]
        if not (whole or a.contrast == b.contrast) or not self._has_more(first, ours):
            return []
        return self._refile(ours, second, b.session) + self._refile(theirs, first, a.session)

    def misfile(self, first: str, second: str) -> list[int]:
        whole = self.random.random() < 0.5
        ours = self._part(first, whole)
        session = self._new_session() if whole else self.entries[self._part(second, False)[0]].session
        return self._refile(ours, second, session) if self._has_more(first, ours) else []

    def merge(self, first: str, second: str) -> list[int]:
        """Two people get one id."""
        ours = self._part(first, True)
        return [] if self._has_more(first, ours) else self._refile(ours, second, self._new_session())

    def second_id(self, first: str, _: str) -> list[int]:
        ours = self._part(first, True)
        return self._refile(ours, f"{owner_of(first)}again", "1") if self._has_more(first, ours) else []

    def copy(self, first: str, second: str) -> list[int]:
        ours, start = self._part(first, self.random.random() < 0.5), len(self.entries)
        self.entries += [replace(self.entries[number], copy=True) for number in ours]
        return self._refile(range(start, len(self.entries)), second, self._new_session())

    def flip(self, first: str, _: str) -> list[int]:
        ours = self._part(first, self.random.random() < 0.3)
        if not self._has_more(first, ours) or any(self.entries[n].image not in self.flippable for n in ours):
            return []
        for number in ours:
            self.entries[number] = replace(self.entries[number], flipped=True)
        return ours

    def plant(self, count: int, apart: bool = True) -> None:
        """Add up to so many mistakes. If they are ``apart``, no two involve the same id."""
        self.apart &= apart
        ways: list[Callable[[str, str], list[int]]]
        ways = [self.swap, self.misfile, self.merge, self.second_id, self.copy, self.flip]
        for way in self.random.choices(ways, k=count):
            used = {name for planted in self.planted for name in planted.ids} if apart else set()
            free = sorted({entry.participant for entry in self.entries} - used)
            for _ in range(30 if len(free) > 1 else 0):
                first, second = self.random.sample(free, 2)
                if numbers := way(first, second):
                    ids = frozenset({first, *(self.entries[number].participant for number in numbers)})
                    self.planted.append(Planted(way.__name__, frozenset(numbers), ids))
                    break

    def outvoted(self) -> Iterator[str]:
        """The ids in which other people outnumber the owner: in visits, or within a session by twice the scans.

        No picture can then show whose the id is. Copies have no vote, and the runs of one series have one.
        """
        originals = [entry for entry in self.entries if not entry.copy]
        yield from {entry.participant for entry in self.entries} - {entry.participant for entry in originals}
        for name, own in grouped(originals, lambda entry: entry.participant).items():
            votes = {(e.shows, e.session, e.contrast if e.contrast in IDENTITY_ONLY else e.image) for e in own}
            visits = Counter(shows == owner_of(name) for shows, _ in {vote[:2] for vote in votes})
            scans = Counter(shows == owner_of(name) for shows, *_ in votes)
            shared = len({vote[:2] for vote in votes}) > len({session for _, session, _ in votes})
            if (visits[False], shared and scans[False] >= 2 * scans[True]) > (visits[True], False):
                yield name

    def is_ambiguous(self, planted: Planted) -> bool:
        """Whether the pictures fit another single mistake: of a session, or of one scan. Tries them all."""
        own = [n for n, entry in enumerate(self.entries) if entry.participant in planted.ids]
        visits = grouped(own, lambda n: (self.entries[n].participant, self.entries[n].session))
        sessions, scans = {frozenset(numbers) for numbers in visits.values()}, {frozenset([n]) for n in own}
        if planted.kind == "flip":
            return frozenset(own) - planted.scans in sessions | scans
        if planted.kind in ("copy", "second_id"):
            return False
        ids = {n: self.entries[n].participant for n in own}
        mends = [dict.fromkeys(part, to) for part in sessions | scans for to in (*planted.ids, "")]
        for first, second in (*combinations(sessions, 2), *combinations(scans, 2)):
            mends.append(dict.fromkeys(first, ids[min(second)]) | dict.fromkeys(second, ids[min(first)]))
        results = ({(name, self.entries[n].shows) for n, name in (ids | mend).items() if name} for mend in mends)
        paired = (result for result in results if len(result) == len(dict(result)) == len({p for _, p in result}))
        return len({frozenset(result) for result in paired if len(result) == len({*ids.values()})}) > 1

    def _is_right(self, number: int) -> bool:
        entry = self.entries[number]
        return owner_of(entry.participant) == entry.shows and not entry.copy

    def is_true(self, remedy: Remedy) -> bool:
        """Whether it merges only one person's ids, moves only wrong scans, to their owner, and drops no right one."""
        for mistake in remedy.mistakes:
            if mistake.kind == ENROLLED_TWICE:
                if len(set(map(owner_of, mistake.ids))) > 1:
                    return False
            elif any(
                self._is_right(number) or self.entries[number].shows != owner_of(move.owner or "")
                for move in mistake.moves
                for number in move.visit.scans
            ):
                return False
        return not any(map(self._is_right, remedy.aside))

    def is_wrong(self, case: Case) -> bool:
        """Whether what a case decides is false, or all that it offers, or it is about scans that nothing touched."""
        if case.kind == FLIP:
            flipped = [self.entries[number].flipped for number in case.scans]
            return not (all(flipped) if case.decided else any(flipped))
        if not case.remedies:
            return all(map(self._is_right, case.scans))
        return not any(map(self.is_true, case.remedies[:1] if case.decided else case.remedies))

    def is_offered(self, case: Case) -> bool:
        """Whether a case is not wrong, or at least has the truth among its less likely explanations."""
        return not self.is_wrong(case) or any(map(self.is_true, case.remedies))

    def is_traced(self, planted: Planted, case: Case) -> bool:
        """Whether a case decides on the very scans of a mistake and their owner, or names one person's two ids."""
        if planted.scans.isdisjoint(case.scans) or self.is_wrong(case):
            return False
        if planted.kind == "second_id":
            return case.kind == ENROLLED_TWICE and all(r.mistakes[0].kind == ENROLLED_TWICE for r in case.remedies)
        if not case.decided or case.kind == FLIP:
            return case.decided and planted.scans == set(case.scans)
        moved = {number for move in case.moves for number in move.visit.scans}
        return planted.scans == (moved if planted.kind in ("swap", "misfile") else set(case.remedies[0].aside))


class Registry:
    """Made-up records: each person has a sex, an age from 18 to 85, and a visit about once a year.

    What the scanner recorded travels with each scan. The share ``wrong`` of the sexes, ages and patient ids, in the
    table and in each visit, is drawn anew: the other sex, any age, anybody's id. Without ``patient_ids``, the scanner
    was given no id that the table knows.
    """

    def __init__(self, entries: Sequence[Entry], seed: int, wrong: float = 0.0, patient_ids: bool = True) -> None:
        self._draw, self._wrong, self._patient_ids = random.Random(f"records {seed}"), wrong, patient_ids
        people = sorted({entry.shows for entry in entries})
        self._people = {name: (self._draw.choice("FM"), self._draw.uniform(18, 85)) for name in people}
        self._recorded: dict[str, Recorded] = {}
        for name, own in grouped(entries, lambda entry: entry.shows).items():
            first = date(2015, 1, 2).toordinal() + self._draw.randrange(1000)
            for number, visit in enumerate(grouped(own, lambda entry: entry.session).values()):
                days = number and 365 * number + self._draw.randrange(-60, 60)
                sex, age = self._written(name, days / 365.25)
                patient = self._draw.choice(people) if self._slips() else name
                recorded = Recorded(sex, age, patient=patient if patient_ids else "", day=first + days)
                self._recorded |= {entry.image: recorded for entry in visit}

    def _slips(self) -> bool:
        return self._draw.random() < self._wrong

    def _written(self, name: str, later: float = 0.0) -> tuple[str, float]:
        sex, age = self._people[name]
        age = self._draw.uniform(18, 85) if self._slips() else age + later
        return "FM".replace(sex, "") if self._slips() else sex, float(int(age))

    def applied(self, entries: Sequence[Entry], scans: Sequence[Scan]) -> tuple[list[Scan], CohortLabels]:
        """Give the scans of these entries their records, and make the table of their ids."""
        rows = {name: self._written(owner_of(name)) for name in sorted({entry.participant for entry in entries})}
        labels = CohortLabels(
            sexes={name: sex for name, (sex, _) in rows.items()},
            ages={scan.name: rows[scan.participant][1] for scan in scans},
            patient_codes={name: name for name in rows if self._patient_ids},
        )
        own = zip(entries, scans, strict=True)
        recorded = [(scan, self._recorded[entry.image], entry.participant) for entry, scan in own]
        # Somebody who enrolled again was registered at the scanner under the second id.
        return [
            replace(scan, recorded=replace(said, patient=name) if said.patient == owner_of(name) else said)
            for scan, said, name in recorded
        ], labels
