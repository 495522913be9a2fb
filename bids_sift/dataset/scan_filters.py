"""The --bids-filter-file of fMRIPrep and MRIQC: which entities the scans of each modality must have."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from pathlib import Path

from bids_sift.dataset.notes import Notes, some
from bids_sift.dataset.scan_names import FOLDERS, MODALITIES, NO_SESSION, comparable
from bids_sift.dataset.schema import ENTITY_KEYS
from bids_sift.errors import UsageError
from bids_sift.files import read_json
from bids_sift.settings import MAGNITUDES

# For each entity key, the values allowed: None is "absent" and "*" is "present".
Filter = dict[str, set[str | None]]

_EXAMPLE = '{"t1w": {"acquisition": "mprage", "session": null, "run": "*"}}'
_SECTIONS = frozenset({"fmap", "roi", *map(str.lower, FOLDERS)})
_QUERIES: dict[str, set[str | None]] = {
    "NONE": {None},
    "ANY": {"*"},
    "REQUIRED": {"*"},
    "OPTIONAL": {None, "*"},
}


def read_filters(path: Path | None, modalities: Collection[str], notes: Notes) -> dict[str, Filter]:
    """The filter of each modality that has one. Sections for other data are passed over."""
    if path is None:
        return {}
    content = read_json(path)
    if not isinstance(content, dict) or not all(isinstance(part, dict) for part in content.values()):
        raise UsageError(f"{path}: must hold one object for each modality, as in {_EXAMPLE}")
    sections = {name.lower(): section for name, section in content.items()}
    if unknown := [repr(name) for name in content if name.lower() not in _SECTIONS]:
        notes.add(f"{path.name} has sections that name no kind of image, and limit nothing", *unknown)
    for group, suffixes in (("magnitude", MAGNITUDES), ("fmap", ("epi", *MAGNITUDES))):  # fmap is fMRIPrep's name
        if group in sections:
            sections = dict.fromkeys(suffixes, sections[group]) | sections
    filters = {name: _filter(path, sections[name.lower()]) for name in modalities if name.lower() in sections}
    if len(modalities) < len(MODALITIES) and (unfiltered := [name for name in modalities if name not in filters]):
        notes.add(f"{path.name} has no section for these modalities, so it does not limit them", *unfiltered)
    return filters


def passes(entities: Mapping[str, str], wanted: Filter) -> bool:
    """Whether a scan's entities, with its suffix, datatype and extension among them, pass a filter."""
    return all(
        "*" in allowed or comparable(key, entities[key]) in allowed if key in entities else None in allowed
        for key, allowed in wanted.items()
    )


def why_none_passes(scans: Sequence[Mapping[str, str]], wanted: Filter) -> str:
    """The keys of a filter that refuse all of these scans, with what each asks for and what the scans have."""
    passing = {key: sum(passes(scan, {key: allowed}) for scan in scans) for key, allowed in wanted.items()}
    alone = [key for key, number in passing.items() if not number]
    names = {key: name for name, key in ENTITY_KEYS.items()}

    def spelled(values: Collection[str | None]) -> list[str]:
        return sorted(json.dumps(value, ensure_ascii=False) for value in values)

    clauses = (
        f'"{names.get(key, key)}" asks for {" or ".join(spelled(wanted[key])) or "nothing"}, '
        f"and the scans have {some(spelled({scan.get(key) for scan in scans}))}"
        for key in alone or [key for key, number in passing.items() if number < len(scans)]
    )
    return ("" if alone else "no scan meets all its keys at once: ") + "; ".join(clauses)


def _filter(path: Path, section: Mapping[str, object]) -> Filter:
    keys = {**ENTITY_KEYS, "suffix": "suffix", "datatype": "datatype", "extension": "extension"}
    wanted: Filter = {}
    for name, value in section.items():
        key = name if name in keys.values() else keys.get(name) or _pybids_keys().get(name)
        if key is None:
            raise UsageError(f"{path}: {name!r} is not a BIDS entity; use one of {', '.join(sorted(keys))}")
        items = value if isinstance(value, list) else [value]
        wanted[key] = {allowed for item in items for allowed in _allowed(path, key, item)}
    return wanted


@cache
def _pybids_keys() -> dict[str, str]:
    """A filter is a query of pybids, which has a few names and entities that BIDS has not. It is slow to import."""
    from bids.layout.models import Config

    entities = (entity for config in ("bids", "derivatives") for entity in Config.load(config).entities.values())
    keys = {entity.name: found[1] for entity in entities if (found := re.search(r"([a-z]+)-\(", entity.pattern))}
    return keys | {key: key for key in keys.values()}


def _allowed(path: Path, key: str, value: object) -> set[str | None]:
    if value is None:
        return {None}
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise UsageError(f'{path}: {key} must be text, a whole number, null, "*" or a list, not {value!r}')
    text = str(value)
    if (query := re.fullmatch(r"<?Query\.([A-Z]+)(: \d>)?", text)) and query[1] in _QUERIES:
        return _QUERIES[query[1]]
    if (key, text.removeprefix("ses-")) == ("ses", NO_SESSION):
        return {None, NO_SESSION}
    if key == "extension" and text != "*":
        return {"." + text.lstrip(".")}
    return {comparable(key, text.removeprefix(f"{key}-"))}
