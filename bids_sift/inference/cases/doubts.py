"""Whom the scans might show that nothing places, read in the ways that are worst for an explanation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from bids_sift.inference.cases.assignments import Assignment
from bids_sift.inference.cases.claims import Visit, outvotes, united
from bids_sift.inference.graphs import grouped, joined


def _camps(visits: Sequence[Visit], holder: int, with_rival: bool) -> list[list[Visit]]:
    """The visits of one id that could all show one other person: by themselves, or with somebody who has a claim."""
    unplaced = [visit for visit in visits if not visit.claims_id]
    if not with_rival:
        return [unplaced]
    rivals = grouped((visit for visit in visits if visit.claims_id and visit.person != holder), lambda v: v.person)
    camps = []
    for own in rivals.values():
        camp = list(own)
        for other in rivals.values():
            if other is not own and other[0].differs_from.isdisjoint(visit.person for visit in camp):
                camp += other
        if len(camp + unplaced) > len(own):
            camps.append(camp + unplaced)
    return camps


def _as_one(visits: Sequence[Visit], camp: Sequence[Visit], person: int) -> list[Visit]:
    """The placed visits of one id, with those of the ``camp`` taken to show this person."""
    taken = set(camp)
    others = [visit for visit in visits if visit.claims_id and visit not in taken]
    shared = {visit.session for visit in others}
    return [*others, *(replace(visit, fills_session=visit.session not in shared) for visit in united(camp, person))]


def _contested(visits: Sequence[Visit], holder: int, with_rival: bool) -> list[Visit] | None:
    """The visits of one id with the strongest camp as one person, unless its holder outvotes that."""
    if not (camps := [camp for camp in _camps(visits, holder, with_rival) if camp]):
        return None
    camp = max(camps, key=lambda own: (len({visit.session for visit in own}), sum(visit.weight for visit in own)))
    reading = _as_one(visits, camp, camp[0].person)
    by_person = grouped(reading, lambda visit: visit.person)
    return None if outvotes(by_person[holder], by_person[camp[0].person]) else reading


def _rallied(visits: Sequence[Visit], holder: int) -> list[Visit] | None:
    """The visits of one id, if its holder is also whoever shares a session with them and is not told from them."""
    sessions = {visit.session for visit in visits if visit.person == holder}
    friends = {
        v.person
        for v in visits
        if v.claims_id and v.session in sessions and v.differs_from and holder not in v.differs_from
    }
    if not friends - {holder}:
        return None
    return _as_one(visits, [visit for visit in visits if visit.person == holder or visit.person in friends], holder)


def other_readings(visits: Sequence[Visit], choice: Assignment) -> Iterator[list[Visit]]:
    """The visits of a dispute, with those in doubt set against the holder of each id, or with them. Mostly none."""
    by_id = grouped(visits, lambda visit: visit.participant)
    for read in (partial(_contested, with_rival=False), partial(_contested, with_rival=True), _rallied):
        contested = {name: read(own, choice[name]) for name, own in by_id.items()}
        if any(contested.values()):
            yield [visit for name, own in by_id.items() for visit in contested[name] or own if visit.claims_id]


def as_fewer_people(visits: Sequence[Visit], choice: Assignment) -> list[Visit] | None:
    """The visits, if people who are in the very same ids and whom no verdict tells apart were one person.

    Scans of two poor kinds can each match only their own kind, so that one person under two ids looks like a swap.
    """
    by_person = grouped(visits, lambda visit: visit.person)
    ids = {person: {visit.participant for visit in own} for person, own in by_person.items()}
    pairs = {(visit.person, choice[visit.participant]) for visit in visits if len(ids[visit.person]) > 1}
    one = joined((a, b) for a, b in pairs if a != b and ids[a] == ids[b] and b not in by_person[a][0].differs_from)
    if not one:
        return None
    first = {number: person for person, number in one.items()}
    parts = grouped((v for v in visits if v.person in one), lambda v: (v.participant, first[one[v.person]]))
    merged = (visit for (_, person), own in parts.items() for visit in united(own, person))
    return [*(visit for visit in visits if visit.person not in one), *merged]
