"""NRRD and MetaImage files as nibabel images. Both are a header of text, and one block of values.

pynrrd parses NRRD's header. The values are read here, since pynrrd and metaimageio unpack without any limit.
"""

import bz2
import io
import math
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np

from bids_sift.files import require_file

EXTENSIONS = (".nrrd", ".nhdr", ".mha", ".mhd")
_LONGEST_HEADER, _BLOCK = 1 << 24, 1 << 20
_META_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}
_META_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _META_TYPES.items() if code[0] == "i"}
_NRRD_ENCODINGS = {"raw": "raw", "gz": "zlib", "gzip": "zlib", "bz2": "bz2", "bzip2": "bz2"}
_NRRD_ENCODINGS |= dict.fromkeys(("txt", "text", "ascii"), "text")


@dataclass(frozen=True)
class _Values:
    """The values, unread. ``sizes`` are in the file's order, the fastest first, and ``axes`` puts space first.

    After ``offset`` come ``lines`` to pass over, and once unpacked ``skip`` bytes; -1 puts the values at the end.
    """

    file: Path
    offset: int
    lines: int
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

    def _block(self, stream: IO[bytes], size: int) -> memoryview:
        """Read the bytes of the values. Memory is taken only as the file really yields them."""
        if self.encoding == "raw":
            stream.seek(self.skip if self.skip >= 0 else max(self.file.stat().st_size - size - stream.tell(), 0), 1)
            return np.fromfile(stream, np.uint8, min(size, self.file.stat().st_size)).data
        unpacker: Any = bz2.BZ2Decompressor() if self.encoding == "bz2" else zlib.decompressobj(zlib.MAX_WBITS | 32)
        content, most = bytearray(), size + _LONGEST_HEADER
        while len(content) < most and not unpacker.eof and (block := stream.read(_BLOCK)):
            content += unpacker.decompress(block, most - len(content))
        if self.skip < 0 and not unpacker.eof:
            raise EOFError("the data do not end where the header says")
        return memoryview(content)[self.skip if self.skip >= 0 else -size :][:size]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        count = math.prod(self.sizes)
        require_file(self.file)
        with self.file.open("rb") as stream:
            stream.seek(self.offset)
            for _ in zip(range(self.lines), stream, strict=False):
                pass
            if self.encoding == "text":
                values = np.fromfile(stream, self.dtype.newbyteorder("="), min(count, self.file.stat().st_size), " ")
            else:
                content = self._block(stream, count * self.dtype.itemsize)
                values = np.frombuffer(content, self.dtype, len(content) // self.dtype.itemsize)
        if len(values) < count:
            raise EOFError("the data end early")
        return values.reshape(self.sizes, order="F").transpose(self.axes)


def _header_lines(path: Path, last: bytes) -> tuple[list[str], int]:
    """Return the lines up to the one that matches ``last``, and where that ends."""
    lines = []
    with path.open("rb") as stream:
        while line := stream.readline(_LONGEST_HEADER - stream.tell()):
            lines.append(os.fsdecode(line))
            if re.match(last, line):
                break
        return lines, stream.tell()


def _data_file(path: Path, name: str, end: int) -> tuple[Path, int]:
    """Return the file that has the values, and where they start in it."""
    if re.match(r"LIST(\s|$)|.*%\d*d.* \d+", name):
        raise ValueError("keeps its slices in several files; save it as one")
    return (path, end) if name.upper() in ("", "LOCAL") else (path.parent / name, 0)


def _affine(directions: np.ndarray, origin: Any, space: str) -> np.ndarray:
    """Turn the axes' steps, as rows in a space such as ``lps``, into a matrix in RAS."""
    affine = np.eye(4)
    steps, start = directions[:3, :3], origin[:3]
    affine[: steps.shape[1], : steps.shape[0]], affine[: len(start), 3] = steps.T, start
    return np.diag([1.0 if letter in "ras" else -1.0 for letter in space] + [1.0]) @ affine


def _nrrd(path: Path) -> tuple[_Values, np.ndarray, bool]:
    import nrrd

    (magic, *lines), end = _header_lines(path, rb"\s*$")
    # pynrrd would take a free note (key:=value) for a field, and knows fields only in small letters.
    pairs = [line.split(":", 1) for line in lines if re.match("[^:]+:(?!=)", line)]
    lines = [f"{key.lower()}:{value if 'file' in key.lower() else value.lower()}" for key, value in pairs]
    fields = {key.replace(" ", ""): value for key, value in nrrd.read_header([magic, *lines]).items()}
    if re.search("rgb|hsv|xyz|color", " ".join(fields.get("kinds", ()))):
        raise ValueError("holds colours, not one value a voxel")
    sizes = tuple(map(int, fields["sizes"]))
    steps = fields.get("spacedirections", fields.get("spacings", np.ones(len(sizes))))
    spatial = [axis for axis, step in enumerate(steps) if np.isfinite(step).all()][:3]
    words = fields.get("space", "lps").split("-")
    space = "".join(word[0] for word in words[:3]) if len(words) > 2 else words[0][:3]
    empty = {"dimension": 1, "sizes": np.array([0]), "encoding": "raw", "endian": fields.get("endian", "little")}
    values = _Values(
        *_data_file(path, fields.get("datafile", ""), end),
        fields.get("lineskip", 0),
        fields.get("byteskip", 0),
        _NRRD_ENCODINGS[fields["encoding"]],
        nrrd.read_data(empty | {"type": fields["type"]}, io.BytesIO()).dtype,
        sizes,
        (*spatial, *(axis for axis in range(len(sizes)) if axis not in spatial)),
    )
    directions = steps[spatial] if (is_placed := steps.ndim == 2) else np.diag(steps[spatial])
    space = space if re.fullmatch("[lr][ap]s", space) else "lps"
    return values, _affine(directions, fields.get("spaceorigin", ()), space), is_placed


def _meta_image(path: Path) -> tuple[_Values, np.ndarray, bool]:
    lines, end = _header_lines(path, rb"(?i)\s*ElementDataFile")
    fields = {key.strip().lower(): value.strip() for key, _, value in (line.partition("=") for line in lines)}

    def numbers(*keys: str) -> list[float]:
        return [float(word) for word in next((fields[key] for key in keys if key in fields), "").split()]

    def is_set(key: str, default: str = "") -> bool:
        return fields.get(key, default).startswith(("T", "t", "1"))

    sizes, channels = tuple(map(int, fields["dimsize"].split())), int(fields.get("elementnumberofchannels", 1))
    rank, matrix = len(sizes), numbers("transformmatrix", "rotation", "orientation")
    spacings = np.array(numbers("elementspacing", "elementsize") or [1.0] * rank)
    directions = (np.reshape(matrix, (rank, rank)) if matrix else np.eye(rank)) * spacings[:, None]
    is_big = is_set("binarydatabyteordermsb", fields.get("elementbyteordermsb", ""))
    values = _Values(
        *_data_file(path, fields.get("elementdatafile", ""), end),
        0,
        int(fields.get("headersize", 0)),
        "text" if not is_set("binarydata", "True") else "zlib" if is_set("compresseddata") else "raw",
        np.dtype((">" if is_big else "<") + _META_TYPES[fields["elementtype"].removeprefix("MET_")]),
        (channels, *sizes) if channels > 1 else sizes,
        (*range(1, rank + 1), 0) if channels > 1 else tuple(range(rank)),
    )
    return values, _affine(directions, numbers("offset", "position", "origin"), "lps"), bool(matrix)


def _parsed(path: Path) -> tuple[_Values, np.ndarray, bool]:
    """Return the values, the affine, and whether the header gives directions."""
    return _nrrd(path) if path.suffix.lower() in EXTENSIONS[:2] else _meta_image(path)


def open_itk_image(path: Path) -> nib.Nifti2Image:
    """Open the image without reading its values. A header without directions gives one whose forms are unset."""
    try:
        values, affine, is_placed = _parsed(path)
    except LookupError as error:
        raise ValueError(f"its header lacks a field, or has an unknown value: {error}") from error
    image = nib.Nifti2Image(values, affine, dtype=values.dtype)
    image.header["sform_code"], image.header["qform_code"] = int(is_placed), 0
    return image


def detached_data(path: Path) -> Path | None:
    """Return the other file in which a header keeps its values, if it does and can be read."""
    try:
        file = _parsed(path)[0].file
    except Exception:  # reading the image will tell
        return None
    return None if file == path else file
