"""The table of ``--reviewed``: which cases a reader has accepted, and which are to be repaired."""

import re
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError
from bids_sift.inference.cases.review import ACCEPTED, OPEN, REPAIR, Decision
from bids_sift.labels.headers import column_key
from bids_sift.labels.tables import Table, read_table

_NAMES = {
    "case": ("case", "case_id"),
    "decision": ("decision",),
    "note": ("note", "notes", "comment"),
    "choice": ("choice",),
}
_EMPTY = ("n/a", "na", "<na>", "nan", "null")  # as BIDS, R, pandas and databases write it
# Also as the card words them.
_DECISIONS = {"": OPEN, OPEN: OPEN, REPAIR: REPAIR, ACCEPTED: ACCEPTED, "accept": ACCEPTED}
_DECISIONS[column_key("Accept: this needs no repair")] = ACCEPTED
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_GUARD = re.compile(r"^'(?=[=+@-])")  # keeps a spreadsheet from running a note as a formula


def _column(table: Table, role: str) -> str | None:
    for wanted in _NAMES[role]:
        found = [name for name in table.columns if column_key(name) == column_key(wanted)]
        if len(found) > 1:
            raise BadDataError(f"{table.path}: the columns {some(found)} both stand for {role}; rename one")
        if found:
            return found[0]
    if role in ("case", "decision"):
        raise BadDataError(f"{table.path}: has no column {role!r} (found: {some(list(table.columns), 12)})")
    return None


def read_decisions(path: Path, remarks: list[str] | None = None) -> dict[str, Decision]:
    """The decisions by case id. An empty decision leaves its case open. What had to be assumed joins ``remarks``."""
    table = read_table(path, header_names=(*_NAMES["case"], "decision"))
    if remarks is not None:
        remarks += [f"{path.name}: {remark}." for remark in table.notes]
    columns = [_column(table, role) for role in _NAMES]
    decisions: dict[str, Decision] = {}
    for line, row in zip(table.lines, table.rows, strict=True):
        case, word, note, way = ("" if name is None or row[name].lower() in _EMPTY else row[name] for name in columns)
        case, decision = _DASHES.sub("-", case).lower(), _DECISIONS.get(column_key(word))
        if decision is None:
            raise BadDataError(f"{path}: line {line}: the decision {word!r} is neither {ACCEPTED}, {REPAIR} nor {OPEN}")
        if not case and word:
            raise BadDataError(f"{path}: line {line}: has a decision but no case; copy its id from cases.tsv")
        if way and not re.fullmatch(r"0*[1-9][0-9]?([.,]0*)?", way):
            raise BadDataError(f"{path}: line {line}: the choice {way!r} is not the number of a way, such as 1 or 2")
        choice = int(re.split("[.,]", way)[0]) if way and decision == REPAIR else None
        earlier = decisions.get(case, Decision(decision, choice=choice))
        if earlier.decision != decision:
            both = f"{earlier.decision} and {decision}"
            raise BadDataError(f"{path}: line {line}: {case} is both {both}; keep one of its rows")
        if earlier.choice != choice:
            raise BadDataError(f"{path}: line {line}: {case} has two choices; keep one of its rows")
        if case and (word or note):
            notes = dict.fromkeys(filter(None, (earlier.note, " ".join(_GUARD.sub("", note).split()))))
            decisions[case] = Decision(decision, "; ".join(notes), choice)
    return decisions
