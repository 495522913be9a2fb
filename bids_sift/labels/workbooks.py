"""The sheets of an .xlsx workbook, as the text that their cells show."""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError

_MAX_UNPACKED = 200 << 20  # bytes; openpyxl needs about ten times as much memory


@dataclass(frozen=True)
class Sheet:
    """``rows`` holds the number and the cells of each row that has any, up to its last filled cell."""

    name: str
    rows: list[tuple[int, list[str]]]
    notes: tuple[str, ...] = ()


def is_zip(path: Path) -> bool:
    """Whether a file starts as a workbook does, whatever it is called."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(4) == b"PK\x03\x04"
    return False


def read_sheets(path: Path) -> list[Sheet]:
    """The sheets that are not hidden. A formula gives the result that was saved with it."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
                raise ValueError(f"it unpacks to more than {_MAX_UNPACKED >> 20} MB")
        written = _load(path, results=False)
        has_formulas = any(cell.data_type == "f" for sheet in written for cell in sheet._cells.values())
        shown = _load(path, results=True) if has_formulas else written
        return [_sheet(*pair) for pair in zip(shown, written, strict=True)]
    except Exception as error:  # a damaged archive or its XML fails in any number of ways
        raise BadDataError(
            f"{path}: cannot be read as an .xlsx workbook ({error}); save it as .xlsx again, or as TSV or CSV"
        ) from error


def _load(path: Path, *, results: bool) -> list[Any]:
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about styles and extensions that it would lose on saving
        book = openpyxl.load_workbook(stream, data_only=results, keep_links=False)
    return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]


def _sheet(shown: Any, written: Any) -> Sheet:
    # Only the cells in the file: iter_rows would fill the whole rectangle up to one formatted cell far away.
    texts = {place: _text(cell) for place, cell in shown._cells.items() if cell.value is not None}
    lost = [cell.coordinate for place, cell in written._cells.items() if _lacks_result(cell, shown._cells[place])]
    filled = {row for row, _ in texts}
    for merged in shown.merged_cells.ranges:  # a family's id is often merged over the rows of its members
        if text := texts.get((merged.min_row, merged.min_col)):
            texts |= {(row, merged.min_col): text for row in range(merged.min_row, merged.max_row + 1) if row in filled}
    rows: dict[int, list[str]] = defaultdict(list)
    for (row, column), text in sorted(texts.items()):
        if text.strip():
            rows[row] += [""] * (column - 1 - len(rows[row])) + [text]
    notes = [f"formulas without a saved result count as empty ({some(lost)}); save the workbook in a spreadsheet"]
    return Sheet(shown.title, list(rows.items()), tuple(notes) if lost else ())


def _lacks_result(written: Any, shown: Any) -> bool:
    return written.data_type == "f" and shown.value is None and shown.data_type == "n"


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # An id such as 007 is often the number 7 in the format 000.
    padded = re.fullmatch(r'(?:"[^"]*"|\\.)*(0+)', cell.number_format)
    return str(int(value)).zfill(len(padded[1])) if padded and value == int(value) else f"{value:.15g}"
