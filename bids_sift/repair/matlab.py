"""Changing a text in a MATLAB file of format 5 to 7, so that all else in it stays as it is, to the byte."""

import struct
import zlib
from collections.abc import Callable, Iterator

_HEADER = 128
_ARRAY, _COMPRESSED = 14, 15
_CHARACTERS, _HOLDERS = 4, (1, 2)  # classes of array: text, and cells and structs
_ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16-le", 16: "utf-8", 17: "utf-16-le"}


def _elements(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield the type, the payload and all bytes of each element."""
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from("<II", data, start)
        if kind >> 16:  # up to four bytes, kept within the tag
            yield kind & 0xFFFF, data[start + 4 : start + 4 + (kind >> 16)], data[start : (start := start + 8)]
            continue
        end = start + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        yield kind, data[start + 8 : start + 8 + size], data[start:end]
        start = end


def _element(kind: int, payload: bytes) -> bytes:
    return struct.pack("<II", kind, len(payload)) + payload + bytes(0 if kind == _COMPRESSED else -len(payload) % 8)


def _array(payload: bytes, change: Callable[[str], str]) -> bytes:
    if payload and payload[8] in _HOLDERS:
        return _changed(payload, change)
    if not payload or payload[8] != _CHARACTERS or len(parts := list(_elements(payload))) != 4:
        return payload
    flags, (number_type, shape, _), name, (kind, characters, _) = parts
    text = characters.decode(encoding := _ENCODINGS.get(kind, "latin-1"), "replace")
    if shape != struct.pack("<ii", 1, len(text)) or (new := change(text)) == text:
        return payload
    shape = _element(number_type, struct.pack("<ii", 1, len(new)))
    return flags[2] + shape + name[2] + _element(kind, new.encode(encoding))


def _changed(data: bytes, change: Callable[[str], str]) -> bytes:
    parts = []
    for kind, payload, whole in _elements(data):
        if kind == _COMPRESSED and (new := _changed(old := zlib.decompress(payload), change)) != old:
            parts.append(_element(kind, zlib.compress(new)))
        elif kind == _ARRAY and (new := _array(payload, change)) != payload:
            parts.append(_element(kind, new))
        else:
            parts.append(whole)
    return b"".join(parts)


def with_texts_changed(content: bytes, change: Callable[[str], str]) -> bytes:
    """Pass each one-line text of a MATLAB file through ``change``. Raises ``ValueError`` if that cannot be done."""
    if content[_HEADER - 4 : _HEADER] != b"\0\1IM":
        raise ValueError("it is in MATLAB's format 7.3, or in another that is not known")
    try:
        changed = content[:_HEADER] + _changed(content[_HEADER:], change)
    except (struct.error, zlib.error, IndexError, RecursionError) as error:
        raise ValueError("it is damaged") from error
    if len(changed) != len(content) and content[116:124].strip(b"\0 "):
        raise ValueError("it holds MATLAB objects")  # whose place in the file is written in the header
    return changed
