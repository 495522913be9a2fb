"""Tables as people save them, read as text so that ids keep their leading zeros."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError
from bids_sift.labels.cell_text import is_error, is_not_available, unescaped
from bids_sift.labels.headers import MOST_TITLE_ROWS, Row, cell_at, column_key, is_named, split_header
from bids_sift.labels.table_text import read_text
from bids_sift.labels.workbooks import Sheet, is_zip, read_sheets

_DELIMITERS = "\t;,|"
_ROW_NAMES = "row names"  # for a first column without a name, if it may hold the ids
_GARBLED = re.compile("[\x00-\x08\x0e-\x1b\ufffd]")
_ROW_NUMBER = re.compile("0|[1-9][0-9]{0,4}")
# Ways in which people force a spreadsheet to keep leading zeros: ="007" and '007.
_KEPT_AS_TEXT = re.compile(r"""="([^"]*)"|'([0-9]+)""")


@dataclass(frozen=True)
class Table:
    """Each row has the first column and every needed one, with "" for an empty cell. ``lines`` has their lines."""

    path: Path
    columns: tuple[str, ...]
    rows: tuple[dict[str, str], ...]
    lines: tuple[int, ...]
    notes: tuple[str, ...] = ()


def read_table(
    path: Path,
    *,
    header_names: Collection[str] = (),
    wanted_names: Collection[str] = (),
    is_needed: Callable[[str], bool] = bool,
    salvage: bool = False,
) -> Table:
    """Read a delimited text table or an .xlsx workbook.

    A row that holds one of ``header_names`` is taken as the header; otherwise the first full row is. Of a workbook's
    sheets with such a header, the first with the most of ``wanted_names`` is read. Rows have only the
    columns that ``is_needed`` takes. With ``salvage``, a stray quote or cell in a text table gives a note, and the
    rest is read.
    """
    keys, wanted = set(map(column_key, header_names)), set(map(column_key, wanted_names))
    if is_zip(path):
        return _workbook_table(path, keys, wanted, is_needed)
    text, code_page = read_text(path)
    if declared := re.match(r'"?sep=(.)"?[\t;, ]*$', text.partition("\n")[0], re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text, keys)
    guessed = f"not Unicode, so read as code page {code_page}; if its text looks wrong, save it as UTF-8"
    notes = [guessed] if code_page else []
    lines = text.split("\n")
    if garbled := [str(number) for number, line in enumerate(lines, 1) if _GARBLED.search(line)]:
        notes.append(f"values with bytes that are not text count as unknown (line {some(garbled)})")
    split = _salvaged(path, text, delimiter, notes) if salvage else _parse(path, text, delimiter)
    if not (rows := _needed_cells(split, keys, wanted, is_needed)):
        raise BadDataError(f"{path}: is empty")
    header, body = split_header(rows, keys, wanted)
    if _has_row_names(header, body, keys, lines, delimiter):
        header = header[0], ["", *header[1]]
    if delimiter == " " and (uneven := [line for line, cells in body if len(cells) < len(header[1])]):
        raise BadDataError(
            f"{path}: line {uneven[0]}: has too few values, and spaces do not show which one is missing; "
            "write n/a for it, or separate the columns with tabs"
        )
    width = len(header[1])
    if salvage and (long := [str(line) for line, cells in body if any(cells[width:])]):
        notes.append(f"cells beyond the last column were not used (line {some(long)})")
        body = [(line, cells[:width]) for line, cells in body]
    return _table(path, header, body, keys, is_needed, notes)


