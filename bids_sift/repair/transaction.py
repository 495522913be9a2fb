"""Changing a dataset completely or not at all.

All that is new is first made in a folder ``pending-*``. After that there are only renames: what leaves goes there,
and then what arrives comes from there. Until the mark ``done`` is set, all can be taken back without any free space.
"""

import json
import os
import shlex
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, CannotCreateError
from bids_sift.files import read_json, write_error
from bids_sift.repair.access import Access
from bids_sift.repair.names import folder_of, folders_above
from bids_sift.repair.tree import RefusedError

APPLY, UNDO = "apply", "undo"
JOURNAL = "code/bids_sift"
_PENDING = f"{JOURNAL}/pending-"  # and the purpose, which is thus known from the first step to the last
_SPENT = "spent"
_CUT_SHORT = f"{JOURNAL}/.cut-short-"  # and the purpose; see ``hold_back_undo``
_FORMAT_VERSION = 1
_LONGEST_NAME = 255


class LostFilesError(BadDataError):
    """Files were deleted while a repair was cut short. All others are back in their places."""


@dataclass(frozen=True)
class Link:
    """A symbolic link."""

    target: str


@dataclass(frozen=True)
class Copy:
    """The content of another file of the dataset, however large."""

    source: str
    access: Access


@dataclass(frozen=True)
class Data:
    """Bytes, with the time of modification that they must have, if any."""

    content: bytes
    access: Access
    mtime_ns: int | None = None


Content = Link | Copy | Data


@dataclass
class Changes:
    """All are made at once, so a path may be left and filled.

    ``folders`` are made, if need be, and ``prune`` go if left empty. Any other new folder is like the one above it.
    """

    renames: dict[str, str] = field(default_factory=dict)
    removals: list[str] = field(default_factory=list)
    contents: dict[str, Content] = field(default_factory=dict)
    folders: dict[str, Access] = field(default_factory=dict)
    prune: list[str] = field(default_factory=list)

    @property
    def leaving(self) -> list[str]:
        """The paths that are left."""
        return [*self.renames, *self.removals]

    @property
    def arriving(self) -> list[str]:
        """The paths that are filled."""
        return [*self.renames.values(), *self.contents]


def _require_inside(paths: Iterable[str]) -> None:
    for path in paths:
        parts = path.split("/")
        if {"", ".", "..", ".git"} & set(parts) or "\0" in path:
            raise RefusedError(f"{path}: leaves the dataset, or leads into a .git")
        if max(len(os.fsencode(part)) for part in parts) > _LONGEST_NAME:
            raise RefusedError(f"{path}: the name is too long for a file")


def _require_folders(root: Path, paths: list[str]) -> None:
    """Refuse unless each folder above these paths is, or can become, a writable one on the dataset's file system."""
    files, folders, device, existing = set(paths), folders_above(paths), root.stat().st_dev, {""}
    for folder in folders:
        place = root / folder
        if folder in files or place.is_symlink() or (place.exists() and not place.is_dir()):
            raise RefusedError(f"{folder}: is a file or a link, where a folder of the dataset itself is needed")
        if place.exists():
            existing.add(folder)
            if place.stat().st_dev != device:
                raise RefusedError(f"{folder}: is on another file system, so files cannot be renamed to or from it")
    changed = set(map(folder_of, files | {*folders} - existing))
    if locked := [f or "." for f in sorted(changed & existing) if not os.access(root / f, os.W_OK | os.X_OK)]:
        raise CannotCreateError(f"{root}: these folders cannot be written: {some(locked)}")


def check(root: Path, changes: Changes) -> None:
    """Refuse all that would stop the changes half way, or overwrite a file."""
    leaving, arriving = changes.leaving, changes.arriving
    _require_inside([*leaving, *arriving, *changes.folders, *changes.prune])
    if missing := [path for path in leaving if not os.path.lexists(f"{root}/{path}")]:
        raise RefusedError(f"{root}: these files are gone: {some(missing)}")
    free, seen = set(leaving), set()
    for path in arriving:
        if path in seen or (path not in free and os.path.lexists(f"{root}/{path}")):
            raise RefusedError(f"{path}: is taken, and would be overwritten; choose another name")
        seen.add(path)
    _require_folders(root, [*leaving, *arriving, _PENDING])


