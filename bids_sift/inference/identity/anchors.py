"""Confirming the scans of one participant with few comparisons: against a few good ones, or by sketches alone.

Comparing a pair takes some 40 ms and four files, and a biobank has several pairs for each person. But two sketches
that were not chosen for being alike, and are far more alike than those of any strangers, *vouch* for each other.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.kinds import could_be_twins, shows_anatomy
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.edges.sketches import cosines, scores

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


@dataclass(frozen=True)
class Vouched:
    """The ``links`` with their cosines, the best scan of each group that they join, and the pairs to ``to_compare``.

    Those may be copies, or differ in shape as a wrong voxel size makes them, neither of which a sketch can tell.
    """

    links: dict[Pair, float] = field(default_factory=dict)
    speakers: list[int] = field(default_factory=list)
    to_compare: list[Pair] = field(default_factory=list)


def _leaves_room_for_twins(cosine: float, a: Scan, b: Scan) -> bool:
    """Between good scans of one contrast, the limit rises as that of the edges' lead does."""
    return cosine >= LIMITS.vouching_cosine * LIMITS.same_lead_alike / LIMITS.same_lead or not could_be_twins(a, b)


def _may_be_copies(cosine: float, a: Scan, b: Scan) -> bool:
    return a.digest == b.digest if a.coarse or b.coarse else cosine >= LIMITS.copy_cosine


def vouch(
    scans: Sequence[Scan], members: Sequence[int], sketches: np.ndarray, lengths: np.ndarray, rivals: np.ndarray
) -> Vouched:
    """Join the ``members``, which ascend, by their highest cosines. A flipped scan has a negative one, and joins none.

    The arrays go by member: ``sketches``, the (N, 3) logarithms of the brains' ``lengths`` along the atlas's axes,
    and in ``rivals`` the highest cosine with a scan of another id. A link must beat the rivals of both its scans.
    """
    found, alike, group = Vouched(), cosines(sketches, sketches), list(range(len(members)))
    own, needed = [scans[number] for number in members], np.maximum(rivals, LIMITS.vouching_cosine)
    high = zip(*(axis.tolist() for axis in np.nonzero((alike >= needed) & (alike >= needed[:, None]))), strict=True)
    for cosine, a, b in sorted(((alike.item(a, b), a, b) for a, b in high if a < b), reverse=True):
        if group[a] == group[b] or own[a].template or own[b].template:
            continue
        if _leaves_room_for_twins(cosine, own[a], own[b]):
            group = [group[a] if was == group[b] else was for was in group]
            found.links[pair := (members[a], members[b])] = cosine
            if _may_be_copies(cosine, own[a], own[b]):
                found.to_compare.append(pair)
    place, speaker_of, shapes = {number: n for n, number in enumerate(members)}, dict[int, int](), lengths.tolist()
    for number in best_first(scans, members):
        speaker = speaker_of.setdefault(group[place[number]], number)
        if speaker != number and not {scans[number].contrast, scans[speaker].contrast} & {*IDENTITY_ONLY}:
            stretch = [a - b for a, b in zip(shapes[place[number]], shapes[place[speaker]], strict=True)]
            if max(stretch) - min(stretch) > LIMITS.vouching_stretch:
                found.to_compare.append((speaker, number))
    found.speakers.extend(sorted(speaker_of.values()))
    return found
