"""What was recorded for a scan, as its sidecar keeps it: fit to compare, and without birth date or patient id.

A birth date is kept as the remainder of its day's number by 17, which about 21 days of each year share, and an age
only in whole years. A patient id is kept as a keyed hash. The key is random, and lies in the output folder, where
all jobs find it. Whoever has that file can test guessed ids, and nobody else can.
"""

import functools
import hashlib
import hmac
import math
import os
import re
import secrets
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

from bids_sift.files import digest, write_error
from bids_sift.inference.cohort import Recorded
from bids_sift.inference.records.trust import YEAR, is_real_age, is_real_date
from bids_sift.intake.privacy import is_placeholder
from bids_sift.labels.codebook import Codebook
from bids_sift.labels.scans_tables import listed_values
from bids_sift.labels.values import is_missing, read_age, read_moment

KEY_FILE = ".records_key"
_BIRTH_CLASSES = 17  # a prime, so that a wrong digit or year changes the class
_INFANT = 2  # years, below which an age is kept in quarters
_KEYWORDS = (
    *("PatientSex", "PatientAge", "PatientBirthDate", "PatientWeight", "PatientSize", "PatientID"),
    *("IssuerOfPatientID", "InstitutionName", "StudyInstanceUID", "SeriesInstanceUID", "DeviceSerialNumber"),
    *("AcquisitionDateTime", "AcquisitionDate", "AcquisitionTime", "SeriesDate", "SeriesTime", "StudyDate"),
)
_CLOCK = re.compile(r"(\d\d?):(\d\d?)(?::(\d\d?)(\.\d+)?)?")  # older dcm2niix writes no leading zeros
_PACKED_CLOCK = re.compile(r"(\d\d)(\d\d)(?:(\d\d)(\.\d+)?)?")
_NOTHING = Recorded()
_remembered = functools.lru_cache(maxsize=256)  # the scans of a visit share most values


def _read_key(out_dir: Path) -> bytes:
    with suppress(OSError):
        return (out_dir / KEY_FILE).read_bytes()
    return b""


def _own_key(out_dir: Path) -> bytes:
    """Make the key at first need. Of jobs that do so at once, all append theirs, and the first counts."""
    if not (key := _read_key(out_dir)):
        try:
            out_dir.mkdir(parents=True, exist_ok=True)
            with os.fdopen(os.open(out_dir / KEY_FILE, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o660), "w") as stream:
                stream.write(f"{secrets.token_hex(32)}\n")
            with suppress(OSError):  # for all who share the folder
                os.chown(out_dir / KEY_FILE, -1, out_dir.stat().st_gid)
        except OSError as error:
            raise write_error(out_dir / KEY_FILE, error) from error
    return key or _read_key(out_dir)


@_remembered
def _code(key: bytes, text: str) -> str:
    """Code an id, whatever its letter case, separators, leading zeros and ``sub-``. Each key marks its codes."""
    key, plain = key[:64], re.sub(r"[\W_]+", "", text.casefold().removeprefix("sub-")).lstrip("0")
    return f"{hashlib.sha256(key).hexdigest()[:6]}:{hmac.digest(key, plain.encode(), 'sha256').hex()[:16]}"


def patient_codes(out_dir: Path, participants: Iterable[str], prefix: str = "") -> dict[str, str]:
    """Code the participants' labels as patient ids, if any scan of the folder has one."""
    key = _read_key(out_dir)
    return {prefix + name: _code(key, name) for name in participants} if key else {}


def _number(text: str, low: float, high: float) -> float | None:
    with suppress(ValueError):
        return value if low <= (value := round(float(text), 2)) <= high else None
    return None


@_remembered
def _date(text: str) -> date | None:
    """Read a date as sidecars and DICOM write it, or as people do."""
    moment = read_moment(text[:8] if text[:8].isdigit() else text, None) if text else None
    return moment and moment.date()


def _clock(text: str) -> str:
    """Read a time of day. Midnight is what anonymisers leave."""
    if not (found := _CLOCK.match(text) or _PACKED_CLOCK.match(text)) or not any(
        float(part or 0) for part in found.groups()
    ):
        return ""
    return ":".join(part.zfill(2) for part in found.groups()[:3] if part) + (found[4] or "").rstrip("0").rstrip(".")


