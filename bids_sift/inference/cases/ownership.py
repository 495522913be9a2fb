"""Whose scan is it? The fewest mistakes of filing that explain the verdicts.

Each id is given to one of the people that it shows, and the other people's visits are then misfiled. The assignment
that moves the fewest visits is found exactly, and so is the best one that gives each id to somebody else. These are
compared by their mistakes, of which a swap or a shifted run of ids is one. A mistake is decided only if it stays the
best explanation whoever the scans show that nothing places, and if no other takes as few slips. Among the explanations
that remain, the records may choose.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from bids_sift.inference.cases.assignments import Assignment, assignments
from bids_sift.inference.cases.claims import Visit, outvotes, outweighs, united
from bids_sift.inference.cases.doubts import as_fewer_people, other_readings
from bids_sift.inference.cases.kinds import CONFLICT, COPY, ENROLLED_TWICE, MISFILED, SWAP
from bids_sift.inference.cases.mistakes import Explanation, Mistake, Move
from bids_sift.inference.cases.referee import Referee
from bids_sift.inference.graphs import grouped, joined

_MOST_SWAPS = 6  # that are tried for one assignment
_DISSENT = "But the records speak against this. "
_Finish = Callable[[Iterable[Mistake]], Explanation]


@dataclass(frozen=True)
class Tie:
    """Explanations between which nothing decides.

    If it ``has_simplest``, the first is one mistake that moves fewer visits than any other. That is no reason to
    prefer it, but the case takes its id from it.
    """

    explanations: tuple[Explanation, ...]
    has_simplest: bool = False


@dataclass(frozen=True, eq=False)
class Ownership:
    """The mistakes that are decided, and the ties.

    Attributes:
        person: A number for each scan, by whom it shows.
        runner_up: For a mistake, an explanation with no more mistakes, but more scans at fault.
        rivals: For a mistake, the explanations that the records have weighed against it.
        grounds: For a mistake, the sentences on the records that decided it, or that speak against it.
    """

    person: list[int]
    mistakes: list[Mistake] = field(default_factory=list)
    ties: list[Tie] = field(default_factory=list)
    runner_up: dict[Mistake, Explanation] = field(default_factory=dict)
    rivals: dict[Mistake, list[Explanation]] = field(default_factory=dict)
    grounds: dict[Mistake, str] = field(default_factory=dict)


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


def _explain(visits: Sequence[Visit], person_of: Assignment) -> Explanation:
    """The mistakes that follow from giving each id to this person."""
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
        # A second id with a single session may be no mistake of its own, but the end of a shift or half of a swap.
        (second, *more), first = double.moves, home[double.moves[0].visit.person]
        single, unknown = double.kept and not more and second.visit.fills_session, strangers.get(first, [])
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


def _moved(mistakes: Iterable[Mistake]) -> list[Visit]:
    return [move.visit for mistake in mistakes for move in mistake.moves]


def _accusing(mistakes: Iterable[Mistake]) -> Explanation:
    """Without the people who are only presumed to be somebody else."""
    return tuple(
        mistake for mistake in mistakes if mistake.kind != CONFLICT or not mistake.moves[0].visit.presumed_other
    )


def _beats(ours: Collection[Mistake], theirs: Collection[Mistake]) -> bool:
    blames = any(mistake.kind in (SWAP, MISFILED, CONFLICT) for mistake in ours)
    return (outvotes if blames else outweighs)(_moved(theirs), _moved(ours))


def _as_swaps(explanation: Explanation) -> Iterator[Explanation]:
    """A second id with one session, and any stranger under the first id, may have changed places."""
    conflicts = (mistake for mistake in explanation if mistake.kind == CONFLICT and len(mistake.moves) == 1)
    strangers = grouped(conflicts, lambda mistake: mistake.moves[0].visit.participant)
    for double in (mistake for mistake in explanation if mistake.kind == ENROLLED_TWICE and len(mistake.moves) == 1):
        first, second = double.kept[0].participant, double.moves[0].visit
        for conflict in strangers.get(first, []) if second.fills_session else ():
            stranger = conflict.moves[0].visit
            swap = Mistake(SWAP, (Move(stranger, second.participant), Move(second, first)))
            if not stranger.presumed_other and stranger.could_replace(second) and swap.slips == 1:
                rest = (mistake for mistake in explanation if mistake not in (double, conflict))
                yield tuple(sorted((*rest, swap), key=lambda mistake: mistake.scans))


def _choices(visits: Sequence[Visit]) -> dict[Explanation, Assignment]:
    choices: dict[Explanation, Assignment] = {}
    for choice in assignments(visits, {}):
        for found in (explanation := _explain(visits, choice), *islice(_as_swaps(explanation), _MOST_SWAPS)):
            choices.setdefault(found, choice)
    return choices


def _contenders(
    choices: Mapping[Explanation, Assignment],
) -> tuple[dict[Explanation, Assignment], dict[Mistake, Explanation]]:
    """The best explanation, then those that it does not outweigh; and the runner-up to each of its mistakes."""
    fewest = min(map(len, choices))
    close = [found for found in choices if len(found) == fewest]
    best = min(close, key=lambda found: (len(_moved(found)), sum(visit.weight for visit in _moved(found))))
    tied, runner_up = {best: choices[best]}, {}
    for found in close:
        ours, theirs = set(best) - set(found), set(found) - set(best)
        if _beats(ours, theirs):
            runner_up.update(dict.fromkeys(ours, tuple(m for m in found if m in theirs)))
        else:
            tied[found] = choices[found]
    # Several slips can look like one large one, so fewer mistakes do not beat fewer visits at fault.
    if len(_moved(least := min(choices, key=lambda found: len(_moved(found))))) < len(_moved(best)):
        tied[least] = choices[least]
    return tied, runner_up


def _against_merges(visits: Sequence[Visit], best: Explanation, choice: Assignment) -> Iterator[Explanation]:
    """Two ids are one person only if what is confirmed under each agrees, and so does each session of an id that
    would move, or that only one session ties to the person. These give an id to what does not.
    """
    merges = [mistake for mistake in best if mistake.kind == ENROLLED_TWICE]
    merged = {name for mistake in merges for name in mistake.ids}
    settled = {mistake.kept[0].participant for mistake in merges if len(mistake.kept) > 1}

    def objects(visit: Visit) -> bool:
        if visit.participant not in merged or (visit.claims_id and not visit.presumed_other):
            return False
        return visit.confirmed_here or visit.opposes_merge or (visit.fills_session and visit.participant not in settled)

    if rivals := {visit.participant: visit.person for visit in visits if objects(visit)}:
        yield _explain([visit for visit in visits if visit.claims_id], {**choice, **rivals})


def _against_doubts(visits: Sequence[Visit], best: Explanation, choice: Assignment) -> Iterator[Explanation]:
    """What would explain as well, and spare what ``best`` moves, if the scans in doubt turned out otherwise."""
    placed = [visit for visit in visits if visit.claims_id]
    mixed = {visit.participant for visit in visits if visit.opposes_merge and visit.presumed_other}
    for reading in other_readings(visits, choice):
        for rival in _contenders(_choices(reading))[0].values():
            found = _explain(placed, rival)
            lost = {name for mistake in {*_accusing(best)} - {*found} if mistake.kind != COPY for name in mistake.ids}
            merged = {name for mistake in found if mistake.kind == ENROLLED_TWICE for name in mistake.ids}
            if any(rival[name] != choice[name] for name in lost) and merged.isdisjoint(mixed):
                yield found
    if fewer := as_fewer_people(placed, choice):
        yield from _contenders(_choices(fewer))[0]


def _with_unplaced(mistake: Mistake, unplaced: Mapping[str, list[Visit]]) -> Mistake:
    """Scans that nothing places go with their id when it is merged. They do not go with a session that leaves it."""
    if mistake.kind != ENROLLED_TWICE:
        moves = (
            Move(replace(m.visit, fills_session=m.visit.fills_session and not m.visit.doubtful_scans), m.owner)
            for m in mistake.moves
        )
        return replace(mistake, moves=tuple(moves))

    def filled(visits: Iterable[Visit]) -> Iterator[Visit]:
        for name, own in grouped(visits, lambda visit: visit.participant).items():
            sessions = {visit.session for visit in own if visit.fills_session}
            more = [visit for visit in unplaced.get(name, []) if visit.fills_session or visit.session in sessions]
            yield from united([*own, *more], own[0].person)

    moves = (Move(visit, mistake.moves[0].owner) for visit in filled(move.visit for move in mistake.moves))
    return Mistake(ENROLLED_TWICE, tuple(moves), tuple(filled(mistake.kept)))


def _slips(explanation: Explanation) -> int:
    return sum(mistake.slips for mistake in explanation)


def _with_one_owner(explanation: Explanation, visits: Sequence[Visit]) -> Iterator[Explanation]:
    """Where one person has two ids, the images also allow that one of them is somebody else's, who has no scan."""
    for mistake in explanation:
        rest = tuple(other for other in explanation if other is not mistake)
        if mistake.kind == ENROLLED_TWICE and len(mistake.ids) == 2:
            own = (*mistake.kept, *(move.visit for move in mistake.moves))
            for name in sorted(mistake.ids):
                yield (*rest, *(Mistake(MISFILED, (Move(v, name),)) for v in own if v.participant != name))
        elif (
            mistake.kind == COPY
            and not mistake.moves[0].owner
            and len((copy := mistake.moves[0].visit).copy_holders) == 2
        ):
            twins = [v for v in visits if (v.person, v.copy_holders) == (copy.person, copy.copy_holders)]
            for name in sorted(copy.copy_holders) if len(twins) == 2 else ():
                yield (*rest, *(Mistake(COPY, (Move(v, name),)) for v in twins if v.participant != name))


