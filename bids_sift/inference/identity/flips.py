"""Which of a person's scans have left and right exchanged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, grouped, joined
from bids_sift.inference.identity.links import linked_by
from bids_sift.inference.identity.verdicts import IDENTICAL, MIRRORED, SAME


@dataclass(frozen=True)
class Flip:
    """Two sets of one person's scans that are mirror images. If ``decided``, it is ``fewer`` that are flipped."""

    fewer: tuple[int, ...]
    more: tuple[int, ...]
    decided: bool


def find_flips(scans: Sequence[Scan], verdicts: Mapping[Pair, str]) -> list[Flip]:
    """A flip comes from converting a series, so the runs of one contrast in a session count once, unless that ties."""
    mirrored = [pair for pair, verdict in verdicts.items() if verdict == MIRRORED]
    if not mirrored:
        return []
    alike = linked_by(len(scans), verdicts, (SAME, IDENTICAL)).tolist()
    # Each set of matching scans is there twice, as it is and mirrored. Sets that then join face the same way.
    way = joined(((alike[a], side), (alike[b], not side)) for a, b in mirrored for side in (False, True))
    involved = [number for number in range(len(scans)) if (alike[number], False) in way]
    facing = grouped(involved, lambda number: way[alike[number], False])

    def support(numbers: Sequence[int]) -> tuple[int, int]:
        return len({(scans[n].participant, scans[n].session, scans[n].contrast) for n in numbers}), len(numbers)

    flips = []
    for own, numbers in facing.items():
        other = way[alike[numbers[0]], True]
        if own == other:  # the verdicts contradict each other
            members = set(numbers)
            odd = {b for _, b in mirrored if b in members}
            flips.append(Flip(tuple(sorted(odd)), tuple(sorted(members - odd)), False))
        elif own < other:
            fewer, more = sorted((numbers, facing[other]), key=lambda side: (support(side), side))
            flips.append(Flip(tuple(fewer), tuple(more), support(fewer) < support(more)))
    return flips
