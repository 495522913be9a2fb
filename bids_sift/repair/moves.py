"""The table of ``--moves``, as the renames that it asks for."""

import itertools
import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.schema import DATATYPES
from bids_sift.errors import BadDataError
from bids_sift.labels.headers import column_key
from bids_sift.labels.tables import read_table
from bids_sift.repair.companions import companions
from bids_sift.repair.names import (
    ASIDE,
    allowed_entities,
    datatype_of,
    file_name,
    folder_of,
    home_of,
    is_aside,
    is_understood,
    is_valid,
    name_of,
    participant_of,
    renamed,
    session_of,
)
from bids_sift.repair.planning import Request
from bids_sift.repair.tree import RefusedError, Tree

_COLUMNS = ("old_path", "new_path")
_FOLDER = re.compile(r"(sub-[^/]+)(?:/ses-([^/]+))?(?:/([a-z]+))?")
_LABEL = re.compile(r"[0-9a-zA-Z+]+")


def _inside(text: str, root: Path) -> str:
    """Make a path, as people type it, relative to the dataset."""
    path = posixpath.normpath(re.sub("[\u2010-\u2015\u2212]", "-", text).replace("\\", "/"))
    if path.startswith("/"):
        tops = (top for top in (os.path.abspath(root), os.path.realpath(root)) if path.startswith(f"{top}/"))  # noqa: PTH100
        path = next((path[len(top) + 1 :] for top in tops), path)
    if {"", ".", "..", ".git"} & set(path.split("/")):
        raise RefusedError(f"{text}: leaves the dataset, or leads into a .git; paths count from {root}")
    return path + "/" * (text.endswith(("/", "\\")) and is_aside(path))


def read_moves(path: Path, root: Path) -> list[tuple[str, str]]:
    """Return the old and the new path of each row."""
    table = read_table(path, header_names=_COLUMNS)
    columns = [[name for name in table.columns if column_key(name) == column_key(wanted)] for wanted in _COLUMNS]
    for wanted, found in zip(_COLUMNS, columns, strict=True):
        if len(found) != 1:
            raise BadDataError(f"{path}: needs one column {wanted!r} (found: {some(table.columns, 12)})")
    moves: dict[str, str] = {}
    for line, row in zip(table.lines, table.rows, strict=True):
        cells = ["" if row[name].lower() == "n/a" else row[name] for (name,) in columns]
        try:
            if not all(cells):
                raise RefusedError("needs both an old_path and a new_path")
            old, new = (_inside(cell, root) for cell in cells)
            if moves.setdefault(old, new) != new:
                raise RefusedError(f"{old}: goes to {moves[old]} in an earlier row")
        except RefusedError as error:
            raise RefusedError(f"{path}: line {line}: {error}") from error
    if not moves:
        raise BadDataError(f"{path}: has no rows")
    return list(moves.items())


def labels_after(session: str | None) -> Iterator[str]:
    """Yield the label itself, and then those that count on from it."""
    stem, digits = re.fullmatch(r"(.*?)(\d*)", session or "1").groups()  # type: ignore[union-attr]
    yield session or "1"
    for number in itertools.count(int(digits or 1) + 1):
        yield f"{stem}{number:0{len(digits)}}"


