"""Who may read and write what a repair makes: the same people as for what it stands for."""

import os
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bids_sift.repair.names import folder_of, folders_above, participant_of

_ACL = "system.posix_acl_access"


@dataclass(frozen=True)
class Access:
    """The permissions, owner and group of a file or folder, and on Linux its access control list, in hexadecimal."""

    mode: int
    owner: int
    group: int
    acl: str = ""

    @classmethod
    def of(cls, path: Path) -> "Access":
        """Read it from a file or folder, following links."""
        status, acl = path.stat(), b""
        with suppress(OSError, AttributeError):  # it has none, or the system knows none
            acl = os.getxattr(path, _ACL)
        return cls(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, acl.hex())

    def give(self, path: Path) -> None:
        """Set it, as far as this user may. If the group cannot be kept, the file's own gets no more than anybody."""
        with suppress(OSError):  # a file system may have no owners or permissions at all
            try:
                os.chown(path, self.owner, self.group)
            except OSError:
                os.chown(path, -1, self.group)
        with suppress(PermissionError):
            if path.stat().st_gid != self.group:
                return path.chmod(_without_group(self.mode))
            with suppress(OSError, AttributeError):  # one that the folder has handed down
                os.removexattr(path, _ACL)
            if self.acl:
                os.setxattr(path, _ACL, bytes.fromhex(self.acl))
            path.chmod(self.mode)

    def within(self, limits: Iterable["Access"]) -> "Access":
        """Shut out whoever may not read one of the ``limits``."""
        narrowed = self
        for limit in (limit for limit in limits if not limit.mode & stat.S_IROTH):
            if narrowed.mode & stat.S_IROTH:  # the first limit says which group may read
                narrowed = replace(limit, mode=narrowed.mode & ~stat.S_IRWXO)
            if not limit.mode & stat.S_IRGRP or (limit.group, limit.acl) != (narrowed.group, narrowed.acl):
                narrowed = replace(narrowed, mode=narrowed.mode & ~stat.S_IRWXG, acl="")
        return narrowed


def _without_group(mode: int) -> int:
    return mode & ~stat.S_IRWXG | mode & (mode & stat.S_IRWXO) << 3


def of_dataset(root: Path) -> Access:
    """Return the access for a new folder at the top of a dataset: that of its first participant."""
    with os.scandir(root) as entries:  # a glob would look at each of a biobank's folders, for every plan
        first = min((entry.name for entry in entries if entry.name.startswith("sub-") and entry.is_dir()), default="")
    return Access.of(root / first)


def of_new_file(root: Path, models: Iterable[str]) -> Access:
    """Return the access for a file that stands for none, but tells of the ``models``: no wider than any of them."""
    paths, folder = list(models), of_dataset(root)
    limits = (Access.of(root / path) for path in (*paths, *folders_above(paths)) if (root / path).exists())
    return replace(folder, mode=folder.mode & 0o666, acl="").within(limits)


def of_file(root: Path, model: str) -> Access:
    """Return the access for a file that stands for ``model``. Annexed content is read-only, which is not passed on."""
    path = root / model
    if path.is_file() and not path.is_symlink():
        return Access.of(path)
    return of_new_file(root, [model if path.exists() else "dataset_description.json"])


def of_folders(root: Path, moves: Mapping[str, str]) -> dict[str, Access]:
    """Return the access for each folder that the moves create: that of the folder which it stands for."""
    found: dict[str, Access] = {}
    for old, new in sorted({(folder_of(old), folder_of(new)) for old, new in moves.items()}):
        while new and new not in found and not (root / new).exists():
            found[new] = Access.of(root / (old if "/" in new else participant_of(old)))
            old, new = folder_of(old) or old, folder_of(new)
    return found
