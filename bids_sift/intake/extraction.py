"""An image that is only part of a file, an array or a member of an archive, as a file of its own for a while."""

import hashlib
import math
import re
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, UsageError
from bids_sift.files import digest, file_digest, require_file
from bids_sift.intake import archives
from bids_sift.intake.archives import Member
from bids_sift.scans.array_formats import is_array_file
from bids_sift.scans.array_scans import matching_volumes, open_array
from bids_sift.scans.images import explaining
from bids_sift.scans.voxels import checked_shape

_BESIDE = (".bval", ".bvec", ".json")
_PACKED = re.compile(r"(?is)(.*)(\.(?:(?:nii|hdr|img)(?:\.gz)?|bval|bvec|json))")


@dataclass(frozen=True)
class NamedArray:
    """An array that the user has named in a file of several, and the number of its ``volumes``."""

    name: str
    volumes: int
    members: tuple[Member, ...] = ()  # of an archive: none

    @contextmanager
    def opened(self, path: Path, scratch: Path | None) -> Iterator[Path]:
        """Give it as a ``.npy`` file with the stem of the file that holds it."""
        with tempfile.TemporaryDirectory(prefix="array-", dir=scratch) as folder:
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


@dataclass(frozen=True)
class PackedImage:
    """A NIfTI or Analyze image in an archive. ``members`` are it and the files that go with it, by ``extensions``."""

    extensions: tuple[str, ...]
    members: tuple[Member, ...]
    volumes: int
    checksum: str

    @contextmanager
    def opened(self, path: Path, scratch: Path | None) -> Iterator[Path]:
        """Give it unpacked from the archive at ``path``."""
        with tempfile.TemporaryDirectory(prefix="image-", dir=scratch) as folder:
            files = [Path(folder, f"image{extension}") for extension in self.extensions]
            if cause := archives.lay_out(dict(zip(self.members, files, strict=True)), Path(folder)):
                raise BadDataError(f"{path}: {cause}")
            yield files[0]

    def fingerprint(self, path: Path) -> str:
        """Hash the content of its files."""
        return self.checksum


Part = NamedArray | PackedImage


class PackedImages:
    """Gathers the images of archives and the files beside them, which come in any order."""

    def __init__(self) -> None:
        self._files: dict[str, dict[str, tuple[Member, int, str]]] = defaultdict(dict)
        self._names: dict[tuple[str, str], str] = {}

    def add(self, name: str, member: Member, stream: IO[bytes]) -> bool:
        """Take a file if it is such an image or may go with one, and say whether it is."""
        if not (found := _PACKED.fullmatch(name)):
            return False
        stem, extension, checksum, volumes = found[1], found[2].lower(), hashlib.sha256(), None
        for block in archives.blocks(stream, member.size if archives.is_plausible([member]) else 0):
            volumes = _volumes_in(block) if volumes is None else volumes
            checksum.update(block)
        self._files[stem][extension], self._names[stem, extension] = (member, volumes or 0, checksum.hexdigest()), name
        return True

    def images(self) -> Iterator[tuple[str, Path, PackedImage | None]]:
        """Yield each image's name and archive. An ``.img`` without its header comes with None."""
        for stem, files in self._files.items():
            for extension, (member, volumes, _) in files.items():
                name, is_header = self._names[stem, extension], extension.startswith(".hdr")
                if is_header or extension.startswith(".nii"):
                    own = (
                        extension,
                        *(o for o in sorted(files) if o in _BESIDE or (is_header and o.startswith(".img"))),
                    )
                    members, checksum = tuple(files[o][0] for o in own), digest([files[o][2] for o in own])
                    yield name, Path(member.file), PackedImage(own, members, volumes, checksum)
                elif extension.startswith(".img") and not files.keys() & {".hdr", ".hdr.gz"}:
                    yield name, Path(member.file), None


def _volumes_in(start: bytes) -> int:
    """Count the volumes of a NIfTI or Analyze image from the start of its file; 0 if it is none."""
    with suppress(Exception):  # reading the image will tell
        if start.startswith(b"\x1f\x8b"):
            start = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, 1024)
        kind: Any = nib.Nifti2Header if nib.Nifti2Header.may_contain_header(start) else nib.AnalyzeHeader
        return math.prod(kind(start[: kind.sizeof_hdr], check=False).get_data_shape()[3:])
    return 0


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
    with arrays[0].opened(path, None) if arrays else nullcontext(path) as file:
        try:
            yield file
        except BadDataError as error:
            if file == path:
                raise
            raise BadDataError(str(error).replace(str(file), f"{path}#{arrays[0].name}")) from None
