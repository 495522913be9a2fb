"""The sheets of an .xlsx workbook, as the text that their cells show."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError
from bids_sift.labels.cell_text import shown_text

_MAX_UNPACKED = 200 << 20  # bytes; openpyxl needs about ten times as much memory
# Strict Open XML is the usual format under other names, which openpyxl does not know.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")


@dataclass(frozen=True)
class Sheet:
    """``rows`` holds the number and the cells of each row that has any, up to its last filled cell.

    ``widths`` has the number of columns of each merged cell, by its row's number and its position in the row.
    """

    name: str
    rows: list[tuple[int, list[str]]]
    notes: tuple[str, ...] = ()
    widths: dict[tuple[int, int], int] = field(default_factory=dict)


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
            parts = {name: archive.read(name) for name in archive.namelist() if name.endswith((".xml", ".rels"))}
        content = _without_strict_names(parts) if any(map(_STRICT.search, parts.values())) else path.read_bytes()
        written = _load(content, results=False)
        has_formulas = any(cell.data_type == "f" for sheet in written for cell in sheet._cells.values())
        shown = _load(content, results=True) if has_formulas else written
        return [
            _sheet(*pair, _was_calculated(parts.get("xl/workbook.xml", b"")))
            for pair in zip(shown, written, strict=True)
        ]
    except Exception as error:  # a damaged archive or its XML fails in any number of ways
        raise BadDataError(
            f"{path}: cannot be read as an .xlsx workbook ({error}); save it as .xlsx again, or as TSV or CSV"
        ) from error


def _without_strict_names(parts: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", part))
    return stream.getvalue()


def _was_calculated(workbook: bytes) -> bool:
    """A library that cannot calculate asks the spreadsheet to do so on opening, or says nothing of calculation."""
    return b"calcPr" in workbook and not re.search(rb"fullCalcOnLoad=.(1|true)", workbook)


def _load(content: bytes, *, results: bool) -> list[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that it would lose on saving
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=results, keep_links=False)
    return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]


def _sheet(shown: Any, written: Any, calculated: bool) -> Sheet:
    # Only the cells in the file: iter_rows would fill the whole rectangle up to one formatted cell far away.
    cells = {place: cell for place, cell in shown._cells.items() if cell.value is not None}
    lost = _without_result([shown._cells[p] for p, cell in written._cells.items() if cell.data_type == "f"], calculated)
    for cell in lost:
        cells.pop((cell.row, cell.column), None)
    texts = {place: shown_text(cell.value, cell.number_format) for place, cell in cells.items()}
    filled = {row for row, _ in texts}
    for merged in shown.merged_cells.ranges:  # a family's id is often merged over the rows of its members
        if text := texts.get((merged.min_row, merged.min_col)):
            texts |= {(row, merged.min_col): text for row in range(merged.min_row, merged.max_row + 1) if row in filled}
    rows: dict[int, list[str]] = defaultdict(list)
    for (row, column), text in sorted(texts.items()):
        if text.strip():
            rows[row] += [""] * (column - 1 - len(rows[row])) + [text]
    places = some(cell.coordinate for cell in lost)
    notes = [f"formulas without a saved result count as empty ({places}); recalculate and save the workbook"]
    widths = {(each.min_row, each.min_col - 1): each.size["columns"] for each in shown.merged_cells.ranges}
    return Sheet(shown.title, list(rows.items()), tuple(notes) if lost else (), widths)


def _without_result(formulas: list[Any], calculated: bool) -> list[Any]:
    """Some libraries save 0 in place of a result. A 0 beside real results in its column is a result too."""
    real = {cell.column for cell in formulas if calculated or cell.value}
    numbers = (cell for cell in formulas if cell.data_type == "n")
    return [cell for cell in numbers if cell.value is None or cell.column not in real]
