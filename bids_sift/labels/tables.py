"""Tables as people save them, read as text so that ids keep their leading zeros."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError
from bids_sift.labels.table_text import read_text
from bids_sift.labels.workbooks import Sheet, is_zip, read_sheets

_DELIMITERS = "\t;,|"
_MOST_TITLE_ROWS = 30
ROW_NAMES = "row names"  # for a first column without a name, if it may hold the ids
_ROW_NUMBER = re.compile("0|[1-9][0-9]{0,4}")
# Ways in which people force a spreadsheet to keep leading zeros: ="007" and '007.
_KEPT_AS_TEXT = re.compile(r"""="([^"]*)"|'([0-9]+)""")

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Every row has every column, with "" for an empty cell. ``lines`` holds each row's line in the file."""

    path: Path
    columns: tuple[str, ...]
    rows: tuple[dict[str, str], ...]
    lines: tuple[int, ...]
    notes: tuple[str, ...] = ()


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """A column's name without letter case, spaces and punctuation, so that "Family ID" is family_id."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, folded)) or folded


def without_remark(name: str) -> str:
    """A column's name without what follows in brackets, as in "Sex (M/F)"."""
    return re.sub(r"(?s)(?<=\S)\s*[(\[].*[)\]]\W*$", "", name)


def _is_named(cell: str, keys: Collection[str]) -> bool:
    return column_key(cell) in keys or column_key(without_remark(cell)) in keys


def read_table(path: Path, *, header_names: Collection[str] = (), wanted_names: Collection[str] = ()) -> Table:
    """Read a delimited text table or an .xlsx workbook.

    A row that holds one of ``header_names`` is taken as the header; otherwise the first full row is. Of a workbook's
    sheets with such a header, the first with the most of ``wanted_names`` is read.
    """
    keys = {column_key(name) for name in header_names}
    if is_zip(path):
        return _workbook_table(path, keys, {column_key(name) for name in wanted_names})
    text, code_page = read_text(path)
    if declared := re.match(r'"?sep=(.)"?[\t;, ]*$', text.partition("\n")[0], re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text, keys)
    header, body = _split(path, _parse(path, text, delimiter), keys)
    if _has_row_names(header, body, keys, text.split("\n"), delimiter):
        header = header[0], ["", *header[1]]
    if delimiter == " " and (uneven := [line for line, cells in body if len(cells) < len(header[1])]):
        raise BadDataError(
            f"{path}: line {uneven[0]}: has too few values, and spaces do not show which one is missing; "
            "write n/a for it, or separate the columns with tabs"
        )
    notes = [f"not Unicode, so read as code page {code_page}; if its text looks wrong, save it as UTF-8"]
    return _table(path, header, body, keys, notes if code_page else [])


def _workbook_table(path: Path, keys: Collection[str], wanted: Collection[str]) -> Table:
    def score(sheet: Sheet) -> tuple[bool, int]:
        names = sheet.rows[_header_position(sheet.rows, keys)][1]
        return any(_is_named(name, keys) for name in names), sum(_is_named(name, wanted) for name in names)

    sheets = [replace(sheet, rows=rows) for sheet in read_sheets(path) if (rows := list(_filled(sheet.rows)))]
    if not sheets:
        raise BadDataError(f"{path}: is empty")
    sheet = max(sheets, key=score)
    notes = list(sheet.notes)
    if others := [repr(other.name) for other in sheets if other is not sheet and score(other)[0] >= score(sheet)[0]]:
        notes.append(f"the sheet {sheet.name!r} was read, and not {some(others)}")
    header, body = _split(path, sheet.rows, keys)
    width = len(header[1])  # cells cannot slip in a workbook, so what lies beyond the last name is a side note
    body = [(line, (cells + [""] * width)[:width]) for line, cells in body if any(cells[:width])]
    return _table(path, header, body, keys, notes)


def _split(path: Path, rows: list[_Row], keys: Collection[str]) -> tuple[_Row, list[_Row]]:
    if not rows:
        raise BadDataError(f"{path}: is empty")
    start = _header_position(rows, keys)
    return rows[start], [row for row in rows[start + 1 :] if row[1] != rows[start][1]]


def _has_row_names(header: _Row, body: list[_Row], keys: Collection[str], lines: list[str], delimiter: str) -> bool:
    """Whether each row starts with a name that has no column, as R's write.table leaves it.

    A decimal comma in every row, or a last column without a name, gives one cell too many as well.
    """
    rows = [cells for _, cells in body]
    if not rows or any(len(cells) != len(header[1]) + 1 for cells in rows) or not all(header[1]):
        return False
    if len({cells[0] for cells in rows}) < len(rows) or not any(cells[-1] for cells in rows):
        return False
    numbered = all(_ROW_NUMBER.fullmatch(cells[0]) for cells in rows)
    quoted = all(lines[line - 1].startswith('"') for line, _ in body)
    if not numbered:  # the ids again, or in place of a column for them
        has_ids = any(_is_named(name, keys) for name in header[1])
        return all(cells[0] in cells[1:] for cells in rows) or (not has_ids and (quoted or delimiter == " "))
    if delimiter == ",":
        return quoted or all(re.match("(?i)sub-", cells[1]) for cells in rows)
    # The numbers may be the ids themselves, with a sex or a site beside them.
    return not _is_named(header[1][0], keys) or _could_be_ids([cells[1] for cells in rows])


