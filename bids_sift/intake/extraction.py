"""An image that is only part of a file, as a file of its own for a while."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, UsageError
from bids_sift.files import digest, file_digest, require_file
from bids_sift.scans.array_formats import is_array_file
from bids_sift.scans.array_scans import matching_volumes, open_array
from bids_sift.scans.images import explaining
from bids_sift.scans.voxels import checked_shape


@dataclass(frozen=True)
class NamedArray:
    """An array that the user has named in a file of several, and the number of its ``volumes``."""

    name: str
    volumes: int

    @contextmanager
    def opened(self, path: Path) -> Iterator[Path]:
        """Give it as a ``.npy`` file with the stem of the file that holds it."""
        with tempfile.TemporaryDirectory(prefix="array-") as folder:
            with explaining(path):
                checked_shape(image := open_array(path, self.name), True)
                data = np.asarray(image.dataobj)
            np.save(file := Path(folder, f"{path.stem}.npy"), data)
            del data
            yield file

    def fingerprint(self, path: Path) -> str:
        """Hash its name and the content of its file."""
        require_file(path)
        status = path.stat()
        return digest([_digest_once(path, (status.st_size, status.st_mtime_ns)), self.name])


@lru_cache(maxsize=1)  # a file may hold a thousand scans
def _digest_once(path: Path, stamp: tuple[int, int]) -> str:
    return file_digest(path)


def named_arrays(path: Path, patterns: Sequence[str]) -> list[NamedArray]:
    """List the arrays of a file that ``--array`` asks for."""
    if not (patterns and is_array_file(path)):
        return []
    try:
        with explaining(path):
            return [NamedArray(*own) for own in matching_volumes(path, patterns).items()]
    except BadDataError:  # reading the image will tell
        return []


@contextmanager
def chosen_array(path: Path, patterns: Sequence[str]) -> Iterator[Path]:
    """Give the one array that ``--array`` names in a file, or the file itself if it names none."""
    arrays = named_arrays(path, patterns)
    if len(arrays) > 1:
        raise UsageError(f"{path}: --array fits several of its arrays ({some(own.name for own in arrays)}); name one")
    with arrays[0].opened(path) if arrays else nullcontext(path) as file:
        try:
            yield file
        except BadDataError as error:
            if file == path:
                raise
            raise BadDataError(str(error).replace(str(file), f"{path}#{arrays[0].name}")) from None
