"""The explanations that the images allow: the mistakes that follow from each way of giving ids to people."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from bids_sift.inference.cases.assignments import Assignment, all_assignments, assignments
from bids_sift.inference.cases.claims import Visit, outweighs
from bids_sift.inference.cases.kinds import CONFLICT, COPY, ENROLLED_TWICE, MISFILED, SWAP
from bids_sift.inference.cases.mistakes import Explanation, Mistake, Move
from bids_sift.inference.graphs import grouped, joined

_MOST_SWAPS = 6  # that are tried for one assignment


def _second_ids(by_id: Mapping[str, list[Visit]], mixed: Collection[str]) -> tuple[str, list[Mistake]]:
    """The first among the ids of one person, and what is wrong with the others. ``mixed`` ids hold other people too."""
    first, *others = sorted(
        by_id, key=lambda name: (-len(by_id[name]), name not in mixed, -sum(v.weight for v in by_id[name]), name)
    )
    owner = first if others and outweighs(by_id[first], by_id[others[0]]) else None
    moves = [Move(visit, owner) for name in others for visit in by_id[name]]
    mistakes = [Mistake(COPY, (move,)) for move in moves if first in move.visit.copy_holders]
    if rescans := tuple(move for move in moves if first not in move.visit.copy_holders):
        mistakes.append(Mistake(ENROLLED_TWICE, rescans, tuple(by_id[first])))
    return first, mistakes


def _swaps(moves: list[Move]) -> Iterator[Mistake]:
    """Take the visits that have changed places out of ``moves``, first those with one session label."""
    for by_label in (True, False):
        waiting: dict[tuple[str | None, ...], list[Move]] = {}
        for move in moves:
            visit, label = move.visit, move.visit.session if by_label else None
            partners = waiting.get((move.owner, visit.participant, label), [])
            if partner := next((other for other in partners if visit.could_replace(other.visit)), None):
                partners.remove(partner)
                yield Mistake(SWAP, tuple(sorted((partner, move), key=lambda own: own.visit.scans)))
            else:
                waiting.setdefault((visit.participant, move.owner, label), []).append(move)
        moves[:] = [move for left in waiting.values() for move in left]


def _runs(moves: Sequence[Move]) -> Iterator[Mistake]:
    """A visit whose right place is taken by another misfiled one is part of the same shift."""
    at = grouped(moves, lambda move: (move.visit.participant, move.visit.session))
    run = joined(
        (move, other)
        for move in moves
        for other in (move, *at.get((move.owner or "", move.visit.session), ()))
        if move.visit.could_replace(other.visit)
    )
    for own in grouped(moves, run.__getitem__).values():
        yield Mistake(MISFILED, tuple(sorted(own, key=lambda move: move.visit.scans)))


def _stranger(visit: Visit, holder: int) -> Move:
    """It takes a verdict to say that a visit shows somebody else than the holder of its id."""
    return Move(replace(visit, presumed_other=holder not in visit.differs_from), None)


def _copy(move: Move, person_of: Assignment, confirmed: Collection[str]) -> Mistake:
    """Which file is the copy shows only if a verdict denies this one its id, or confirms the other under its own."""
    shown = move.owner in confirmed or person_of[move.visit.participant] in move.visit.differs_from
    return Mistake(COPY, (move if shown else Move(move.visit, None),))


def _could_be_swapped(stranger: Visit, double: Mistake) -> bool:
    """Whether a stranger under a person's first id could be the owner of their second."""
    (second,) = double.moves
    return (
        not stranger.presumed_other
        and (stranger.fills_session or len(double.kept) == 1)
        and stranger.could_replace(second.visit)
    )


