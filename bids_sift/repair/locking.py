"""One repair of a dataset at a time, also on file systems that have no ``flock``."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from bids_sift.files import write_error
from bids_sift.repair import access
from bids_sift.repair.annex import Repositories
from bids_sift.repair.transaction import JOURNAL, make_folder
from bids_sift.repair.tree import RefusedError


def require_own_journal(root: Path) -> None:
    """Refuse a dataset whose journal would land in a linked folder, or in a subdataset that is not installed."""
    folder = root / JOURNAL
    if folder.is_symlink() or folder.parent.is_symlink():
        raise RefusedError(f"{folder}: leads through a link, and the journal must be in the dataset itself")
    Repositories(root).require_installed(JOURNAL)


def _flock(root: Path, stream: BinaryIO, path: Path) -> bool:
    """Take the system's lock, which it frees if the process is killed. Returns False where there is none."""
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not os.path.samestat(os.fstat(stream.fileno()), path.stat()):
            raise BlockingIOError
    except (BlockingIOError, FileNotFoundError) as error:
        raise RefusedError(f"{root}: another repair is running; wait until it has ended") from error
    except OSError:
        return False
    return True


@contextmanager
def _lock_by_file(root: Path, path: Path) -> Iterator[None]:
    """Hold a file that names this process. That of a killed process gives way, if it ran on this machine."""
    from filelock import SoftFileLock, Timeout

    try:
        lock = SoftFileLock(path, mode=access.of_dataset(root).mode & 0o666).acquire(blocking=False)
    except Timeout as error:
        raise RefusedError(
            f"{root}: another repair is running; wait until it has ended. If it was killed on another machine, "
            f"delete {path}"
        ) from error
    with lock:
        yield


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Be the only repair of a dataset. Folders that were made only for the lock are removed again."""
    require_own_journal(root)
    path, by_file = root / JOURNAL / ".lock", root / JOURNAL / ".locked-by"
    new = [folder for folder in (path.parent, path.parent.parent) if not folder.exists()]
    try:
        make_folder(path.parent, folders := access.of_dataset(root))
        stream = path.open("ab")
    except OSError as error:
        raise write_error(path.parent, error) from error
    with stream, ExitStack() as stack:
        has_flock = _flock(root, stream, path)
        stack.callback(_clear_away, path, new)
        replace(folders, mode=folders.mode & 0o666, acl="").give(path)  # a colleague may finish what is killed
        if not has_flock or by_file.exists():
            stack.enter_context(_lock_by_file(root, by_file))
        yield


def _clear_away(lock: Path, folders: list[Path]) -> None:
    with suppress(OSError):
        lock.unlink()
        for folder in folders:
            folder.rmdir()
