"""The text of a table file, whatever encoding a spreadsheet or editor saved it in."""

import re
from pathlib import Path

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.files import fetch_advice, require_file

_LARGEST = 200 << 20  # bytes
# What spreadsheets and editors write. Among all that chardet knows, a short table often fits a rare one better.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "mac-roman"),
    *("gb18030", "cp932", "cp949", "big5"),
)


def read_text(path: Path) -> tuple[str, str | None]:
    """Return the text with plain line ends, and the name of its code page if it is not Unicode."""
    import chardet

    require_file(path)
    try:
        if path.stat().st_size > _LARGEST:
            raise BadDataError(
                f"{path}: has over {_LARGEST >> 20} MB, the limit for a table; keep only the columns of labels"
            )
        content = path.read_bytes()
    except OSError as error:
        raise MissingInputError(f"{path}: cannot be read: {error.strerror or error}") from error
    if advice := fetch_advice(content):
        raise BadDataError(f"{path}: is a pointer, not a table; {advice}")
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False)
    if not (encoding := found["encoding"]):
        raise BadDataError(f"{path}: is not text ({found['mime_type']}); save a table as TSV, CSV or plain .xlsx")
    text = re.sub(r"\r+\n|\r", "\n", content.decode(encoding, "replace")).replace("\ufeff", "").rstrip("\x1a\x00")
    return text, None if encoding.startswith(("ascii", "utf")) else encoding
