"""Comparing pairs of stored scans, with earlier evidence used again."""

import functools
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.inference.graphs import Pair, grouped
from bids_sift.inference.identity.anchors import check_participant, vouch
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.identity.links import people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED, SAME, UNDETERMINED, judge, outweighs
from bids_sift.inference.identity.voxel_sizes import voxel_size_note
from bids_sift.inference.identity.witnesses import Specimen, examine
from bids_sift.keypoints.symmetry import gradient_part
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.edges.sketches import Nearest
from bids_sift.similarity.search.index import open_index
from bids_sift.similarity.search.jaccard import distances_to, nearest_scans
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.store.cohort import Cohort
from bids_sift.store.columns import Rows, picked
from bids_sift.store.evidence import pair_key
from bids_sift.store.stored_index import IndexPlan
from bids_sift.store.stored_nearest import sketch_stack
from bids_sift.store.stored_scans import StoredScan

log = logging.getLogger(__name__)
_LOOKED_UP = 3  # nearest scans that an unconfirmed scan is held against
_LARGEST_CLOSED_GROUP = 8  # scans of one person, up to which every pair among them is compared
_SPECIMENS_KEPT = 32  # of about 4 MB each


@functools.cache
def _by_sketch(cosine: float) -> Evidence:
    return Evidence(0, 0, 0, 0.0, False, sketch=cosine)


