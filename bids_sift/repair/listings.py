"""The rows of ``*_scans.tsv`` and ``*_sessions.tsv``, which go with their files."""

import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import (
    ASIDE,
    IMAGING,
    datatype_of,
    folder_of,
    home,
    home_of,
    is_aside,
    is_listing,
    name_of,
    participant_of,
    session_of,
)
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import Line, Sheet, edited_json, parse_json, plain


@dataclass(frozen=True)
class _Transfer:
    """A row goes to the table ``to``, where its first cell is ``key``. If it ``stays``, a copy does."""

    sheet: Sheet
    line: Line
    to: str
    key: str
    stays: bool = False


def _table_in(folder: str, suffix: str) -> str:
    ids = [name for name in folder.split("/") if name.startswith(("sub-", "ses-"))]
    return f"{folder}/{'_'.join([*ids, suffix])}.tsv"


def _home_aside(old: str, new: str) -> str:
    """Return the folder that stands for its session, of a file that is set aside."""
    return folder_of(new).removesuffix(f"/{datatype_of(old)}")


class _Listings:
    """The tables of one suffix, whose rows go by one ``column``."""

    def __init__(self, draft: Draft, suffix: str, column: str) -> None:
        self.draft, self.suffix, self.column = draft, suffix, column
        self.sheets: dict[str, Sheet] = {}
        self.changed: dict[str, Sheet] = {}
        self._leaving: set[Line] = set()
        self._places: dict[tuple[str, str], Line] = {}  # the rows that leave, by table and name

    def sheet(self, path: str) -> Sheet | None:
        if path not in self.sheets and self.draft.tree.occupied(path):
            self.sheets[path] = sheet = Sheet.read(self.draft.tree, path)
            if sheet.rows and not sheet.column(self.column):
                raise RefusedError(f"{path}: has no column {self.column} between tabs, so its rows cannot follow")
        return self.sheets.get(path)

    def key(self, sheet: Sheet, line: Line) -> str:
        return plain(sheet.cells(line).get(sheet.column(self.column) or "", ""))

    def all(self) -> Iterator[Sheet]:
        """Yield those of the participants from whom something moves."""
        for participant in sorted(set(map(participant_of, self.draft.renames))):
            for path in self.draft.tree.items(participant):
                if path.endswith(f"_{self.suffix}.tsv") and (sheet := self.sheet(path)):
                    yield sheet

    def _receive(self, path: str, arrivals: list[_Transfer], cells: Mapping[_Transfer, dict[str, str]]) -> None:
        """Add rows to a table, each in the place of one that had its name. One that all rows leave takes their form."""
        first, leaving = arrivals[0].sheet, self._leaving
        sheet = self.sheet(path)
        if sheet is None or (first is not sheet and leaving.issuperset(sheet.rows)):
            sheet = first.blank(path)
        self.changed[path], column = sheet, sheet.column(self.column) or self.column
        present = {self.key(sheet, line): line for line in sheet.rows if line not in leaving}
        for transfer in arrivals:
            row = {column if k == transfer.sheet.column(self.column) else k: v for k, v in cells[transfer].items()}
            if transfer.key in present:
                self.draft.merge_row(sheet, present[transfer.key], row, [column])
            else:
                present[transfer.key] = self._add(sheet, transfer, row | {column: transfer.key})
        self.draft.models.setdefault(path, first.path)
        for source in dict.fromkeys(transfer.sheet.path for transfer in arrivals):
            self._describe(path, source, sheet)

    def _add(self, sheet: Sheet, transfer: _Transfer, row: Mapping[str, str]) -> Line:
        old = transfer.line if transfer.sheet is sheet else self._places.get((sheet.path, transfer.key))
        if old is None or old not in sheet.lines:
            return sheet.add(row)
        line = sheet.add(row, sheet.lines.index(old))
        line.end = old.end
        return line

    def carry_out(self, transfers: list[_Transfer]) -> None:
        """Edit the tables. Rows first leave, and then arrive."""
        cells = {transfer: transfer.sheet.cells(transfer.line) for transfer in transfers}
        for transfer in (transfer for transfer in transfers if not transfer.stays):
            self._places[transfer.sheet.path, self.key(transfer.sheet, transfer.line)] = transfer.line
            self._leaving.add(transfer.line)
            self.changed[transfer.sheet.path] = transfer.sheet
        for path, arrivals in grouped(transfers, lambda transfer: transfer.to).items():
            self._receive(path, arrivals, cells)
        for path, sheet in self.changed.items():
            sheet.lines = [line for line in sheet.lines if line not in self._leaving]
            if sheet.rows:
                self.draft.write(path, sheet.content(), "rows follow their files")
            else:
                self.draft.remove(path, "all its rows have moved")

    def _descriptions(self, files: list[str]) -> dict[str, Any]:
        return {key: value for file in files for key, value in parse_json(self.draft.tree.read(file), file).items()}

    def _describe(self, table: str, source: str, sheet: Sheet) -> None:
        """Copy the descriptions of the columns along with the rows."""
        draft, tree, own = self.draft, self.draft.tree, table.removesuffix(".tsv") + ".json"
        theirs, ours = (tree.inheritance.sidecars(path) if not is_aside(path) else [] for path in (source, table))
        if theirs == ours or not theirs:
            return
        given, there = self._descriptions(theirs), self._descriptions(ours)
        content = draft.written.get(own) or (tree.read(own) if tree.occupied(own) else None)
        members = parse_json(content or b"", own)
        differing = [key for key in given if key in there | members and (there | members)[key] != given[key]]
        if sheet is not self.sheets.get(table):  # all its rows are new
            there, differing = {key: value for key, value in there.items() if key not in differing}, []
        elif differing:
            draft.caution(f"Columns of rows that move to {table} were described otherwise in {theirs[-1]}", *differing)
        if added := {key: value for key, value in given.items() if key not in there and key not in differing}:
            what = "describes the columns of rows that arrive"
            draft.write(own, edited_json(content, members | added), what, theirs[-1])


