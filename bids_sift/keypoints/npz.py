"""Keypoints as a versioned ``.npz`` archive of plain arrays."""

import io
import math
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.files import atomic_path
from bids_sift.keypoints.model import COLUMN_TYPES, MAX_ROWS, Keypoints, check

FORMAT_VERSION = 1
_MAX_ARRAY_BYTES = MAX_ROWS * 128


def write_arrays(arrays: Mapping[str, Any], path: Path, deflated: Collection[str] = ()) -> None:
    """Write an ``.npz`` archive, and compress some of its members. Equal arrays give equal bytes."""
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in arrays.items():
            content = io.BytesIO()
            np.lib.format.write_array(content, np.asarray(array), allow_pickle=False)
            method = zipfile.ZIP_DEFLATED if name in deflated else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue(), method, 1)  # with a fixed date


def write_npz(keypoints: Keypoints, path: Path, **more: Any) -> None:
    """Write the archive, with any further members."""
    arrays = {"format_version": FORMAT_VERSION, "layout": keypoints.layout} | more
    write_arrays(arrays | {name: getattr(keypoints, name) for name in COLUMN_TYPES}, path)


def read_array(archive: zipfile.ZipFile, name: str, kinds: str) -> np.ndarray:
    """Read one member, after checking what its header claims."""
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"it has no array '{name}'")
    with archive.open(f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"'{name}' has an unknown header")
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in kinds:
            raise ValueError(f"'{name}' holds {dtype} values")
        if not 0 <= size <= _MAX_ARRAY_BYTES or (shape and shape[0] > MAX_ROWS):
            raise ValueError(f"'{name}' claims the shape {shape}; the limit is {MAX_ROWS:,} keypoints")
        content = member.read(size)
        if len(content) != size or member.read(1):  # reading to the end also checks the CRC
            raise ValueError(f"'{name}' does not have the size that its header claims")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C").copy()


def _single(array: np.ndarray) -> np.ndarray:
    """Wide types in single precision, so that values are checked as they will be kept."""
    with np.errstate(over="ignore"):
        return array if array.dtype.itemsize == 1 else array.astype(np.float32, copy=False)


@contextmanager
def opened_archive(path: Path, version: int, what: str) -> Iterator[zipfile.ZipFile]:
    """An archive of this format version. Any failure within the block says that it is not a usable ``what``."""
    try:
        with zipfile.ZipFile(path) as archive:
            found = read_array(archive, "format_version", "iu").item()
            if not 1 <= found <= version:
                raise ValueError(f"it has format version {found}, and this release reads up to {version}")
            yield archive
    except Exception as error:  # zipfile, zlib and NumPy's header parser each fail in ways of their own
        raise BadDataError(f"{path}: is not a usable {what}: {error}") from error


def read_npz(path: Path) -> Keypoints:
    """Read the archive, or say why it cannot be used."""
    with opened_archive(path, FORMAT_VERSION, "keypoint file") as archive:
        layout = read_array(archive, "layout", "U").item()
        return check({name: _single(read_array(archive, name, "fiub")) for name in COLUMN_TYPES}, layout)
