"""Raw values from the start of a usual DICOM file, in a fraction of pydicom's time. An export has 100,000 of them."""

import struct
from collections.abc import Container

_PREAMBLE = 132
_EXPLICIT, _IMPLICIT, _LENGTH = (struct.Struct(form).unpack_from for form in ("<HH2sH", "<HHI", "<I"))
_LONG = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())  # their length takes four bytes of its own
_OPEN_ENDED, _DELIMITERS, _END_OF_SEQUENCE = 0xFFFFFFFF, 0xFFFE, 0xFFFEE0DD
_SYNTAX, _IMPLICIT_SYNTAX = 0x00020010, b"1.2.840.10008.1.2"
_UNUSUAL = (b"1.2.840.10008.1.2.2", b"1.2.840.10008.1.2.1.99")  # big-endian, deflated


def skim(head: bytes, wanted: Container[int], last: int) -> tuple[dict[int, bytes], int] | None:
    """The ``wanted`` values by tag, outside any sequence, and where the first tag after ``last`` begins.

    None leaves the file to pydicom: its encoding is unusual, it breaks the rules, or these bytes have no such tag.
    """
    values: dict[int, bytes] = {}
    at, depth, is_implicit = _PREAMBLE, 0, False
    while at + 12 <= len(head):
        group, element, kind, length = _EXPLICIT(head, at)
        if (tag := group << 16 | element) > last and not depth:
            return (values, at) if group != _DELIMITERS else None
        if group == _DELIMITERS or (is_implicit and group != 2):
            length, at = _IMPLICIT(head, at)[2], at + 8
        elif kind in _LONG:
            length, at = _LENGTH(head, at + 8)[0], at + 12
            if length == _OPEN_ENDED and kind != b"SQ":
                return None
        elif kind.isalpha() and kind.isupper():
            at += 8
        else:
            return None
        if length == _OPEN_ENDED:  # step into it
            depth += group != _DELIMITERS
            continue
        if tag == _END_OF_SEQUENCE:
            depth -= 1
        elif tag == _SYNTAX:
            if (syntax := head[at : at + length].strip(b" \0")) in _UNUSUAL:
                return None
            is_implicit = syntax == _IMPLICIT_SYNTAX
        elif tag in wanted and not depth:
            values[tag] = head[at : at + length].strip(b" \0")
        at += length
    return None
