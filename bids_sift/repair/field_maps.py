"""Links by ``B0FieldIdentifier`` and ``B0FieldSource``, which hold between the files of one participant."""

import functools
import itertools
from collections.abc import Callable, Collection
from typing import Any

from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import home_of, is_aside, name_of, participant_of
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import parse_json

_IDENTIFIER, _SOURCE = "B0FieldIdentifier", "B0FieldSource"


def _labels(value: Any) -> list[str]:
    return [label for label in (value if isinstance(value, list) else [value]) if isinstance(label, str)]


def relinked_field_maps(
    draft: Draft, sidecars: Callable[[str], list[str]], scans: Collection[str]
) -> dict[str, dict[str, Any]]:
    """New values of the two keys by a scan's old path, with which each run has its own field map or none.

    A dataset that uses one identifier in several sessions of a participant is taken to mean one for each session.
    """

    @functools.cache
    def stated(sidecar: str) -> dict[str, Any]:
        try:
            members = parse_json(draft.tree.read(sidecar), sidecar)
        except RefusedError:  # the search for references says so
            return {}
        return {key: members[key] for key in (_IDENTIFIER, _SOURCE) if key in members}

    values = {scan: {key: value for file in sidecars(scan) for key, value in stated(file).items()} for scan in scans}
    uses = [(label, key, scan) for scan, own in values.items() for key in own for label in _labels(own[key])]
    new_labels: dict[tuple[str, str], dict[str, str | None]] = {}
    known = {label for label, _, _ in uses}
    for label, own in grouped(uses, lambda use: use[0]).items():
        maps, runs = ([scan for _, key, scan in own if key == wanted] for wanted in (_IDENTIFIER, _SOURCE))
        by_session = len(set(map(home_of, maps))) > len(set(map(participant_of, maps)))
        reach = home_of if by_session else participant_of
        fields = grouped(maps, reach)
        arrived = grouped(maps, {scan: reach(draft.place(scan)) for scan in maps}.__getitem__)
        names: dict[tuple[str, str], str] = {}  # by where a field map was, and where it will be
        for end, there in (pair for pair in arrived.items() if not is_aside(pair[0])):
            free = (name for number in itertools.count(2) if (name := f"{label}_{number}") not in known)
            for place, start in enumerate(sorted(set(map(reach, there)), key=lambda start: (start != end, start))):
                names[start, end] = next(free) if place else label
        ends = grouped(names, lambda way: (way[0], participant_of(way[1])))
        for key, scan in (*((_IDENTIFIER, scan) for scan in maps), *((_SOURCE, scan) for scan in runs)):
            start, end = way = reach(scan), reach(draft.place(scan))
            if is_aside(end) or names.get(way) == label:
                continue
            if way in names:
                draft.caution(
                    f"Another field map has the same {_IDENTIFIER}, so it changes", f"{label} to {names[way]}"
                )
            elif end not in arrived and (start not in fields or (start, participant_of(end)) in ends):
                continue  # it led nowhere, or still leads to the same person's field map alone
            else:
                draft.caution(f"These runs are parted from their field map, so {_SOURCE} is cut", name_of(scan).stem)
            draft.harm(scan, f"its {key} {label} means another field map, or none")
            new_labels.setdefault((scan, key), {})[label] = names.get(way)
    changed: dict[str, dict[str, Any]] = {}
    for (scan, key), new in new_labels.items():
        labels = list(filter(None, (new.get(old, old) for old in _labels(values[scan][key]))))
        changed.setdefault(scan, {})[key] = labels[0] if labels and isinstance(values[scan][key], str) else labels
    return changed
