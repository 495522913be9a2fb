"""Single volumes of a 4D image, read without the rest, which may be gigabytes."""

import hashlib
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from isal import igzip, isal_zlib

from bids_sift.errors import BidsSiftError
from bids_sift.files import file_digest, require_file
from bids_sift.scans.images import ImageLike, LoadedImage, as_loaded, image_name, reading
from bids_sift.scans.voxels import backing_file, checked_shape, could_hold, decoded, fill, require_room, stored_bytes

_BLOCK = 1 << 20
_HEAD_BYTES, _SAMPLES, _SAMPLE_BYTES = 8 << 20, 32, 1 << 16


class Series:
    """An open image of ``count`` volumes. Reading is quickest in the order of the file."""

    def __init__(self, image: ImageLike, opened: Any, files: ExitStack) -> None:
        self.name, self._image, self._opened = image_name(image), image, opened
        self.count = math.prod(int(n) for n in opened.shape[3:])
        self.shape = self._checked(min(self.count, 1))
        self._stream: Any = None
        proxy = opened.dataobj
        if path := backing_file(proxy):
            self._path, self._bytes = path, math.prod(self.shape) * proxy.dtype.itemsize
            self._zipped = self._path.suffix.lower() == ".gz"
            if self._zipped or self._path.suffix.lower() in (".nii", ".img"):
                self._stream = files.enter_context(igzip.open(self._path) if self._zipped else self._path.open("rb"))

    def _checked(self, volumes: int) -> tuple[int, ...]:
        """A volume's shape. The limits on size hold for what is read at once, not for the whole series."""
        shape = tuple(self._opened.shape)
        part = SimpleNamespace(
            shape=(*shape[:3], volumes) if shape[3:] else shape, get_data_dtype=self._opened.get_data_dtype
        )
        return checked_shape(part, True)[:3]

    def _raw(self, numbers: Sequence[int]) -> np.ndarray:
        proxy = self._opened.dataobj
        if self._stream is None:
            if path := backing_file(proxy):
                require_room(path, stored_bytes(proxy))
            return np.asarray(proxy).reshape((*self.shape, -1), order="F")[..., list(numbers)]
        if not could_hold(self._path, int(proxy.offset) + (max(numbers) + 1) * self._bytes):
            raise EOFError(f"its header claims {self.count} volumes, more than the file can hold")
        content = np.empty((len(numbers), self._bytes), np.uint8)
        for row, number in zip(content, numbers, strict=True):
            self._go_to(int(proxy.offset) + int(number) * self._bytes)
            fill(row, self._stream)
        if max(numbers) == self.count - 1:
            self._stream.read(1)  # gzip's checksum is at the very end
        return decoded(content, proxy, (*self.shape, -1))

    def _go_to(self, position: int) -> None:
        if not self._zipped:
            self._stream.seek(position)
            return
        if position < self._stream.tell():
            self._stream.rewind()
        while (gap := position - self._stream.tell()) and self._stream.read(min(gap, _BLOCK)):
            pass

    def read(self, numbers: Sequence[int]) -> LoadedImage:
        """These volumes, as a 4D image. They may be blank."""
        with reading(self._image):
            self._checked(len(numbers))
            return as_loaded(self._opened, self._raw(numbers), allow_constant=True)

    def bytes_to_skip(self, number: int) -> int:
        """How much must be inflated to reach this volume. In a file that is not compressed, nothing."""
        return number * self._bytes if self._stream is not None and self._zipped else 0

    def ends_early(self) -> bool:
        """Whether the file lacks volumes. A whole gzip file tells its length in its last four bytes."""
        if self._stream is None:
            return False
        size = int(self._opened.dataobj.offset) + self.count * self._bytes
        if not self._zipped:
            return self._path.stat().st_size < size
        with self._path.open("rb") as stream:
            stream.seek(-4, io.SEEK_END)
            if int.from_bytes(stream.read(), "little") == size % 2**32:
                return False
        try:  # it may just have been compressed in parts
            self._go_to(size)
        except (EOFError, OSError, isal_zlib.error):  # type: ignore[misc]  # isal's stubs call it an instance
            return True
        return bool(self._stream.tell() < size)


@contextmanager
def open_series(image: ImageLike) -> Iterator[Series]:
    """Open an image of any number of volumes."""
    with ExitStack() as files:
        with reading(image) as opened:
            series = Series(image, opened, files)
        yield series


def series_size(path: Path) -> tuple[int, int]:
    """The voxels of a volume and the number of volumes, by the header; zeros if that cannot be read."""
    try:
        with open_series(path) as series:
            return math.prod(series.shape), series.count
    except BidsSiftError:
        return 0, 0


def sampled_digest(path: Path) -> str:
    """As ``file_digest``, but of a large file only its length, its start and some blocks up to its end.

    The start holds the volumes that are used, and the end of a gzip file holds a checksum of all.
    """
    require_file(path)
    if (size := path.stat().st_size) <= 2 * _HEAD_BYTES:
        return file_digest(path)
    with path.open("rb") as stream:
        found = hashlib.sha256(str(size).encode() + stream.read(_HEAD_BYTES))
        for start in np.linspace(_HEAD_BYTES, size - _SAMPLE_BYTES, _SAMPLES).round():
            stream.seek(int(start))
            found.update(stream.read(_SAMPLE_BYTES))
    return found.hexdigest()[:24]
