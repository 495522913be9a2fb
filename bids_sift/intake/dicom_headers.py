"""The few fields at the start of a DICOM file by which it is sorted. pydicom is imported late, as it is slow to."""

import io
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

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
_LAST = max(_TAGS.values())
_WANTED: Any = [*_TAGS.values(), 0x00280010]  # Rows ends the search in an image that lacks the last field
_SYNTAX: Any = [0x00020010]
_HEAD, _LONGEST_HEAD, _SAMPLE = 1 << 14, 1 << 24, 1 << 12
_DIRECTORY = "1.2.840.10008.1.3.10"  # DICOMDIR
_DEFLATED, _BIG_ENDIAN = b"1.2.840.10008.1.2.1.99", b"1.2.840.10008.1.2.2"


class UnreadableError(Exception):
    """A file says that it is DICOM, but names no series. There is no message, as that could quote the header."""


@dataclass(frozen=True, slots=True)
class Header:
    """pydicom's raw ``elements`` by tag. ``mark`` is a checksum of the file's start and middle, so of pixels too."""

    elements: dict[int, Any]
    mark: int

    def raw(self, *keywords: str) -> tuple[bytes, ...]:
        """Return values that serve to compare files, with no decoding."""
        values = (getattr(self.elements.get(_TAGS[keyword]), "value", None) for keyword in keywords)
        return tuple(value.strip(b" \0") if isinstance(value, bytes) else b"" for value in values)

    def text(self, keyword: str) -> str:
        """Return a value in the file's character set, with backslashes between its parts; empty if it is unusable."""
        from pydicom import Dataset

        try:
            value = Dataset({element.tag: element for element in self.elements.values()}).get(keyword)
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


def _fields(head: bytes) -> tuple[dict[int, Any], bool]:
    """Return pydicom's raw elements for the wanted fields, and whether ``head`` reaches beyond them.

    Taking the elements one by one is twice as quick as ``dcmread``, and an export has 100,000 files.
    """
    from pydicom.filereader import data_element_generator as elements

    stream, found = io.BytesIO(head), {}
    stream.seek(132 if head[128:132] == b"DICM" else 0)
    with suppress(Exception):  # cut inside a sequence, or damaged
        meta = elements(stream, False, True, lambda tag, *_: tag >> 16 != 2, specific_tags=_SYNTAX)
        is_little = _BIG_ENDIAN not in b"".join(element.value or b"" for element in meta)
        is_implicit = not re.fullmatch(b"[A-Z]{2}", head[stream.tell() + 4 : stream.tell() + 6])  # files may lie
        for element in elements(stream, is_implicit, is_little, specific_tags=_WANTED):
            found[tag := int(element.tag)] = element
            if tag >= _LAST:
                return found, True
    return found, False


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
    if _DEFLATED in head[:1024]:  # dcm2niix cannot read it
        raise UnreadableError
    elements, is_whole = _fields(head)
    while not is_whole and len(head) < _LONGEST_HEAD and (more := stream.read(min(size, 8 * len(head)) - len(head))):
        head += more
        elements, is_whole = _fields(head)
    header = Header(elements, zlib.crc32(_middle(stream, head, size), zlib.crc32(head[:_HEAD])))
    if any(header.raw("SeriesInstanceUID", "SeriesNumber")):
        return header
    if is_marked and _DIRECTORY.encode() not in head[:1024]:
        raise UnreadableError
    return None
