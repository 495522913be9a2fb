"""The few fields at the start of a DICOM file by which it is sorted. pydicom is imported late, as it is slow to."""

import io
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from bids_sift.intake.dicom_skimming import skim

_TAGS = {
    "SpecificCharacterSet": 0x00080005,
    "ImageType": 0x00080008,
    "SOPClassUID": 0x00080016,
    "SOPInstanceUID": 0x00080018,
    "StudyDate": 0x00080020,
    "SeriesDate": 0x00080021,
    "StudyTime": 0x00080030,
    "SeriesTime": 0x00080031,
    "Modality": 0x00080060,
    "Manufacturer": 0x00080070,
    "SeriesDescription": 0x0008103E,
    "ManufacturerModelName": 0x00081090,
    "PatientName": 0x00100010,
    "PatientID": 0x00100020,
    "PatientBirthDate": 0x00100030,
    "ScanningSequence": 0x00180020,
    "SequenceName": 0x00180024,
    "ProtocolName": 0x00181030,
    "PulseSequenceName": 0x00189005,
    "EchoPlanarPulseSequence": 0x00189018,
    "StudyInstanceUID": 0x0020000D,
    "SeriesInstanceUID": 0x0020000E,
    "SeriesNumber": 0x00200011,
    "InstanceNumber": 0x00200013,
}
_WANTED, _LAST = frozenset(_TAGS.values()), max(_TAGS.values())
_HEAD, _LONGEST_HEAD, _SAMPLE = 1 << 14, 1 << 24, 1 << 12
_DIRECTORY = "1.2.840.10008.1.3.10"  # DICOMDIR
_DEFLATED = b"1.2.840.10008.1.2.1.99"


class UnreadableError(Exception):
    """A file says that it is DICOM, but names no series. There is no message, as that could quote the header."""


@dataclass(frozen=True, slots=True)
class Header:
    """``values`` are the bytes of each field, and ``start`` is the file as far as it has them.

    ``mark`` is a checksum of the file's start and middle, so that it changes with the pixels too.
    """

    values: dict[int, bytes]
    start: bytes
    mark: int

    def raw(self, *keywords: str) -> tuple[bytes, ...]:
        """Values that serve to compare files, with no decoding."""
        return tuple(self.values.get(_TAGS[keyword], b"") for keyword in keywords)

    def text(self, keyword: str) -> str:
        """A value in the file's own character set, with backslashes between its parts; empty if it is unusable."""
        try:
            value = _parsed(self.start)[0].get(keyword)
        except Exception:  # pydicom has many errors for wrong values
            return ""
        is_many = type(value).__name__ == "MultiValue"
        return "" if value is None else ("\\".join(map(str, value)) if is_many else str(value)).strip(" \0")


@contextmanager
def quietly() -> Iterator[None]:
    """pydicom's warnings and log quote the values that they are about, a patient's name among them."""
    import pydicom.config

    logger = pydicom.config.logger
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.disabled = was_disabled


@lru_cache(maxsize=1)  # a series is asked for one text after another
def _parsed(head: bytes) -> tuple[Any, bool]:
    """The wanted fields, and whether the bytes reach beyond them."""
    from pydicom.filereader import read_partial

    passed = []

    def is_beyond(tag: int, *unused: Any) -> bool:
        if int.__gt__(tag, _LAST):  # pydicom's own comparison of tags would take a third of the time
            passed.append(tag)
        return bool(passed)

    try:
        return read_partial(io.BytesIO(head), is_beyond, force=True, specific_tags=[*_WANTED]), bool(passed)  # type: ignore[arg-type]
    except Exception:  # cut inside a sequence, or damaged
        return None, False


def _fields(head: bytes, is_marked: bool) -> tuple[dict[int, bytes], int | None]:
    """The bytes of the wanted fields, and a length that holds them all; None if there may be more."""
    if is_marked and (skimmed := skim(head, _WANTED, _LAST)):
        return skimmed
    dataset, is_whole = _parsed(head)
    found = {} if dataset is None else {tag: dataset.get_item(tag).value for tag in _WANTED if tag in dataset}
    values = {tag: v.strip(b" \0") if isinstance(v, bytes) else str(v or "").encode() for tag, v in found.items()}
    return values, len(head) if is_whole else None


def _middle(stream: IO[bytes], head: bytes, size: int) -> bytes:
    start, end = size // 2, min(size // 2 + _SAMPLE, size)
    if start > len(head):
        stream.seek(stream.tell() + start - len(head))
    return head[start:end] + stream.read(max(end - max(start, len(head)), 0))


def read_header(stream: IO[bytes], size: int) -> Header | None:
    """The header of the next ``size`` bytes, or None if they are no DICOM or only a directory of it."""
    head = stream.read(min(size, _HEAD))
    is_marked = head[128:132] == b"DICM"
    if not is_marked and head[:2] not in (b"\x02\0", b"\x08\0"):  # old files begin with their first group
        return None
    if _DEFLATED in head[:1024]:  # dcm2niix cannot read it, and pydicom would inflate it without limit
        raise UnreadableError
    values, end = _fields(head, is_marked)
    while (
        end is None
        and len(head) < min(size, _LONGEST_HEAD)
        and (more := stream.read(min(size, 8 * len(head)) - len(head)))
    ):
        head += more
        values, end = _fields(head, is_marked)
    if any(values.get(_TAGS[keyword]) for keyword in ("SeriesInstanceUID", "SeriesNumber")):
        return Header(values, head[:end], zlib.crc32(_middle(stream, head, size), zlib.crc32(head[:_HEAD])))
    if is_marked and _DIRECTORY.encode() not in head[:1024]:
        raise UnreadableError
    return None
