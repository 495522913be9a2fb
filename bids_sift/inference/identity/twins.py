"""Keeping twins apart. Their scans match weakly, as one person's may across contrasts, so other pairs must decide."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair, components, grouped
from bids_sift.inference.identity.kinds import across_contrasts, could_be_twins
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.inference.identity.links import ONE_PERSON
from bids_sift.inference.identity.verdicts import MIRRORED, POSSIBLY_SAME, SAME, Ruling, weighed_lead
from bids_sift.settings import IDENTITY_ONLY
from bids_sift.similarity.shared_keypoints import Evidence

_AS_TWINS = Ruling(POSSIBLY_SAME, "The scans match no better than those of twins, and other scans or labels part them.")


def _twins_could_give(evidence: Evidence, labelled: bool) -> bool:
    """Tell whether a match is weak. Of ``labelled`` twins, shared keypoints do not make up for weak edges."""
    if evidence.sketch is not None or abs(weighed_lead(evidence)) >= LIMITS.same_lead_alike:
        return False
    few = max(evidence.fraction, evidence.mirror_fraction) < LIMITS.same_fraction
    return few or (labelled and evidence.edge_lead is not None)


def _far_below_their_own(
    scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], firm: Sequence[Pair], weak: Sequence[Pair]
) -> Iterator[Pair]:
    """Yield the weak matches between two scans that each match another contrast several times as well."""
    best: dict[int, float] = defaultdict(float)
    wanted = {number for pair in weak for number in pair}
    for a, b in (pair for pair in firm if not wanted.isdisjoint(pair)):
        anatomical = scans[a].contrast not in IDENTITY_ONLY and scans[b].contrast not in IDENTITY_ONLY
        if anatomical and across_contrasts(evidence[a, b], scans[a], scans[b]):
            for number in (a, b):
                best[number] = max(best[number], abs(weighed_lead(evidence[a, b])))
    return (p for p in weak if min(best[p[0]], best[p[1]]) > LIMITS.twin_gap * abs(weighed_lead(evidence[p])))


def twins_parted(
    scans: Sequence[Scan],
    evidence: Mapping[Pair, Evidence],
    rulings: Mapping[Pair, Ruling],
    related: Mapping[tuple[str, str], str],
) -> dict[Pair, Ruling]:
    """Take back the weak matches that would join two groups of scans which look like twins, or are labelled so.

    Groups look like twins if two good scans of one contrast are only possibly the same, or if the match is far weaker
    than those within each group. Matches within an id are joined first, and then the strongest.
    """
    twins = [pair for pair, kind in related.items() if kind in ("MZ", "DZ")]
    labelled = {name for pair in twins for name in pair}
    firm, weak, alike = list[Pair](), list[Pair](), list[Pair]()
    for pair, ruling in rulings.items():
        found, a, b = evidence[pair], scans[pair[0]], scans[pair[1]]
        if ruling.verdict == POSSIBLY_SAME and could_be_twins(a, b) and not across_contrasts(found, a, b):
            alike.append(pair)
        elif ruling.verdict in ONE_PERSON:
            is_weak = ruling.verdict in (SAME, MIRRORED) and _twins_could_give(found, a.participant in labelled)
            (weak if is_weak else firm).append(pair)
    if not weak:
        return {}
    group = components(len(scans), firm).tolist()
    of_id = grouped((n for n, scan in enumerate(scans) if scan.participant in labelled), lambda n: scans[n].participant)
    of_twins = (pair for x, y in twins for pair in product(of_id.get(x, ()), of_id.get(y, ())))
    apart: dict[int, set[int]] = defaultdict(set)
    for x, y in (*alike, *_far_below_their_own(scans, evidence, firm, weak), *of_twins):
        if group[x] != group[y]:
            apart[group[x]].add(group[y])
            apart[group[y]].add(group[x])

    def precedence(pair: Pair) -> tuple[bool, float]:
        return scans[pair[0]].participant != scans[pair[1]].participant, -abs(weighed_lead(evidence[pair]))

    joined: dict[int, set[int]] = {}
    parted = {}
    for pair in sorted(weak, key=precedence):
        first, second = (joined.get(group[number], {group[number]}) for number in pair)
        if any(not second.isdisjoint(apart.get(own, ())) for own in first):
            parted[pair] = _AS_TWINS
        else:
            joined.update(dict.fromkeys(first | second, first | second))
    return parted