def _acquired(said: Mapping[str, str]) -> tuple[date | None, str]:
    """Read the date and the time of day, each from the most exact field that has it."""
    moment = said.get("AcquisitionDateTime", "")
    days = (moment, *(said.get(f"{part}Date", "") for part in ("Acquisition", "Series", "Study")))
    clocks = (
        moment[8:] if moment[:9].isdigit() else moment[11:],
        *(said.get(f"{p}Time", "") for p in ("Acquisition", "Series")),
    )
    return next(filter(None, map(_date, days)), None), next(filter(None, map(_clock, clocks)), "")


@_remembered
def _sex(text: str) -> str | None:
    return Codebook("sex", {}).read("sex", [text])[0][text]


@_remembered
def _is_blank(text: str) -> bool:
    return is_missing(text) or is_placeholder(text)


def _rounded_age(years: float | None) -> float | None:
    if years is None or not is_real_age(years):
        return None
    return (float(math.floor(years)) if years >= _INFANT else math.floor(4 * years + 1e-6) / 4) or None


@_remembered
def _hashed(text: str) -> str:
    return digest(text)[:16] if text.strip("0.") else ""


def _read_records(values: Mapping[str, Any], listed: Mapping[str, Any], key_of: Callable[[], bytes]) -> Recorded:
    """Make the records of a scan from its header's ``values``, and where those are silent, from its ``listed`` ones.

    The patient id is left out if ``key_of`` gives no key.
    """
    texts = {name: str(values[name]).strip() for name in _KEYWORDS if type(values.get(name)) in (str, int, float)}
    said = {name: text for name, text in texts.items() if not _is_blank(text)}
    (day, clock), born = _acquired(said), _date(said.get("PatientBirthDate", ""))
    if born and (born.year <= 1900 or (born.month, born.day) == (1, 1) or born == day):
        born = None
    lived = (day - born).days / YEAR if day and born else None
    age = read_age(said["PatientAge"]) if "PatientAge" in said else lived
    if not (day and is_real_date(day)) and isinstance(moment := listed.get("acq_time"), datetime):
        day, clock = moment.date(), clock or _clock(moment.time().isoformat())
    sex = _sex(said.get("PatientSex", "")) or listed.get("sex")
    size, patient = _number(said.get("PatientSize", ""), 0.3, 250), said.get("PatientID", "")
    return Recorded(
        sex=sex if sex in ("F", "M") else "",
        age=_rounded_age(age) or _rounded_age(listed.get("age")),
        born=str(born.toordinal() % _BIRTH_CLASSES) if born else "",
        weight=_number(said.get("PatientWeight", ""), 1.5, 350),
        size=size and (round(size / 100, 2) if size > 3 else size),
        patient=_code(key, patient) if patient.strip("0") and (key := key_of()) else "",
        issuer=_hashed(said.get("IssuerOfPatientID") or said.get("InstitutionName", "")) if patient else "",
        study=_hashed(said.get("StudyInstanceUID", "")),
        series=_hashed(said.get("SeriesInstanceUID", "")),
        device=_hashed(said.get("DeviceSerialNumber", "")),
        day=day.toordinal() if day and is_real_date(day) else None,
        clock=clock,
    )


def stored_records(values: Mapping[str, Any], image: Path, out_dir: Path, read_only: bool) -> dict[str, Any]:
    """Turn an image's header ``values``, and its row in a table of scans, into the ``Records`` of its sidecar."""
    key_of = functools.partial(_read_key if read_only else _own_key, out_dir)
    recorded = _read_records(values, {}, key_of) if values else _NOTHING
    if not (recorded.sex and recorded.age and recorded.day) and (listed := listed_values(image)):
        recorded = _read_records(values, listed, key_of)
    fields = dict(vars(recorded))
    fields["day"] = recorded.day and date.fromordinal(recorded.day).isoformat()
    return {name.capitalize(): value for name, value in fields.items() if value}


def recorded_of(stored: Mapping[str, Any]) -> Recorded:
    """Read back what ``stored_records`` gave."""
    fields = {name.lower(): value for name, value in stored.items()}
    for name, value in fields.items():
        kind: Any = float if name in ("age", "weight", "size") else str
        fields[name] = date.fromisoformat(value).toordinal() if name == "day" else kind(value)
    return Recorded(**fields) if fields else _NOTHING
