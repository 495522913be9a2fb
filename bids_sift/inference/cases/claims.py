"""Who has a claim to each id: the people that its scans show, visit by visit, where ids and people do not pair off."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, grouped, joined
from bids_sift.inference.identity.links import linked_by
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, POSSIBLY_SAME, shows_anatomy
from bids_sift.settings import ECHO_PLANAR


@dataclass(frozen=True)
class Visit:
    """The scans of one session of one id that show one person. Misfiling them takes one mistake.

    ``whole`` says that nobody else is known to be in the session. A ``presumed`` person is somebody else only in
    that nothing joins them to the id's other scans, so they are never accused. ``copies`` are the other ids that
    hold a copy of each of the scans.
    """

    participant: str
    session: str | None
    person: int
    scans: tuple[int, ...]
    contrasts: frozenset[str]
    weight: int
    whole: bool
    presumed: bool = False
    copies: frozenset[str] = frozenset()

    def could_replace(self, other: "Visit") -> bool:
        """A session can take the place of a session, and a scan that of one of its contrast."""
        return (self.whole and other.whole) or not self.contrasts.isdisjoint(other.contrasts)


def outweighs(first: Sequence[Visit], second: Sequence[Visit]) -> bool:
    """More visits decide. Among equally many, it takes twice the scans: one run more or less is no evidence."""
    if len(first) != len(second):
        return len(first) > len(second)
    return sum(visit.weight for visit in first) >= 2 * sum(visit.weight for visit in second) > 0


def weight_of(scans: Sequence[Scan], beside_anatomy: bool) -> int:
    """How many scans these count for. Beside anatomical scans, the runs of one echo-planar contrast count once."""
    runs = [scan.contrast for scan in scans if beside_anatomy and scan.contrast in ECHO_PLANAR]
    return len(scans) - len(runs) + len(set(runs))


def _would_match(scan: Scan) -> bool:
    """Whether a scan is good enough that its failure to match means something."""
    return scan.aligned and (scan.contrast == "T1w" if scan.anatomy is None else shows_anatomy(scan))


class _Claims:
    """The verdicts, arranged by id."""

    def __init__(self, scans: Sequence[Scan], verdicts: Mapping[Pair, str], person: Sequence[int]) -> None:
        self.scans, self.person = scans, person
        self.differ: dict[str, set[Pair]] = defaultdict(set)  # pairs of people, both ways round
        self.alike: set[Pair] = set()
        self.shared: set[int] = set()  # people under several ids
        for (a, b), verdict in verdicts.items():
            people = (person[a], person[b]), (person[b], person[a])
            if scans[a].participant != scans[b].participant:
                if person[a] == person[b]:
                    self.shared.add(person[a])
            elif verdict == DIFFERENT and person[a] != person[b]:
                self.differ[scans[a].participant].update(people)
            elif verdict == POSSIBLY_SAME:
                self.alike.update(people)
        self.image = linked_by(len(scans), verdicts, (IDENTICAL,)).tolist()
        self.holders: dict[int, set[str]] = defaultdict(set)
        for number, scan in enumerate(scans):
            if person[number] in self.shared:
                self.holders[self.image[number]].add(scan.participant)

    def _people(self, name: str, numbers: Sequence[int]) -> tuple[dict[int, list[int]], int | None]:
        """The scans of each person with a claim to an id, and the presumed one. Poor scans are left out."""
        shown, differ = grouped(numbers, self.person.__getitem__), self.differ.get(name, set())
        people = {person: own for person, own in shown.items() if person in self.shared}
        local: list[list[int]] = []  # groups that no verdict sets apart are taken for one person
        for person in sorted({a for a, _ in differ} - self.shared, key=lambda p: (-len(shown[p]), p)):
            fitting = next((group for group in local if not any((person, p) in differ for p in group)), None)
            if fitting is None:
                local.append([person])
            else:
                fitting.append(person)
        people |= {group[0]: sorted(n for person in group for n in shown[person]) for group in local}
        if len(people) > 1:
            return people, None
        ((known, own),) = people.items()
        rest = [n for n in numbers if self.person[n] != known and (known, self.person[n]) not in self.alike]
        rest = [n for n in rest if _would_match(self.scans[n])]
        if len({self.scans[n].session for n in rest}) < len({self.scans[n].session for n in own}):
            return people, None
        return people | {self.person[rest[0]]: rest}, self.person[rest[0]]

    def visits(self, name: str, numbers: Sequence[int]) -> Iterator[Visit]:
        people, presumed = self._people(name, numbers)
        sessions = {person: grouped(own, lambda n: self.scans[n].session) for person, own in people.items()}
        beside_anatomy = any(self.scans[n].contrast not in ECHO_PLANAR for n in numbers)
        for person, by_session in sessions.items():
            for session, own in by_session.items():
                weight = weight_of([self.scans[n] for n in own], beside_anatomy)
                whole = sum(session in others for others in sessions.values()) == 1
                copies = frozenset(set.intersection(*(self.holders.get(self.image[n], set()) for n in own)) - {name})
                contrasts = frozenset(self.scans[n].contrast for n in own)
                yield Visit(name, session, person, tuple(own), contrasts, weight, whole, person == presumed, copies)


def disputes(scans: Sequence[Scan], verdicts: Mapping[Pair, str], person: Sequence[int]) -> list[list[Visit]]:
    """The visits of the ids that hold two people or share one, in groups that can be settled apart."""
    claims = _Claims(scans, verdicts, person)
    names = {*claims.differ, *(name for holders in claims.holders.values() for name in holders)}
    filed = grouped((n for n, scan in enumerate(scans) if scan.participant in names), lambda n: scans[n].participant)
    visits = [visit for name, numbers in filed.items() for visit in claims.visits(name, numbers)]
    links: list[tuple[str | int, str | int]] = [(visit.participant, visit.person) for visit in visits]
    group = joined(links)
    return list(grouped(visits, lambda visit: group[visit.participant]).values())
