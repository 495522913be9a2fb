"""Links by ``B0FieldIdentifier`` and ``B0FieldSource``, which hold between the files of one participant."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import home_of, is_aside, name_of, participant_of
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import parse_json

_IDENTIFIER, _SOURCE = "B0FieldIdentifier", "B0FieldSource"


def _labels(value: Any) -> list[str]:
    return [label for label in (value if isinstance(value, list) else [value]) if isinstance(label, str)]


class _Label:
    """What one identifier becomes for each scan that uses it.

    It holds within a *reach*: a participant, or a session if a participant uses it in several.
    """

    def __init__(self, draft: Draft, label: str, maps: list[str], taken: Collection[str]) -> None:
        self.draft, self.label = draft, label
        by_session = len(set(map(home_of, maps))) > len(set(map(participant_of, maps)))
        self._reach = home_of if by_session else participant_of
        ways = set(map(self._way, maps))
        self._starts, self._ends = {start for start, _ in ways}, {end for _, end in ways}
        self._names: dict[tuple[str, str], str] = {}
        for end, arriving in grouped(ways, lambda way: way[1]).items():  # a field map that stays keeps its name
            free = (name for number in itertools.count(2) if (name := f"{label}_{number}") not in taken)
            ordered = sorted(arriving, key=lambda way: (way[0] != way[1], way[0]))
            self._names |= {} if is_aside(end) else dict(zip(ordered, itertools.chain([label], free), strict=False))
        self._owners = {(start, participant_of(end)) for start, end in self._names}

    def _way(self, scan: str) -> tuple[str, str]:
        return self._reach(scan), self._reach(self.draft.place(scan))

    def of(self, scan: str) -> str | None:
        """Return the label that a scan needs where it goes, or None if it is parted from its field map."""
        start, end = way = self._way(scan)
        if way in self._names:
            return self._names[way]
        is_harmless = start not in self._starts or (start, participant_of(end)) in self._owners
        return self.label if is_aside(end) or (end not in self._ends and is_harmless) else None


def _stated(draft: Draft, sidecar: str) -> dict[str, Any]:
    try:
        members = parse_json(draft.tree.read(sidecar), sidecar)
    except RefusedError:  # the search for references says so
        return {}
    return {key: members[key] for key in (_IDENTIFIER, _SOURCE) if key in members}


def _changes(draft: Draft, values: Mapping[str, dict[str, Any]]) -> Iterator[tuple[str, str, str, str | None]]:
    """Yield the scan, the key, and the old and the new label of each link that must change."""
    uses = [(label, key, scan) for scan, own in values.items() for key in own for label in _labels(own[key])]
    by_label = grouped(uses, lambda use: use[0])
    for old, own in by_label.items():
        label = _Label(draft, old, [scan for _, key, scan in own if key == _IDENTIFIER], by_label)
        yield from ((scan, key, old, new) for _, key, scan in own if (new := label.of(scan)) != old)


def relinked_field_maps(
    draft: Draft, sidecars: Callable[[str], list[str]], scans: Collection[str]
) -> dict[str, dict[str, Any]]:
    """Return new values of the two keys, by a scan's old path, with which each run has its own field map or none."""
    stated = functools.cache(functools.partial(_stated, draft))
    values = {scan: {key: value for file in sidecars(scan) for key, value in stated(file).items()} for scan in scans}
    new_labels: dict[tuple[str, str], dict[str, str | None]] = {}
    for scan, key, old, new in _changes(draft, values):
        if new:
            draft.caution(f"Another field map has the same {_IDENTIFIER}, so it changes", f"{old} to {new}")
        else:
            draft.caution(f"These runs are parted from their field map, so {_SOURCE} is cut", name_of(scan).stem)
        draft.harm(scan, f"its {key} {old} means another field map, or none")
        new_labels.setdefault((scan, key), {})[old] = new
    changed: dict[str, dict[str, Any]] = {}
    for (scan, key), replaced in new_labels.items():
        changed.setdefault(scan, {})[key] = _relabelled(values[scan][key], replaced)
    return changed


def _relabelled(value: Any, replaced: Mapping[str, str | None]) -> str | list[str]:
    labels = [new for old in _labels(value) if (new := replaced.get(old, old))]
    return labels[0] if labels and isinstance(value, str) else labels