def hold_back_undo(root: Path, purpose: str) -> None:
    """Leave a mark that tells the next ``--undo`` to stop short of the last journal.

    It stands while an apply has not made its repair, and from when an undo is done until it has said so. If the
    command is killed then, the last journal is not that of the repair which the user means.
    """
    if not (mark := root / f"{_CUT_SHORT}{purpose}").exists() and any(root.glob(f"{JOURNAL}/repair-*.json")):
        try:
            mark.open("ab").close()
        except OSError as error:
            raise write_error(mark, error) from error


def cut_short(root: Path) -> list[str]:
    """Return the purposes of the commands whose marks stand."""
    return [purpose for purpose in (APPLY, UNDO) if (root / f"{_CUT_SHORT}{purpose}").exists()]


def allow_undo(root: Path) -> None:
    """Remove the marks of ``hold_back_undo``."""
    for purpose in cut_short(root):
        (root / f"{_CUT_SHORT}{purpose}").unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    with suppress(OSError):  # some file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(path: Path, access: Access | None = None) -> None:
    """Make a folder, by default with the access of the one above, and those that are missing on the way."""
    if not path.is_dir():
        make_folder(path.parent, access)
        access = access or Access.of(path.parent)
        path.mkdir(access.mode, exist_ok=True)
        access.give(path)


def _make(root: Path, path: Path, content: Content) -> None:
    if isinstance(content, Link):
        path.symlink_to(content.target)
        return
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as stream:
        if isinstance(content, Copy):
            with (root / content.source).open("rb") as source:
                shutil.copyfileobj(source, stream)
        else:
            stream.write(content.content)
        stream.flush()
        os.fsync(stream.fileno())
    if isinstance(content, Data) and content.mtime_ns is not None:
        os.utime(path, ns=(content.mtime_ns, content.mtime_ns))
    content.access.give(path)


def _discard(root: Path, pending: Path, finished: bool) -> None:
    """Delete the staging folder. One rename ends the work, however far the clearing away then gets."""
    if (purpose := _purpose(pending)) == (UNDO if finished else APPLY):
        hold_back_undo(root, purpose)
    else:
        allow_undo(root)
    pending.rename(spent := pending.with_name(_SPENT))
    shutil.rmtree(spent, ignore_errors=True)


def _purpose(pending: Path) -> str:
    return pending.name.rpartition("-")[2]


class _Steps:
    """The written plan. Its file's name says how far it has come: ``taking``, ``placing`` or ``done``."""

    def __init__(self, root: Path, pending: Path, steps: dict) -> None:
        self.root, self.pending, self.steps = root, pending, steps

    def mark(self, old: str, new: str) -> None:
        _sync(self.pending)
        (self.pending / f"{old}.json").rename(self.pending / f"{new}.json")
        _sync(self.pending)

    def _pairs(self, kind: str) -> Iterator[tuple[Path, Path]]:
        return ((self.pending / slot, self.root / path) for slot, path in self.steps[kind])

    def forward(self, folders: dict[str, Access]) -> None:
        for slot, path in self._pairs("Take"):
            path.rename(slot)
        self.mark("taking", "placing")
        for folder in self.steps["Make"]:
            make_folder(self.root / folder, folders.get(folder))
        for slot, path in self._pairs("Place"):
            self._put(slot, path)
        self.mark("placing", "done")

    def _put(self, slot: Path, path: Path) -> None:
        if os.path.lexists(path):
            raise RefusedError(f"{path}: is in the place of a file on its way; move it away, and run the command again")
        slot.rename(path)

    def back(self) -> list[str]:
        """Take all back, and return the files that somebody has deleted or moved in the meantime."""
        if (self.pending / "placing.json").exists():
            for slot, path in self._pairs("Place"):
                if not os.path.lexists(slot) and os.path.lexists(path):
                    path.rename(slot)
            self.mark("placing", "taking")
        for slot, path in self._pairs("Take"):
            if os.path.lexists(slot):
                make_folder(path.parent)
                self._put(slot, path)
        self._close(self.steps["Make"], finished=False)
        placed = dict(self.steps["Place"])
        lost = ((slot, path) for slot, path in self.steps["Take"] if not os.path.lexists(self.root / path))
        return [f"{path} (on its way to {placed[slot]})" if slot in placed else path for slot, path in lost]

    def finish(self) -> None:
        self._close(self.steps["Prune"], finished=True)

    def _close(self, folders: list[str], finished: bool) -> None:
        for folder in sorted(folders, reverse=True):
            if (place := self.root / folder).is_dir() and not any(place.iterdir()):
                with suppress(PermissionError):
                    place.rmdir()
        _discard(self.root, self.pending, finished)


