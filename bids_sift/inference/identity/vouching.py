"""Vouching: confirming the scans of one id by their sketches alone.

Comparing a pair takes some 40 ms and four files, and a biobank has several pairs for each person. But two sketches
that were not chosen for being alike, and are far more alike than those of any strangers, leave little to compare.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.anchors import best_first
from bids_sift.inference.identity.kinds import could_be_twins
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.edges.sketches import cosines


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
