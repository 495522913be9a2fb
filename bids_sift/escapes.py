"""Showing any file's name truly: what a place cannot hold is escaped, and never replaced or dropped."""

import re
from typing import Any, TextIO

# Control characters, those that reorder or break a line, and the bytes of a name that are not UTF-8.
_UNSAFE = r"\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff"
_IN_TEXT, _IN_NAME = re.compile(f"[{_UNSAFE}]"), re.compile(rf"[\t\n{_UNSAFE}]|^\s|\s\Z")


def _escape(found: re.Match[str]) -> str:
    code = ord(found[0])
    code -= 0xDC00 * (0xDC80 <= code <= 0xDCFF)  # how Python holds a stray byte
    return f"\\x{code:02x}" if code < 0x100 else f"\\u{code:04x}"


def one_line(name: str) -> str:
    r"""Escape a name for a sentence or a cell, as in ``a\x0ab.nii``."""
    return _IN_NAME.sub(_escape, name)


def list_item(name: str) -> str:
    """Escape a scan's name for the tables, which join several with commas."""
    return name.replace(",", "%2C")


def for_terminal(text: str) -> str:
    """Escape all that could steer a terminal. Line breaks and tabs stay."""
    return _IN_TEXT.sub(_escape, text)


class Terminal:
    """A stream that passes text on ``for_terminal``."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        """Write it escaped."""
        self._stream.write(for_terminal(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
