"""Whose scan is it? The fewest mistakes of filing that explain the verdicts.

Each id is given to one of the people that it shows, and the other people's visits are then misfiled. The assignment
that moves the fewest visits is found exactly, and so is the best one that gives each id to somebody else. These are
compared by their mistakes, of which a swap or a shifted run of ids is one.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bids_sift.inference.cases.claims import Visit, disputes, outweighs
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, grouped, joined
from bids_sift.inference.identity.links import people_of

SWAP, MISFILED, ENROLLED_TWICE, COPY, CONFLICT = "swap", "misfiled", "enrolled_twice", "copy", "conflict"
_MOST_RIVALS = 30  # other owners that are tried in one dispute, the closest calls first


@dataclass(frozen=True)
class Move:
    """A visit that is under the wrong id. ``owner`` is the right one, if it is known."""

    visit: Visit
    owner: str | None


@dataclass(frozen=True)
class Mistake:
    """What one slip did. ``kept`` are the visits that stay, of a person who is enrolled twice."""

    kind: str
    moves: tuple[Move, ...]
    kept: tuple[Visit, ...] = ()

    @property
    def scans(self) -> list[int]:
        """The numbers of the scans that are in the wrong place."""
        return [number for move in self.moves for number in move.visit.scans]


Explanation = tuple[Mistake, ...]


@dataclass(frozen=True, eq=False)
class Ownership:
    """``person`` numbers the scans. Each of the ``ties`` lists explanations that fit equally well.

    ``runner_up`` has, for a mistake, an explanation that takes no more mistakes but puts more scans at fault.
    """

    person: list[int]
    mistakes: list[Mistake] = field(default_factory=list)
    ties: list[list[Explanation]] = field(default_factory=list)
    runner_up: dict[Mistake, Explanation] = field(default_factory=dict)


def _assignments(visits: Sequence[Visit]) -> Iterator[dict[str, int]]:
    """The person of each id: the best choice, then the best with one id given to somebody else."""
    held = {name: Counter(v.person for v in own) for name, own in grouped(visits, lambda v: v.participant).items()}
    names, spread = list(held), Counter(person for counts in held.values() for person in counts)
    column = {person: number for number, person in enumerate(spread)}

    def solve(fixed: Mapping[str, int]) -> dict[str, int]:
        # An id can also be a person's second one, at the cost of one mistake: each row has a column for that.
        options: dict[Pair, tuple[int, int]] = {}
        for row, name in enumerate(names):
            total = held[name].total()
            allowed = [(total - n + 1, p) for p, n in held[name].items() if fixed.get(name, p) == p]
            options |= {(row, column[person]): (cost, person) for cost, person in allowed}
            if second := [(cost + 1, person) for cost, person in allowed if spread[person] > 1]:
                options[row, len(column) + row] = min(second)
        places, shape = np.array(list(options), np.int32).T, (len(names), len(column) + len(names))
        costs = sparse.csr_array(([cost for cost, _ in options.values()], places), shape)
        rows, columns = min_weight_full_bipartite_matching(costs)
        return {names[row]: options[row, at][1] for row, at in zip(rows.tolist(), columns.tolist(), strict=True)}

    yield (best := solve({}))
    rivals = [(own[best[name]] - own[p], name, p) for name, own in held.items() for p in own if p != best[name]]
    for _, name, person in sorted(rivals)[:_MOST_RIVALS]:
        yield solve({name: person})


def _second_ids(by_id: Mapping[str, list[Visit]], mixed: Collection[str]) -> tuple[str, list[Mistake]]:
    """The first among the ids of one person, and what is wrong with the others. ``mixed`` ids hold other people too."""
    first, *others = sorted(
        by_id, key=lambda name: (-len(by_id[name]), name not in mixed, -sum(v.weight for v in by_id[name]), name)
    )
    owner = first if others and outweighs(by_id[first], by_id[others[0]]) else None
    moves = [Move(visit, owner) for name in others for visit in by_id[name]]
    mistakes = [Mistake(COPY, (move,)) for move in moves if first in move.visit.copies]
    if rescans := tuple(move for move in moves if first not in move.visit.copies):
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


def _explain(visits: Sequence[Visit], person_of: Mapping[str, int]) -> Explanation:
    """The mistakes that follow from giving each id to this person."""
    rightful = grouped(visits, lambda visit: person_of[visit.participant] == visit.person)
    mixed, home, doubles = {visit.participant for visit in rightful.get(False, [])}, {}, []
    for person, own in grouped(rightful[True], lambda visit: visit.person).items():
        home[person], found = _second_ids(grouped(own, lambda visit: visit.participant), mixed)
        doubles += found
    wrong = [Move(visit, home.get(visit.person)) for visit in rightful.get(False, [])]
    mistakes = [Mistake(COPY, (move,)) for move in wrong if move.owner in move.visit.copies]
    known = [move for move in wrong if move.owner is not None and move.owner not in move.visit.copies]
    strangers = grouped((move for move in wrong if move.owner is None), lambda move: move.visit.participant)
    vacated = {(move.visit.participant, move.visit.session) for move in known if move.visit.whole}
    for double in doubles:
        # A second id with a single session may be no mistake of its own, but the end of a shift or half of a swap.
        (second, *more), first = double.moves, home[double.moves[0].visit.person]
        single, unknown = double.kept and not more and second.visit.whole, strangers.get(first, [])
        if single and (first, second.visit.session) in vacated:
            known.append(Move(second.visit, first))
        elif single and second.owner and len(unknown) == 1 and unknown[0].visit.whole and not unknown[0].visit.presumed:
            mistakes.append(Mistake(SWAP, (Move(unknown.pop().visit, second.visit.participant), second)))
        else:
            mistakes.append(double)
    for moves in strangers.values():
        mistakes += [Mistake(CONFLICT, tuple(own)) for own in grouped(moves, lambda move: move.visit.person).values()]
    mistakes += _swaps(known)
    return tuple(sorted([*mistakes, *_runs(known)], key=lambda mistake: mistake.scans))


def _moved(mistakes: Iterable[Mistake]) -> list[Visit]:
    return [move.visit for mistake in mistakes for move in mistake.moves]


def _accusing(mistakes: Iterable[Mistake]) -> Explanation:
    return tuple(mistake for mistake in mistakes if not mistake.moves[0].visit.presumed)


def _settle(visits: Sequence[Visit], into: Ownership) -> None:
    explanations = list(dict.fromkeys(_explain(visits, choice) for choice in _assignments(visits)))
    fewest = min(map(len, explanations))
    close = [found for found in explanations if len(found) == fewest]
    best = min(close, key=lambda found: (len(_moved(found)), sum(visit.weight for visit in _moved(found))))
    tied = []
    for found in close:
        ours, theirs = set(best) - set(found), set(found) - set(best)
        if outweighs(_moved(theirs), _moved(ours)):
            into.runner_up.update(dict.fromkeys(ours, tuple(m for m in found if m in theirs)))
        else:
            tied.append(found)
    agreed = set(best).intersection(*tied)
    into.mistakes.extend(_accusing(mistake for mistake in best if mistake in agreed))
    if len(tied) > 1:
        into.ties.append([tuple(mistake for mistake in found if mistake not in agreed) for found in tied])


def find_owners(scans: Sequence[Scan], verdicts: Mapping[Pair, str]) -> Ownership:
    """Explain the verdicts. Only ids that are in dispute cost more than a glance."""
    ownership = Ownership(people_of(len(scans), verdicts).tolist())
    for visits in disputes(scans, verdicts, ownership.person):
        _settle(visits, ownership)
    return ownership
