"""Which of a person's scans have left and right exchanged."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, grouped, joined
from bids_sift.inference.identity.links import linked_by
from bids_sift.inference.identity.verdicts import IDENTICAL, MIRRORED, SAME
from bids_sift.settings import IDENTITY_ONLY

# What one faulty conversion can flip: a session, its runs of one kind, or one image.
_BATCHES: tuple[Callable[[Scan], Hashable], ...] = (
    lambda scan: (scan.participant, scan.session),
    lambda scan: scan.contrast in IDENTITY_ONLY or scan.contrast,
    lambda scan: scan.digest or scan.name,
)


@dataclass(frozen=True)
class Flip:
    """Two sets of one person's scans that are mirror images. If ``decided``, it is ``fewer`` that are flipped."""

    fewer: tuple[int, ...]
    more: tuple[int, ...]
    decided: bool


def _conversions(side: Sequence[Scan], others: Sequence[Scan], level: int = 0) -> int:
    """The fewest faulty conversions that flip the scans of one side, and none of the ``others``."""
    if not others or level == len(_BATCHES):
        return 1
    beside = grouped(others, _BATCHES[level])
    return sum(_conversions(own, beside.get(key, []), level + 1) for key, own in grouped(side, _BATCHES[level]).items())


def _weigh(scans: Sequence[Scan], image: Mapping[int, int], sides: Sequence[Sequence[int]]) -> Flip:
    """A copy has no vote. Nor do series outvote anatomy by themselves: one converter may have made them all."""
    voters = [[scans[own[0]] for own in grouped(side, lambda n: image.get(n, -1 - n)).values()] for side in sides]
    votes = [_conversions(voters[0], voters[1]), _conversions(voters[1], voters[0])]
    few, many = sorted((0, 1), key=lambda side: (votes[side], sides[side]))
    series = [[scan.contrast in IDENTITY_ONLY for scan in side] for side in voters]
    decided = votes[few] < votes[many] and (any(series[few]) or not all(series[many]))
    return Flip(tuple(sides[few]), tuple(sides[many]), decided)


def find_flips(scans: Sequence[Scan], verdicts: Mapping[Pair, str]) -> list[Flip]:
    """Blame the side that the fewest faulty conversions explain, if there is one."""
    mirrored = [pair for pair, verdict in verdicts.items() if verdict == MIRRORED]
    if not mirrored:
        return []
    # A scan without a header matches a brain and its mirror image alike.
    verdicts = {(a, b): own for (a, b), own in verdicts.items() if not (scans[a].headerless or scans[b].headerless)}
    alike = linked_by(len(scans), verdicts, (SAME, IDENTICAL)).tolist()
    image = joined(pair for pair, verdict in verdicts.items() if verdict == IDENTICAL)
    # Each set of matching scans is there twice, as it is and mirrored. Sets that then join face the same way.
    way = joined(((alike[a], side), (alike[b], not side)) for a, b in mirrored for side in (False, True))
    involved = [number for number in range(len(scans)) if (alike[number], False) in way]
    facing, seconds = grouped(involved, lambda number: way[alike[number], False]), {b for _, b in mirrored}
    flips = []
    for own, numbers in facing.items():
        other = way[alike[numbers[0]], True]
        if own == other:  # the verdicts contradict each other
            odd = grouped(numbers, seconds.__contains__)
            flips.append(Flip(tuple(odd[True]), tuple(odd.get(False, ())), False))
        elif own < other:
            flips.append(_weigh(scans, image, (numbers, facing[other])))
    return flips
