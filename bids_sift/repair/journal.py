"""The journal of each repair in ``code/bids_sift``: all that it takes to undo it, and to see what was done."""

import base64
import datetime
import hashlib
import json
import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_sift import __version__
from bids_sift.files import file_digest, read_json
from bids_sift.repair.transaction import JOURNAL, Changes, Content, Copy, Data, Link, folders_above
from bids_sift.repair.tree import RefusedError

_FORMAT_VERSION = 1
_NAME = re.compile(r"repair-(\d+)(-undone)?\.json")
_HASHED_UP_TO = 1 << 18  # bytes; reading every image would take longer than all else
_KEYS = dict.fromkeys(("Cases", "Asked", "Moves", "Renamed", "Before", "After"), dict)
_LISTS = dict.fromkeys(("NewFolders", "OldFolders"), list)


@dataclass(frozen=True)
class Entry:
    """One repair. ``content`` has ``Moves``, the state of each file ``After``, and each replaced one ``Before``."""

    path: str
    undone: bool
    content: dict[str, Any]


def _names(root: Path) -> list[re.Match[str]]:
    found = filter(None, (_NAME.fullmatch(path.name) for path in (root / JOURNAL).glob("repair-*.json")))
    return sorted(found, key=lambda name: int(name[1]))


def entries(root: Path) -> list[Entry]:
    """Return all repairs, the oldest first."""
    found = []
    for name in _names(root):
        content = read_json(path := root / JOURNAL / name[0])
        if not isinstance(content, dict) or content.get("FormatVersion") != _FORMAT_VERSION:
            raise RefusedError(f"{path}: is no journal that this release of bids_sift can read")
        if not all(isinstance(content.get(key), kind) for key, kind in (*_KEYS.items(), *_LISTS.items())):
            raise RefusedError(f"{path}: is damaged; restore it, or move it out of that folder")
        found.append(Entry(f"{JOURNAL}/{name[0]}", bool(name[2]), content))
    return found


def history(root: Path) -> list[tuple[float, dict[str, str]]]:
    """Return the time and the moves of each repair and of each undoing, in order."""
    events = []
    for content in (entry.content for entry in entries(root)):
        for key, moves in (("Time", content["Moves"]), ("Undone", {new: old for old, new in content["Moves"].items()})):
            if key in content:
                events.append((datetime.datetime.fromisoformat(content[key]).timestamp(), moves))
    return sorted(events, key=lambda event: event[0])


def _now() -> str:
    return datetime.datetime.now().astimezone().isoformat()


def _written(content: dict[str, Any]) -> Data:
    return Data((json.dumps(content, indent=1, ensure_ascii=False) + "\n").encode("utf-8", "backslashreplace"))


def mark_undone(entry: Entry, changes: Changes) -> None:
    """Add to the changes that undo a repair its entry under another name, with the time."""
    changes.removals.append(entry.path)
    changes.contents[entry.path.replace(".json", "-undone.json")] = _written(entry.content | {"Undone": _now()})


def _state(path: Path) -> dict[str, Any]:
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        return {"Link": os.readlink(path)}  # noqa: PTH115 (the text, not a path)
    if status.st_size <= _HASHED_UP_TO and os.access(path, os.R_OK):
        return {"Digest": file_digest(path)}
    return {"Size": status.st_size, "Modified": status.st_mtime_ns}


def _state_of(root: Path, content: Content) -> dict[str, Any]:
    if isinstance(content, Link):
        return {"Link": content.target}
    if isinstance(content, Copy):
        return {"Digest": file_digest(root / content.source), "Carried": content.source}
    return {"Digest": hashlib.sha256(content.content).hexdigest()[:24]}


def is_unchanged(path: Path, state: dict[str, Any]) -> bool:
    """Tell whether a file is as a repair left it. It may have been put in the annex since."""
    if "Link" in state:
        return path.is_symlink() and os.readlink(path) == state["Link"]  # noqa: PTH115
    if not path.is_file():
        return False
    if "Digest" in state:
        return bool(file_digest(path) == state["Digest"])
    status = path.stat()  # an archive keeps whole seconds only
    return status.st_size == state["Size"] and status.st_mtime_ns in (
        state["Modified"],
        state["Modified"] // 10**9 * 10**9,
    )


def _kept(path: Path) -> dict[str, Any]:
    if path.is_symlink():
        return _state(path)
    content, status = path.read_bytes(), path.stat()
    about = {"Mode": stat.S_IMODE(status.st_mode), "Modified": status.st_mtime_ns}
    try:
        return about | {"Text": content.decode("utf-8")}
    except UnicodeDecodeError:
        return about | {"Base64": base64.b64encode(content).decode()}


def restored(kept: dict[str, Any]) -> Content:
    """Return a file as it was before a repair replaced or removed it."""
    if "Link" in kept:
        return Link(kept["Link"])
    content = kept["Text"].encode("utf-8") if "Text" in kept else base64.b64decode(kept["Base64"])
    return Data(content, kept["Mode"], kept["Modified"])


def add_entry(root: Path, changes: Changes, about: dict[str, Any]) -> str:
    """Add a journal to the changes that it describes, before they are made, and return its path."""
    names = _names(root)
    path = f"{JOURNAL}/repair-{int(names[-1][1]) + 1 if names else 1:04d}.json"
    after = {new: _state(root / old) for old, new in changes.renames.items()}
    content = {
        "FormatVersion": _FORMAT_VERSION,
        "Version": __version__,
        "Time": _now(),
        **about,
        "Renamed": changes.renames,
        "Before": {old: _kept(root / old) for old in changes.removals},
        "After": after | {new: _state_of(root, content) for new, content in changes.contents.items()},
        "NewFolders": [folder for folder in folders_above(changes.arriving) if not (root / folder).exists()],
        "OldFolders": changes.prune,
    }
    changes.contents[path] = _written(content)
    return path
