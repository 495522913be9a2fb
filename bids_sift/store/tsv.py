"""BIDS tables written so that both programs and spreadsheets read back what was meant."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from numbers import Integral, Real
from pathlib import Path

from bids_sift.escapes import list_item, one_line
from bids_sift.files import atomic_path, write_json

Row = dict[str, object]
_MISSING = "n/a"
# The columns that name a scan, as the lists of cases.tsv do, and those that name a file.
_OF_SCANS, _OF_FILES = ("scan", "scan_a", "scan_b", "odd_scan"), ("source", "path")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")


def write_tsv(path: Path, rows: Iterable[Mapping[str, object]], columns: Mapping[str, str]) -> None:
    """Stream ``rows`` to ``path`` and describe ``columns`` (name -> description) in its JSON sidecar.

    A key that a row lacks is n/a. The table appears only when complete, and after its sidecar.
    """
    names = list(columns)
    cells = [(name, _scan_cell if name in _OF_SCANS else _file_cell if name in _OF_FILES else _cell) for name in names]
    with atomic_path(path) as partial:
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            stream.write("\t".join(map(_text, names)) + "\n")
            stream.writelines("\t".join([cell(row.get(name)) for name, cell in cells]) + "\n" for row in rows)
        write_json(path.with_suffix(".json"), {name: {"Description": columns[name]} for name in names})


def _scan_cell(value: object) -> str:
    return _text(list_item(value)) if isinstance(value, str) else _cell(value)


def _file_cell(value: object) -> str:
    return _text(one_line(value)) if isinstance(value, str) else _cell(value)


def _cell(value: object) -> str:
    if value is None:
        return _MISSING
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, float):
        return f"{value + 0.0:.6g}" if value == value else _MISSING  # adding zero turns -0 into 0
    if type(value) is int:
        return str(value)
    if type(value).__name__ in ("bool", "bool_"):  # NumPy's are no subclass of Python's
        return "true" if value else "false"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return _cell(float(value))
    return _text(str(value))


@lru_cache(maxsize=1 << 16)
def _text(text: str) -> str:
    """Text on one line. A leading apostrophe stops a spreadsheet from running it as a formula."""
    text = (text if text.isprintable() else _BREAKS.sub(" ", text)).strip()
    if text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text or _MISSING
