"""The text of a table file, whatever encoding a spreadsheet or editor saved it in."""

import codecs
import re
from pathlib import Path

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.files import require_file

_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls) or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"$FL2": "an SPSS file",
    b"version https://git-lfs": "a Git LFS pointer whose content was not fetched",
    b"/annex/objects/": "a git-annex pointer whose content was not fetched",
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def read_text(path: Path) -> tuple[str, str | None]:
    """The text with plain line ends, and the name of the code page if one had to be assumed."""
    require_file(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise MissingInputError(f"{path}: cannot be read: {error.strerror or error}") from error
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise BadDataError(f"{path}: is {kind}, not a text table; give it as TSV, CSV or plain .xlsx")
    encoding, assumed = _declared_encoding(content), None
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _mostly_utf8(content):
            encoding = encoding or "utf-8"
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise BadDataError(
                f"{path}: line {line}: is not valid {encoding}, unlike the rest; retype it, save as UTF-8"
            ) from error
        assumed = _code_page(content)
        text = content.decode(assumed, "backslashreplace")
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\x00")
    if control := re.search(r"[\x00-\x08\x0e-\x1b]", text):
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


def _code_page(content: bytes) -> str:
    """Western European for scattered accents, where detection is unreliable; detected for other scripts."""
    if not re.search(rb"[\x80-\xff]{4}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
