"""Which scans could have missed their own person. Where there is one, finding nothing proves nothing."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from bids_sift import reasons
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.judging import proven_anatomy
from bids_sift.inference.identity.kinds import gauged_anatomy, is_unnamed
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.links import ONE_PERSON, people_of
from bids_sift.inference.identity.verdicts import Ruling
from bids_sift.reasons import Reason
from bids_sift.similarity.shared_keypoints import Evidence

_HALF = 0.5  # of the brain; two scans with less may have none of it in common
_FAIR = math.sqrt(LIMITS.min_joint_anatomy)  # two scans with less anatomy may miss each other, though not a good one
_LEAST_WITHOUT_HEADER = _FAIR  # the anatomy that shows that its estimated size and axes are right


def why_unmatchable(scan: Scan, proven: float = 0.0) -> Reason | None:
    """Say why a good scan of the same person might not match this one. None means that it would.

    ``proven`` is the anatomy that its matches with other contrasts have shown it to have.
    """
    if scan.template:
        return reasons.TEMPLATE
    if scan.copies_only:
        return reasons.HEADERLESS_VOLUME if scan.headerless else reasons.COPIES_ONLY
    if not scan.aligned:
        return reasons.LOST_HEADER if scan.headerless else reasons.UNALIGNED
    is_slab = (scan.coverage or 1) < (_HALF if proven >= LIMITS.min_anatomy else LIMITS.min_coverage)
    if scan.headerless and (is_slab or max(gauged_anatomy(scan), proven) < _LEAST_WITHOUT_HEADER):
        return reasons.LOST_HEADER
    if is_slab:
        return reasons.SLAB
    if scan.anatomy is None:
        is_fine = not scan.coarse and (scan.voxel_mm or 0) <= LIMITS.different_voxel_mm
        return None if is_fine else reasons.NO_LIKENESS
    return reasons.LITTLE_ANATOMY if max(gauged_anatomy(scan), proven) < LIMITS.min_anatomy else None


def _unlike_the_rest(scans: Sequence[Scan]) -> set[int]:
    """Find the scans that have only keypoints, and not the commonest contrast. Keypoints match few across contrasts."""
    if not (bare := [number for number, scan in enumerate(scans) if scan.aligned and scan.anatomy is None]):
        return set()
    main = Counter(scan.contrast for scan in scans).most_common(1)[0][0]
    return {number for number in bare if scans[number].contrast != main or is_unnamed(scans[number])}


def unmatchable(
    scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], verdicts: Mapping[Pair, str]
) -> dict[int, Reason]:
    """Give the reason for each scan whose person may be elsewhere in the cohort, unnoticed.

    One good scan speaks for all that were matched to it, but not for the end of a series that was not judged.
    """
    found = dict.fromkeys(_unlike_the_rest(scans), reasons.NO_LIKENESS)
    fair = {number for number, scan in enumerate(scans) if scan.anatomy is not None and scan.anatomy < _FAIR}
    if weak := {number for number, scan in enumerate(scans) if why_unmatchable(scan)} | found.keys() | fair:
        matches = {pair: Ruling(own) for pair, own in verdicts.items() if own in ONE_PERSON and weak.intersection(pair)}
        proven = proven_anatomy(scans, {pair: evidence[pair] for pair in matches}, matches)
        found |= {number: why for number in weak if (why := why_unmatchable(scans[number], proven.get(number, 0.0)))}
        person = people_of(len(scans), verdicts).tolist()
        fair = {number for number in fair - found.keys() if proven.get(number, 0.0) < _FAIR}
        seen = {shown for number, shown in enumerate(person) if number not in found and number not in fair}
        if len(only_fair := {person[number] for number in fair} - seen) > 1:
            found |= dict.fromkeys(fair, reasons.LITTLE_ANATOMY)
        else:
            seen |= only_fair
        found = {number: why for number, why in found.items() if person[number] not in seen}
    ends = {"unread": reasons.END_UNREAD, "unclear": reasons.END_UNCLEAR}
    return found | {number: ends[scan.end] for number, scan in enumerate(scans) if scan.end}
