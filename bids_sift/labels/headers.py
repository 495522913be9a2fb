"""Finding a table's header, which may stand below titles and run over several rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import zip_longest

MOST_TITLE_ROWS = 30
# Under these, "Age" and "Sex" are not the participant's.
_OTHER_PEOPLE = frozenset({"mother", "father", "partner", "spouse", "caregiver", "informant"})

#: A row's line in the file, and its cells.
Row = tuple[int, list[str]]


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """A column's name without letter case, spaces and punctuation, so that "Family ID" is family_id."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, folded)) or folded


def without_remark(name: str) -> str:
    """A column's name without what follows in brackets, as in "Sex (M/F)"."""
    return re.sub(r"(?s)(?<=\S)\s*[(\[].*[)\]]\W*$", "", name)


def is_named(cell: str, keys: Collection[str]) -> bool:
    """Whether a cell is one of these column keys, with or without a remark."""
    return column_key(cell) in keys or column_key(without_remark(cell)) in keys


def split_header(
    rows: list[Row], keys: Collection[str], wanted: Collection[str], widths: Mapping[tuple[int, int], int] | None = None
) -> tuple[Row, list[Row]]:
    """The header as one row, and the rows below it.

    ``keys`` are the names that mark a header, and ``wanted`` all those that the caller understands. ``widths`` has
    the columns that a merged cell spans, by its line and position; in text, a cell spans the empty ones after it.
    """
    first = last = _position(rows, keys)
    place = next((index for index, cell in enumerate(rows[first][1]) if is_named(cell, keys)), None)
    if place is not None:
        while first and _heads(rows[first - 1], rows[first], place, keys):
            first -= 1
        while last + 1 < len(rows) and _continues(rows[last], rows[last + 1], place):
            last += 1
    line, names = rows[last]
    for upper in reversed(rows[first:last]):
        names = _joined(_spread(upper, names, widths), names, place, keys, wanted)
    repeats = [cells for _, cells in rows[first : last + 1]]
    return (line, names), [row for row in rows[last + 1 :] if row[1] not in repeats]


def cell_at(cells: list[str], index: int) -> str:
    """Empty beyond the end of a row."""
    return cells[index] if index < len(cells) else ""


def _position(rows: list[Row], keys: Collection[str]) -> int:
    filled = [sum(map(bool, cells)) for _, cells in rows[:MOST_TITLE_ROWS]]
    named = [i for i in range(len(filled)) if any(is_named(cell, keys) for cell in rows[i][1])]
    candidates = named or range(len(filled))
    widest = max(filled[i] for i in candidates)
    return next(i for i in candidates if 2 * filled[i] > widest)


def _heads(upper: Row, lower: Row, place: int, keys: Collection[str]) -> bool:
    """Whether the row above a header groups its names: the id's name spans both, or the names need their groups."""
    if upper[0] + 1 != lower[0]:
        return False
    names = [column_key(name) for name in lower[1] if name]
    groups = [name for name in upper[1] if name]
    needed = len(groups) > 1 and (len(set(names)) < len(names) or sum(name in keys for name in names) > 1)
    return needed or cell_at(upper[1], place) == lower[1][place] or any(column_key(g) in _OTHER_PEOPLE for g in groups)


def _continues(upper: Row, lower: Row, place: int) -> bool:
    """Whether the row below a header holds further names, and is not a row of values that lacks its id."""
    own = cell_at(lower[1], place)
    if own or upper[0] + 1 != lower[0]:
        return bool(own) and own == cell_at(upper[1], place)
    pairs = list(zip_longest(upper[1], lower[1], fillvalue=""))[place + 1 :]
    names = [below for _, below in pairs if below]
    return any(below and not above for above, below in pairs) and all(re.match(r"\W*[^\W\d]", name) for name in names)


def _spread(row: Row, below: list[str], widths: Mapping[tuple[int, int], int] | None) -> list[str]:
    line, cells = row
    spread = cells + [""] * (len(below) - len(cells))
    for start, text in enumerate(cells):
        end = start + (widths.get((line, start), 1) if widths is not None else len(spread))
        for index in range(start + 1, min(end, len(spread)) if text else 0):
            if cell_at(cells, index) or not cell_at(below, index):
                break
            spread[index] = text
    return spread


def _joined(
    upper: list[str], lower: list[str], place: int | None, keys: Collection[str], wanted: Collection[str]
) -> list[str]:
    """The lower name where it is enough, as "Sex" under "Demographics"; else both, as "Mother ID" and "Age (days)"."""
    pairs, names = list(zip_longest(upper, lower, fillvalue="")), []
    counts = Counter(column_key(below) for above, below in pairs if column_key(above) not in _OTHER_PEOPLE)
    for index, (above, below) in enumerate(pairs):
        if not above or not below or above == below or index == place:
            names.append(below or above)
        elif counts[column_key(below)] > 1 or is_named(below, keys) or column_key(above) in _OTHER_PEOPLE:
            names.append(f"{above} {below}")
        elif is_named(above, wanted) and not is_named(below, wanted):
            names.append(f"{above} ({below.strip('()[]')})")
        else:
            names.append(below)
    return names
