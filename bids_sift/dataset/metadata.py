"""What the sidecars of a raw scan say about its acquisition, by the inheritance principle of BIDS."""

import os
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from bids_sift.dataset.discovery import Source
from bids_sift.dataset.scan_names import comparable, parse_name
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json

_MOST_ENTITIES = 8
_UNKNOWN = ("", "n/a", "na", "none", "unknown", "anonymous", "anonymized", "removed")


def _top_names(entities: dict[str, str], ending: str) -> list[str]:
    """The names that could apply at the top of a dataset, which is too large to list for every scan."""
    parts = [f"{key}-{value}" for key, value in entities.items() if key != "sub"][:_MOST_ENTITIES]
    return ["_".join((*some, ending)) for size in range(len(parts) + 1) for some in combinations(parts, size)]


def _listed(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.iterdir()]
    except OSError:
        return []


def inherited_files(image: Path, suffix: str, extension: str) -> list[Path]:
    """The files with this suffix and extension that apply to an image, from the most general to its own."""
    above = image.absolute().parents[:5]
    home = next((level for level, folder in enumerate(above[:-1]) if folder.name.startswith("sub-")), None)
    folders = above[: (home or 0) + 1][::-1]
    labelled = tuple(folder.name for folder in folders[:2] if folder.name.startswith(("sub-", "ses-")))
    entities = parse_name(image.name, labelled).entities | {name[:3]: name[4:] for name in labelled}
    own = {(key, comparable(key, value)) for key, value in entities.items()}

    top = [] if home is None else [above[home + 1] / name for name in _top_names(entities, suffix + extension)]
    found = list(filter(os.path.lexists, top))
    for folder in folders:
        names = ((parse_name(file, labelled), file) for file in _listed(folder) if file.lower().endswith(extension))
        fits = [
            (len(name.entities), file)
            for name, file in names
            if name.suffix == suffix and {(key, comparable(key, value)) for key, value in name.entities.items()} <= own
        ]
        found += [folder / file for _, file in sorted(fits)]
    return found


def sidecar_values(image: Path, suffix: str) -> dict[str, Any]:
    """The merged JSON sidecars of an image. One that is missing or broken adds nothing."""
    values: dict[str, Any] = {}
    for path in inherited_files(image, suffix, ".json"):
        with suppress(BidsSiftError):
            values |= content if isinstance(content := read_json(path), dict) else {}
    return values


def _text(value: Any) -> str:
    text = " ".join(str(value).split()) if type(value) in (str, int, float) else ""
    return "" if text.lower() in _UNKNOWN else text[:100]


def _field_strength(value: Any) -> str:
    """Rounded, since one scanner reports 3 or 2.89362 with the version of its software."""
    text = _text(value)
    try:
        tesla = float(text.upper().removesuffix("T"))
        return f"{round(2 * tesla) / 2 if tesla > 1.2 else round(tesla, 2):g} T"
    except (ValueError, OverflowError):
        return text


def acquisition_facts(source: Source) -> dict[str, str]:
    """``Scanner`` and ``AcquisitionTime``, where they are known. A preprocessed image has those of its raw scan."""
    values = sidecar_values((source.raw or source).path, source.suffix)
    make, model, site, station, serial, moment, day, time = (
        _text(values.get(key))
        for key in (
            *("Manufacturer", "ManufacturersModelName", "InstitutionName", "StationName", "DeviceSerialNumber"),
            *("AcquisitionDateTime", "AcquisitionDate", "AcquisitionTime"),
        )
    )
    machine = " ".join(filter(None, (make, model, _field_strength(values.get("MagneticFieldStrength")))))
    facts = {
        "Scanner": ", ".join(filter(None, (machine, site, station or serial))),
        "AcquisitionTime": moment or "T".join(filter(None, (day, time))),
    }
    return {key: value for key, value in facts.items() if value}
