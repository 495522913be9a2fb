"""Changing a dataset completely or not at all.

All that is new is first made in a folder ``pending-*``. After that there are only renames: what leaves goes there,
and then what arrives comes from there. Until the mark ``done`` is set, all can be taken back without any free space.
"""

import errno
import fcntl
import json
import os
import shlex
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, CannotCreateError
from bids_sift.files import read_json, write_error
from bids_sift.repair.names import folder_of
from bids_sift.repair.tree import RefusedError

JOURNAL = "code/bids_sift"
_PENDING = f"{JOURNAL}/pending-"  # and the purpose, which is thus known from the first step to the last
_SPENT = "spent"
_FORMAT_VERSION = 1
_LONGEST_NAME = 255


@dataclass(frozen=True)
class Link:
    """A symbolic link."""

    target: str


@dataclass(frozen=True)
class Copy:
    """The content of another file of the dataset, however large."""

    source: str


@dataclass(frozen=True)
class Data:
    """Bytes, with the permissions and the time of modification that they must have, if any."""

    content: bytes
    mode: int | None = None
    mtime_ns: int | None = None


Content = Link | Copy | Data


@dataclass
class Changes:
    """All are made at once, so a path may be left and filled. ``folders`` are made, and ``prune`` go if left empty."""

    renames: dict[str, str] = field(default_factory=dict)
    removals: list[str] = field(default_factory=list)
    contents: dict[str, Content] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    prune: list[str] = field(default_factory=list)

    @property
    def leaving(self) -> list[str]:
        """The paths that are left."""
        return [*self.renames, *self.removals]

    @property
    def arriving(self) -> list[str]:
        """The paths that are filled."""
        return [*self.renames.values(), *self.contents]


def folders_above(paths: Iterable[str]) -> list[str]:
    """Return all folders on the way to these paths, each after the one that holds it."""
    found: set[str] = set()
    for path in paths:
        while (path := folder_of(path)) and path not in found:
            found.add(path)
    return sorted(found)


def _require_inside(paths: Iterable[str]) -> None:
    for path in paths:
        parts = path.split("/")
        if {"", ".", "..", ".git"} & set(parts) or "\0" in path:
            raise RefusedError(f"{path}: leaves the dataset, or leads into a .git")
        if max(len(os.fsencode(part)) for part in parts) > _LONGEST_NAME:
            raise RefusedError(f"{path}: the name is too long for a file")


def check(root: Path, changes: Changes) -> None:
    """Refuse all that would stop the changes half way, or overwrite a file."""
    leaving, arriving = changes.leaving, changes.arriving
    _require_inside([*leaving, *arriving, *changes.folders, *changes.prune])
    if missing := [path for path in leaving if not os.path.lexists(f"{root}/{path}")]:
        raise RefusedError(f"{root}: these files are gone: {some(missing)}")
    free, seen, folders = set(leaving), set(), folders_above([*leaving, *arriving, _PENDING])
    for path in arriving:
        if path in seen or (path not in free and os.path.lexists(f"{root}/{path}")):
            raise RefusedError(f"{path}: is taken, and would be overwritten; choose another name")
        seen.add(path)
    device, existing = root.stat().st_dev, {""}
    for folder in folders:
        place = root / folder
        if folder in seen or place.is_symlink() or (place.exists() and not place.is_dir()):
            raise RefusedError(f"{folder}: is a file or a link, where a folder of the dataset itself is needed")
        if place.exists():
            existing.add(folder)
            if place.stat().st_dev != device:
                raise RefusedError(f"{folder}: is on another file system, so files cannot be renamed to or from it")
    changed = {folder_of(path) for path in (*leaving, *arriving, *(f for f in folders if f not in existing))}
    if locked := [f or "." for f in sorted(changed & existing) if not os.access(root / f, os.W_OK | os.X_OK)]:
        raise CannotCreateError(f"{root}: these folders cannot be written: {some(locked)}")


def _sync(folder: Path) -> None:
    with suppress(OSError):  # some file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make(root: Path, path: Path, content: Content) -> None:
    if isinstance(content, Link):
        path.symlink_to(content.target)
        return
    with path.open("xb") as stream:
        if isinstance(content, Copy):
            with (root / content.source).open("rb") as source:
                shutil.copyfileobj(source, stream)
        else:
            stream.write(content.content)
        stream.flush()
        os.fsync(stream.fileno())
    if isinstance(content, Data) and content.mode is not None:
        path.chmod(content.mode)
    if isinstance(content, Data) and content.mtime_ns is not None:
        os.utime(path, ns=(content.mtime_ns, content.mtime_ns))


