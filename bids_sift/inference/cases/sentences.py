"""Mistakes of filing in plain words."""

from collections.abc import Iterable, Sequence

from bids_sift.inference.cases.claims import Visit
from bids_sift.inference.cases.kinds import COPY, ENROLLED_TWICE, MISFILED, SWAP
from bids_sift.inference.cases.mistakes import Explanation, Mistake
from bids_sift.inference.cohort import Scan, place

_MOST_NAMED = 5


def listed(names: Sequence[str]) -> str:
    """``a, b and c``. A long list is cut short."""
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def visit_name(visit: Visit, scans: Sequence[Scan]) -> str:
    if visit.fills_session and visit.session is not None:
        return place(visit.participant, visit.session)
    if len(visit.scans) == 1:
        return scans[visit.scans[0]].name
    contrasts = listed([scans[number].contrast for number in visit.scans])
    return f"the set of {len(visit.scans)} {contrasts} scans in {place(visit.participant, visit.session)}"


def visit_names(visits: Iterable[Visit], scans: Sequence[Scan]) -> str:
    """These visits, listed."""
    return listed([visit_name(visit, scans) for visit in visits])


def clause(mistake: Mistake, scans: Sequence[Scan]) -> str:
    """What happened, with no full stop."""
    moves, names = mistake.moves, [visit_name(move.visit, scans) for move in mistake.moves]
    if mistake.kind == SWAP:
        return f"{names[0]} and {names[1]} are swapped"
    if mistake.kind == MISFILED:
        steps = listed([f"{name} belongs to {move.owner}" for name, move in zip(names, moves, strict=True)])
        return steps if len(moves) == 1 else f"a run of {len(moves):,} ids is shifted: {steps}"
    if mistake.kind == ENROLLED_TWICE:
        return f"{listed(sorted(mistake.ids))} are one person"
    if mistake.kind == COPY:
        return f"{names[0]} is copied from {listed(sorted(moves[0].visit.copy_holders - mistake.ids))}"
    return f"{listed(names)} {'shows' if len(names) == 1 else 'show'} somebody else"


def sentence(text: str) -> str:
    """With a capital and a full stop. Ids keep their small letters."""
    return (text[0].upper() + text[1:] if text.startswith(("a run ", "the set ")) else text) + "."


def scan_names(numbers: Iterable[int], scans: Sequence[Scan]) -> str:
    """These scans, listed in their order."""
    return listed([scans[number].name for number in sorted(numbers)])


def told(explanation: Explanation, scans: Sequence[Scan]) -> str:
    """Several mistakes in one clause."""
    clauses = [clause(mistake, scans) for mistake in explanation] or ["nothing else is amiss"]
    return " while ".join(clauses) if len(clauses) < 3 else listed(clauses)
