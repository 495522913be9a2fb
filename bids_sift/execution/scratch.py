"""The folder for a run's temporary files, and the removal of those that killed runs left."""

import os
import re
import shutil
import time
from contextlib import suppress
from pathlib import Path

from bids_sift.files import has_ended, write_error, writer_name

_HIDDEN, _SHOWN = ".bids_sift-work-", "bids_sift-work-"
_NAME = re.compile(r"\.?bids_sift-work-([0-9a-f]{8}-[0-9]+-[0-9a-f]{8})|\.bids_sift-work-\w{8}")  # or 0.1.0's
IDLE_DAYS = 7


def scratch_name(*, hidden: bool) -> str:
    """A new name, which tells the machine and the process that own the folder."""
    return f"{_HIDDEN if hidden else _SHOWN}{writer_name()}"


def make_scratch(folder: Path) -> Path:
    """Make a private folder."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(mode=0o700)
    except OSError as error:
        raise write_error(folder.parent, error) from error
    return folder.absolute()


def sweep_scratch(parent: Path) -> None:
    """Remove this user's folders whose run has ended.

    Whether a run on another machine or in another container has ended cannot be seen, so its folder goes once no
    step has started in it for ``IDLE_DAYS``.
    """
    with suppress(OSError):
        for folder in list(parent.glob(f"*{_SHOWN}*")):
            with suppress(OSError):
                name = _NAME.fullmatch(folder.name)
                if name and folder.lstat().st_uid == os.getuid() and (has_ended(name[1] or "") or _is_idle(folder)):
                    shutil.rmtree(folder)  # which refuses a link


def _is_idle(folder: Path) -> bool:
    changed = max(path.lstat().st_mtime for path in (folder, *folder.iterdir()))
    return time.time() - changed > IDLE_DAYS * 24 * 3600