def _scans_table(listings: _Listings, source: str, old: str, new: str) -> str:
    """Choose the table for a moved file's row. Some datasets list all sessions in one for the participant."""
    if is_aside(new):
        return f"{_home_aside(old, new)}/{source.rpartition('/')[2]}"
    own, general = _table_in(home_of(new), "scans"), _table_in(participant_of(new), "scans")
    exists = listings.draft.tree.has
    return general if not exists(own) and (exists(general) or folder_of(source) != home_of(old)) else own


def _scan_rows(listings: _Listings) -> Iterator[_Transfer]:
    draft = listings.draft
    for sheet in list(listings.all()):
        for line in sheet.rows:
            entry = listings.key(sheet, line)
            old = posixpath.normpath(posixpath.join(folder_of(sheet.path), entry.replace("\\", "/")))
            inside = entry and old.startswith(f"{folder_of(sheet.path)}/")
            new = draft.follow(old) if inside else None
            if new is None and len(ends := {home_of(p) for p in draft.destinations(folder_of(sheet.path))}) == 1:
                (end,) = ends  # a row without a file goes where all the others go
                if (
                    end != folder_of(sheet.path)
                    and not is_aside(end)
                    and not end.startswith(folder_of(sheet.path) + "/")
                ):
                    yield _Transfer(sheet, line, _table_in(end, "scans"), entry)
            elif new and new != old:
                table = _scans_table(listings, sheet.path, old, new)
                draft.harm(old, f"its row in {sheet.path} is left wrong")
                yield _Transfer(sheet, line, table, new[len(folder_of(table)) + 1 :])


def _left_in(draft: Draft, folder: str, items: list[str]) -> list[str]:
    """List the data of a session that is still in it afterwards, under whatever name."""
    own = set(map(draft.place, items))
    return [path for path in draft.destinations(folder) if path.startswith(f"{folder}/") and path in own]


def _follow_session(draft: Draft, row: _Transfer, items: list[str], homes: set[str]) -> Iterator[_Transfer]:
    """Move a row with its whole session. If only its MRI goes, a session not among the ``homes`` gets a copy."""
    moved = {old: draft.renames[old] for old in items if old in draft.renames}
    folder, table = home_of(items[0]), row.sheet.path
    ends = sorted({home_of(new) for new in moved.values() if not is_aside(new)} - {folder})
    left = _left_in(draft, folder, items)
    if moved and not left and not ends:
        old, new = min(moved.items())
        aside = _home_aside(old, new).removesuffix(f"/ses-{session_of(old)}")
        yield replace(row, to=f"{aside}/{table.rpartition('/')[2]}")
    for end in ends if IMAGING.isdisjoint(map(datatype_of, left)) else ():
        participant, _, session = end.partition("/")
        if not session or (left and end in homes):
            draft.caution("These rows of sessions cannot go along, and stay", f"{row.key} in {table}")
            continue
        if left:
            draft.caution("These rows stay with what is left, and a copy goes along", f"{row.key} in {table}")
        draft.harm(min(moved), f"the row of its session in {table} stays behind")
        key = session if row.key.startswith("ses-") else session.removeprefix("ses-")
        yield _Transfer(row.sheet, row.line, _table_in(participant, "sessions"), key, bool(left))


