"""DICOM files that dcm2niix cannot take as they are: gzipped, deflated, in 12-bit JPEG, or split by their UIDs."""

import io
import zlib
from contextlib import suppress

import numpy as np

_GZIP = b"\x1f\x8b"
_META, _META_START = b"DICM\2\0\0\0UL\4\0", 144  # the length of the first group, and where it counts from
_DEFLATED, _PLAIN, _JPEG_12_BIT = b"1.2.840.10008.1.2.1.99", b"1.2.840.10008.1.2.1", b"1.2.840.10008.1.2.4.51"
_ONE_UID = "2.25.1"
#: How many bytes of its start show a file's encoding.
START = 1024


def needs_recoding(start: bytes) -> bool:
    """Tell whether dcm2niix cannot read a file's encoding."""
    return start.startswith(_GZIP) or _DEFLATED in start or _JPEG_12_BIT in start


def meta_end(content: bytes) -> int:
    """Return where a file's own fields begin, after its preamble and the group that says how they are encoded."""
    from pydicom.filereader import data_element_generator

    if content.startswith(_META, 128):
        end = _META_START + int.from_bytes(content[_META_START - 4 : _META_START], "little")
        if content[end : end + 2] in (b"\x08\0", b"\0\x08") or _DEFLATED in content[:end]:  # the length may be wrong
            return end
    stream = io.BytesIO(content)
    stream.seek(132 if content.startswith(b"DICM", 128) else 0)
    with suppress(Exception):  # damaged, which reading on will show
        list(data_element_generator(stream, False, True, lambda tag, *_: tag >> 16 != 2))
    return stream.tell()


def unpacked(content: bytes, most: int) -> bytes:
    """Undo gzip and DICOM's own deflation, up to about ``most`` bytes. pydicom would inflate without a limit."""
    if content.startswith(_GZIP):
        content = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(content, most)
    if content.startswith(b"DICM", 128) and _DEFLATED in content[:START]:
        end = meta_end(content)
        meta = content[:end].replace(_DEFLATED, _PLAIN.ljust(len(_DEFLATED), b"\0"))
        content = meta + zlib.decompressobj(-zlib.MAX_WBITS).decompress(content[end:], most)
    return content


def recoded(content: bytes, most: int, *, one_uid: bool) -> bytes:
    """Return a file as dcm2niix reads it. Raises ``OverflowError`` if that takes ``most`` bytes or more."""
    import pydicom
    from pydicom.encaps import generate_frames

    content = unpacked(content, most)
    if len(content) >= most:
        raise OverflowError
    if not (one_uid or _JPEG_12_BIT in content[:START]):
        return content
    file = pydicom.dcmread(io.BytesIO(content), force=True)
    if one_uid:
        file.StudyInstanceUID = file.SeriesInstanceUID = _ONE_UID
    if _JPEG_12_BIT in content[:START] and file.BitsStored > 8:
        from imagecodecs import jpeg8_decode

        shape = (int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns)
        if 2 * shape[0] * shape[1] * shape[2] >= most:
            raise OverflowError
        pixels = np.zeros(shape, "<u2")
        for frame, out in zip(generate_frames(file.PixelData, number_of_frames=shape[0]), pixels, strict=True):
            jpeg8_decode(frame, out=out)
        file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        file.add_new("PixelData", "OW", pixels.tobytes())
    file.save_as(stream := io.BytesIO())
    return stream.getvalue()
