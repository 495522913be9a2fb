"""The journal of each repair in ``code/bids_sift``: what was moved, and what it takes to undo that.

Format 2 keeps of each replaced file only what the files written in its place lack. Format 1, of release 0.3.0, kept
it whole, knew large files by size and time, and did not list the files that stayed.
"""

import base64
import datetime
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from bids_sift import __version__
from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, file_digest, read_json
from bids_sift.inference.graphs import grouped
from bids_sift.repair import access, deltas
from bids_sift.repair.access import Access
from bids_sift.repair.names import folders_above, home_of, is_aside, is_listing, participant_of
from bids_sift.repair.transaction import JOURNAL, Changes, Content, Copy, Data, Link
from bids_sift.repair.tree import RefusedError, Tree, lacks_content

_FORMAT_VERSION = 2
_NAME = re.compile(r"repair-(\d+)(-undone)?\.json")
_HASHED_UP_TO = 1 << 25  # bytes; of a larger file, evenly spread blocks are hashed
_BLOCKS, _BLOCK = 256, 1 << 14
_HISTORY = {"Cases": dict, "Asked": dict, "Moves": dict}  # all that is left of a repair that was undone
_FOR_UNDO = {"Renamed": dict, "Before": dict, "After": dict, "NewFolders": list, "OldFolders": list}
_SAME_RUN = 3600  # seconds within which a journal's file is as old as its content says, and so is no later copy


@dataclass(frozen=True)
class Entry:
    """One repair. ``content`` has ``Moves``, the state of each file ``After``, and each replaced one ``Before``."""

    path: str
    undone: bool
    content: dict[str, Any]


def _names(root: Path) -> list[re.Match[str]]:
    found = filter(None, (_NAME.fullmatch(path.name) for path in (root / JOURNAL).glob("repair-*.json")))
    return sorted(found, key=lambda name: int(name[1]))


def paths(root: Path) -> list[str]:
    """List the journals, the oldest first."""
    return [f"{JOURNAL}/{name[0]}" for name in _names(root)]


def _read(root: Path, path: str) -> Entry:
    content, undone = read_json(root / path), path.endswith("-undone.json")
    if not isinstance(content, dict) or content.get("FormatVersion") not in (1, _FORMAT_VERSION):
        raise RefusedError(f"{root / path}: is no journal that this release of bids_sift can read")
    if not all(isinstance(content.get(key), kind) for key, kind in (_HISTORY | ({} if undone else _FOR_UNDO)).items()):
        raise RefusedError(f"{root / path}: is damaged; restore it, or move it out of that folder")
    return Entry(path, undone, content)


def applied(root: Path) -> list[Entry]:
    """Read the repairs that were not undone, the oldest first."""
    return [_read(root, path) for path in paths(root) if not path.endswith("-undone.json")]


def history(root: Path) -> list[tuple[float, dict[str, str]]]:
    """Return the time and the moves of each repair and undoing, in order, from the journals this user may read."""
    events = []
    for path in (path for path in paths(root) if os.access(root / path, os.R_OK) or not (root / path).exists()):
        content = _read(root, path).content
        for key, moves in (("Time", content["Moves"]), ("Undone", {new: old for old, new in content["Moves"].items()})):
            if key in content:
                events.append((datetime.datetime.fromisoformat(content[key]).timestamp(), moves))
    return sorted(events, key=lambda event: event[0])


def former_paths(root: Path) -> dict[str, str]:
    """Return the path that each repaired file had before any repair, by its present one. Never raises."""
    first: dict[str, str] = {}
    with suppress(BidsSiftError, OSError, ValueError):
        for _, moves in history(root):
            first |= {new: first.pop(old, old) for old, new in moves.items()}
    return {path: origin for path, origin in first.items() if path != origin}


def _now() -> str:
    return datetime.datetime.now().astimezone().isoformat()


def _written(content: dict[str, Any], rights: Access) -> Data:
    text = json.dumps(content, indent=1, ensure_ascii=False) + "\n"
    return Data(text.encode("utf-8", "backslashreplace"), rights)


def mark_undone(root: Path, entry: Entry, changes: Changes) -> None:
    """Add to the changes that undo a repair its entry under another name, with the time and without any content."""
    kept = {key: entry.content[key] for key in ("Version", "Time", *_HISTORY)}
    content = {"FormatVersion": _FORMAT_VERSION, **kept, "Undone": _now()}
    changes.removals.append(entry.path)
    changes.contents[entry.path.replace(".json", "-undone.json")] = _written(content, access_of(root, entry))


def access_of(root: Path, entry: Entry) -> Access:
    """Return who may read a journal: nobody who may not read the files that it tells of."""
    return access.of_file(root, entry.path).within([access.of_new_file(root, entry.content["After"])])