def _session_rows(listings: _Listings, homes: set[str]) -> Iterator[_Transfer]:
    """Move the rows of sessions. One without files goes where all the participant's data goes."""
    draft = listings.draft
    for sheet in list(listings.all()):
        participant = participant_of(sheet.path)
        heirs = set(map(participant_of, draft.destinations(participant)))
        for line in sheet.rows:
            row = _Transfer(sheet, line, sheet.path, listings.key(sheet, line))
            below = draft.tree.below(home(participant, row.key.removeprefix("ses-")))
            if items := [path for path in below if not is_listing(path) and "/." not in path]:
                yield from _follow_session(draft, row, items, homes)
            elif len(heirs) == 1 and heirs.isdisjoint((participant, ASIDE)):
                yield replace(row, to=_table_in(min(heirs), "sessions"))


def _list_new_sessions(listings: _Listings) -> None:
    """Give each new session a row, where its participant has a table of sessions."""
    draft = listings.draft
    arrived = {(participant_of(new), session_of(new)) for new in draft.renames.values() if not is_aside(new)}
    for participant, session in sorted(arrived, key=str):
        path = _table_in(participant, "sessions")
        sheet = listings.changed.get(path) or listings.sheet(path)
        listed = [listings.key(sheet, line).removeprefix("ses-") for line in sheet.rows] if sheet else []
        if session and sheet and listed and session not in listed:
            sheet.add({sheet.column("session_id") or "session_id": f"ses-{session}"})
            draft.write(path, sheet.content(), f"gains a row for ses-{session}")


def _remove_if_left_behind(draft: Draft, table: str) -> None:
    """Remove a table whose folder has moved, unless it has rows and other data arrives there."""
    folder = f"{folder_of(table)}/"
    ends = draft.destinations(folder_of(table))
    if not ends or any(end.startswith(folder) for end in ends):
        return
    if not Sheet.read(draft.tree, table).rows:
        draft.remove(table, "it has no rows, and its folder has moved")
    elif not any(new.startswith(folder) for new in draft.renames.values()):
        draft.remove(table, "its folder has moved")
        draft.caution("These tables have rows with no place to go, which only the journal keeps", table)


def _describes(sidecar: str, tables: list[str]) -> bool:
    folder, suffix = f"{folder_of(sidecar)}/", name_of(sidecar).suffix
    return any(table.startswith(folder) and name_of(table).suffix == suffix for table in tables)


def _tidy(draft: Draft, participant: str, written: list[str]) -> None:
    """Remove a participant's tables that are left behind, and the sidecars whose tables are all gone."""
    own = [path for path in draft.tree.items(participant) if is_listing(path) and path not in draft.written]
    for path in own:
        if path.endswith(".tsv") and path not in draft.removed:
            _remove_if_left_behind(draft, path)
    tables = [path for path in (*own, *written) if path.endswith(".tsv") and path not in draft.removed]
    gone = [path for path in own if path in draft.removed]
    for path in own:
        if path.endswith(".json") and _describes(path, gone) and not _describes(path, tables):
            draft.remove(path, "its table has moved, with a copy of it")


def move_rows(draft: Draft) -> None:
    """Add the edits of both kinds of table. ``draft.renames`` must be final."""
    scans, sessions = _Listings(draft, "scans", "filename"), _Listings(draft, "sessions", "session_id")
    scans.carry_out(list(_scan_rows(scans)))
    staying = (path for path in draft.items() if not is_listing(path) and path not in draft.removed)
    homes = {home_of(path) for path in staying if home_of(draft.place(path)) == home_of(path) and "/." not in path}
    sessions.carry_out(list(_session_rows(sessions, homes)))
    _list_new_sessions(sessions)
    written = grouped(filter(is_listing, draft.written), participant_of)
    for participant in sorted(set(map(participant_of, draft.renames))):
        _tidy(draft, participant, written.get(participant, []))
