"""Giving each id of a dispute to one of the people that it shows, so that the fewest visits have to move."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bids_sift.inference.cases.claims import Visit
from bids_sift.inference.graphs import Pair, grouped

#: The person of each id.
Assignment = Mapping[str, int]
_MOST_RIVALS = 30  # other owners that are tried in any dispute, the closest calls first
_MOST_EQUALS = 200  # and beyond them, those whom the owner does not outweigh
_MOST_LISTED = 128  # assignments of a dispute that is small enough to try them all


def _claimants(visits: Sequence[Visit], held: Mapping[str, Counter[int]]) -> dict[str, list[int]]:
    """The people who may have each id. A copy of scans that are at home under another id is no claim."""
    at_home = {(v.participant, v.person) for v in visits if not v.copy_holders or len(held[v.participant]) == 1}
    kinds = {(v.copy_holders, v.person) for v in visits}
    homeless = {(ids, person) for ids, person in kinds if not any((name, person) in at_home for name in ids)}
    claims = at_home | {(v.participant, v.person) for v in visits if (v.copy_holders, v.person) in homeless}
    return {name: [p for p in own if (name, p) in claims] or list(own) for name, own in held.items()}


def _held(visits: Sequence[Visit]) -> dict[str, Counter[int]]:
    """Count each person's visits under each id."""
    return {name: Counter(v.person for v in own) for name, own in grouped(visits, lambda v: v.participant).items()}


def all_assignments(visits: Sequence[Visit]) -> list[Assignment]:
    """List every choice, or none if the dispute is too large for that."""
    claimants = _claimants(visits, _held(visits))
    if math.prod(map(len, claimants.values())) > _MOST_LISTED:
        return []
    return [dict(zip(claimants, people, strict=True)) for people in product(*claimants.values())]


def assignments(visits: Sequence[Visit], wanted: Assignment) -> Iterator[Assignment]:
    """The best choice that keeps to what is ``wanted``, then the best with one id given to somebody else."""
    held = _held(visits)
    names, spread = list(held), Counter(person for counts in held.values() for person in counts)
    weights: Counter[tuple[str, int]] = Counter()
    for visit in visits:
        weights[visit.participant, visit.person] += visit.weight
    unit = weights.total() + 1  # a visit costs more than all scans, which only break ties
    column, claimants = {person: number for number, person in enumerate(spread)}, _claimants(visits, held)

    def solve(fixed: Assignment) -> dict[str, int]:
        # An id can also be a person's second one, at the cost of one mistake: each row has a column for that.
        options: dict[Pair, tuple[int, int]] = {}
        for row, name in enumerate(names):
            total = held[name].total()
            people = (p for p in claimants[name] if fixed.get(name, p) == p)
            allowed = [((total - held[name][p] + 1) * unit - weights[name, p], p) for p in people]
            options |= {(row, column[person]): (cost, person) for cost, person in allowed}
            if second := [(cost + unit, person) for cost, person in allowed if spread[person] > 1]:
                options[row, len(column) + row] = min(second)
        places, shape = np.array(list(options), np.int32).T, (len(names), len(column) + len(names))
        costs = sparse.csr_array(([cost for cost, _ in options.values()], places), shape)
        rows, columns = min_weight_full_bipartite_matching(costs)
        return {names[row]: options[row, at][1] for row, at in zip(rows.tolist(), columns.tolist(), strict=True)}

    yield (best := solve({name: person for name, person in wanted.items() if person in claimants[name]}))
    rivals = [(own[best[name]] - own[p], name, p) for name, own in held.items() for p in claimants[name]]
    seen: set[tuple[str, int]] = set()
    tried, whole = 0, {(visit.participant, visit.person) for visit in visits if visit.fills_session}
    for margin, name, person in sorted(rival for rival in rivals if rival[2] != best[rival[1]]):
        light = (name, person) not in whole and 2 * weights[name, person] <= weights[name, best[name]]
        equal = margin < 0 or (margin == 0 and not light)
        if tried < _MOST_RIVALS or (tried < _MOST_EQUALS and equal and (name, person) not in seen):
            yield (choice := solve({name: person}))
            seen.update(choice.items())
            tried += 1
