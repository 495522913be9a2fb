"""The search for copies among a cohort's volumes, and of them among its heads."""

import functools
import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TypeVar

from bids_sift.errors import BadDataError
from bids_sift.inference.graphs import Pair, grouped
from bids_sift.inference.identity.copies import volume_evidence
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.similarity.volumes.candidates import nearest_volumes, search_copies
from bids_sift.similarity.volumes.comparison import Match, compare_volumes
from bids_sift.similarity.volumes.description import NO_POINTS, Points
from bids_sift.store.columns import column
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.volume_matches import load_matches, save_matches, volume_key

log = logging.getLogger(__name__)
_Read = TypeVar("_Read")
_HEADS_UP_TO = 10_000  # scans, beyond which a few doubtful heads are not worth an index of all
_KEPT = 64  # descriptions, of about 1 MB each


def _members(stored_scans: Sequence[StoredScan]) -> list[int]:
    """Number the scans that have a description, and with them the heads whose likeness can stand for one."""
    volumes, likenesses = (column(stored_scans, name) for name in ("volume_digest", "likeness_digest"))
    if not any(volumes):
        return []
    with_heads = len(stored_scans) <= _HEADS_UP_TO or any(column(stored_scans, "scan.found_in"))
    return [number for number, own in enumerate(volumes) if own or (with_heads and likenesses[number])]


def _equal_pictures(scans: Sequence[StoredScan]) -> Iterator[Pair]:
    """Pair each scan with the first that has its digest. A volume without keypoints can be found in no other way."""
    for first, *others in grouped(range(len(scans)), lambda number: scans[number].scan.digest).values():
        yield from ((first, other) for other in others if scans[first].volume_digest or scans[other].volume_digest)


class _Search:
    """Adds to ``matches`` those of the ``new`` scans. ``unread`` has the scans whose files are damaged."""

    def __init__(self, scans: Sequence[StoredScan], new: Sequence[bool], matches: dict[Pair, Match]) -> None:
        self._scans, self._new, self._matches = scans, new, matches
        self.unread: set[int] = set()
        self._described = functools.lru_cache(maxsize=_KEPT)(lambda number: self._read(number, StoredScan.description))
        self._compared = functools.cache(self._compare)

    def _read(self, number: int, reader: Callable[[StoredScan], _Read]) -> _Read | None:
        try:
            return None if number in self.unread else reader(self._scans[number])
        except BadDataError as error:
            log.warning("%s; run the participant level again for %s.", error, self._scans[number].scan.name)
            self.unread.add(number)
            return None

    def _compare(self, a: int, b: int) -> Match:
        first, second = self._described(a), self._described(b)
        return compare_volumes(first, second) if first and second else Match(0, 0.0, 0.0)

    def _is_copy(self, *two: int) -> bool:
        pair = min(two), max(two)
        if (self._new[pair[0]] or self._new[pair[1]]) and self._compared(*pair).is_strong:
            self._matches[pair] = self._compared(*pair)
        return pair in self._matches and self._matches[pair].is_copy

    def run(self, scratch: Path) -> None:
        """Compare the equal pictures, and then the candidates that an index of all the scans gives."""
        scans = self._scans
        self._matches.update(
            {pair: self._compared(*pair) for pair in _equal_pictures(scans) if pair not in self._matches}
        )
        if any(self._new) and len(scans) > 1:
            points = (self._read(number, StoredScan.volume_points) or NO_POINTS for number in range(len(scans)))
            asking = [number for number, stored in enumerate(scans) if stored.volume_digest]
            search_copies(points, len(scans), asking, self._is_copy, scratch)
        log.debug("Compared %d pairs of volumes", self._compared.cache_info().currsize)


def find_copies(stored_scans: Sequence[StoredScan], out_dir: Path, scratch: Path) -> dict[Pair, Evidence]:
    """Return the evidence on the pairs that match as volumes. Only pairs with a new scan are compared."""
    members = _members(stored_scans)
    scans = [stored_scans[number] for number in members]
    keys = [volume_key(stored) for stored in scans]
    place, (searched, known) = {key: number for number, key in enumerate(keys)}, load_matches(out_dir)
    matches = {(place[a], place[b]): match for (a, b), match in known.items() if a in place and b in place}
    if searched != place.keys():
        search = _Search(scans, [key not in searched for key in keys], matches)
        search.run(scratch / "volumes")
        whole = [key for number, key in enumerate(keys) if number not in search.unread]
        save_matches(out_dir, whole, {(keys[a], keys[b]): match for (a, b), match in matches.items()})
    return {(members[a], members[b]): volume_evidence(match) for (a, b), match in sorted(matches.items())}


def volumes_near(points: Points, stored_scans: Sequence[StoredScan], count: int) -> list[int]:
    """Number the stored scans of which a new volume is most likely a copy. No index of them is kept."""
    members = _members(stored_scans)
    stored = (stored_scans[number].volume_points() for number in members)
    with tempfile.TemporaryDirectory() as folder:
        nearest = nearest_volumes(chain([points], stored), len(members) + 1, [0], Path(folder)).get(0, [])
    return [members[place - 1] for place in nearest[:count]]
