"""Who can read some inputs, and narrowing an output to them. Permissions are only ever taken away."""

import functools
import logging
import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Readers:
    """Who can read, beside the user: ``everybody``, or else the members of one ``group``, or else nobody."""

    everybody: bool = True
    group: int | None = None

    def __and__(self, other: "Readers") -> "Readers":
        if self.everybody or other.everybody:
            return other if self.everybody else self
        return self if self == other else Readers(False)

    def narrow(self, path: Path) -> None:
        """Take from a file or folder what it allows to anybody else. It gets the group, if this user may give that."""
        if self.everybody:
            return
        with suppress(FileNotFoundError, NotADirectoryError):
            if stat.S_ISLNK((status := path.lstat()).st_mode):
                return
            mode, group = stat.S_IMODE(status.st_mode), status.st_gid
            if self.group not in (None, group) and mode & stat.S_IROTH:
                with suppress(OSError):
                    os.chown(path, -1, self.group)
                    group = self.group
            if (wanted := mode & ~(0o007 if group == self.group else 0o077)) != mode:
                try:
                    path.chmod(wanted)
                except PermissionError:
                    log.warning("%s: is open to more people than the scans are, and only its owner can close it.", path)


def _has_access_list(path: str) -> bool:
    with suppress(OSError, AttributeError):  # it has none, or the system knows none
        return bool(os.getxattr(path, "system.posix_acl_access"))
    return False


def _own_readers(path: str) -> Readers:
    """Go by one file's or folder's mode. Under an access control list, the group's bits need not be the group's."""
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path takes longer to make than this)
    except OSError:
        return Readers()
    bit = stat.S_IXOTH if stat.S_ISDIR(status.st_mode) else stat.S_IROTH
    if status.st_mode & bit:
        return Readers()
    return Readers(False, status.st_gid if status.st_mode & bit << 3 and not _has_access_list(path) else None)


class InputReaders:
    """Finds who can read inputs, by their own modes and those of the folders on the way to them.

    The folders that are also on the way to the ``output`` guard that as well, and do not count.
    """

    def __init__(self, output: Path) -> None:
        self._shared = {str(folder) for end in (output.absolute(), output.resolve()) for folder in (end, *end.parents)}
        self._of_folder = functools.cache(lambda path: Readers() if path in self._shared else self._of_path(path))

    def _of_path(self, path: str) -> Readers:
        places = (path, os.path.realpath(path)) if os.path.islink(path) else (path,)  # noqa: PTH114
        found = _own_readers(path)
        for place in places:
            found &= self._of_folder(os.path.dirname(place))  # noqa: PTH120
        return found

    def of(self, paths: Iterable[Path | str | None]) -> Readers:
        """Return those who can read all of these. A path that is not there does not count."""
        found = Readers()
        for path in filter(None, paths):
            found &= self._of_path(os.path.abspath(path))  # noqa: PTH100
        return found


def readers_of(inputs: Iterable[Path | str | None], output: Path) -> Readers:
    """Return those who can read all the inputs of an output."""
    return InputReaders(output).of(inputs)
