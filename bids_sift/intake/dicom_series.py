"""DICOM files sorted into series by their headers alone, whatever their names and folders."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.files import digest
from bids_sift.intake.archives import Member
from bids_sift.intake.dicom_headers import Header
from bids_sift.intake.dicom_kinds import contrast_of_series, why_no_scan
from bids_sift.intake.privacy import Redactor, is_placeholder
from bids_sift.reasons import Reason


@dataclass(frozen=True)
class DicomSeries:
    """What may be stored of a series, and its files. ``study`` is a hash of the study's UID.

    ``patient`` is empty where the id is a placeholder. ``reason`` says why it is no scan to check, if so.
    ``scratch`` is where to convert it; by default, among the system's temporary files.
    """

    folder: str
    number: str
    description: str
    patient: str
    study: str
    began: str
    acquired: str
    scanner: str
    contrast: str
    reason: Reason | None
    fingerprint: str
    members: tuple[Member, ...] = field(repr=False)
    scratch: Path | None = None


@dataclass
class _Pile:
    """The files of one series in one folder, with their checksums, by what tells its images apart."""

    folder: str
    header: Header
    files: dict[int, tuple[Member, int]] = field(default_factory=dict)
    types: Counter[bytes] = field(default_factory=Counter)


def _moment(date: str, time: str) -> str:
    """ISO 8601, as far as it is known. A time alone places nothing."""
    date, time = re.sub(r"\D", "", date), re.sub(r"\D", "", time.partition(".")[0])
    if len(date) != 8:
        return ""
    clock = ":".join(re.findall("..", time[:6]))
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" + (f"T{clock}" if len(time) >= 4 else "")


def _joined(piles: list[_Pile]) -> list[_Pile]:
    """A series may be spread over folders. One that has the same images again holds a copy of it."""
    whole: list[_Pile] = []
    for pile in sorted(piles, key=lambda pile: pile.folder):
        if first := next((other for other in whole if pile.files.keys().isdisjoint(other.files)), None):
            first.files |= pile.files
            first.types += pile.types
            shared = zip(first.folder.split("/"), pile.folder.split("/"), strict=False)
            first.folder = "/".join(_common(shared))
        else:
            whole.append(pile)
    return whole


def _common(pairs: Iterator[tuple[str, str]]) -> Iterator[str]:
    for first, second in pairs:
        if first != second:
            return
        yield first


def _described(pile: _Pile) -> DicomSeries:
    text, files = pile.header.text, sorted(pile.files.values())
    types = [set(kind.decode("latin-1").upper().split("\\")) for kind, _ in pile.types.most_common()]
    began, patient = _moment(text("StudyDate"), text("StudyTime")), text("PatientID")
    return DicomSeries(
        folder=pile.folder,
        number=text("SeriesNumber"),
        description=" ".join((text("SeriesDescription") or text("ProtocolName")).split())[:100],
        patient="" if is_placeholder(patient) else patient,
        study=digest(text("StudyInstanceUID") or [pile.folder, began]),
        began=began,
        acquired=_moment(text("SeriesDate"), text("SeriesTime")) or began,
        scanner=f"{text('Manufacturer')} {text('ManufacturerModelName')}".strip()[:100],
        contrast=contrast_of_series(pile.header, types),
        reason=why_no_scan(pile.header, types),
        fingerprint=digest(sorted((mark, member.size) for member, mark in files)),
        members=tuple(member for member, _ in files),
    )


class Sorter:
    """Takes files in any order, and keeps one header for each series. Use it within ``dicom_headers.quietly``."""

    def __init__(self, redactor: Redactor) -> None:
        self._redactor = redactor
        self._piles: dict[tuple[bytes, ...], dict[str, _Pile]] = {}

    def add(self, folder: str, member: Member, header: Header) -> None:
        """A file that its folder has twice counts once."""
        key = header.raw("PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SeriesNumber")
        piles = self._piles.setdefault(key, {})
        if not piles:
            self._redactor.learn(*map(header.text, ("PatientName", "PatientBirthDate", "PatientID", "StudyDate")))
        if folder not in piles:
            piles[folder] = _Pile(folder, next(iter(piles.values())).header if piles else header)
        kind, *image = header.raw("ImageType", "SOPInstanceUID", "InstanceNumber")
        piles[folder].files.setdefault(hash((kind, *image, header.mark)), (member, header.mark))
        piles[folder].types[kind] += 1

    def series(self) -> list[DicomSeries]:
        """By folder and number."""
        found = [_described(pile) for piles in self._piles.values() for pile in _joined(list(piles.values()))]
        return sorted(found, key=lambda s: (s.folder, s.number.zfill(12), s.patient, s.began, s.fingerprint))
