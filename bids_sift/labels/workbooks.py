"""The sheets of an .xlsx workbook, as the text that their cells show."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError
from bids_sift.labels.cell_text import shown_text
from bids_sift.labels.headers import cell_at

_MAX_UNPACKED = 200 << 20  # bytes
_MOST_ROWS = 1 << 20  # of any spreadsheet
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)")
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
        calculated = _was_calculated(parts.get("xl/workbook.xml", b""))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it would lose on saving
            shown = _load(content, results=True)
            written = _load(content, results=False) if any(map(_FORMULA.search, parts.values())) else shown
            sheets = zip(shown, written, strict=True)
            return [_sheet(*pair, parts[pair[0]._worksheet_path], calculated) for pair in sheets]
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
    """Open the sheets to be read row by row. Otherwise openpyxl makes a cell for each place in a merged range."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)
    return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]


def _cells(sheet: Any) -> Iterator[Any]:
    """Yield the cells that the file has, and not the whole rectangle that it claims."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()
    return (cell for row in islice(sheet.iter_rows(), _MOST_ROWS) for cell in row if cell is not EMPTY_CELL)


def _sheet(shown: Any, written: Any, xml: bytes, calculated: bool) -> Sheet:
    from openpyxl.utils import range_boundaries

    places = {(c.row, c.column) for c in _cells(written) if c.data_type == "f"} if _FORMULA.search(xml) else set()
    rows: dict[int, list[str]] = defaultdict(list)
    formulas = []

    def put(row: int, column: int, text: str) -> None:
        rows[row] += [""] * (column - len(rows[row]))
        rows[row][column - 1] = text

    for cell in _cells(shown):
        formulas += [cell] if (cell.row, cell.column) in places else []
        if cell.value is not None and (text := shown_text(cell.value, cell.number_format)).strip():
            put(cell.row, cell.column, text)
    for cell in (lost := _without_result(formulas, calculated)):
        put(cell.row, cell.column, "")
    filled, widths = sorted(row for row, cells in rows.items() if any(cells)), {}
    for merged in _MERGED.findall(xml):  # a family's id is often merged over the rows of its members
        left, top, right, bottom = range_boundaries(merged.decode())
        widths[top, left - 1], text = right - left + 1, cell_at(rows.get(top, []), left - 1)
        for row in filled[bisect_left(filled, top) : bisect_right(filled, bottom)]:
            rows[row][left - 1 : right] = [""] * len(rows[row][left - 1 : right])  # what a merge hides
            put(row, left, text)
    for cells in rows.values():
        while cells and not cells[-1]:
            cells.pop()
    where = some(cell.coordinate for cell in lost)
    notes = [f"formulas without a saved result count as empty ({where}); recalculate and save the workbook"]
    return Sheet(shown.title, [(row, rows[row]) for row in filled], tuple(notes) if lost else (), widths)


def _without_result(formulas: list[Any], calculated: bool) -> list[Any]:
    """Some libraries save 0 in place of a result. A 0 beside real results in its column is a result too."""
    real = {cell.column for cell in formulas if calculated or cell.value}
    numbers = (cell for cell in formulas if cell.data_type == "n")
    return [cell for cell in numbers if cell.value is None or cell.column not in real]
