"""What the sidecars of a raw scan say about its acquisition, by the inheritance principle of BIDS."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_sift.dataset.inheritance import inherited_files
from bids_sift.dataset.scan_names import parse_name
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json

_UNKNOWN = ("", "n/a", "na", "none", "unknown", "anonymous", "anonymized", "removed")
_OF_VISIT = (
    "StudyInstanceUID",
    "StudyDate",
    "SeriesDate",
    "SeriesTime",
    "AcquisitionDate",
    "AcquisitionTime",
    "PatientAge",
)


def _inherited(content: dict[str, Any], path: Path, own: Path) -> dict[str, Any]:
    """Leave out of a shared sidecar what can be true of one series, one visit or one person only."""
    theirs, ours = parse_name(path.name).entities, parse_name(own.name).entities
    unshared = ["SeriesInstanceUID"]
    unshared += _OF_VISIT if any(theirs.get(key) != ours.get(key) for key in ("sub", "ses")) else ()
    unshared += () if "sub" in theirs else ("Patient",)
    return {key: value for key, value in content.items() if not key.startswith(tuple(unshared))}


def sidecar_values(image: Path, suffix: str) -> dict[str, Any]:
    """The merged JSON sidecars of an image. One that is missing or broken adds nothing.

    The file named like the image comes last, even if that name does not end in ``suffix``.
    """
    values: dict[str, Any] = {}
    own = image.absolute().with_name(f"{parse_name(image.name).stem}.json")
    for path in dict.fromkeys((*inherited_files(image, suffix, ".json"), own)):
        with suppress(BidsSiftError):
            content = content if isinstance(content := read_json(path), dict) else {}
            values |= content if path == own else _inherited(content, path, own)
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


def _derived(image_type: Any) -> str:
    """The words of a DICOM ``ImageType``, if it says that the scanner made the image from another series."""
    words = image_type if isinstance(image_type, list) else re.split(r"[\\_ ]", _text(image_type))
    text = " ".join(map(_text, words)).upper()
    return text if text.startswith("DERIVED") else ""


def acquisition_facts(values: Mapping[str, Any]) -> dict[str, str]:
    """Pick ``Scanner``, ``AcquisitionTime`` and ``Derived`` from the ``sidecar_values``, where they are known."""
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
        "Derived": _derived(values.get("ImageType")),
    }
    return {key: value for key, value in facts.items() if value}