def _enter(
    tied: Sequence[Explanation], simplest: Explanation | None, final: _Finish, into: Ownership
) -> dict[Mistake, Mistake]:
    """Add what all these explanations agree on, and the tie that is left. Returns the former, as it was added."""
    agreed = set(tied[0]).intersection(*tied)
    decided = {mistake: final([mistake])[0] for mistake in tied[0] if mistake in agreed}
    into.mistakes.extend(decided.values())
    if len(tied) > 1:
        rests = tuple(final(mistake for mistake in found if mistake not in agreed) for found in tied)
        into.ties.append(Tie(rests, tied[0] == simplest and len(rests[0]) == 1))
    return decided


def _add_grounds(
    decided: Mapping[Mistake, Mistake],
    rivals: Sequence[Explanation],
    grounds: Mapping[str, str],
    opening: str,
    final: _Finish,
    into: Ownership,
) -> None:
    """Give each mistake what the records say of its ids, and the rivals that would replace it and no other."""
    for mistake, added in decided.items():
        if against := [own for own in rivals if mistake not in own]:
            ids = sorted(mistake.ids | {move.owner for move in mistake.moves if move.owner})
            if said := " ".join(dict.fromkeys(grounds[name] for name in ids if name in grounds)):
                into.grounds[added] = opening + said
            alone = (own for own in against if decided.keys() - set(own) == {mistake})
            into.rivals[added] = [final(other for other in own if other not in decided) for own in alone]