class PairComparer:
    """Gathers ``evidence`` by pair. ``fresh`` has, by ``pair_key``, the part that was not known before."""

    def __init__(self, cohort: Cohort, known: Mapping[str, Evidence]) -> None:
        self.stored_scans, self._known, self._scans = cohort.stored_scans, known, cohort.scans
        self.evidence: dict[Pair, Evidence] = {}
        self.fresh: dict[str, Evidence] = {}
        self._sketches = sketch_stack(cohort.stored_scans)
        self._specimen = functools.lru_cache(maxsize=_SPECIMENS_KEPT)(self._load)

    def _load(self, number: int) -> Specimen | None:
        if (stored := self.stored_scans[number]).scan.copies_only:  # ``volume_search`` compares those
            return None
        try:
            return Specimen(stored.scan, stored.keypoints(), stored.to_atlas, stored.likeness())
        except BadDataError as error:
            log.warning("%s; run the participant level again for %s.", error, stored.files.participant_dir.name)
            return None

    def verdict(self, first: int, second: int) -> str | None:
        """Compare a pair unless it has been. None if a scan's files cannot be read."""
        pair = min(first, second), max(first, second)
        if pair not in self.evidence or self.evidence[pair].sketch is not None:
            a, b = (self.stored_scans[number] for number in pair)
            found = self._known.get(key := pair_key(a, b))
            if found is None or (found.edge_lead is None and a.sketch and b.sketch):  # a likeness was unreadable then
                one, other = map(self._specimen, pair)
                if one is None or other is None:
                    return None
                found = self.fresh[key] = examine(one, other)
            self.evidence[pair] = found
        return judge(self.evidence[pair], self._scans[pair[0]], self._scans[pair[1]])

    def check(self, pairs: Iterable[Pair]) -> None:
        """Compare the pairs that have no evidence yet."""
        for pair in pairs:
            self.verdict(*pair)

    def _log_lengths(self, numbers: Sequence[int]) -> np.ndarray:
        """(N, 3), of the brains along the atlas's axes."""
        matrices = np.array([np.eye(4) if m is None else m for m in picked(self.stored_scans, "to_atlas", numbers)])
        return -np.log(np.square(matrices[:, :3, :3]).sum(axis=2)) / 2

    def confirm(self, members: Sequence[int], rivals: np.ndarray | None = None) -> list[int]:
        """Check one participant's scans, and return those that are not tied to the largest group among them.

        With their ``rivals``, as ``vouch`` takes them, those that sketches join have one scan speak for them.
        """
        place, links, asked = {number: n for n, number in enumerate(members)}, {}, members
        stack = self._sketches[list(members)]

        def matches(a: int, b: int) -> bool:
            links[place[a], place[b]] = verdict = self.verdict(a, b) or ""
            return verdict in (SAME, IDENTICAL)

        if rivals is not None:
            vouched = vouch(self._scans, members, stack, self._log_lengths(members), rivals)
            for (a, b), cosine in vouched.links.items():
                self.evidence.setdefault((a, b), _by_sketch(round(cosine, 2)))
                links[place[a], place[b]] = SAME
            self.check(vouched.to_compare)
            if len(asked := vouched.speakers) == 1:
                return []
        check_participant(self._scans, asked, {n: stack[place[n]] for n in asked if stack[place[n]].any()}, matches)
        person = people_of(len(members), links)
        sizes = np.bincount(person)
        settled = sizes.max() > len(members) / 2 and len(members) > 1
        return [n for n, shown in zip(members, person, strict=True) if not (settled and shown == sizes.argmax())]

    def search_sketches(self, numbers: Iterable[int], nearest: Nearest) -> None:
        """Look for the owner of each of these scans among its nearest sketches."""
        for number in numbers:
            for other in nearest.scans[number, :_LOOKED_UP].tolist():
                if other < 0 or self.verdict(number, other) in (SAME, IDENTICAL, MIRRORED):
                    break

    def search_keypoints(self, numbers: Iterable[int], plan: IndexPlan, settings: SimilaritySettings) -> None:
        """Look for the owner of each of these scans in one contrast's descriptors."""
        index = open_index(plan.folder)
        owners = np.array([self._scans[member].participant for member in plan.members])
        for number in numbers:
            if (specimen := self._specimen(number)) is None:
                continue
            scan, keypoints = specimen.scan, self.stored_scans[number].in_atlas()
            alike = scan.contrast == plan.contrast and not scan.coarse
            keypoints = keypoints if alike else gradient_part(keypoints)
            if alike or (keypoints.layout == "hog" and index.descriptors.shape[1] == 64):
                for polarity in (1,) if alike else (1, -1):
                    own = plan.members.index(number) if alike else -1
                    distances = distances_to(index, keypoints, scan.aligned, settings, polarity, own)
                    distances[owners == scan.participant] = np.inf
                    nearest = [i for i in nearest_scans(index, distances, _LOOKED_UP) if owners[i] != scan.participant]
                    self.check((number, plan.members[i]) for i in nearest)

    def _vouched_ids(self) -> set[str]:
        return {self._scans[a].participant for (a, _), found in self.evidence.items() if found.sketch is not None}

    def compare_suspects(self) -> None:
        """Take back what sketches alone have confirmed under any id on which some verdict casts doubt."""
        suspects, scans = set[str](), self._scans
        for (a, b), found in self.evidence.items():
            expected = SAME if scans[a].participant == scans[b].participant else DIFFERENT
            if found.sketch is None and judge(found, scans[a], scans[b]) not in (expected, UNDETERMINED):
                suspects.update((scans[a].participant, scans[b].participant))
        if suspects := suspects & self._vouched_ids():
            for pair in [
                p for p, e in self.evidence.items() if e.sketch is not None and scans[p[0]].participant in suspects
            ]:
                self.verdict(*pair)
            numbers = (number for number, scan in enumerate(scans) if scan.participant in suspects)
            for members in grouped(numbers, lambda number: scans[number].participant).values():
                self.confirm(members)

    def close_groups(self) -> None:
        """Compare the remaining pairs among a few scans that a chain of matches shows to be one person."""
        self.compare_suspects()
        person, vouched = people_of(len(self.stored_scans), judge_all(self._scans, self.evidence)), self._vouched_ids()
        sizes = np.bincount(person)[person]
        few = np.flatnonzero((sizes > 2) & (sizes <= _LARGEST_CLOSED_GROUP)).tolist()
        for members in grouped((n for n in few if self._scans[n].participant not in vouched), person.item).values():
            self.check(combinations(members, 2))

    def add_copies(self, found: Mapping[Pair, Evidence]) -> None:
        """Take what was found of pairs as volumes, unless they are better judged as heads."""
        for (a, b), evidence in found.items():
            if (a, b) not in self.evidence or (evidence.volume and outweighs(evidence.volume, self.verdict(a, b))):
                self.evidence[a, b] = evidence

    def scans_with_notes(self) -> Sequence[StoredScan]:
        """The stored scans, with a note on each whose voxel size another scan of its person belies."""
        notes: dict[int, str] = {}
        for pair, evidence in sorted(item for item in self.evidence.items() if item[1].stretch):
            a, b = (self.stored_scans[number] for number in pair)
            if a.to_atlas is None or b.to_atlas is None or judge(evidence, a.scan, b.scan) not in (SAME, MIRRORED):
                continue
            if found := voxel_size_note(evidence, (a.scan, b.scan), (a.to_atlas, b.to_atlas)):
                notes.setdefault(pair[found[0]], found[1])
        noted = {
            n: replace(self.stored_scans[n], notes=(*self.stored_scans[n].notes, note)) for n, note in notes.items()
        }
        return Rows.of(StoredScan, self.stored_scans).replaced(noted)

    def by_key(self) -> dict[str, Evidence]:
        """All the evidence that is worth storing, as it is stored."""
        compared = ((pair, found) for pair, found in self.evidence.items() if found.sketch is None and not found.volume)
        return {pair_key(self.stored_scans[a], self.stored_scans[b]): found for (a, b), found in compared}