class _Reader:
    """Turns rows into renames. A row for a file overrules one for its folder, and both overrule a companion's move."""

    def __init__(self, tree: Tree, rows: Sequence[tuple[str, str]]) -> None:
        self.tree, self.request = tree, Request()
        self.vacated = {old for old, _ in rows}
        self.claimed = {new for _, new in rows}

    def _require_ids(self, path: str) -> None:
        folders = home_of(f"{path}/.").split("/")
        for depth, name in enumerate(folders):
            if not self.tree.occupied("/".join(folders[: depth + 1])) and not _LABEL.fullmatch(name[4:]):
                raise RefusedError(f"{path}: the label of {name} may have only letters, digits and +")

    def _session(self, item: str, owner: str, wanted: str | None, picked: dict[str, str]) -> str | None:
        """Return the session of an item that goes to a folder; a participant's folder leaves that open."""
        if wanted:
            return wanted
        there = () if owner in self.vacated else self.tree.items(owner)
        labels = {session_of(path) for path in there if datatype_of(path) in DATATYPES}
        if session_of(item) or not labels or None in labels:
            return session_of(item)
        if owner not in picked:
            free = (n for n in labels_after(max(filter(None, labels))) if n not in labels)
            picked[owner] = label = next(n for n in free if f"{owner}/ses-{n}" not in self.claimed)
            self.claimed.add(f"{owner}/ses-{label}")
            self.request.cautions.append(
                f"The label ses-{label} is merely a free one in {owner}; choose the right one."
            )
        return picked[owner]

    def _has_no_sessions(self, old: str, owner: str, datatype: str | None) -> bool:
        """Tell whether what goes to a participant's folder, with no session named, is to lie outside any session."""
        if datatype or old.startswith(f"{owner}/"):
            return True
        there = self.tree.items(owner) if "/" in old and owner not in self.vacated else ()
        return any(datatype_of(path) and not session_of(path) for path in there)

    def into_folder(self, items: Sequence[str], old: str, new: str) -> dict[str, str]:
        """Rename the items of ``old`` into the folder of a participant, session or datatype, or set them aside."""
        if is_aside(new):
            keeps_path = new == ASIDE or new.endswith("/")
            return {item: new.rstrip("/") + (f"/{item}" if keeps_path else item[len(old) :]) for item in items}
        found = _FOLDER.fullmatch(new)
        if not found or (found[3] and set(map(datatype_of, items)) != {found[3]}):
            raise RefusedError(f"{old}: cannot become {new}; name a participant's or session's folder, or {ASIDE}/")
        self._require_ids(new)
        if found[2] and len(set(map(session_of, items)) - {None}) > 1:
            raise RefusedError(f"{old}: has several sessions, which cannot all become {new}; give each a row")
        flat = not found[2] and self._has_no_sessions(old, found[1], found[3])
        return self._into_sessions(items, found[1], found[2], flat)

    def _into_sessions(self, items: Sequence[str], owner: str, label: str | None, flat: bool) -> dict[str, str]:
        moved, picked, has_sessions = {}, dict[str, str](), any(map(session_of, items))
        for item in items:
            is_above = flat or (has_sessions and not session_of(item))  # as a participant's own files stay
            moved[item] = renamed(item, owner, None if is_above else self._session(item, owner, label, picked))
        return {item: end for item, end in moved.items() if "/." not in item or not self.tree.occupied(end)}

    def _require_name(self, old: str, new: str) -> None:
        before, after = name_of(old), name_of(new)
        if before.extension != after.extension:
            raise RefusedError(f"{new}: must end in {before.extension} as {old} does, since no file is converted")
        if is_aside(new):
            return
        if not new.startswith("sub-") or "/" not in new:
            raise RefusedError(f"{new}: is neither in a participant's folder nor in {ASIDE}/")
        self._require_ids(folder_of(new))
        if new == renamed(old, participant_of(new), session_of(new)):
            return
        ids = participant_of(new).removeprefix("sub-"), session_of(new)
        if "sub" in before.entities and (after.entities.get("sub"), after.entities.get("ses")) != ids:
            raise RefusedError(f"{new}: its name and its folders disagree on the participant or the session")
        if not is_valid(new) and is_valid(old):
            raise RefusedError(f"{new}: is no valid name in BIDS, as {old} is")
        if (before.suffix, datatype_of(old)) != (after.suffix, datatype_of(new)):
            self.request.cautions.append(
                f"{after.stem} is another kind of file than before, and may need other metadata."
            )

    def with_companions(self, old: str, new: str) -> dict[str, str]:
        """Rename a file, and each of its companions likewise."""
        items = companions(self.tree, old) if not old.endswith((".json", ".bval", ".bvec")) else [old]
        is_folder = not name_of(new).extension and name_of(old).extension if is_aside(new) else _FOLDER.fullmatch(new)
        if new.endswith("/") or (is_folder and (is_aside(new) or "_" not in new or self.tree.below(new))):
            return self.into_folder(items, folder_of(old) if is_aside(new) else old, new)
        self._require_name(old, new)
        before, after, moved = name_of(old), name_of(new), {}
        keys = {**before.entities, **after.entities}
        changes = {key: after.entities.get(key) for key in keys if after.entities.get(key) != before.entities.get(key)}
        for item in items:
            name, file = name_of(item), item.rpartition("/")[2]
            if name.stem == before.stem:
                file = after.stem + file[len(name.stem) :]
            elif "sub" in after.entities:
                same, allowed = name.suffix == before.suffix, allowed_entities(name.suffix, datatype_of(new))
                own = {key: value for key, value in changes.items() if same or key in allowed}
                file = file_name(item, own, after.suffix + name.extension if same else None)
            moved[item] = f"{folder_of(new)}/{file}"
        return moved | {old: new}

    def item_of(self, old: str, new: str) -> tuple[str, str]:
        """Widen a row for a file within a recording's folder to the whole recording."""
        self.tree.items(participant_of(old))
        for depth in range(1, old.count("/")):
            if (item := old.rsplit("/", depth)[0]) in self.tree.bundles and new.count("/") > depth:
                return item, new.rsplit("/", depth)[0]
        return old, new


def _refuse_unknown_kinds(named: Mapping[str, str], asked: Mapping[str, str]) -> None:
    """Refuse a row for a file whose companions are not known, unless it goes along with data whose kind is."""
    unknown = {old: new for old, new in named.items() if not is_understood(old) and not is_aside(new) and old != new}
    data = (pair for pair in asked.items() if unknown and is_understood(pair[0]) and not pair[0].endswith(".json"))
    ways = {(home_of(old), home_of(new)) for old, new in data}
    for old, new in unknown.items():
        if (home_of(old), home_of(new)) not in ways:
            raise RefusedError(
                f"{old}: is a kind of file that repair does not understand, so it cannot tell what belongs with it; "
                f"move its whole folder, or move it to {ASIDE}/"
            )


def request_of(tree: Tree, rows: Sequence[tuple[str, str]]) -> Request:
    """Return all items that the rows name or imply, each with its new path."""
    reader, folders, implied, named = _Reader(tree, rows), dict[str, str](), dict[str, str](), dict[str, str]()
    for old, new in sorted(rows, key=lambda row: row[0].count("/")):
        if not old.startswith("sub-"):
            raise RefusedError(f"{old}: is not in a participant's folder; only such files and folders can be moved")
        old, new = reader.item_of(old, new)
        if tree.has(old) and "/" in old:
            moved = reader.with_companions(old, new)
            named[old] = moved[old]
            for item, end in moved.items():  # where one run's scans part, what they share goes with the first
                if item not in implied or name_of(item).stem == name_of(old).stem:
                    implied[item] = end
        elif items := tree.below(old):
            if not _FOLDER.fullmatch(old):
                raise RefusedError(f"{old}: is no folder of a participant, a session or a datatype")
            folders |= reader.into_folder(items, old, new)
        else:
            raise RefusedError(f"{old}: {'has no files' if tree.occupied(old) else 'is not in the dataset'}")
    _refuse_unknown_kinds(named, folders | named)
    reader.request.renames = folders | implied | named
    return reader.request
