"""Whom the scans might show that nothing places, read in the ways that are worst for an explanation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from bids_sift.inference.cases.assignments import Assignment
from bids_sift.inference.cases.claims import Visit, outweighs, united
from bids_sift.inference.graphs import grouped, joined


def _camps(visits: Sequence[Visit], holder: int, with_rival: bool) -> list[list[Visit]]:
    """The visits of one id that could all show one other person: by themselves, or with somebody who has a claim."""
    unplaced = [visit for visit in visits if not visit.placed]
    if not with_rival:
        return [unplaced]
    rivals = grouped((visit for visit in visits if visit.placed and visit.person != holder), lambda v: v.person)
    camps = []
    for own in rivals.values():
        camp = list(own)
        for other in rivals.values():
            if other is not own and other[0].apart.isdisjoint(visit.person for visit in camp):
                camp += other
        if len(camp + unplaced) > len(own):
            camps.append(camp + unplaced)
    return camps


def _contested(visits: Sequence[Visit], holder: int, with_rival: bool) -> list[Visit] | None:
    """The visits of one id with the strongest camp as one person, unless its holder outweighs that."""
    camps = [(united(camp, camp[0].person), camp) for camp in _camps(visits, holder, with_rival) if camp]
    if not camps:
        return None
    rival, camp = max(camps, key=lambda found: (len(found[0]), sum(visit.weight for visit in found[0])))
    if outweighs([visit for visit in visits if visit.person == holder], rival):
        return None
    taken = set(camp)
    return [*(visit for visit in visits if visit.placed and visit not in taken), *rival]


def _rallied(visits: Sequence[Visit], holder: int) -> list[Visit] | None:
    """The visits of one id, if its holder is also whoever shares a session with them and is not told from them."""
    sessions = {visit.session for visit in visits if visit.person == holder}
    friends = {v.person for v in visits if v.placed and v.session in sessions and v.apart and holder not in v.apart}
    if not friends - {holder}:
        return None
    parts = grouped((visit for visit in visits if visit.placed), lambda visit: visit.person in {holder, *friends})
    shared = {visit.session for visit in parts.get(False, [])}
    return [*parts.get(False, []), *(replace(v, whole=v.session not in shared) for v in united(parts[True], holder))]


def other_readings(visits: Sequence[Visit], choice: Assignment) -> Iterator[list[Visit]]:
    """The visits of a dispute, with those in doubt set against the holder of each id, or with them. Mostly none."""
    by_id = grouped(visits, lambda visit: visit.participant)
    for read in (partial(_contested, with_rival=False), partial(_contested, with_rival=True), _rallied):
        contested = {name: read(own, choice[name]) for name, own in by_id.items()}
        if any(contested.values()):
            yield [visit for name, own in by_id.items() for visit in contested[name] or own if visit.placed]


def as_fewer_people(visits: Sequence[Visit], choice: Assignment) -> list[Visit] | None:
    """The visits, if people who are in the very same ids and whom no verdict tells apart were one person.

    Scans of two poor kinds can each match only their own kind, so that one person under two ids looks like a swap.
    """
    by_person = grouped(visits, lambda visit: visit.person)
    ids = {person: {visit.participant for visit in own} for person, own in by_person.items()}
    pairs = {(visit.person, choice[visit.participant]) for visit in visits if len(ids[visit.person]) > 1}
    one = joined((a, b) for a, b in pairs if a != b and ids[a] == ids[b] and b not in by_person[a][0].apart)
    if not one:
        return None
    first = {number: person for person, number in one.items()}
    parts = grouped((v for v in visits if v.person in one), lambda v: (v.participant, first[one[v.person]]))
    merged = (visit for (_, person), own in parts.items() for visit in united(own, person))
    return [*(visit for visit in visits if visit.person not in one), *merged]