def explain(visits: Sequence[Visit], person_of: Assignment, at_face_value: bool = False) -> Explanation:
    """The mistakes that follow from giving each id to this person.

    A second id with a single session may be no mistake of its own, but the end of a shift or half of a swap. It is
    taken for that, unless ``at_face_value``.
    """
    rightful = grouped(visits, lambda visit: person_of[visit.participant] == visit.person)
    mixed, home, doubles = {visit.participant for visit in rightful.get(False, [])}, {}, []
    for person, own in grouped(rightful.get(True, []), lambda visit: visit.person).items():
        home[person], found = _second_ids(grouped(own, lambda visit: visit.participant), mixed)
        doubles += found
    wrong = [Move(visit, home.get(visit.person)) for visit in rightful.get(False, [])]
    wrong = [move if move.owner else _stranger(move.visit, person_of[move.visit.participant]) for move in wrong]
    confirmed = {visit.participant for visit in rightful.get(True, []) if visit.confirmed_here}
    mistakes = [_copy(move, person_of, confirmed) for move in wrong if move.owner in move.visit.copy_holders]
    known = [move for move in wrong if move.owner is not None and move.owner not in move.visit.copy_holders]
    strangers = grouped((move for move in wrong if move.owner is None), lambda move: move.visit.participant)
    vacated = {(move.visit.participant, move.visit.session) for move in known if move.visit.fills_session}
    for double in doubles:
        (second, *more), first = double.moves, home[double.moves[0].visit.person]
        single = double.kept and not (more or at_face_value) and second.visit.fills_session
        unknown = strangers.get(first, [])
        if single and (first, second.visit.session) in vacated:
            known.append(Move(second.visit, first))
        elif single and len(unknown) == 1 and _could_be_swapped(unknown[0].visit, double):
            stranger = Move(unknown.pop().visit, second.visit.participant)
            mistakes.append(Mistake(SWAP, (stranger, Move(second.visit, first))))
        else:
            mistakes.append(double)
    for moves in strangers.values():
        mistakes += [Mistake(CONFLICT, tuple(own)) for own in grouped(moves, lambda move: move.visit.person).values()]
    mistakes += _swaps(known)
    return tuple(sorted([*mistakes, *_runs(known)], key=lambda mistake: mistake.scans))


def _as_swaps(explanation: Explanation) -> Iterator[Explanation]:
    """A second id with one session, and any stranger under the first id, may have changed places.

    No verdict is needed against the stranger, since it is as much of a guess to leave them the id.
    """
    conflicts = (mistake for mistake in explanation if mistake.kind == CONFLICT and len(mistake.moves) == 1)
    strangers = grouped(conflicts, lambda mistake: mistake.moves[0].visit.participant)
    for double in (mistake for mistake in explanation if mistake.kind == ENROLLED_TWICE and len(mistake.moves) == 1):
        first, second = double.kept[0].participant, double.moves[0].visit
        for conflict in strangers.get(first, []) if second.fills_session else ():
            stranger = conflict.moves[0].visit
            swap = Mistake(SWAP, (Move(stranger, second.participant), Move(second, first)))
            if stranger.could_replace(second) and swap.slips == 1:
                rest = (mistake for mistake in explanation if mistake not in (double, conflict))
                yield tuple(sorted((*rest, swap), key=lambda mistake: mistake.scans))


def explanations(visits: Sequence[Visit]) -> dict[Explanation, Assignment]:
    """List the explanations that are worth weighing, each with the assignment that it follows from."""
    choices: dict[Explanation, Assignment] = {}
    for choice in assignments(visits, {}):
        for found in (explanation := explain(visits, choice), *islice(_as_swaps(explanation), _MOST_SWAPS)):
            choices.setdefault(found, choice)
    return choices


def longer_explanations(visits: Sequence[Visit], known: Iterable[Assignment]) -> dict[Explanation, Assignment]:
    """List what else the images allow, if more went wrong than they show at first sight."""
    return {explain(visits, choice, at_face_value=True): choice for choice in all_assignments(visits) or known}


def without_merges(explanation: Explanation) -> Explanation:
    """Take each second id for that of somebody who has no scan, so that its visits are misfiled."""
    merges = grouped(explanation, lambda mistake: mistake.kind == ENROLLED_TWICE)
    moves = (Move(move.visit, own.kept[0].participant) for own in merges.get(True, []) for move in own.moves)
    return (*merges.get(False, []), *(Mistake(MISFILED, (move,)) for move in moves))


def with_one_owner(explanation: Explanation, visits: Sequence[Visit]) -> Iterator[Explanation]:
    """Where one person has two ids, the images also allow that one of them is somebody else's, who has no scan."""

    def instead(mistake: Mistake, kind: str, own: Sequence[Visit], name: str) -> Explanation:
        rest = (other for other in explanation if other is not mistake)
        return (*rest, *(Mistake(kind, (Move(visit, name),)) for visit in own if visit.participant != name))

    for mistake in explanation:
        if mistake.kind == ENROLLED_TWICE and len(mistake.ids) == 2:
            own = (*mistake.kept, *(move.visit for move in mistake.moves))
            yield from (instead(mistake, MISFILED, own, name) for name in sorted(mistake.ids))
        elif (
            mistake.kind == COPY
            and not mistake.moves[0].owner
            and len((copy := mistake.moves[0].visit).copy_holders) == 2
        ):
            twins = [v for v in visits if (v.person, v.copy_holders) == (copy.person, copy.copy_holders)]
            yield from (instead(mistake, COPY, twins, name) for name in sorted(copy.copy_holders) if len(twins) == 2)
