"""The verdicts on a cohort's pairs, each in the light of the others."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.kinds import across_contrasts, is_unnamed
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.links import people_of
from bids_sift.inference.identity.twins import twins_parted
from bids_sift.inference.identity.verdicts import (
    DIFFERENT,
    MIRRORED,
    ONE_BY_OTHERS,
    SAME,
    UNDETERMINED,
    Ruling,
    rule,
    weighed_lead,
)
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.shared_keypoints import Evidence

_Related = Mapping[tuple[str, str], str] | None
_ALIKE_BY_OTHERS = "Other scans of the two agree more than those of strangers."


def _independent(evidence: Evidence, a: Scan, b: Scan) -> bool:
    """Whether only their folds can have made two scans match, and no blur, distortion or artefact of one sequence."""
    if a.contrast in IDENTITY_ONLY and b.contrast in IDENTITY_ONLY:
        return False
    if max(evidence.fraction, evidence.mirror_fraction) >= LIMITS.same_fraction:  # as two echoes of one scan do
        return False
    if is_unnamed(a) or is_unnamed(b):
        one_sequence = a.voxel_mm == b.voxel_mm and (a.voxel_mm or 0) > LIMITS.anatomical_voxel_mm
        return evidence.inverted or (across_contrasts(evidence, a, b) and not one_sequence)
    return a.contrast != b.contrast


def proven_anatomy(
    scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], rulings: Mapping[Pair, Ruling]
) -> dict[int, float]:
    """A scan that has matched another contrast has shown that it can match, however unlike the template it is."""
    proven: dict[int, float] = {}
    for (a, b), found in evidence.items():
        wide = (found.edge_overlap or 0) >= LIMITS.min_overlap_ml
        if wide and rulings[a, b].verdict in (SAME, MIRRORED) and _independent(found, scans[a], scans[b]):
            shown = abs(weighed_lead(found)) / LIMITS.full_lead
            proven.update({number: max(proven.get(number, 0.0), shown) for number in (a, b)})
    return proven


def _withdrawn(count: int, evidence: Mapping[Pair, Evidence], rulings: Mapping[Pair, Ruling]) -> dict[Pair, Ruling]:
    """Two scans are different people only if the scans that each of them matches are, on the whole, as well."""
    person = people_of(count, {pair: ruling.verdict for pair, ruling in rulings.items()}).tolist()

    def people(pair: Pair) -> Pair:
        return min(person[pair[0]], person[pair[1]]), max(person[pair[0]], person[pair[1]])

    accused = {pair: people(pair) for pair, ruling in rulings.items() if ruling.verdict == DIFFERENT}
    leads: dict[Pair, list[float]] = defaultdict(list)
    for pair, found in evidence.items():
        if found.edge_lead is not None and person[pair[0]] != person[pair[1]]:
            leads[people(pair)].append(weighed_lead(found))
    alike = {two for two, found in leads.items() if abs(fmean(found)) > LIMITS.chance_lead}
    return {
        pair: Ruling(UNDETERMINED, ONE_BY_OTHERS if two[0] == two[1] else _ALIKE_BY_OTHERS)
        for pair, two in accused.items()
        if two[0] == two[1] or two in alike
    }


def _rule_all(scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], related: _Related) -> dict[Pair, Ruling]:
    between_ids = LIMITS.for_cohort(len(scans))  # the pairs within an id are few, whatever the cohort

    def ruling(a: int, b: int, proven: tuple[float, float] = (0.0, 0.0)) -> Ruling:
        limits = LIMITS if scans[a].participant == scans[b].participant else between_ids
        return rule(evidence[a, b], scans[a], scans[b], limits, proven)

    rulings = {pair: ruling(*pair) for pair in evidence}
    rulings.update(twins_parted(scans, evidence, rulings, related or {}))
    proven = proven_anatomy(scans, evidence, rulings)
    for a, b in evidence:
        if rulings[a, b].verdict == UNDETERMINED:
            rulings[a, b] = ruling(a, b, (proven.get(a, 0.0), proven.get(b, 0.0)))
    rulings.update(_withdrawn(len(scans), evidence, rulings))
    return rulings


def judge_all(scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], related: _Related = None) -> dict[Pair, str]:
    """Give the verdicts. Two scans that each match a third are never two people; ``related`` is that of the labels."""
    return {pair: ruling.verdict for pair, ruling in _rule_all(scans, evidence, related).items()}


def reasons(scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], related: _Related = None) -> dict[Pair, str]:
    """A sentence for each pair that ``judge_all`` leaves undetermined, or finds possibly the same."""
    return {pair: ruling.reason for pair, ruling in _rule_all(scans, evidence, related).items() if ruling.reason}