def _discard(pending: Path) -> None:
    """Delete the staging folder. One rename ends the work, however far the clearing away then gets."""
    pending.rename(spent := pending.with_name(_SPENT))
    shutil.rmtree(spent, ignore_errors=True)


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

    def forward(self) -> None:
        for slot, path in self._pairs("Take"):
            path.rename(slot)
        self.mark("taking", "placing")
        for folder in self.steps["Make"]:
            (self.root / folder).mkdir(exist_ok=True)
        for slot, path in self._pairs("Place"):
            self._put(slot, path)
        self.mark("placing", "done")

    def _put(self, slot: Path, path: Path) -> None:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "another file has taken its place; move that away", str(path))
        slot.rename(path)

    def back(self) -> None:
        if (self.pending / "placing.json").exists():
            for slot, path in self._pairs("Place"):
                if not os.path.lexists(slot):
                    path.rename(slot)
            self.mark("placing", "taking")
        for slot, path in self._pairs("Take"):
            if os.path.lexists(slot):
                path.parent.mkdir(parents=True, exist_ok=True)
                self._put(slot, path)
        self._close(self.steps["Make"])

    def finish(self) -> None:
        self._close(self.steps["Prune"])

    def _close(self, folders: list[str]) -> None:
        for folder in sorted(folders, reverse=True):
            if (place := self.root / folder).is_dir() and not any(place.iterdir()):
                with suppress(PermissionError):
                    place.rmdir()
        _discard(self.pending)


def commit(root: Path, changes: Changes, purpose: str) -> None:
    """Make checked changes. After an error or an interrupt they are taken back; after a kill, ``recover`` does."""
    pending, leaving = root / f"{_PENDING}{purpose}", changes.leaving
    wanted = folders_above([*changes.arriving, *(f"{folder}/." for folder in changes.folders)])
    steps = {
        "FormatVersion": _FORMAT_VERSION,
        "Take": [[f"held-{number}", path] for number, path in enumerate(leaving)],
        "Make": [folder for folder in wanted if not (root / folder).exists()],
        "Place": [[f"held-{number}", path] for number, path in enumerate(changes.renames.values())]
        + [[f"new-{number}", path] for number, path in enumerate(changes.contents)],
        "Prune": changes.prune,
    }
    try:
        pending.mkdir()
        for number, content in enumerate(changes.contents.values()):
            _make(root, pending / f"new-{number}", content)
        _make(root, pending / "draft.json", Data(json.dumps(steps).encode()))
        work = _Steps(root, pending, steps)
        work.mark("draft", "taking")
        work.forward()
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
    """What was cut short, and whether it is now finished or else taken back."""

    purpose: str
    finished: bool


def recover(root: Path) -> Recovered | None:
    """Finish or take back the changes that were cut short, if there are any. The caller holds the lock."""
    shutil.rmtree(root / JOURNAL / _SPENT, ignore_errors=True)
    if (pending := next(root.glob(f"{_PENDING}*/"), None)) is None:
        return None
    purpose = pending.name.rpartition("-")[2]
    for state in ("done", "placing", "taking"):
        if (path := pending / f"{state}.json").exists():
            steps = read_json(path)
            if steps.get("FormatVersion") != _FORMAT_VERSION:
                raise RefusedError(f"{path}: is from another release of bids_sift; finish the repair with that")
            _require_inside([*steps["Make"], *steps["Prune"], *(p for s in steps["Take"] + steps["Place"] for p in s)])
            work = _Steps(root, pending, steps)
            work.finish() if state == "done" else work.back()
            return Recovered(purpose, state == "done")
    if held := list(pending.glob("held-*")):
        raise RefusedError(f"{pending}: holds {len(held)} files of the dataset, but the list of their places is gone")
    _discard(pending)
    return Recovered(purpose, False)


def require_whole(root: Path) -> None:
    """Raise if a repair of this dataset is under way, or was cut short."""
    if any(root.glob(f"{_PENDING}*/")):
        raise RefusedError(
            f"{root}: is half repaired: a repair is running, or was cut short. Run that command again to finish it, "
            f"or take it back with: bids_sift repair {shlex.quote(str(root))} --undo"
        )


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Be the only repair of a dataset. The system frees the lock of a process that is killed."""
    path = root / JOURNAL / ".lock"
    new = [folder for folder in (path.parent, path.parent.parent) if not folder.exists()]
    if any(folder.is_symlink() for folder in (path.parent, path.parent.parent)):
        raise RefusedError(f"{path.parent}: leads through a link, and the journal must be in the dataset itself")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stream = path.open("ab")
    except OSError as error:
        raise write_error(path.parent, error) from error
    with stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(stream.fileno()), path.stat()):
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError) as error:
            raise RefusedError(f"{root}: another repair is running; wait until it has ended") from error
        except OSError as error:
            raise RefusedError(f"{path}: cannot be locked against a second repair: {error.strerror}") from error
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
                for folder in new:
                    folder.rmdir()
