"""The arrays of NumPy, HDF5 and MATLAB files, each with its declared shape and a way to read it.

Nothing is unpickled, and no link to another file is followed.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from bids_sift.scans.voxels import BEST_DEFLATE

_EXTENSIONS = (".npy", ".npz", ".h5", ".hdf5", ".mat")
_MOST_ARRAYS = 100_000
_ALWAYS_READ = 1 << 27  # bytes; HDF5 stores nothing of an empty label map
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "u1", "char": "U1", "sparse": "U1"}


@dataclass(frozen=True)
class StoredArray:
    """An array that is not read yet. Its type is ``object`` where its content cannot be known without a risk."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]


def _npy_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    is_first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(stream)
    if not dtype.hasobject and (needed := math.prod(shape) * dtype.itemsize) > size:
        raise EOFError(f"its header claims {needed:,} bytes, more than the file can hold")
    return shape, dtype


def _npy(path: Path) -> Iterator[StoredArray]:
    with path.open("rb") as stream:
        yield StoredArray("", *_npy_header(stream, path.stat().st_size), partial(np.load, path, allow_pickle=False))


def _npz(path: Path) -> Iterator[StoredArray]:
    def read(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other
                raise ValueError("is packed by a method that NumPy does not use")
            if (name := entry.filename).endswith(".npy"):
                with archive.open(entry) as stream:
                    header = _npy_header(stream, min(entry.file_size, BEST_DEFLATE * entry.compress_size))
                yield StoredArray(name[:-4], *header, partial(read, name))


def _hdf5(path: Path) -> Iterator[StoredArray]:
    """List the datasets. MATLAB writes their axes in the reverse order."""
    import h5py

    order, found = -1 if path.suffix.lower() == ".mat" else 1, []

    def read(name: str) -> np.ndarray:
        with h5py.File(path, locking=False) as file:
            item = file[name]
            if item.nbytes > max(BEST_DEFLATE * item.id.get_storage_size(), _ALWAYS_READ):
                raise EOFError(f"its header claims {item.nbytes:,} bytes, more than the file can hold")
            return item[()].T if order < 0 else item[()]

    def note(name: str, item: Any) -> bool | None:
        if isinstance(item, h5py.Dataset) and item.shape:
            is_elsewhere = item.is_virtual or item.external
            is_swollen = math.prod(item.chunks or ()) > max(8 * item.size, 1 << 24)  # a chunk is unpacked whole
            is_text = h5py.check_string_dtype(item.dtype) or h5py.check_ref_dtype(item.dtype)  # never an image
            dtype = np.dtype(object if is_elsewhere or is_swollen else "U1" if is_text else item.dtype)
            found.append(StoredArray(str(name), item.shape[::order], dtype, partial(read, name)))
        return len(found) > _MOST_ARRAYS or None

    with h5py.File(path, locking=False) as file:
        file.visititems(note)
    return iter(found)


def _mat(path: Path) -> Iterator[StoredArray]:
    from scipy.io import matlab

    def read(name: str) -> np.ndarray:
        return matlab.loadmat(str(path), variable_names=[name])[name]

    if matlab.matfile_version(str(path))[0] > 1:
        yield from _hdf5(path)
        return
    for name, shape, kind in matlab.whosmat(str(path)):
        dtype = np.dtype(kind if "int" in kind else _MATLAB_TYPES.get(kind, object))
        yield StoredArray(name, shape, dtype, partial(read, name))


def is_array_file(path: Path) -> bool:
    """Tell whether a file is named as one of these formats."""
    return path.suffix.lower() in _EXTENSIONS


def stored_arrays(path: Path) -> list[StoredArray]:
    """List the arrays of a file from their headers. Raises whatever its library does for a damaged one."""
    arrays = list({".npy": _npy, ".npz": _npz, ".mat": _mat}.get(path.suffix.lower(), _hdf5)(path))
    if len(arrays) > _MOST_ARRAYS:
        raise ValueError(f"has over {_MOST_ARRAYS:,} arrays, which is the limit")
    return arrays
