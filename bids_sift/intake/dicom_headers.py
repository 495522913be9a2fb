"""The fields at the start of a DICOM file. pydicom is imported late, as it is slow to."""

import io
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any

from bids_sift.intake.dicom_encodings import meta_end, unpacked

# What every file is asked, to sort it.
_TAGS = {
    "ImageType": 0x00080008,
    "SOPClassUID": 0x00080016,
    "SOPInstanceUID": 0x00080018,
    "StudyDate": 0x00080020,
    "SeriesTime": 0x00080031,
    "AcquisitionTime": 0x00080032,
    "SeriesDescription": 0x0008103E,
    "PatientName": 0x00100010,
    "PatientID": 0x00100020,
    "IssuerOfPatientID": 0x00100021,
    "EchoNumbers": 0x00180086,
    "DiffusionBValue": 0x00189087,
    "StudyInstanceUID": 0x0020000D,
    "SeriesInstanceUID": 0x0020000E,
    "SeriesNumber": 0x00200011,
    "AcquisitionNumber": 0x00200012,
    "InstanceNumber": 0x00200013,
    "ImagePositionPatient": 0x00200032,
    "ImageOrientationPatient": 0x00200037,
}
_LAST, _ROWS = max(_TAGS.values()), 0x00280010  # Rows ends the search in an image that lacks the last field
_WANTED = [*_TAGS.values(), _ROWS]
_HEAD, _LONGEST_HEAD, _SAMPLE = 1 << 14, 1 << 24, 1 << 12
_DIRECTORY, _BIG_ENDIAN = b"1.2.840.10008.1.3.10", b"1.2.840.10008.1.2.2"  # the class of DICOMDIR, and a syntax
_LONG = frozenset(
    ["OD", "OF", "OL", "OV", "OW", "SV", "UC", "UN", "UR", "UT", "UV"]
)  # their tag and length take more than 8 bytes
_EXPLICIT = re.compile(b"(?s)....[A-Z]{2}")


class UnreadableError(Exception):
    """A file says that it is DICOM, but names no series. There is no message, as that could quote the header."""


@dataclass(frozen=True, eq=False)
class Header:
    """``values`` are the bytes of the fields that sort it, and ``start`` is the file as far as it has them.

    ``sample`` is a checksum of the file's middle, and ``mark`` of its start too.
    """

    values: dict[int, bytes]
    start: bytes
    mark: int
    sample: int

    def raw(self, *keywords: str) -> tuple[bytes, ...]:
        """Return values that serve to compare files, with no decoding."""
        return tuple([self.values.get(_TAGS[keyword], b"") for keyword in keywords])

    def text(self, keyword: str) -> str:
        """Return a value in the file's character set, with backslashes between its parts; empty if it is unusable."""
        try:
            value = _dataset(self.start).get(keyword)
        except Exception:  # pydicom has many errors for wrong values
            return ""
        is_many = type(value).__name__ == "MultiValue"
        return "" if value is None else ("\\".join(map(str, value)) if is_many else str(value)).strip(" \0")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pydicom, whose warnings and log quote the values that they are about, a patient's name among them."""
    import pydicom.config

    logger = pydicom.config.logger
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.disabled = was_disabled


def _elements(head: bytes, tags: Any) -> Iterator[tuple[Any, IO[bytes]]]:
    """Yield pydicom's raw elements with these tags, or all, up to the last that sorts a file or as far as it is sound.

    Taking them one by one is twice as quick as ``dcmread``, and an export has 100,000 files.
    """
    from pydicom.filereader import data_element_generator

    stream = io.BytesIO(head)
    with suppress(Exception):  # cut inside a sequence, or damaged
        stream.seek(start := meta_end(head))
        is_implicit = not _EXPLICIT.match(head, start)  # whatever the file claims
        for element in data_element_generator(stream, is_implicit, _BIG_ENDIAN not in head[:start], specific_tags=tags):
            if element.is_raw and element.VR not in ("SQ", "OB"):
                yield element, stream
            if int(element.tag) >= _LAST:
                return


@lru_cache(maxsize=64)  # a series is asked for one text after another
def _dataset(start: bytes) -> Any:
    from pydicom import Dataset

    return Dataset({element.tag: element for element, _ in _elements(start, None) if not element.tag.is_private})


def _values(head: bytes, gaps: dict[int, bytes]) -> tuple[dict[int, bytes], int | None]:
    """Return the fields that sort a file, and a length that holds them all; None if there may be more.

    ``gaps`` has the fields of no interest that followed each in the last file. Where they recur, they are not parsed.
    """
    values, tag, end = {}, 0, 0
    for element, stream in _elements(head, _WANTED):
        if tag and element.VR not in _LONG:
            gaps[tag] = head[end : element.value_tell - 8]
        tag, end = int(element.tag), element.value_tell + element.length
        values[tag] = (element.value or b"").strip(b" \0")
        if head.startswith(gap := gaps.get(tag, b""), end):
            stream.seek(end + len(gap))
    return values, end if tag >= _LAST and end <= len(head) else None


def _middle(stream: IO[bytes], head: bytes, size: int) -> bytes:
    start, end = size // 2, min(size // 2 + _SAMPLE, size)
    if start > len(head):
        stream.seek(stream.tell() + start - len(head))
    return head[start:end] + stream.read(max(end - max(start, len(head)), 0))


def read_header(stream: IO[bytes], size: int, gaps: dict[int, bytes]) -> Header | None:
    """Read the header of the next ``size`` bytes. Returns None if they are no DICOM, or only a directory of it.

    ``gaps`` starts empty, and makes it quicker to read one file after another.
    """
    start = unpacked(head := stream.read(min(size, _HEAD)), _LONGEST_HEAD)
    is_marked = start[128:132] == b"DICM"
    if not is_marked and start[:2] not in (b"\x02\0", b"\x08\0"):  # old files begin with their first group
        return None
    values, end = _values(start, gaps)
    while not end and len(head) < _LONGEST_HEAD and (more := stream.read(min(size, 8 * len(head)) - len(head))):
        values, end = _values(start := unpacked(head := head + more, _LONGEST_HEAD), gaps)
    middle = _middle(stream, head, size)
    header = Header(values, start[: end or 8 * _HEAD], zlib.crc32(middle, zlib.crc32(head[:_HEAD])), zlib.crc32(middle))
    if any(header.raw("SeriesInstanceUID", "SeriesNumber")):
        return header
    if is_marked and _DIRECTORY not in start[:1024]:
        raise UnreadableError
    return None