def _workbook_table(
    path: Path, keys: Collection[str], wanted: Collection[str], is_needed: Callable[[str], bool]
) -> Table:
    def score(sheet: Sheet) -> tuple[bool, int]:
        names = split_header(sheet.rows[: 2 * MOST_TITLE_ROWS], keys, wanted, sheet.widths)[0][1]
        return any(is_named(name, keys) for name in names), sum(is_named(name, wanted) for name in names)

    sheets = [
        replace(own, rows=rows)
        for own in read_sheets(path)
        if (rows := _needed_cells(own.rows, keys, wanted, is_needed, own.widths))
    ]
    if not sheets:
        raise BadDataError(f"{path}: is empty")
    sheet = max(sheets, key=score)
    notes = list(sheet.notes)
    if others := [repr(other.name) for other in sheets if other is not sheet and score(other)[0] >= score(sheet)[0]]:
        notes.append(f"the sheet {sheet.name!r} was read, and not {some(others)}")
    header, body = split_header(sheet.rows, keys, wanted, sheet.widths)
    width = len(header[1])  # cells cannot slip in a workbook, so what lies beyond the last name is a side note
    body = [(line, (cells + [""] * width)[:width]) for line, cells in body if any(cells[:width])]
    return _table(path, header, body, keys, is_needed, notes)


def _has_row_names(header: Row, body: list[Row], keys: Collection[str], lines: list[str], delimiter: str) -> bool:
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
        has_ids = any(is_named(name, keys) for name in header[1])
        return all(cells[0] in cells[1:] for cells in rows) or (not has_ids and (quoted or delimiter == " "))
    if delimiter == ",":
        return quoted or all(re.match("(?i)sub-", cells[1]) for cells in rows)
    # The numbers may be the ids themselves, with a sex or a site beside them.
    return not is_named(header[1][0], keys) or _could_be_ids([cells[1] for cells in rows])


def _could_be_ids(texts: list[str]) -> bool:
    return all(re.search("[0-9]", text) or len(text) > 6 for text in texts)


def _table(
    path: Path, header: Row, body: list[Row], keys: Collection[str], is_needed: Callable[[str], bool], notes: list[str]
) -> Table:
    line, names = header
    own_ids = keys and not names[0] and not any(is_named(name, keys) for name in names)
    if own_ids and not all(_ROW_NUMBER.fullmatch(cells[0] or "0") for _, cells in body):
        header = line, [_ROW_NAMES, *names[1:]]
    columns = _columns(path, header, body, is_needed)
    if short := [str(line) for line, cells in body if len(cells) <= max(columns.values())]:
        notes.append(f"rows with too few cells were taken to lack the last ones (line {some(short)})")
    kept = [(name, index) for number, (name, index) in enumerate(columns.items()) if not number or is_needed(name)]
    rows = tuple({name: cell_at(cells, index) for name, index in kept} for _, cells in body)
    lines = tuple(line for line, _ in body)
    if errors := _clear_errors(rows, lines):
        notes.append(f"a spreadsheet's errors count as empty: {some(errors)}")
    return Table(path, tuple(columns), rows, lines, tuple(notes))


def _clear_errors(rows: Sequence[dict[str, str]], lines: Sequence[int]) -> list[str]:
    """Empty garbled cells and failed formulas, which would pass for a shared family or site. List the formulas."""
    errors = []
    for row, line in zip(rows, lines, strict=True):
        for name, text in row.items():
            if _GARBLED.search(text) or (text.startswith(("#", "Err:")) and (is_error(text) or is_not_available(text))):
                row[name] = ""
                errors += [f"{text} ({name}, line {line})"] if is_error(text) else []
    return errors


def _delimiter(text: str, keys: Collection[str]) -> str:
    """The separator that splits the most lines evenly. Commas lose ties, as they also occur in values."""
    lines = [line for line in re.sub(r'"[^"]*"', _unquoted, text[:200_000]).split("\n") if line.strip()]
    top = lines[:MOST_TITLE_ROWS]

    def score(delimiter: str) -> tuple[bool, bool, int, int]:
        counts = Counter(line.strip(" ").count(delimiter) for line in lines if delimiter in line)
        cells = (cell for line in top if delimiter in line for cell in line.split(delimiter))
        # Tabs at the ends of a line may be mere padding around comma-separated values.
        tabbed = delimiter == "\t" and 2 * sum("\t" in line.strip() for line in lines) > len(lines)
        named = any(is_named(cell, keys) for cell in cells)
        return named, tabbed, counts.total(), max(counts.values(), default=0)

    best = max(_DELIMITERS, key=score)
    one_column = any(column_key(line) in keys for line in top)
    if score(best)[0]:
        return best
    return "\t" if one_column else " " if _is_spaced(lines, keys) else best


