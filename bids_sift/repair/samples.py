"""A short mark of each raw file's content, kept so that a rerun opens only the files that have changed."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, read_json, remove, write_json
from bids_sift.store.stamps import take_stamp
from bids_sift.store.stored_index import index_root

_NAME = "samples.json"
_SAMPLE = 1 << 14  # bytes from the middle of each file; the participant level has hashed the scans whole


def sample_of(root: Path | None, item: str) -> str:
    """Return a file's size and a hash of its middle. A link, as to annexed content, counts by its target's name."""
    path = f"{root}/{item}"
    try:
        if os.path.islink(path):  # noqa: PTH114
            return os.readlink(path)  # noqa: PTH115
        with open(path, "rb") as stream:  # noqa: PTH123
            size = stream.seek(0, os.SEEK_END)
            stream.seek(max(size - _SAMPLE, 0) // 2)
            return f"{size} {hashlib.sha256(stream.read(_SAMPLE)).hexdigest()}"
    except OSError:
        return ""


class KeptSamples:
    """Those of the last group level, by each file's name, size and times. A damaged store only costs the reading."""

    def __init__(self, out_dir: Path) -> None:
        self._path, self._earlier, self._used = index_root(out_dir) / _NAME, dict[str, str](), dict[str, str]()
        with suppress(BidsSiftError, TypeError, ValueError):
            self._earlier.update(read_json(self._path))

    def sample_of(self, root: Path | None, item: str) -> str:
        """Return what the function of this name does, without opening a file that has not changed."""
        stamp = take_stamp(root, item, ()).value
        if not stamp or os.path.islink(f"{root}/{item}"):  # noqa: PTH114 (a stamp is that of a link's target)
            return sample_of(root, item)
        if found := self._earlier.get(key := digest([stamp, item])) or sample_of(root, item):
            self._used[key] = found
        return found

    def save(self) -> None:
        """Keep just those that were asked for."""
        if self._used:
            write_json(self._path, self._used)
        else:
            remove(self._path)