def _could_be_ids(texts: list[str]) -> bool:
    return all(re.search("[0-9]", text) or len(text) > 6 for text in texts)


def _table(path: Path, header: _Row, body: list[_Row], keys: Collection[str], notes: list[str]) -> Table:
    line, names = header
    own_ids = keys and not names[0] and not any(_is_named(name, keys) for name in names)
    if own_ids and not all(_ROW_NUMBER.fullmatch(cells[0] or "0") for _, cells in body):
        header = line, [ROW_NAMES, *names[1:]]
    columns = _columns(path, header, body)
    if short := [str(line) for line, cells in body if len(cells) <= max(columns.values())]:
        notes.append(f"rows with too few cells were taken to lack the last ones (line {some(short)})")
    return Table(
        path,
        tuple(columns),
        tuple({name: _at(cells, index) for name, index in columns.items()} for _, cells in body),
        tuple(line for line, _ in body),
        tuple(notes),
    )


def _at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _delimiter(text: str, keys: Collection[str]) -> str:
    """The separator that splits the most lines evenly. Commas lose ties, as they also occur in values."""
    lines = [line for line in re.sub(r'"[^"]*"', _unquoted, text[:200_000]).split("\n") if line.strip()]
    top = lines[:_MOST_TITLE_ROWS]

    def score(delimiter: str) -> tuple[bool, bool, int, int]:
        counts = Counter(line.strip(" ").count(delimiter) for line in lines if delimiter in line)
        cells = (cell for line in top if delimiter in line for cell in line.split(delimiter))
        # Tabs at the ends of a line may be mere padding around comma-separated values.
        tabbed = delimiter == "\t" and 2 * sum("\t" in line.strip() for line in lines) > len(lines)
        named = any(_is_named(cell, keys) for cell in cells)
        return named, tabbed, counts.total(), max(counts.values(), default=0)

    best = max(_DELIMITERS, key=score)
    one_column = any(column_key(line) in keys for line in top)
    if score(best)[0]:
        return best
    return "\t" if one_column else " " if _is_spaced(lines, keys) else best


def _is_spaced(lines: list[str], keys: Collection[str]) -> bool:
    """Whether a header without any other separator splits at spaces as most of the lines below it do."""
    words = [line.split() for line in lines]
    named = (i for i in range(len(lines[:_MOST_TITLE_ROWS])) if any(column_key(word) in keys for word in words[i]))
    for start in [*named, 0]:
        below = [len(row) - len(words[start]) in (0, 1) for row in words[start + 1 :]]
        if 2 * sum(below) >= len(below) > 0 and len(words[start]) > 1 and not set(lines[start]) & set(_DELIMITERS):
            return start > 0 or not any("\t" in line or ";" in line for line in lines)
    return False


def _unquoted(match: re.Match[str]) -> str:
    return re.sub(r'[\t;,| \n"]', "", match[0]) or "-"


def _parse(path: Path, text: str, delimiter: str) -> list[_Row]:
    """The rows that are not empty, each with the line it starts on."""
    text = re.sub(rf'"[ \xa0]+(?={re.escape(delimiter)}|\n|\Z)', '"', text)
    if delimiter == " ":
        text = re.sub(r"(?m) +$", "", text).replace('\\"', '""')  # R's way to escape a quote
    rows, line = [], 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise BadDataError(f"{path}: line {line}: cannot be split ({error}); check its quotes") from error
    return list(_filled(rows))


def _filled(rows: list[_Row]) -> Iterator[_Row]:
    for line, cells in rows:
        if any(cleaned := [_clean(cell) for cell in cells]):
            yield line, cleaned


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()
    kept = _KEPT_AS_TEXT.fullmatch(cell)
    return (kept[1] or kept[2] or "") if kept else cell


def _header_position(rows: list[_Row], keys: Collection[str]) -> int:
    filled = [sum(map(bool, cells)) for _, cells in rows[:_MOST_TITLE_ROWS]]
    named = [i for i in range(len(filled)) if any(_is_named(cell, keys) for cell in rows[i][1])]
    candidates = named or range(len(filled))
    widest = max(filled[i] for i in candidates)
    return next(i for i in candidates if 2 * filled[i] > widest)


def _columns(path: Path, header: _Row, body: list[_Row]) -> dict[str, int]:
    """The position of each named column. Values beyond the last name mean that a row has slipped."""
    header_line, names = header
    width = max(index for index, name in enumerate(names) if name) + 1
    for line, cells in body:
        if extra := [cell for cell in cells[width:] if cell]:
            raise BadDataError(
                f"{path}: line {line}: {extra[0]!r} lies beyond the last column named in line {header_line}; "
                "name its column, or put quotes around values that contain the separator"
            )
    columns: dict[str, int] = {}
    for index, name in enumerate(names):
        first = columns.setdefault(name, index) if name else index
        if first != index and any(_at(cells, first) != _at(cells, index) for _, cells in body):
            raise BadDataError(f"{path}: line {header_line}: two columns are called {name!r}; rename one")
    return columns