def settle(visits: Sequence[Visit], referee: Referee, into: Ownership, by_images: Ownership) -> None:
    """Add the mistakes and ties of one dispute ``into`` an ownership, and what the images alone say to another."""
    placed = [visit for visit in visits if visit.claims_id]
    unplaced = grouped((visit for visit in visits if not visit.claims_id), lambda visit: visit.participant)
    contenders, runner_up = _contenders(choices := _choices(placed))
    best, choice = next(iter(contenders.items()))

    def final(mistakes: Iterable[Mistake]) -> Explanation:
        return tuple(_with_unplaced(mistake, unplaced) for mistake in mistakes)

    found = (*_against_merges(visits, best, choice), *contenders, *_against_doubts(visits, best, choice))
    tied = list(dict.fromkeys(map(_accusing, found)))
    simplest = tied[0] if len(tied) == 1 else None
    # Which of two single slips happened cannot be told from the number of scans that each moves.
    tied = list(dict.fromkeys((*tied, *(_accusing(own) for own in choices if _slips(own) <= _slips(best)))))
    into.runner_up.update({final([ours])[0]: final(_accusing(theirs)) for ours, theirs in runner_up.items()})
    _enter(tied, simplest, final, by_images)

    variants = [other for own in tied for other in _with_one_owner(own, placed)]
    fitting = [_explain(placed, next(assignments(placed, wanted)))] if (wanted := referee.owners()) else []
    others = dict.fromkeys((*variants, *map(_accusing, (*fitting, *choices))))
    favoured = [own for own in others if all(referee.refutes(one, own) for one in tied)]
    # Records do not overturn what the images decide, for an explanation that takes more mistakes.
    allowed = [*tied, *(own for own in favoured if len(tied) > 1 or len(own) <= len(best) or own in variants)]
    left = [own for own in allowed if not any(referee.refutes(own, other) for other in allowed)] or tied
    if set(left).isdisjoint(tied):
        left = [own for own in left if _slips(own) == min(map(_slips, left))]
    if len(left) > 1:  # the reader gets them all, as the records that ruled some out may be wrong
        _enter(list(dict.fromkeys((*tied, *left))), simplest if set(left) <= set(tied) else None, final, into)
        return
    (winner,), decided = left, _enter(left, None, final, into)
    if rivals := [own for own in tied if own != winner]:
        _add_grounds(decided, rivals, referee.grounds(winner, rivals), "", final, into)
    elif favoured:
        _add_grounds(decided, favoured[:1], referee.grounds(favoured[0], left), _DISSENT, final, into)
