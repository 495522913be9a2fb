"""Who has a claim to each id: the people that its scans show, visit by visit, where ids and people do not pair off."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, grouped, joined
from bids_sift.inference.identity.kinds import shows_anatomy
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, POSSIBLY_SAME
from bids_sift.settings import IDENTITY_ONLY


@dataclass(frozen=True)
class Visit:
    """The scans of one session of one id that show one person. Misfiling them takes one mistake.

    Attributes:
        weight: How many scans it counts for.
        fills_session: Nobody else is known to be in the session.
        presumed_other: Its person is somebody else only in that nothing joins them to the id's other scans. They are
            never accused.
        copy_holders: The ids that hold each of its images, if there are several.
        differs_from: The id's people whom a verdict tells from this one.
        claims_id: False for scans so poor that they may be anybody's.
        doubtful_scans: Such scans in the session that this visit fills.
        confirmed_here: Its person has two images under this id that match.
        opposes_merge: It differs from a scan under another id, whose person is under this id too.
    """

    participant: str
    session: str | None
    person: int
    scans: tuple[int, ...]
    contrasts: frozenset[str]
    weight: int
    fills_session: bool
    presumed_other: bool = False
    copy_holders: frozenset[str] = frozenset()
    differs_from: frozenset[int] = frozenset()
    claims_id: bool = True
    doubtful_scans: tuple[int, ...] = ()
    confirmed_here: bool = False
    opposes_merge: bool = False

    def could_replace(self, other: "Visit") -> bool:
        """A session can take the place of a session, and a scan that of one of its contrast."""
        return (self.fills_session and other.fills_session) or not self.contrasts.isdisjoint(other.contrasts)


def outweighs(first: Sequence[Visit], second: Sequence[Visit]) -> bool:
    """More visits decide. Among equally many, it takes twice the scans: one run more or less is no evidence."""
    if len(first) != len(second):
        return len(first) > len(second)
    return sum(visit.weight for visit in first) >= 2 * sum(visit.weight for visit in second) > 0


def outvotes(first: Sequence[Visit], second: Sequence[Visit]) -> bool:
    """``outweighs``, but a large session is misfiled as easily as a small one, so their sizes alone blame none."""
    return outweighs(first, second) and not (
        len(first) == len(second) and all(v.fills_session for v in (*first, *second))
    )


def _weight_of(scans: Sequence[Scan], beside_anatomy: bool) -> int:
    """How many scans these count for. Beside anatomical scans, the runs of one echo-planar contrast count once."""
    runs = [scan.contrast for scan in scans if beside_anatomy and scan.contrast in IDENTITY_ONLY]
    return len(scans) - len(runs) + len(set(runs))


def _would_match(scan: Scan) -> bool:
    """Whether a scan is good enough that its failure to match means something."""
    return scan.aligned and (scan.contrast == "T1w" if scan.anatomy is None else shows_anatomy(scan))


def has_claim(scan: Scan) -> bool:
    """Whether a scan says anything about whose its id is. It must show one person, under an id that was given."""
    return not (scan.anonymous or scan.changes_person or scan.template)


class _Claims:
    """The verdicts, arranged by id."""

    def __init__(self, scans: Sequence[Scan], verdicts: Mapping[Pair, str], person: Sequence[int]) -> None:
        self.scans, self.person = scans, person
        self.differ: dict[int, set[int]] = defaultdict(set)  # by person, as seen under any one id
        self.alike: dict[int, set[int]] = defaultdict(set)
        self.shared: set[int] = set()  # people under several ids
        self.names: set[str] = set()  # ids in dispute
        copies = []
        for (a, b), verdict in verdicts.items():
            one_id, one_person = scans[a].participant == scans[b].participant, person[a] == person[b]
            if verdict == IDENTICAL:
                copies.append((a, b))
            if one_id == one_person or not (has_claim(scans[a]) and has_claim(scans[b])):
                continue
            if one_person:
                self.shared.add(person[a])
            elif verdict in (DIFFERENT, POSSIBLY_SAME):
                known = self.differ if verdict == DIFFERENT else self.alike
                known[person[a]].add(person[b])
                known[person[b]].add(person[a])
            if one_person or verdict == DIFFERENT:
                self.names.update((scans[a].participant, scans[b].participant))
        self.against_merge = self._against_merge(verdicts) if self.shared else set()
        self.image = joined(copies)
        filed = grouped((number for number in self.image if has_claim(scans[number])), self.image.__getitem__)
        self.holders = {image: frozenset(scans[n].participant for n in own) for image, own in filed.items()}
        self.common: dict[frozenset[int], frozenset[str]] = {}

    def _against_merge(self, verdicts: Mapping[Pair, str]) -> set[int]:
        """A verdict across ids accuses nobody, as it was looked for less hard. But it speaks against a merge."""
        filed = {(s.participant, p) for s, p in zip(self.scans, self.person, strict=True) if p in self.shared}
        pairs = (pair for pair, verdict in verdicts.items() if verdict == DIFFERENT)
        return {
            ours
            for pair in pairs
            for ours, theirs in (pair, pair[::-1])
            if (self.scans[ours].participant, self.person[theirs]) in filed
        }

    def _copies(self, numbers: Sequence[int]) -> frozenset[str]:
        """Visits with the same images share one set, since a placeholder can be under every id."""
        if (images := frozenset(self.image.get(number, -1) for number in numbers)) not in self.common:
            names = frozenset.intersection(*sorted((self.holders.get(i, frozenset()) for i in images), key=len))
            self.common[images] = names if len(names) > 1 else frozenset()
        return self.common[images]

    def _is_confirmed(self, numbers: Sequence[int]) -> bool:
        images = {(self.person[n], self.image.get(n, -1 - n)) for n in numbers}
        return len(images) > len({person for person, _ in images})

    def _is_firm(self, numbers: Sequence[int]) -> bool:
        """Whether one person's scans would match another of theirs: they are good, or have given a verdict."""
        if not self.against_merge.isdisjoint(numbers):
            return True
        anatomical = any(self.scans[n].contrast not in IDENTITY_ONLY for n in numbers)
        return (anatomical and self._is_confirmed(numbers)) or any(_would_match(self.scans[n]) for n in numbers)

    def _people(self, shown: Mapping[int, list[int]]) -> tuple[dict[int, list[int]], int | None]:
        """The groups of scans that make up each person with a claim to an id, and the presumed person."""
        people = {person: [person] for person in shown if person in self.shared}
        local: list[list[int]] = []  # groups that differ from one person, and not from each other, are taken for one
        for person in sorted((shown.keys() & self.differ.keys()) - self.shared, key=lambda p: (-len(shown[p]), p)):
            others = self.differ[person]
            fitting = next((own for own in local if others.isdisjoint(own) and others & self.differ[own[0]]), None)
            if fitting is None:
                local.append([person])
            else:
                fitting.append(person)
        people |= {group[0]: group for group in local}
        part_of = {member: person for person, group in people.items() for member in group}
        rest = []
        for person in shown:
            if person not in part_of:
                like = {part_of[other] for other in self.alike.get(person, ()) if other in part_of}
                if len(like) == 1:
                    people[like.pop()].append(person)
                elif self._is_firm(shown[person]):
                    rest.append(person)

        def sessions(group: Sequence[int]) -> int:
            return len({self.scans[n].session for person in group for n in shown[person]})

        if len(people) > 1 or sessions(rest) < sessions(*people.values()):
            return people, None
        return people | {rest[0]: rest}, rest[0]

    def visits(self, name: str, numbers: Sequence[int]) -> Iterator[Visit]:
        shown = grouped(numbers, self.person.__getitem__)
        people, presumed = self._people(shown)
        part_of = {member: person for person, group in people.items() for member in group}
        members = grouped(numbers, lambda n: part_of.get(self.person[n], self.person[n]))
        beside_anatomy = any(self.scans[n].contrast not in IDENTITY_ONLY for n in numbers)
        confirmed = {person: self._is_confirmed(own) for person, own in members.items()}
        here = set(part_of)
        apart = {
            person: frozenset(part_of[p] for member in group for p in here & self.differ.get(member, set()))
            for person, group in people.items()
        }
        for session, there in grouped(numbers, lambda n: self.scans[n].session).items():
            by_person = grouped(there, lambda n: part_of.get(self.person[n], self.person[n]))
            unsure, present = tuple(n for n in there if self.person[n] not in part_of), by_person.keys() & people.keys()
            for person, own in by_person.items():
                yield Visit(
                    name,
                    session,
                    person,
                    tuple(own),
                    frozenset(self.scans[n].contrast for n in own),
                    _weight_of([self.scans[n] for n in own], beside_anatomy),
                    fills_session=present <= {person},
                    presumed_other=person == presumed,
                    copy_holders=self._copies(own),
                    differs_from=apart.get(person, frozenset()),
                    claims_id=person in people,
                    doubtful_scans=unsure if present == {person} else (),
                    confirmed_here=confirmed[person],
                    opposes_merge=not self.against_merge.isdisjoint(own),
                )


def united(visits: Sequence[Visit], person: int) -> list[Visit]:
    """Visits of one id, taken to show one person: one for each session."""
    return [
        replace(
            own[0],
            person=person,
            scans=tuple(sorted(number for visit in own for number in visit.scans)),
            contrasts=frozenset(contrast for visit in own for contrast in visit.contrasts),
            weight=sum(visit.weight for visit in own),
            claims_id=True,
            doubtful_scans=(),
        )
        for own in grouped(visits, lambda visit: visit.session).values()
    ]


def disputes(scans: Sequence[Scan], verdicts: Mapping[Pair, str], person: Sequence[int]) -> list[list[Visit]]:
    """The visits of the ids that hold two people or share one, in groups that can be settled apart."""
    claims = _Claims(scans, verdicts, person)
    if not claims.names:
        return []
    numbers = (n for n, scan in enumerate(scans) if scan.participant in claims.names and has_claim(scan))
    filed = grouped(numbers, lambda n: scans[n].participant)
    visits = [visit for name, own in filed.items() for visit in claims.visits(name, own)]
    links: list[tuple[str | int, str | int]] = [(visit.participant, visit.person) for visit in visits]
    group = joined(links)
    return list(grouped(visits, lambda visit: group[visit.participant]).values())
