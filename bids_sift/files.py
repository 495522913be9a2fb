"""Files that appear only when complete, and the other small file chores that every layer shares."""

import errno
import hashlib
import json
import os
import platform
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bids_sift.errors import BadDataError, CannotCreateError, MissingInputError, OutputError
from bids_sift.permissions import readers_of

PARTIAL_PREFIX = ".partial-"
_POINTERS = {b"/annex/objects/": "datalad get, or git annex get", b"version https://git-lfs": "git lfs pull"}
_CANNOT_CREATE = {
    errno.EACCES,
    errno.EPERM,
    errno.EROFS,
    errno.ENOTDIR,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENOENT,
}


def write_error(path: Path, error: OSError) -> CannotCreateError | OutputError:
    """The user-facing error for a failure to write ``path``."""
    kind = CannotCreateError if error.errno in _CANNOT_CREATE else OutputError
    return kind(f"{path}: cannot be written: {error.strerror or error}")


@contextmanager
def atomic_path(path: Path, like: Path | None = None) -> Iterator[Path]:
    """Yield a hidden path beside ``path``, and rename it once the block ends well.

    From the start, nobody can read it who cannot read the file or folder that it is to be ``like``.
    """
    partial = path.with_name(f"{PARTIAL_PREFIX}{writer_name()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if like and not (readers := readers_of([like], path)).everybody:
            partial.touch()
            readers.narrow(partial)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _host() -> str:
    """Names this machine and its space of process ids, which a container has for itself."""
    space = Path("/proc/self/ns/pid")
    return digest([platform.node(), space.stat().st_ino if space.exists() else 0])[:8]


def writer_name() -> str:
    """A new name for something temporary, from which ``has_ended`` can tell whether it is still needed."""
    return f"{_host()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"


def has_ended(writer: str) -> bool:
    """Whether the process that took this name is known to be gone. One on another machine is not."""
    with suppress(ValueError, OverflowError):
        host, process, _ = writer.split("-", 2)
        return host == _host() and not _is_running(int(process))
    return False


def sweep_partials(folder: Path) -> None:
    """Remove what killed runs left half-written, sparing the files of jobs that may still be running."""
    for partial in folder.glob(f"{PARTIAL_PREFIX}*-*-*"):
        with suppress(OSError):
            dead = has_ended(partial.name.removeprefix(PARTIAL_PREFIX))
            if dead or time.time() - partial.stat().st_mtime > 24 * 3600:
                partial.unlink()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    with suppress(OSError):  # in a container without an init, killed orphans stay as zombies for ever
        return not Path(f"/proc/{process}/stat").read_bytes().rpartition(b") ")[2].startswith(b"Z")
    return True


def write_bytes(path: Path, content: bytes, like: Path | None = None) -> None:
    """Write a whole file atomically."""
    with atomic_path(path, like) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str, like: Path | None = None) -> None:
    """Write a whole UTF-8 file atomically."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"), like)


def write_json(path: Path, content: Any, like: Path | None = None) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", like)


def remove(path: Path) -> None:
    """Remove an output file if it is there."""
    try:
        path.unlink()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise write_error(path, error) from error


def require_file(path: Path) -> None:
    """Raise unless ``path`` is a readable file, telling a dangling link from a missing name."""
    if not path.is_file():
        if path.is_symlink() and not path.exists():
            raise MissingInputError(f"{path}: is a dangling link; fetch its content (in DataLad: datalad get)")
        raise MissingInputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    if not os.access(path, os.R_OK):
        raise MissingInputError(f"{path}: permission denied")


def fetch_advice(content: bytes) -> str | None:
    """What to do, if these are the few lines that git-annex or Git LFS leave in place of a file."""
    commands = (command for mark, command in _POINTERS.items() if content.startswith(mark))
    return next((f"fetch its content ({command})" for command in commands), None)


def read_json(path: Path) -> Any:
    """Read JSON in any Unicode encoding, with or without a byte-order mark."""
    require_file(path)
    content = path.read_bytes()
    if advice := fetch_advice(content):
        raise BadDataError(f"{path}: is a pointer, not JSON; {advice}")
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise BadDataError(f"{path}: is not valid JSON: {error}") from error


def file_digest(path: Path) -> str:
    """A short hash of a file's bytes, which survives copying and moving."""
    require_file(path)
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:24]


def digest(content: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]
