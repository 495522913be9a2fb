"""The rows of ``participants.tsv`` and of the phenotype tables, when ids or sessions are renamed, merged or new."""

import functools
from collections.abc import Collection, Iterator, Mapping

from bids_sift.dataset.notes import some
from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import ASIDE, home, home_of, is_aside, participant_of
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import Line, Sheet

_PARTICIPANTS, _ID, _SESSION = "participants.tsv", "participant_id", "session_id"
_OTHER_TABLES = ("phenotype/**/*.tsv", "sessions.tsv")
_FEW = 10  # ids, whose rows are quicker to find than a large table is to read


def _chain(start: str, whole: Mapping[str, str]) -> list[str]:
    chain = [start]
    while chain[-1] in whole and whole[chain[-1]] not in chain:
        chain.append(whole[chain[-1]])
    return chain


class People:
    """Where the rows of each id and session go. The ``distinct`` ids are people of their own, and never merged."""

    def __init__(self, draft: Draft, distinct: Collection[str]) -> None:
        self.draft, self._distinct = draft, distinct
        self._ends = {name: set(map(participant_of, draft.destinations(name))) for name in draft.scope}
        self._arrivals = {end for name, own in self._ends.items() for end in own if end != name}
        self._labels = [] if draft.everywhere or len(draft.scope) > _FEW else [name[4:] for name in draft.scope]
        self._table = self._read_participants() if any(n not in own for n, own in self._ends.items()) else None
        self._listed = {self._table.label(line, _ID) for line in self._table.rows} if self._table else set()
        self.heirs = dict(self._heirs())

    def read(self, path: str) -> Sheet:
        """Read a table with rows for many ids: all of it, unless the plan is only to be shown."""
        return Sheet.read(self.draft.tree, path, self._labels)

    def _read_participants(self) -> Sheet | None:
        table = self.read(_PARTICIPANTS) if self.draft.tree.has(_PARTICIPANTS) else None
        if table and not table.column(_ID):
            raise RefusedError(f"{_PARTICIPANTS}: has no column {_ID} between tabs, so its rows cannot follow")
        return table

    def _heirs(self) -> Iterator[tuple[str, str]]:
        """Yield each id whose rows go to another, with that one.

        They follow if all of its data goes to one id and nothing takes its place: that is a merge, or a new name.
        Where data takes the place of other data, it was filed under the wrong people, whose rows are right. A chain
        of such moves is a renaming only if it ends in a new id.
        """
        ends = self._ends
        whole = {name: min(to) for name, own in ends.items() if len(to := own - {ASIDE}) == 1 and name not in to}
        for name in sorted(whole.keys() - self._arrivals - {*self._distinct}):
            *links, last = _chain(name, whole)
            is_new = not ends[last] and last not in self._listed
            if is_new or (len(links) == 1 and (last in ends[last] or not ends[last])):
                yield from ((link, whole[link]) for link in links)

    @functools.cached_property
    def _sessions(self) -> dict[str, str]:
        """The new folder of each session whose data all goes to one other."""
        left = {home_of(old) for old, new in self.draft.renames.items() if home_of(old) != home_of(new)}
        ends = {old: {home_of(new) for new in self.draft.destinations(old) if not is_aside(new)} for old in left}
        return {old: min(own) for old, own in ends.items() if len(own) == 1 and "/" in old and "/" in min(own)}

    @functools.cached_property
    def _refilled(self) -> set[str]:
        return {home_of(new) for old, new in self.draft.renames.items() if home_of(old) != home_of(new)}

    def _new_home(self, old: str, listed: Collection[str], table: str) -> str:
        """Return where the rows of a session, or of a participant, go. ``listed`` are all that have rows.

        They follow a new label and a merge. They follow a session to another person only if they cannot be the
        first one's: no other data takes its place, no case says otherwise, and the other has no rows for it.
        """
        name, new = participant_of(old), self._sessions.get(old, old)
        heir = self.heirs.get(name, name)
        if new == old or participant_of(new) == heir:
            return heir + new[len(participant_of(new)) :]
        if old in self._refilled or name in self._distinct or new in listed:
            self.draft.caution(f"These sessions go to other ids, and their rows in {table} stay as they are", old)
            return heir + old[len(name) :]
        self.draft.caution(f"These sessions go to other ids, and take their rows in {table} along", old)
        return new

    def _relabel(self, sheet: Sheet) -> bool:
        """Move a table's rows, merge those that then mean the same, and return whether it changed."""
        rows = sheet.rows_of(_ID, self.draft.scope)
        homes = {line: home(sheet.label(line, _ID), sheet.label(line, _SESSION)[4:] or None) for line in rows}
        before, listed, moving = {line: sheet.cells(line) for line in rows}, set(homes.values()), set()
        for line, old in homes.items():
            if (new := self._new_home(old, listed, sheet.path)) != old:
                for column, label in zip((_ID, _SESSION), new.split("/"), strict=False):
                    sheet.put_label(line, column, label)
                moving.add(line)
        keys = [column for column in map(sheet.column, (_ID, _SESSION, "run_id", "sample_id")) if column]
        ordered = sorted(rows, key=moving.__contains__)
        for same in grouped(ordered, lambda line: tuple(sheet.label(line, key) for key in keys)).values():
            if len({homes[line] for line in same}) == len(same):
                self._merge(sheet, same, before, keys)
            elif moving.intersection(same):
                self.draft.caution("These tables have several rows for one id, which are all kept", sheet.path)
        return bool(moving)

    def _merge(self, sheet: Sheet, same: list[Line], before: Mapping[Line, dict[str, str]], keys: list[str]) -> None:
        for line in same[1:]:
            self.draft.merge_row(sheet, same[0], before[line], keys)
            same[0].end = same[0].end or line.end
            sheet.lines.remove(line)

    @property
    def _told(self) -> str:
        return some([f"{old} becomes {new}" for old, new in self.heirs.items()], 3) or "rows follow their sessions"

    def _tell_of_ids(self) -> None:
        draft, ends = self.draft, self._ends
        if merged := [f"{old} into {new}" for old, new in self.heirs.items() if new in ends[new]]:
            draft.caution("All data of these ids joins another's, so they count as one person, and are merged", *merged)
        for name in sorted(self._listed.intersection(draft.scope) - self.heirs.keys()):
            if ends[name] and name not in ends[name]:
                cause = "get other data in place of all theirs" if name in self._arrivals else "are left without data"
                draft.caution(f"These ids {cause}, and their rows in {_PARTICIPANTS} stay as they are", name)
        for old in draft.renames:
            if (name := participant_of(old)) in self.heirs and name in self._listed:
                draft.harm(old, f"{_PARTICIPANTS} keeps a row for {name}")

    def _update_phenotypes(self) -> None:
        root = self.draft.root
        for path in sorted(path.relative_to(root).as_posix() for glob in _OTHER_TABLES for path in root.glob(glob)):
            if not (self.heirs or Sheet.heading(self.draft.tree, path).column(_SESSION)):
                continue
            if not (sheet := self.read(path)).column(_ID):
                self.draft.caution(f"These tables have no column {_ID} between tabs, and stay as they are", path)
            elif self._relabel(sheet):
                self.draft.write(path, sheet.content(), self._told)

    def _add_new_ids(self, table: Sheet) -> bool:
        listed = {self.heirs.get(name, name) for name in self._listed}
        arrivals = sorted(set(map(participant_of, self.draft.renames.values())) - {ASIDE, *listed})
        for name in (new := [name for name in arrivals if not self.draft.tree.items(name)]):
            table.add({table.column(_ID) or _ID: name})
            self.draft.caution(f"These ids are new, and their rows in {_PARTICIPANTS} are yours to fill in", name)
        return bool(new)

    def _update_participants(self, table: Sheet, emptied: Collection[str]) -> None:
        staying = {name.lower(): name for name in self._listed - self.heirs.keys()}
        for name in sorted(self._arrivals - self._listed):
            if other := staying.get(name.lower()):
                raise RefusedError(f"{name}: differs from {other} in {_PARTICIPANTS} only in letter case")
        edits = [self._told] if self._relabel(table) else []
        for name in sorted(self._listed.intersection(self.heirs, emptied)):
            table.add({table.column(_ID) or _ID: name})
            self.draft.caution(f"These keep an empty row in {_PARTICIPANTS}, to be removed with their subdataset", name)
        if self._add_new_ids(table):
            edits.append("gains a row for each new id")
        if edits:
            self.draft.write(_PARTICIPANTS, table.content(), "; ".join(edits))

    def update_tables(self, emptied: Collection[str]) -> None:
        """Add the edits to the draft. The validator wants rows for the ``emptied`` subdatasets, which remain."""
        self._tell_of_ids()
        if self.heirs or self._sessions:
            self._update_phenotypes()
        if table := self._table or self._read_if_by_session():
            self._update_participants(table, emptied)

    def _read_if_by_session(self) -> Sheet | None:
        tree = self.draft.tree
        if self._sessions and tree.peek(_PARTICIPANTS) and Sheet.heading(tree, _PARTICIPANTS).column(_SESSION):
            return self._read_participants()
        return None
