"""Making one row of two."""

from collections.abc import Collection, Mapping

from bids_sift.dataset.notes import some
from bids_sift.repair.draft import Draft
from bids_sift.repair.verbatim import Line, Sheet, plain

_MOST_SHOWN = 12


def _agree(a: str, b: str) -> bool:
    try:
        return a == b or float(a) == float(b)
    except ValueError:
        return False


def merge_row(draft: Draft, sheet: Sheet, kept: Line, other: Mapping[str, str], keys: Collection[str]) -> None:
    """Fill the gaps of a row from ``other``. Where they disagree it keeps its value, and a caution gives both."""
    own, disputes = sheet.cells(kept), []
    for column, cell in other.items():
        if column in keys or not (value := plain(cell)):
            continue
        if not (mine := plain(own.get(column, ""))):
            sheet.put(kept, column, cell)
        elif not _agree(mine, value):
            disputes.append(f"{column} stays {mine}, not {value}")
    rows = [{column: plain(cell) for column, cell in row.items()} for row in (own, other)]
    draft.merged_rows.append({"Table": sheet.path, "Kept": rows[0], "Merged": rows[1]})
    if disputes:
        first, second = (" ".join(row.get(key, "") for key in keys).strip() for row in rows)
        draft.caution(
            f"In {sheet.path}, the row of {first} disagrees with that of {second}, which joins it: "
            f"{some(disputes, _MOST_SHOWN)}. Check which is right; the journal keeps both"
        )
