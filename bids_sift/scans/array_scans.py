"""Which array of a file is the scan, and which of its axes holds channels. An array has no geometry."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_sift import reasons
from bids_sift.dataset.notes import some
from bids_sift.errors import NoBrainError
from bids_sift.scans.array_formats import StoredArray, stored_arrays
from bids_sift.scans.label_maps import is_label_map
from bids_sift.scans.voxels import MIN_AXIS, MOST_CHANNELS, checked_shape

_LABEL_NAME = re.compile(
    r"(?i)(^|[^a-z])(d?segs?|probseg|segmentations?|labels?|lbl|gt|truth|(brain|lesion|tumou?r)?masks?)[^a-z/]*$"
)
_SMALLEST_PICTURE = 64 * 64  # values; fewer are a matrix or a list of facts


@dataclass(frozen=True)
class _Values:
    """An array as nibabel takes one that is not read yet: space first, and channels last."""

    array: StoredArray
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(_sizes(self.array)[axis] for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def dtype(self) -> np.dtype:
        """The nearest type that NIfTI has."""
        return np.dtype({"b1": "u1", "f2": "f4"}.get(self.array.dtype.str[1:], self.array.dtype))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        data = self.array.read().reshape(_sizes(self.array)).transpose(self.axes)
        return data if data.dtype.kind == "c" else data.astype(self.dtype, copy=False)


def _sizes(array: StoredArray) -> tuple[int, ...]:
    return tuple(size for size in array.shape if size != 1)


def _size_text(array: StoredArray) -> str:
    return " x ".join(map(str, array.shape))


def _volumes(arrays: Sequence[StoredArray]) -> list[StoredArray]:
    return [a for a in arrays if a.dtype.kind in "iufcb" and sum(size >= MIN_AXIS for size in a.shape) >= 3]


def _is_sealed(array: StoredArray) -> bool:
    """Tell whether an array's elements could each hold a scan: pickles, lists of any length, or large records."""
    return array.dtype.hasobject or (array.dtype.kind == "V" and array.dtype.itemsize >= _SMALLEST_PICTURE)


def _image(path: Path, array: StoredArray) -> nib.Nifti2Image:
    """Wrap an array as an image whose forms are unset. The shortest of four axes holds the channels."""
    sizes = _sizes(array)
    channels = [sizes.index(min(sizes))] if len(sizes) > 3 else []
    if len(sizes) > 4 or (channels and min(sizes) > MOST_CHANNELS):  # many people, or one in time
        raise NoBrainError(path, reasons.MANY_VOLUMES.about(_size_text(array)))
    values = _Values(array, (*(axis for axis in range(len(sizes)) if axis not in channels), *channels))
    image = nib.Nifti2Image(values, np.eye(4), dtype=values.dtype)
    image.header["sform_code"] = image.header["qform_code"] = 0
    return image


def _shows_labels(path: Path, array: StoredArray) -> bool:
    image = _image(path, array)
    shape = checked_shape(image, True)
    return all(map(is_label_map, np.moveaxis(np.asarray(image.dataobj).reshape(shape), 3, 0)))


def _why_no_volume(arrays: Sequence[StoredArray]) -> reasons.Reason:
    if sealed := [array.name or "it" for array in arrays if _is_sealed(array)]:
        return reasons.SEALED_ARRAY.about(some(sealed, 3))
    largest = max(arrays, key=lambda array: math.prod(array.shape), default=None)
    if largest is None or math.prod(largest.shape) < _SMALLEST_PICTURE:
        return reasons.NO_PICTURE
    return reasons.NO_VOLUME.about(_size_text(largest))


@lru_cache(maxsize=4)  # a file is opened several times on its way, and choosing may read it
def _scan_array(path: Path, stamp: tuple[int, ...]) -> StoredArray:
    """Choose the one volume that is no label map, by its name or else by its values."""
    arrays = stored_arrays(path)
    volumes = _volumes(arrays)
    is_sealed = any(map(_is_sealed, arrays))
    if not volumes or (is_sealed and all(_LABEL_NAME.search(a.name) or _shows_labels(path, a) for a in volumes)):
        raise NoBrainError(path, _why_no_volume(arrays))
    tests: tuple[Callable[[StoredArray], Any], ...] = (
        lambda a: a.dtype.kind == "c",
        lambda a: _LABEL_NAME.search(a.name),
    )
    for is_other in tests:  # k-space, and labels
        volumes = [array for array in volumes if not is_other(array)] or volumes
    scans = (array for array in volumes if len(volumes) == 1 or not _shows_labels(path, array))
    first, second = next(scans, volumes[0]), next(scans, None)
    if second:
        raise NoBrainError(path, reasons.SEVERAL_ARRAYS.about(some(array.name for array in volumes)))
    return first


def open_array(path: Path, name: str | None = None) -> nib.Nifti2Image:
    """Open the array of this name, or else the file's scan. Raises ``NoBrainError`` if it has none, or several."""
    if name is not None:
        return _image(path, next(array for array in stored_arrays(path) if array.name == name))
    status = path.stat()
    return _image(path, _scan_array(path, (status.st_ino, status.st_size, status.st_mtime_ns)))


def matching_volumes(path: Path, patterns: Sequence[str]) -> dict[str, int]:
    """Give the number of channels of each volume that fits one of the patterns of ``--array``, by its name."""
    return {
        array.name: min(sizes) if len(sizes := _sizes(array)) == 4 and min(sizes) <= MOST_CHANNELS else 1
        for array in _volumes(stored_arrays(path))
        if array.name and any(array.name == own or fnmatchcase(array.name, own.lstrip("/")) for own in patterns)
    }
