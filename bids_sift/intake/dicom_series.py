"""DICOM files sorted into series by their headers alone, whatever their names and folders."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bids_sift import reasons
from bids_sift.files import digest
from bids_sift.intake.archives import Member
from bids_sift.intake.dicom_headers import Header
from bids_sift.intake.dicom_kinds import contrast_of_series, why_no_scan
from bids_sift.intake.dicom_stacks import Slice, Stack, stacks_of
from bids_sift.intake.privacy import Patient, Redactor, is_placeholder
from bids_sift.reasons import Reason
from bids_sift.settings import ECHO_PLANAR

_SERIES = ("PatientID", "IssuerOfPatientID", "StudyDate", "SeriesNumber", "SOPClassUID")
_SHARED = ("PatientName", "SeriesTime", "SeriesDescription")
_OWN = (  # in the order of Slice
    *("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID", "ImageType", "EchoNumbers", "InstanceNumber"),
    *("ImagePositionPatient", "ImageOrientationPatient", "DiffusionBValue", "AcquisitionNumber"),
    "AcquisitionTime",
)
_RECORDED = (
    *("PatientID", "IssuerOfPatientID", "PatientSex", "PatientAge", "PatientBirthDate", "PatientWeight"),
    *("PatientSize", "StudyDate", "SeriesDate", "SeriesTime", "AcquisitionDateTime", "DeviceSerialNumber"),
    *("AcquisitionDate", "StationName", "InstitutionName"),
)


@dataclass(frozen=True)
class DicomSeries:
    """What may be stored of a series, and its files. ``study`` is a hash of the study's UID.

    ``patient`` is empty where the id is a placeholder. ``reason`` says why it is no scan to check, if so.
    ``header_values`` has what the scanner recorded, by DICOM's keyword; it identifies people, and is never stored.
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
    has_many_uids: bool
    header_values: Mapping[str, str] = field(repr=False)
    members: tuple[Member, ...] = field(repr=False)


def _moment(date: str, time: str) -> str:
    """Write a date and time in ISO 8601, as far as they are known. A time alone places nothing."""
    date, time = re.sub(r"\D", "", date), re.sub(r"\D", "", time.partition(".")[0])
    if len(date) != 8:
        return ""
    clock = ":".join(re.findall("..", time[:6]))
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" + (f"T{clock}" if len(time) >= 4 else "")


def _recorded(slices: Sequence[Slice]) -> dict[str, str]:
    """Gather what the scanner recorded. The time is the earliest, and a UID counts only if all files agree on it."""
    times = sorted({own.time for own in slices} - {b""})
    is_one_day = times and not (times[0] < b"06" and times[-1] >= b"18")
    raw = {"AcquisitionTime": set(times[:1] if is_one_day else ())}
    raw |= {"StudyInstanceUID": {s.study_uid for s in slices}, "SeriesInstanceUID": {s.series_uid for s in slices}}
    values = {keyword: own.pop().decode("latin-1") for keyword, own in raw.items() if len(own) == 1}
    values |= {keyword: slices[0].header.text(keyword) for keyword in _RECORDED}
    return {keyword: value for keyword, value in values.items() if value}


def _described(stack: Stack) -> DicomSeries:
    slices = sorted(stack.slices, key=lambda own: own.member)
    header, text, values = slices[0].header, slices[0].header.text, _recorded(slices)
    kinds = Counter(own.kind for own in slices).most_common()
    types = [set(kind.decode("latin-1").upper().split("\\")) for kind, _ in kinds]
    began, patient = _moment(text("StudyDate"), text("StudyTime")), values.get("PatientID", "")
    folder = "/".join(os.path.commonprefix([name.split("/") for name in {own.folder for own in slices}]))  # noqa: RUF071
    contrast = contrast_of_series(header, types, stack.repeats, len({own.b_value for own in slices}) > 1)
    marks = sorted((own.mark, own.member.size) for own in slices)
    is_several = contrast not in ECHO_PLANAR and len(slices) > stack.places > 0
    extras = ["with frame times"] if contrast == "pet" else ["with all its images"] * is_several
    return DicomSeries(
        folder=folder,
        number=text("SeriesNumber"),
        description=" ".join((text("SeriesDescription") or text("ProtocolName")).split())[:100],
        patient="" if is_placeholder(patient) else patient,
        study=digest(values.get("StudyInstanceUID") or [folder, began]),
        began=began,
        acquired=_moment(text("SeriesDate"), text("SeriesTime")) or began,
        scanner=f"{text('Manufacturer')} {text('ManufacturerModelName')}".strip()[:100],
        contrast=contrast,
        reason=why_no_scan(header, types) or (reasons.MIXED_SERIES if stack.is_mixed else None),
        fingerprint=digest([marks, *extras] if extras else marks),
        has_many_uids=stack.has_many_uids,
        header_values=values,
        members=tuple(own.member for own in slices),
    )


def with_issuers(series: Sequence[DicomSeries]) -> Iterator[DicomSeries]:
    """Put its issuer before each patient id that several have given out."""
    named = [own.header_values.get("IssuerOfPatientID", "") for own in series]
    issuers: dict[str, set[str]] = defaultdict(set)
    for own, issuer in zip(series, named, strict=True):
        issuers[own.patient] |= set() if is_placeholder(issuer) else {issuer.upper()}
    for own, issuer in zip(series, named, strict=True):
        is_shared = own.patient and len(issuers[own.patient]) > 1 and not is_placeholder(issuer)
        yield replace(own, patient=f"{issuer.upper()}-{own.patient}") if is_shared else own


class Sorter:
    """Takes files in any order, and keeps one header for each series. Use it within ``dicom_headers.quietly``."""

    def __init__(self, redactor: Redactor) -> None:
        self._redactor = redactor
        self._headers: dict[tuple[bytes, ...], Header] = {}
        self._learnt: set[tuple[Header, str]] = set()
        self._slices: dict[tuple[bytes, ...], list[Slice]] = defaultdict(list)

    def add(self, folder: str, member: Member, header: Header) -> None:
        """Take a file, and tell the redactor whose it is."""
        key = header.raw(*_SERIES)
        shared = self._headers.setdefault(key + header.raw(*_SHARED), header)
        if (shared, folder) not in self._learnt:
            self._learnt.add((shared, folder))
            names = "=".join(filter(None, map(shared.text, ("PatientName", "OtherPatientNames", "PatientBirthName"))))
            born, patient, day = map(shared.text, ("PatientBirthDate", "PatientID", "StudyDate"))
            about = " ".join(map(shared.text, ("SeriesDescription", "ProtocolName", "ManufacturerModelName")))
            self._redactor.learn(Patient(names.replace("\\", "="), born, patient, day, about), folder)
        self._slices[key].append(Slice(folder, member, shared, header.mark, header.sample, *header.raw(*_OWN)))

    def series(self) -> list[DicomSeries]:
        """List the series by folder and number. Raw data that go with an image are not listed beside it."""
        found = [_described(stack) for slices in self._slices.values() for stack in stacks_of(slices)]
        images = {(own.study, own.number) for own in found if own.reason != reasons.RAW_DATA}
        others = {(own.folder, own.study, own.number, own.reason): own for own in found if own.reason}
        found = [own for own in found if not own.reason]
        found += [
            own for own in others.values() if own.reason != reasons.RAW_DATA or (own.study, own.number) not in images
        ]
        return sorted(found, key=lambda s: (s.folder, s.number.zfill(12), s.patient, s.began, s.fingerprint))
