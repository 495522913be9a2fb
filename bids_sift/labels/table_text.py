"""The text of a table file, whatever encoding a spreadsheet or editor saved it in."""

import codecs
import re
from pathlib import Path

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.files import fetch_advice, require_file
from bids_sift.labels.code_pages import likeliest_code_page

_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls) or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"$FL2": "an SPSS file",
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = r"[\x00-\x08\x0e-\x1b]"
_MOST_DAMAGE = 0.02  # of the characters of a text that is still worth reading
DAMAGED = "\N{REPLACEMENT CHARACTER}"


def read_text(path: Path, *, salvage: bool = False) -> tuple[str, str | None]:
    """The text with plain line ends, and the name of the code page if one had to be assumed.

    With ``salvage``, stray bytes become ``DAMAGED`` and are no error. No code page is assumed then, since one
    of two bytes a character would swallow the letter after a stray byte.
    """
    require_file(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MissingInputError(f"{path}: cannot be read: {error.strerror or error}") from error
    if advice := fetch_advice(content):
        raise BadDataError(f"{path}: is a pointer, not a table; {advice}")
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise BadDataError(f"{path}: is {kind}, not a text table; give it as TSV, CSV or plain .xlsx")
    encoding, assumed = _declared_encoding(content), None
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if not (salvage or encoding or _mostly_utf8(content)):
            assumed = likeliest_code_page(content)
        elif not salvage:
            encoding = encoding or "utf-8"
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise BadDataError(
                f"{path}: line {line}: is not valid {encoding}, unlike the rest; retype it, save as UTF-8"
            ) from error
        text = content.decode(assumed or encoding or "utf-8", "replace" if salvage else "backslashreplace")
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")
    if salvage and len(re.findall(_CONTROL, text)) <= max(_MOST_DAMAGE * len(text), 1):
        text = re.sub(_CONTROL, DAMAGED, text)
    if control := re.search(_CONTROL, text):
        line = text.count("\n", 0, control.start()) + 1
        raise BadDataError(f"{path}: line {line}: holds binary data, not text; give the table as TSV or CSV")
    return text, assumed


def _declared_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or else the zero bytes around ASCII letters."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    zeros = [head[start::4].count(0) for start in range(4)]
    mostly = tuple(count > len(head) / 8 for count in zeros)
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(mostly)


def _mostly_utf8(content: bytes) -> bool:
    """Whether bad bytes are the exception, in which case a code page would garble the good text."""
    text = content.decode("utf-8", "replace")
    return 2 * text.count("\ufffd") < sum(not character.isascii() for character in text)
