"""Checking the scans of one participant against a few good ones, so that the work grows with their number."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.kinds import shows_anatomy
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.edges.sketches import scores

ALL_PAIRS_UP_TO = 6  # scans of one participant
_MOST_ANCHORS = 5


def best_first(scans: Sequence[Scan], members: Sequence[int]) -> list[int]:
    """The scans in the order in which they serve as anchors."""

    def rank(number: int) -> tuple[bool, bool, bool, bool, float]:
        scan = scans[number]
        weak = (
            not scan.aligned or scan.template,
            not shows_anatomy(scan),
            scan.contrast in IDENTITY_ONLY,
            scan.contrast != "T1w",
        )
        return *weak, -(scan.anatomy or 0)

    return sorted(members, key=rank)


def _nearest_fellows(sketches: Mapping[int, np.ndarray]) -> dict[int, tuple[int, float]]:
    numbers = list(sketches)
    if len(numbers) < 2:
        return {}
    stack, found = np.array(list(sketches.values())), {}
    for start in range(0, len(numbers), 512):
        for row, alike in enumerate(scores(stack[start : start + 512], stack), start):
            alike[row] = -1
            found[numbers[row]] = numbers[int(alike.argmax())], float(alike.max())
    return found


def check_participant(
    scans: Sequence[Scan],
    members: Sequence[int],
    sketches: Mapping[int, np.ndarray],
    matches: Callable[[int, int], bool],
) -> None:
    """Ask ``matches`` about the pairs that settle who is in the ``members``, of which some have ``sketches``.

    A scan that matches no anchor becomes one, as it may be the first of a misfiled session. The anchor that matched
    last is asked first, so a misfiled anchor is not held against every scan.
    """
    if len(members) <= ALL_PAIRS_UP_TO:
        for pair in combinations(members, 2):
            matches(*pair)
        return
    anchors: list[int] = []
    first_of_kind: dict[str, int] = {}
    fellows = _nearest_fellows(sketches)
    for number in best_first(scans, members):
        fellow, score = fellows.get(number, (first_of_kind.setdefault(scans[number].contrast, number), 0.0))
        anchor = next((other for other in anchors if matches(number, other)), None)
        if anchor is not None:
            anchors.sort(key=lambda other: other != anchor)
        elif len(anchors) < _MOST_ANCHORS:
            anchors.append(number)
        if fellow != number and (anchor is None or (score >= LIMITS.fellow_cosine and not scans[number].coarse)):
            matches(number, fellow)
