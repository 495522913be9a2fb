"""Identity findings: which verified pairs contradict their ids, and which scan is the odd one out."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bids_sift.inference.cohort import Finding, Scan
from bids_sift.inference.verdicts import DIFFERENT, IDENTICAL, SAME, UNDETERMINED, judge
from bids_sift.similarity.verification import Evidence

Pair = tuple[int, int]


def components(count: int, links: Iterable[Pair]) -> np.ndarray:
    """A number for each of ``count`` items, equal for those that links join."""
    a, b = np.array(list(links), int).reshape(-1, 2).T
    return connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (count, count)), directed=False)[1]


def pairs_within(groups: Iterable[object]) -> list[Pair]:
    """Every pair of items whose groups are equal."""
    members = defaultdict(list)
    for item, group in enumerate(groups):
        members[group].append(item)
    return [pair for items in members.values() for pair in combinations(items, 2)]


def people_of(count: int, verdicts: Mapping[Pair, str]) -> np.ndarray:
    """Number the scans by the person that they show."""
    return components(count, (pair for pair, verdict in verdicts.items() if verdict in (SAME, IDENTICAL)))


def judge_all(scans: Sequence[Scan], evidence: Mapping[Pair, Evidence]) -> dict[Pair, str]:
    """The verdicts. Two scans that each match a third are never called different people."""
    verdicts = {(a, b): judge(found, scans[a], scans[b]) for (a, b), found in evidence.items()}
    person = people_of(len(scans), verdicts)
    return {(a, b): UNDETERMINED if v == DIFFERENT and person[a] == person[b] else v for (a, b), v in verdicts.items()}


def misfiled(scans: Sequence[Scan], verdicts: Mapping[Pair, str]) -> set[int]:
    """Scans that are outvoted: they differ from the largest agreeing group of scans under their id."""
    person = people_of(len(scans), verdicts)
    votes: dict[str, Counter[int]] = defaultdict(Counter)
    for scan, shown in zip(scans, person, strict=True):
        votes[scan.participant][shown] += 1
    odd: set[int] = set()
    for pair, verdict in verdicts.items():
        if verdict == DIFFERENT and scans[pair[0]].participant == scans[pair[1]].participant:
            (winner, most), (_, next_most) = votes[scans[pair[0]].participant].most_common(2)
            if most > next_most and winner in person[list(pair)]:
                odd.update(scan for scan in pair if person[scan] != winner)
    return odd


class _Suspects:
    """Decides which scan of a contradicting pair is the more likely to be wrongly filed."""

    def __init__(self, scans: Sequence[Scan], verdicts: Mapping[Pair, str]) -> None:
        self.scans, self.outvoted = scans, misfiled(scans, verdicts)
        self.at_odds: set[int] = set()  # differs from a scan with its id
        self.foreign: set[int] = set()  # matches a scan with another id
        self.backed: set[int] = set()  # matches a scan with its id
        for pair, verdict in verdicts.items():
            one_id = scans[pair[0]].participant == scans[pair[1]].participant
            if verdict in (SAME, IDENTICAL):
                (self.backed if one_id else self.foreign).update(pair)
            elif verdict == DIFFERENT and one_id:
                self.at_odds.update(pair)

    def odd_one(self, pair: Pair) -> int | None:
        if self.scans[pair[0]].participant == self.scans[pair[1]].participant:
            tests = [self.outvoted.__contains__, self.foreign.__contains__]
        else:
            tests = [self.outvoted.__contains__, lambda scan: scan not in self.backed, self.at_odds.__contains__]
        for test in tests:
            if len(guilty := [scan for scan in pair if test(scan)]) == 1:
                return guilty[0]
        return None


def identity_findings(
    scans: Sequence[Scan], evidence: Mapping[Pair, Evidence], verdicts: Mapping[Pair, str]
) -> list[Finding]:
    """One finding for each pair of scans whose verdict contradicts their ids."""
    suspects, findings = _Suspects(scans, verdicts), []
    for pair, verdict in verdicts.items():
        a, b = (scans[i] for i in pair)
        one_id, fraction = a.participant == b.participant, evidence[pair].fraction
        if verdict == IDENTICAL:
            kind, claim = "identical_images", "are copies of one image"
        elif verdict == SAME and not one_id:
            kind = "same_person_different_ids"
            claim = f"have different ids but show one person: they share {fraction:.0%} of their keypoints"
        elif verdict == DIFFERENT and one_id:
            kind = "different_people_same_id"
            claim = f"have one id but show two people: they share only {fraction:.0%} of their keypoints"
        else:
            continue
        odd = None if verdict == IDENTICAL and one_id else suspects.odd_one(pair)
        blame = "" if odd is None else f", and the other scans point to {scans[odd].name} as the odd one out"
        strength = -fraction if verdict == DIFFERENT else fraction
        findings.append(Finding(kind, *pair, f"{a.name} and {b.name} {claim}{blame}.", strength, odd))
    return findings