def _steps_of(root: Path, changes: Changes) -> dict:
    wanted = folders_above([*changes.arriving, *(f"{folder}/." for folder in changes.folders)])
    return {
        "FormatVersion": _FORMAT_VERSION,
        "Take": [[f"held-{number}", path] for number, path in enumerate(changes.leaving)],
        "Make": [folder for folder in wanted if not (root / folder).exists()],
        "Place": [[f"held-{number}", path] for number, path in enumerate(changes.renames.values())]
        + [[f"new-{number}", path] for number, path in enumerate(changes.contents)],
        "Prune": changes.prune,
    }


def commit(root: Path, changes: Changes, purpose: str, access: Access) -> None:
    """Make checked changes. After an error or an interrupt they are taken back; after a kill, ``recover`` does.

    While they are on their way, the files are open only to those who have the ``access`` of the journal.
    """
    pending, steps = root / f"{_PENDING}{purpose}", _steps_of(root, changes)
    try:
        make_folder(pending, Access.of(pending.parent).within([access]))
        for number, content in enumerate(changes.contents.values()):
            _make(root, pending / f"new-{number}", content)
        _make(root, pending / "draft.json", Data(json.dumps(steps).encode(), access))
        work = _Steps(root, pending, steps)
        work.mark("draft", "taking")
        work.forward(changes.folders)
        work.finish()
    except BaseException as error:
        outcome = "the dataset is half repaired; run the same command again once that is mended"
        with suppress(OSError, BadDataError):
            if (recovered := recover(root)) and recovered.finished and isinstance(error, OSError):
                return
            outcome = "nothing was changed"
        if isinstance(error, OSError):
            failure = write_error(Path(error.filename or root), error)
            raise type(failure)(f"{failure}; {outcome}") from error
        raise


@dataclass(frozen=True)
class Recovered:
    """What was cut short, and whether it is now finished or else taken back, but for the ``lost`` files."""

    purpose: str
    finished: bool
    lost: list[str] = field(default_factory=list)


def recover(root: Path) -> Recovered | None:
    """Finish or take back the changes that were cut short, if there are any. The caller holds the lock."""
    if (spent := root / JOURNAL / _SPENT).exists():
        shutil.rmtree(spent, ignore_errors=True)
    if (pending := next(root.glob(f"{_PENDING}*/"), None)) is None:
        return None
    for state in ("done", "placing", "taking"):
        if (path := pending / f"{state}.json").exists():
            steps = read_json(path)
            if steps.get("FormatVersion") != _FORMAT_VERSION:
                raise RefusedError(f"{path}: is from another release of bids_sift; finish the repair with that")
            _require_inside([*steps["Make"], *steps["Prune"], *(p for s in steps["Take"] + steps["Place"] for p in s)])
            work = _Steps(root, pending, steps)
            if state != "done":
                return Recovered(_purpose(pending), False, work.back())
            work.finish()
            return Recovered(_purpose(pending), True)
    if held := list(pending.glob("held-*")):
        raise RefusedError(f"{pending}: holds {len(held)} files of the dataset, but the list of their places is gone")
    _discard(root, pending, finished=False)
    return Recovered(_purpose(pending), False)


def is_pending(root: Path) -> bool:
    """Tell whether files of this dataset are on their way."""
    return any(root.glob(f"{_PENDING}*/"))


def require_whole(root: Path) -> None:
    """Raise if a repair of this dataset is under way, or was cut short."""
    if is_pending(root):
        raise RefusedError(
            f"{root}: is half repaired: a repair is running, or was cut short. Run that command again to finish it, "
            f"or take it back with: bids_sift repair {shlex.quote(str(root))} --undo"
        )
