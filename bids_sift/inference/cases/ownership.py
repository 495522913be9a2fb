"""Whose scan is it? The fewest mistakes of filing that explain the verdicts.

Each id is given to one of the people that it shows, and the other people's visits are then misfiled. The assignment
that moves the fewest visits is found exactly, and so is the best one that gives each id to somebody else. These are
compared by their mistakes, of which a swap or a shifted run of ids is one. A mistake is decided only if it stays the
best explanation whoever the scans show that nothing places, and if no other takes as few slips, or among several
mistakes nearly as few. Among the explanations that remain, the records may choose.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bids_sift.inference.cases.assignments import Assignment, assignments
from bids_sift.inference.cases.claims import Visit, outvotes, outweighs, united
from bids_sift.inference.cases.doubts import as_fewer_people, other_readings
from bids_sift.inference.cases.explanations import (
    explain,
    explanations,
    longer_explanations,
    with_one_owner,
    without_merges,
)
from bids_sift.inference.cases.kinds import CONFLICT, COPY, ENROLLED_TWICE, MISFILED, SWAP
from bids_sift.inference.cases.mistakes import Explanation, Mistake, Move
from bids_sift.inference.cases.referee import Referee
from bids_sift.inference.graphs import grouped

_MOST_FURTHER = 8  # explanations that a tie offers beside the likeliest
_DISSENT = "But the records speak against this. "
_Finish = Callable[[Iterable[Mistake]], Explanation]


@dataclass(frozen=True)
class Tie:
    """Explanations between which nothing decides.

    If it ``has_simplest``, the first is one mistake that moves fewer visits than any other. That is no reason to
    prefer it, but the case takes its id from it. The ``further`` ones take more mistakes, and are only offered.
    """

    explanations: tuple[Explanation, ...]
    has_simplest: bool = False
    further: tuple[Explanation, ...] = ()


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
        yield explain([visit for visit in visits if visit.claims_id], {**choice, **rivals})


def _against_doubts(visits: Sequence[Visit], best: Explanation, choice: Assignment) -> Iterator[Explanation]:
    """What would explain as well, and spare what ``best`` moves, if the scans in doubt turned out otherwise."""
    placed = [visit for visit in visits if visit.claims_id]
    mixed = {visit.participant for visit in visits if visit.opposes_merge and visit.presumed_other}
    for reading in other_readings(visits, choice):
        for rival in _contenders(explanations(reading))[0].values():
            found = explain(placed, rival)
            lost = {name for mistake in {*_accusing(best)} - {*found} if mistake.kind != COPY for name in mistake.ids}
            merged = {name for mistake in found if mistake.kind == ENROLLED_TWICE for name in mistake.ids}
            if any(rival[name] != choice[name] for name in lost) and merged.isdisjoint(mixed):
                yield found
    if fewer := as_fewer_people(placed, choice):
        yield from _contenders(explanations(fewer))[0]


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


def _close_calls(
    visits: Sequence[Visit], best: Explanation, choice: Assignment, others: Mapping[Explanation, Assignment]
) -> Iterator[Explanation]:
    """Where several mistakes have happened to the same ids, one more is no surprise. It then takes more visits than
    anybody else has there to hold an id.
    """
    if sum(mistake.kind != COPY for mistake in _accusing(best)) < 2:
        return
    held = Counter((visit.participant, visit.person) for visit in visits if not visit.presumed_other)
    doubted = set(choice.items())
    for own in sorted((own for own in others if len(own) <= len(best) + 1), key=_slips):
        changes = others[own].items() - choice.items()
        if changes - doubted and all(held[name, person] >= held[name, choice[name]] for name, person in changes):
            doubted |= changes
            yield own


def _enter(
    tied: Sequence[Explanation],
    remote: Iterable[Explanation],
    simplest: Explanation | None,
    final: _Finish,
    into: Ownership,
) -> dict[Mistake, Mistake]:
    """Add what all these explanations agree on, and the tie that is left. Returns the former, as it was added."""
    agreed = set(tied[0]).intersection(*tied)
    decided = {mistake: final([mistake])[0] for mistake in tied[0] if mistake in agreed}
    into.mistakes.extend(decided.values())
    if len(tied) > 1:
        others = {frozenset(own): own for own in remote if agreed < set(own)}
        known = set(map(frozenset, tied))
        further = sorted((own for key, own in others.items() if key not in known), key=_slips)[:_MOST_FURTHER]
        rests = tuple(final(mistake for mistake in own if mistake not in agreed) for own in (*tied, *further))
        into.ties.append(Tie(rests[: len(tied)], tied[0] == simplest and len(rests[0]) == 1, rests[len(tied) :]))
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
    contenders, runner_up = _contenders(choices := explanations(placed))
    best, choice = next(iter(contenders.items()))

    def final(mistakes: Iterable[Mistake]) -> Explanation:
        return tuple(_with_unplaced(mistake, unplaced) for mistake in mistakes)

    found = (*_against_merges(visits, best, choice), *contenders, *_against_doubts(visits, best, choice))
    tied = list(dict.fromkeys(map(_accusing, found)))
    simplest = tied[0] if len(tied) == 1 else None
    # Which of two single slips happened cannot be told from the number of scans that each moves.
    equals = (own for own in choices if _slips(own) <= _slips(best))
    longer = choices | longer_explanations(placed, choices.values())
    tied = list(dict.fromkeys((*tied, *map(_accusing, (*equals, *_close_calls(placed, best, choice, longer))))))
    near = (own for own in map(_accusing, longer) if 1 < len(own) <= len(best) + 1)
    remote = [other for own in near for other in (own, without_merges(own))]
    into.runner_up.update({final([ours])[0]: final(_accusing(theirs)) for ours, theirs in runner_up.items()})
    _enter(tied, remote, simplest, final, by_images)

    variants = [other for own in tied for other in with_one_owner(own, placed)]
    fitting = [explain(placed, next(assignments(placed, wanted)))] if (wanted := referee.owners()) else []
    others = dict.fromkeys((*variants, *map(_accusing, (*fitting, *choices))))
    favoured = [own for own in others if all(referee.refutes(one, own) for one in tied)]
    # Records do not overturn what the images decide, for an explanation that takes more mistakes.
    allowed = [*tied, *(own for own in favoured if len(tied) > 1 or len(own) <= len(best) or own in variants)]
    left = [own for own in allowed if not any(referee.refutes(own, other) for other in allowed)] or tied
    if set(left).isdisjoint(tied):
        left = [own for own in left if _slips(own) == min(map(_slips, left))]
    if len(left) == 1 and left != tied and referee.objects_to(left[0]):
        left = list(dict.fromkeys((*tied, *left)))
    if len(left) > 1:  # the reader gets them all, as the records that ruled some out may be wrong
        _enter(list(dict.fromkeys((*tied, *left))), remote, simplest if set(left) <= set(tied) else None, final, into)
        return
    (winner,), decided = left, _enter(left, (), None, final, into)
    if rivals := [own for own in tied if own != winner]:
        _add_grounds(decided, rivals, referee.grounds(winner, rivals), "", final, into)
    elif favoured:
        _add_grounds(decided, favoured[:1], referee.grounds(favoured[0], left), _DISSENT, final, into)
