"""Tables as people save them, read as text so that ids keep their leading zeros."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError
from bids_sift.labels.table_text import read_text

_DELIMITERS = "\t;,|"
_MOST_TITLE_ROWS = 30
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


def read_table(path: Path, *, header_names: Collection[str] = ()) -> Table:
    """Read a delimited text table.

    A row that holds one of ``header_names`` is taken as the header; otherwise the first full row is.
    """
    text, code_page = read_text(path)
    keys = {column_key(name) for name in header_names}
    if declared := re.match(r'"?sep=(.)"?[\t;, ]*$', text.partition("\n")[0], re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text, keys)
    rows = _parse(path, text, delimiter)
    if not rows:
        raise BadDataError(f"{path}: is empty")
    start = _header_position(rows, keys)
    header = rows[start]
    body = [row for row in rows[start + 1 :] if row[1] != header[1]]
    columns = _columns(path, header, body)
    notes = [f"not Unicode, so read as code page {code_page}"] if code_page else []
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
        named = bool(keys) and any(column_key(cell) in keys for cell in cells)
        return named, tabbed, counts.total(), max(counts.values(), default=0)

    best = max(_DELIMITERS, key=score)
    one_column = any(column_key(line) in keys for line in top)
    return "\t" if one_column and not score(best)[0] else best


def _unquoted(match: re.Match[str]) -> str:
    return re.sub(r'[\t;,|\n"]', "", match[0]) or "-"


def _parse(path: Path, text: str, delimiter: str) -> list[_Row]:
    """The rows that are not empty, each with the line it starts on."""
    text = re.sub(rf'"[ \xa0]+(?={re.escape(delimiter)}|\n|\Z)', '"', text)
    rows, line = [], 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        for cells in reader:
            if any(cleaned := [_clean(cell) for cell in cells]):
                rows.append((line, cleaned))
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise BadDataError(f"{path}: line {line}: cannot be split ({error}); check its quotes") from error
    return rows


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()
    kept = _KEPT_AS_TEXT.fullmatch(cell)
    return (kept[1] or kept[2] or "") if kept else cell


def _header_position(rows: list[_Row], keys: Collection[str]) -> int:
    filled = [sum(map(bool, cells)) for _, cells in rows[:_MOST_TITLE_ROWS]]
    named = [i for i in range(len(filled)) if any(column_key(cell) in keys for cell in rows[i][1])]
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
