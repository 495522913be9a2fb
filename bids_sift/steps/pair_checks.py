"""Verifying pairs of stored scans, with earlier evidence used again."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from bids_sift.inference.identity import Pair, judge_all, pairs_within, people_of
from bids_sift.inference.verdicts import IDENTICAL, SAME, gather_evidence, judge
from bids_sift.keypoints.symmetry import gradient_part
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.index import open_index
from bids_sift.similarity.lookup import distances_to, nearest_scans
from bids_sift.similarity.verification import Evidence
from bids_sift.store.cohort import Cohort
from bids_sift.store.stored_index import IndexPlan, pair_key

_OTHER_CONTRAST_CANDIDATES = 3
_LARGEST_CLOSED_GROUP = 30  # scans of one person, up to which every pair among them is verified


class Verifier:
    """Gathers ``evidence`` by pair. ``fresh`` has, by ``pair_key``, the part that was not known before."""

    def __init__(self, cohort: Cohort, known: Mapping[str, Evidence]) -> None:
        self.records, self._known = cohort.records, known
        self.evidence: dict[Pair, Evidence] = {}
        self.fresh: dict[str, Evidence] = {}
        self._keypoints = functools.lru_cache(maxsize=128)(lambda number: self.records[number].keypoints())

    def check(self, pairs: Iterable[Pair]) -> None:
        """Verify the pairs that have no evidence yet."""
        for first, second in pairs:
            pair = min(first, second), max(first, second)
            a, b = (self.records[number] for number in pair)
            if pair not in self.evidence:
                key = pair_key(a, b)
                if key not in self._known:
                    self.fresh[key] = gather_evidence(
                        self._keypoints(pair[0]), self._keypoints(pair[1]), a.scan, b.scan
                    )
                self.evidence[pair] = self._known.get(key) or self.fresh[key]

    def _confirmed(self, number: int, others: Iterable[int]) -> bool:
        pairs = [(min(number, other), max(number, other)) for other in others]
        self.check(pairs)
        return any(
            judge(self.evidence[a, b], self.records[a].scan, self.records[b].scan) in (SAME, IDENTICAL)
            for a, b in pairs
        )

    def search_main_contrast(self, numbers: Iterable[int], main: IndexPlan, settings: SimilaritySettings) -> None:
        """Look for the owner of each scan of another contrast that its own participant does not confirm."""
        index, scans_of = open_index(main.folder), defaultdict(list)
        for member in main.members:
            scans_of[self.records[member].scan.participant].append(member)
        for number in numbers:
            record = self.records[number]
            if self._confirmed(number, scans_of[record.scan.participant]):
                continue
            keypoints = gradient_part(record.in_atlas())
            if keypoints.layout == "hog" and index.descriptors.shape[1] == 64:
                for polarity in (1, -1):
                    distances = distances_to(index, keypoints, record.scan.aligned, settings, polarity)
                    nearest = nearest_scans(index, distances, _OTHER_CONTRAST_CANDIDATES)
                    self.check((number, main.members[i]) for i in nearest)

    def close_groups(self) -> None:
        """Verify the remaining pairs among scans that a chain of matches shows to be one person."""
        person = people_of(len(self.records), judge_all([record.scan for record in self.records], self.evidence))
        sizes = Counter(person.tolist())
        self.check(
            pairs_within(p if sizes[p] <= _LARGEST_CLOSED_GROUP else -1 - i for i, p in enumerate(person.tolist()))
        )

    def by_key(self) -> dict[str, Evidence]:
        """All the evidence, as it is stored."""
        return {pair_key(self.records[a], self.records[b]): found for (a, b), found in self.evidence.items()}


def main_plan(plans: Sequence[IndexPlan]) -> IndexPlan:
    """The contrast against which the others are checked: T1w if there is one, else the most frequent."""
    return max(plans, key=lambda plan: (plan.contrast == "T1w", plan.contrast != "dwi", len(plan.members)))