def _is_spaced(lines: list[str], keys: Collection[str]) -> bool:
    """Whether a header without any other separator splits at spaces as most of the lines below it do."""
    words = [line.split() for line in lines]
    named = (i for i in range(len(lines[:MOST_TITLE_ROWS])) if any(column_key(word) in keys for word in words[i]))
    for start in [*named, 0]:
        below = [len(row) - len(words[start]) in (0, 1) for row in words[start + 1 :]]
        if 2 * sum(below) >= len(below) > 0 and len(words[start]) > 1 and not set(lines[start]) & set(_DELIMITERS):
            return start > 0 or not any("\t" in line or ";" in line for line in lines)
    return False


def _unquoted(match: re.Match[str]) -> str:
    return re.sub(r'[\t;,| \n"]', "", match[0]) or "-"


def _parse(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows, each with the line it starts on."""
    text = re.sub(rf'"[ \xa0]+(?={re.escape(delimiter)}|\n|\Z)', '"', text)
    if delimiter == " ":
        text = re.sub(r"(?m) +$", "", text).replace('\\"', '""')  # R's way to escape a quote
    line = 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise BadDataError(f"{path}: line {line}: cannot be split ({error}); check its quotes") from error


def _salvaged(path: Path, text: str, delimiter: str, notes: list[str]) -> list[Row]:
    try:
        return list(_parse(path, text, delimiter))
    except BadDataError:
        notes.append("its quotes do not pair up, so each line was split at every separator")
        lines = enumerate(text.replace('"', "").split("\n"), 1)
        return [(number, line.split(delimiter)) for number, line in lines]


def _needed_cells(
    rows: Iterable[Row],
    keys: Collection[str],
    wanted: Collection[str],
    is_needed: Callable[[str], bool],
    widths: Mapping[tuple[int, int], int] | None = None,
) -> list[Row]:
    """Clean the rows that are not empty. Well below the header, blank what is not needed: most of a wide table."""
    rest = iter(rows)
    if not (top := list(islice(_filled(rest), 2 * MOST_TITLE_ROWS))):
        return []
    names = split_header(top, keys, wanted, widths)[0][1]
    named = [index for index, name in enumerate(names) if name]
    # Row names may shift each column by one, and what lies beyond the last shows a row that has slipped.
    places = {index + shift for index in named if index == named[0] or is_needed(names[index]) for shift in (0, 1)} | {
        0
    }

    def thinned(cells: list[str]) -> tuple[str, ...]:
        own = [""] * min(named[-1], len(cells)) + [_clean(cell) for cell in cells[named[-1] :]]
        for index in places:
            if index < len(cells):
                own[index] = _clean(cells[index])
        return tuple(own)

    whole = {thinned(cells): cells for _, cells in top}  # a header may come again further down
    below = ((line, thinned(cells)) for line, cells in rest)
    return top + [(line, whole.get(cells) or list(cells)) for line, cells in below if any(cells)]


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for line, cells in rows:
        if any(cleaned := [_clean(cell) for cell in cells]):
            yield line, cleaned


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFC", unescaped(cell) if "_x00" in cell else cell).replace("\u200b", "").strip()
    kept = _KEPT_AS_TEXT.fullmatch(cell)
    return (kept[1] or kept[2] or "") if kept else cell


def _columns(path: Path, header: Row, body: list[Row], is_needed: Callable[[str], bool]) -> dict[str, int]:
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
        if (
            first != index
            and is_needed(name)
            and any(cell_at(cells, first) != cell_at(cells, index) for _, cells in body)
        ):
            raise BadDataError(f"{path}: line {header_line}: two columns are called {name!r}; rename one")
    return columns
