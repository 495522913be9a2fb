"""NRRD and MetaImage files as nibabel images. Both are a header of text, and one block of values."""

import bz2
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_sift.files import require_file

EXTENSIONS = (".nrrd", ".nhdr", ".mha", ".mhd")
_LONGEST_HEADER, _BLOCK = 1 << 20, 1 << 20
_NRRD_TYPES = {
    "i1": "signed char|int8",
    "u1": "uchar|unsigned char|uint8",
    "i2": "short|signed short|int16",
    "u2": "ushort|unsigned short|uint16",
    "i4": "int|signed int|int32",
    "u4": "uint|unsigned int|uint32",
    "i8": "longlong|long long|signed long long|int64",
    "u8": "ulonglong|unsigned long long|uint64",
    "f4": "float",
    "f8": "double",
}
_META_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}
_META_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _META_TYPES.items() if code[0] == "i"}
_NRRD_ENCODINGS = {"raw": "raw", "gz": "zlib", "gzip": "zlib", "bz2": "bz2", "bzip2": "bz2"}
_NRRD_ENCODINGS |= dict.fromkeys(("txt", "text", "ascii"), "text")
_COLOURS = re.compile("rgb|hsv|xyz|color")


@dataclass(frozen=True)
class _Values:
    """The values, unread. ``sizes`` are in the file's order, the fastest first, and ``axes`` puts space first.

    ``skip`` bytes come before them once unpacked; -1 puts them at the end of the file.
    """

    file: Path
    offset: int
    skip: int
    encoding: str
    dtype: np.dtype
    sizes: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.sizes)

    def _unpacked(self, stream: Any, size: int) -> bytearray:
        """At most ``size`` bytes. Memory is taken only as the file really yields them."""
        unpacker: Any = bz2.BZ2Decompressor() if self.encoding == "bz2" else zlib.decompressobj(zlib.MAX_WBITS | 32)
        content = bytearray()
        while len(content) < size and (block := stream.read(_BLOCK)):
            content += block if self.encoding == "raw" else unpacker.decompress(block, size - len(content))
        return content

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        count = math.prod(self.sizes)
        size, skip = count * self.dtype.itemsize, max(self.skip, 0)
        require_file(self.file)
        with self.file.open("rb") as stream:
            at_end = self.skip < 0 and self.encoding == "raw"
            stream.seek(max(self.file.stat().st_size - size, self.offset) if at_end else self.offset)
            if self.encoding == "text":
                values = np.fromfile(stream, self.dtype.newbyteorder("="), count, sep=" ")
            else:
                content = memoryview(self._unpacked(stream, skip + size))[skip : skip + size]
                values = np.frombuffer(content, self.dtype, len(content) // self.dtype.itemsize)
        if len(values) < count:
            raise EOFError("the data end early")
        return values.reshape(self.sizes, order="F").transpose(self.axes)


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """The header by keys in small letters and without spaces, and where it ends."""
    is_nrrd, fields = path.suffix.lower() in EXTENSIONS[:2], {}
    with path.open("rb") as stream:
        if is_nrrd and not stream.readline(100).startswith(b"NRRD"):
            raise ValueError("is not a NRRD file")
        while stream.tell() < _LONGEST_HEADER and (line := stream.readline(_LONGEST_HEADER)):
            key, _, value = line.decode("utf-8", "surrogateescape").partition(":" if is_nrrd else "=")
            if is_nrrd and not line.strip():
                break
            fields[key.lower().replace(" ", "")] = value.strip()
            if "elementdatafile" in fields:
                break
        return fields, stream.tell()


def _data_file(path: Path, fields: dict[str, str]) -> Path:
    name = fields.get("datafile") or fields.get("elementdatafile") or "LOCAL"
    if name.split()[0] == "LIST" or re.search(r"%\d*d.* \d+", name):
        raise ValueError("keeps its slices in several files; save it as one")
    return path if name.upper() == "LOCAL" else path.parent / name


def _numbers(text: str) -> list[float]:
    return [float(word) for word in re.findall(r"[^\s,()\"]+", text)]


def _affine(directions: np.ndarray, origin: list[float], space: str) -> np.ndarray:
    """From the axes' steps as rows, in a space such as ``lps``, to a matrix in RAS."""
    affine = np.eye(4)
    steps, start = directions[:3, :3], origin[:3]
    affine[: steps.shape[1], : steps.shape[0]], affine[: len(start), 3] = steps.T, start
    return np.diag([1.0 if letter in "ras" else -1.0 for letter in space] + [1.0]) @ affine


def _nrrd(path: Path, fields: dict[str, str], end: int) -> tuple[_Values, np.ndarray, bool]:
    sizes, kinds = tuple(map(int, fields["sizes"].split())), fields.get("kinds", "").lower().split()
    if any(map(_COLOURS.search, kinds)):
        raise ValueError("holds colours, not one value a voxel")
    name = re.sub(r"(_t|(?<=short) int|(?<=long) int)$", "", fields["type"].lower())
    code = {alias: code for code, aliases in _NRRD_TYPES.items() for alias in aliases.split("|")}[name]
    if "spacedirections" in fields:
        words = re.findall(r"\([^)]*\)|none", fields["spacedirections"])
        spatial = [axis for axis, word in enumerate(words) if word != "none"][:3]
        directions = np.array([_numbers(words[axis]) for axis in spatial])
    else:
        spacings = _numbers(fields.get("spacings", "1 " * len(sizes)))
        spatial = [axis for axis, step in enumerate(spacings) if math.isfinite(step)][:3]
        directions = np.diag([spacings[axis] for axis in spatial])
    words = fields.get("space", "lps").lower().split("-")
    space = "".join(word[0] for word in words[:3]) if len(words) > 2 else words[0][:3]
    space = space if re.fullmatch("[lr][ap]s", space) else "lps"
    file = _data_file(path, fields)
    if int(fields.get("lineskip", 0)):
        raise ValueError("has a line skip, which is not read; save it without")
    values = _Values(
        file,
        end if file == path else 0,
        int(fields.get("byteskip", 0)),
        _NRRD_ENCODINGS[fields["encoding"].lower()],
        np.dtype((">" if fields.get("endian", "").lower() == "big" else "<") + code),
        sizes,
        (*spatial, *(axis for axis in range(len(sizes)) if axis not in spatial)),
    )
    return values, _affine(directions, _numbers(fields.get("spaceorigin", "")), space), "spacedirections" in fields


def _meta_image(path: Path, fields: dict[str, str], end: int) -> tuple[_Values, np.ndarray, bool]:
    def first(*keys: str) -> str:
        return next((fields[key] for key in keys if key in fields), "")

    sizes, channels = tuple(map(int, fields["dimsize"].split())), int(first("elementnumberofchannels") or 1)
    rank, matrix = len(sizes), _numbers(first("transformmatrix", "rotation", "orientation"))
    spacings = np.array(_numbers(first("elementspacing", "elementsize")) or [1.0] * rank)
    directions = (np.reshape(matrix, (rank, rank)) if matrix else np.eye(rank)) * spacings[:, None]
    is_big = first("binarydatabyteordermsb", "elementbyteordermsb").lower() == "true"
    encoding = "zlib" if first("compresseddata").lower() == "true" else "raw"
    file = _data_file(path, fields)
    values = _Values(
        file,
        end if file == path else 0,
        int(first("headersize") or 0),
        "text" if first("binarydata").lower() == "false" else encoding,
        np.dtype((">" if is_big else "<") + _META_TYPES[fields["elementtype"].removeprefix("MET_")]),
        (channels, *sizes) if channels > 1 else sizes,
        (*range(1, rank + 1), 0) if channels > 1 else tuple(range(rank)),
    )
    return values, _affine(directions, _numbers(first("offset", "position", "origin")), "lps"), bool(matrix)


@contextmanager
def _understood() -> Iterator[None]:
    try:
        yield
    except LookupError as error:
        raise ValueError(f"its header lacks a field, or has an unknown value: {error}") from error


def open_itk_image(path: Path) -> nib.Nifti2Image:
    """The image, unread. A header without directions gives one whose forms are unset."""
    with _understood():
        values, affine, is_placed = (_nrrd if path.suffix.lower() in EXTENSIONS[:2] else _meta_image)(
            path, *_fields(path)
        )
    image = nib.Nifti2Image(values, affine, dtype=values.dtype)
    image.header["sform_code"], image.header["qform_code"] = int(is_placed), 0
    return image


def detached_data(path: Path) -> Path | None:
    """The other file in which a header keeps its values, if it does."""
    file = _data_file(path, _fields(path)[0])
    return None if file == path else file