def _sample(path: Path) -> str:
    """Hash a large file's size, start and end, and blocks in between."""
    with path.open("rb") as stream:
        size = stream.seek(0, os.SEEK_END)
        hashed = hashlib.sha256(str(size).encode())
        for block in range(_BLOCKS):
            stream.seek(max(size - _BLOCK, 0) * block // (_BLOCKS - 1))
            hashed.update(stream.read(_BLOCK))
    return hashed.hexdigest()[:24]


def _state(path: Path) -> dict[str, Any]:
    if path.is_symlink():
        return {"Link": os.readlink(path)}  # noqa: PTH115 (the text, not a path)
    status = path.stat()
    if not os.access(path, os.R_OK):
        return {"Size": status.st_size, "Modified": status.st_mtime_ns}
    return {"Digest": file_digest(path)} if status.st_size <= _HASHED_UP_TO else {"Sample": _sample(path)}


def _state_of(root: Path, content: Content) -> dict[str, Any]:
    if isinstance(content, Link):
        return {"Link": content.target}
    if isinstance(content, Copy):
        return {"Digest": file_digest(root / content.source), "Carried": content.source}
    return {"Digest": hashlib.sha256(content.content).hexdigest()[:24]}


def is_unchanged(path: Path, state: Mapping[str, Any]) -> bool:
    """Tell whether a file is as a repair left it. It may have been put in the annex since."""
    if "Link" in state:
        return path.is_symlink() and os.readlink(path) == state["Link"]  # noqa: PTH115
    if not path.is_file():
        return False
    if "Size" not in state:
        return bool(file_digest(path) == state["Digest"] if "Digest" in state else _sample(path) == state["Sample"])
    status, whole_seconds = path.stat(), state["Modified"] // 10**9 * 10**9  # all that an archive keeps
    return status.st_size == state["Size"] and status.st_mtime_ns in (state["Modified"], whole_seconds)


def may_be_unchanged(path: Path, state: Mapping[str, Any]) -> bool:
    """Tell whether nothing shows that a file has other content than a repair left there."""
    if os.path.lexists(path) and lacks_content(path) and "Link" not in state:
        return True
    return path.is_file() and path.stat().st_size == state["Size"] if "Size" in state else is_unchanged(path, state)


class _Sources:
    """The files of a repaired dataset in which the words of a replaced file are looked for, by their new paths."""

    def __init__(self, root: Path, changes: Changes, moves: Mapping[str, str]) -> None:
        self._root, self._moves = root, moves
        self._written = {new: data.content for new, data in changes.contents.items() if isinstance(data, Data)}
        renamed = ((old, new) for old, new in changes.renames.items() if new.endswith((".json", ".tsv")))
        self._renamed = {new: old for old, new in renamed if not (root / old).is_symlink()}
        self._by_kind = grouped([*self._written, *self._renamed], self._kind)
        self._ends = grouped({(participant_of(old), self._owner(new)) for old, new in moves.items()}, lambda e: e[0])

    @staticmethod
    def _owner(path: str) -> str:
        return next((part for part in path.split("/") if part.startswith("sub-") and "." not in part), "")

    def _kind(self, path: str) -> tuple[str, str]:
        return self._owner(path), re.split("[_/]", path)[-1]

    def of(self, old: str) -> list[str]:
        """List the file's successor, and then those of its kind wherever its participant's files go."""
        owner, ending = self._kind(old)
        owners = {owner, *(end for _, end in self._ends.get(owner, ()))}
        kinds = [(name, ending) for name in sorted(owners)] if owner else [k for k in self._by_kind if k[1] == ending]
        own = [new] if (new := self._moves.get(old, old)) in self._written else []
        return list(dict.fromkeys([*own, *(path for kind in kinds for path in self._by_kind.get(kind, ()))]))

    def read(self, new: str) -> bytes:
        return self._written[new] if new in self._written else (self._root / self._renamed[new]).read_bytes()


def _replaced(root: Path, old: str, sources: _Sources) -> dict[str, Any]:
    if (path := root / old).is_symlink():
        return _state(path)
    names = sources.of(old)
    about = {"Access": astuple(Access.of(path)), "Modified": path.stat().st_mtime_ns, "Digest": file_digest(path)}
    return about | {"From": names} | deltas.delta(path.read_bytes(), list(map(sources.read, names)))


def _old_content(root: Path, entry: Entry, old: str) -> bytes:
    kept = entry.content["Before"][old]
    if "Pieces" not in kept:
        return kept["Text"].encode("utf-8") if "Text" in kept else base64.b64decode(kept["Base64"])
    if set(kept["From"]) <= entry.content["After"].keys():
        content = deltas.rebuilt(kept, [(root / name).read_bytes() for name in kept["From"]])
        if hashlib.sha256(content).hexdigest()[:24] == kept["Digest"]:
            return content
    raise RefusedError(f"{entry.path}: is damaged, and does not give back {old}; restore it")


class Restorer:
    """Gives back the files and folders that one repair replaced or removed."""

    def __init__(self, root: Path, entry: Entry) -> None:
        self._root, self._entry, self._journal = root, entry, access_of(root, entry)

    def _access(self, stored: list[Any]) -> Access:
        """Return a stored access, narrowed if the dataset has been given other rights or owners since."""
        now, then = self._journal, self._entry.content.get("Access")
        if list(astuple(now)) == then:
            return Access(*stored)
        return Access(stored[0], now.owner, now.group).within([now])

    def file(self, old: str) -> Content:
        """Return a file as it was. It keeps the access of its successor, if it has one."""
        content = self._entry.content
        if "Link" in (kept := content["Before"][old]):
            return Link(kept["Link"])
        successor = self._root / (new := content["Moves"].get(old, old))
        if new in content["After"] and not successor.is_symlink() and "Access" in kept:
            rights = Access.of(successor)
        else:
            rights = self._access(kept.get("Access") or [kept["Mode"]])
        return Data(_old_content(self._root, self._entry, old), rights, kept["Modified"])

    def folders(self) -> dict[str, Access]:
        """Return the folders that the repair may have removed."""
        root, content = self._root, self._entry.content
        stored = {folder: self._access(rights) for folder, rights in content.get("FolderAccess", {}).items()}
        present = access.of_folders(root, {new: old for old, new in content["Moves"].items()})
        general = access.of_dataset(root)
        return {folder: stored.get(folder) or present.get(folder, general) for folder in content["OldFolders"]}


def _watched(moves: Mapping[str, str], tree: Tree, after: Iterable[str]) -> list[str]:
    """List the sessions that files leave for another or arrive in, and the participants of whose data none stays."""
    homes = {home_of(path) for pair in moves.items() if len(set(map(home_of, pair))) > 1 for path in pair}
    homes, touched = {home for home in homes if not is_aside(home)}, {*moves, *after}
    for name in set(map(participant_of, homes)):
        if all(path in touched or is_listing(path) or path.endswith(".json") for path in _files(tree, [name])):
            homes.add(name)
    return sorted(homes)


def _files(tree: Tree, folders: Iterable[str]) -> Iterator[str]:
    items = dict.fromkeys(item for folder in folders for item in tree.below(folder))
    return (file for item in items for file in tree.files_of(item) if "/." not in file)


def added_since(root: Path, entry: Entry) -> list[str]:
    """List the new files in the folders whose data a repair moved. An undo would leave them with another's data."""
    content, tree = entry.content, Tree(root)
    watched = content["Watched"] if "Watched" in content else _watched(content["Moves"], tree, content["After"])
    others = [path for path in _files(tree, watched) if path not in content["After"]]
    if "Stayed" in content:
        stayed = set(content["Stayed"])
        return [path for path in others if digest(path) not in stayed]
    status, time = (root / entry.path).lstat(), datetime.datetime.fromisoformat(content["Time"]).timestamp()
    clocks = [clock for clock in ("st_mtime", "st_ctime") if abs(getattr(status, clock) - time) < _SAME_RUN]
    return [p for p in others if any(getattr((root / p).lstat(), c) > getattr(status, c) for c in clocks)]


def add_entry(tree: Tree, root: Path, changes: Changes, about: dict[str, Any]) -> tuple[str, Access]:
    """Add a journal to the changes that it describes, before they are made, and return its path and access."""
    names, moves = _names(root), about["Moves"]
    path = f"{JOURNAL}/repair-{int(names[-1][1]) + 1 if names else 1:04d}.json"
    after = {new: _state(root / old) for old, new in changes.renames.items()}
    after |= {new: _state_of(root, content) for new, content in changes.contents.items()}
    rights, sources, leaving = (
        access.of_new_file(root, changes.leaving),
        _Sources(root, changes, moves),
        {*changes.leaving},
    )
    watched = _watched(moves, tree, leaving)
    content = {
        "FormatVersion": _FORMAT_VERSION,
        "Version": __version__,
        "Time": _now(),
        **about,
        "Renamed": changes.renames,
        "Before": {old: _replaced(root, old, sources) for old in changes.removals},
        "After": after,
        "NewFolders": [folder for folder in folders_above(changes.arriving) if not (root / folder).exists()],
        "OldFolders": changes.prune,
        "FolderAccess": {folder: astuple(Access.of(root / folder)) for folder in changes.prune},
        "Access": astuple(rights),
        "Watched": watched,
        "Stayed": sorted(digest(file) for file in _files(tree, watched) if file not in leaving),
    }
    changes.contents[path] = _written(content, rights)
    return path, rights
