"""The ways in which a case can be closed: which visits move, and which scans are set aside."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_sift.inference.cases.kinds import CONFLICT, ENROLLED_TWICE, KINDS
from bids_sift.inference.cases.mistakes import Explanation, Mistake, Move
from bids_sift.inference.cases.sentences import clause, listed, scan_names, sentence
from bids_sift.inference.cohort import Scan

_MOST_CHOICES = 6  # of an id to merge into, or of a copy to keep


@dataclass(frozen=True)
class Remedy:
    """One way to close a case. Every move of its ``mistakes`` has an owner, and the scans ``aside`` are left out."""

    text: str
    mistakes: tuple[Mistake, ...] = ()
    aside: tuple[int, ...] = ()

    @property
    def moves(self) -> tuple[Move, ...]:
        """Those of all its mistakes."""
        return tuple(move for mistake in self.mistakes for move in mistake.moves)


def _merged_into(mistake: Mistake, name: str) -> Mistake:
    visits = (*mistake.kept, *(move.visit for move in mistake.moves))
    moves = tuple(Move(visit, name) for visit in visits if visit.participant != name)
    return Mistake(ENROLLED_TWICE, moves, tuple(visit for visit in visits if visit.participant == name))


def _with_unsure(mistake: Mistake) -> Mistake:
    """The sessions move whole."""
    moves = []
    for move in mistake.moves:
        if (visit := move.visit).doubtful_scans:
            visit = replace(
                visit, scans=tuple(sorted(visit.scans + visit.doubtful_scans)), doubtful_scans=(), fills_session=True
            )
        moves.append(Move(visit, move.owner))
    return replace(mistake, moves=tuple(moves))


def setting_aside(numbers: Iterable[int], scans: Sequence[Scan], verb: str = "Set aside") -> Remedy:
    """These scans leave the dataset, and none moves to another id."""
    aside = tuple(sorted(numbers))
    return Remedy(f"{verb} {scan_names(aside, scans)}.", aside=aside)


def remedy_of(explanation: Explanation, scans: Sequence[Scan]) -> Remedy:
    """What mends all of these mistakes. Scans of nobody known are set aside, and so are copies."""
    mistakes, aside, clauses = [], [], []
    for mistake in explanation:
        if KINDS[mistake.kind].remedy == "set aside":
            aside += mistake.scans
        elif KINDS[mistake.kind].remedy == "merge":
            name = mistake.kept[0].participant
            mistakes.append(_merged_into(mistake, name))
            clauses.append(f"Merge {listed(sorted(mistake.ids - {name}))} into {name}")
        else:
            mistakes.append(mistake)
            clauses.append(clause(mistake, scans))
    texts = [*map(sentence, clauses), *([setting_aside(aside, scans).text] if aside else [])]
    return Remedy(" ".join(texts), tuple(mistakes), tuple(sorted(aside)))


def for_mistake(mistake: Mistake, rivals: Sequence[Explanation], scans: Sequence[Scan]) -> tuple[Remedy, ...]:
    """Its own remedy, then merges the other way or with the scans that nothing places, then those of its rivals."""
    remedies = [remedy_of((mistake,), scans)]
    if mistake.kind == ENROLLED_TWICE:
        others = sorted(mistake.ids - {mistake.kept[0].participant})[: _MOST_CHOICES - 1]
        remedies += (remedy_of((_merged_into(mistake, name),), scans) for name in others)
    elif mistake.kind != CONFLICT and (unsure := [n for move in mistake.moves for n in move.visit.doubtful_scans]):
        remedies.append(Remedy(f"{remedies[0].text} Take {scan_names(unsure, scans)} along.", (_with_unsure(mistake),)))
    remedies += (remedy_of(rival, scans) for rival in dict.fromkeys(rivals) if rival)
    return tuple(remedies)


def with_further(
    remedies: Sequence[Remedy], further: Iterable[Explanation], scans: Sequence[Scan]
) -> tuple[Remedy, ...]:
    """Add the remedies of explanations that take more mistakes, where they do something else."""
    known = {remedy.text for remedy in remedies}
    more = {own.text: own for own in (remedy_of(one, scans) for one in further) if own.text not in known}
    return (*remedies, *(replace(own, text=f"If more went wrong: {own.text}") for own in more.values()))


def for_copies(images: Sequence[Sequence[int]], odd: Collection[int], scans: Sequence[Scan]) -> tuple[Remedy, ...]:
    """Each keeps one scan of each of the ``images``. Those that keep an ``odd`` scan come last."""
    ranked = [sorted(same, key=lambda number: number in odd) for same in images]
    places = range(min(max(map(len, ranked)), _MOST_CHOICES))
    return tuple(
        setting_aside((n for same in ranked for n in same if n != same[min(place, len(same) - 1)]), scans)
        for place in places
    )


def for_overlap(paths: Mapping[str, Sequence[int]], scans: Sequence[Scan]) -> tuple[Remedy, ...]:
    """Each keeps a person in one of the paths. The one that leaves out the fewest scans comes first."""
    kept = sorted(paths, key=lambda path: -len(paths[path]))[:_MOST_CHOICES]
    return tuple(
        setting_aside((n for other, own in paths.items() if other != path for n in own), scans, "Leave out")
        for path in kept
    )
