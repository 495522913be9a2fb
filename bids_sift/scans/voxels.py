"""The bytes of an image file to its values, for a whole image and for some volumes of a series alike."""

import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

MAX_AXIS = 4096
MAX_VOXELS = 1 << 29  # in one volume: 812^3
MAX_VALUES = 1 << 31  # in a series
MIN_AXIS = 4
MOST_CHANNELS = 8  # a file with more volumes is a series in time
BEST_DEFLATE = 1040
# The most bytes of an image that one byte of a file can stand for.
_BEST_RATIO = {".nii": 1, ".img": 1, ".mgh": 1, ".gz": BEST_DEFLATE, ".mgz": BEST_DEFLATE}
_PIECE = 1 << 18  # bytes; a stream unpacks into memory of its own first, which should stay in the processor's cache


def checked_shape(image: Any, series: bool) -> tuple[int, ...]:
    """The shape without trailing axes of length 1, if it is one that can be worked on."""
    shape = tuple(int(n) for n in image.shape)
    size = " x ".join(map(str, shape))
    if max(shape[:3], default=0) > MAX_AXIS or math.prod(shape[:3]) > MAX_VOXELS or math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"its header claims {size} voxels; the limits are {MAX_AXIS} an axis, {MAX_VOXELS:,} a volume "
            f"and {MAX_VALUES:,} a series"
        )
    if len(shape) < 3 or min(shape[:3]) < MIN_AXIS or min(shape) < 1:
        raise ValueError(f"is 2D or too thin ({size}); a 3D volume of at least {MIN_AXIS} slices is needed")
    volumes = math.prod(shape[3:])
    if volumes > 1 and not series:
        raise ValueError(f"is a 4D series of {volumes} volumes; one 3D volume is needed")
    if image.get_data_dtype().kind not in "iufcb":
        raise ValueError("holds colours, not one value a voxel")
    return (*shape[:3], volumes) if series else shape[:3]


def backing_file(proxy: Any) -> Path | None:
    """The file that has an image's values in one block, if nibabel would read them from one."""
    is_plain = type(proxy) is nib.arrayproxy.ArrayProxy and isinstance(proxy.file_like, str)
    return Path(proxy.file_like) if is_plain else None


def could_hold(path: Path, size: int) -> bool:
    """Whether a file may unpack to so many bytes. Asking first keeps a false header from taking the memory."""
    ratio = _BEST_RATIO.get(path.suffix.lower())
    return ratio is None or size <= ratio * path.stat().st_size


def require_room(path: Path, size: int) -> None:
    """Raise unless a file could hold the bytes that its header claims."""
    if not could_hold(path, size):
        raise EOFError(f"its header claims {size:,} bytes, more than the file can hold")


def fill(content: np.ndarray, stream: Any) -> None:
    """Read as many bytes as ``content`` has room for."""
    room = content.data.cast("B")
    for start in range(0, len(room), _PIECE):
        if stream.readinto(piece := room[start : start + _PIECE]) != len(piece):
            raise EOFError("the data end early")


def decoded(content: np.ndarray, proxy: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Bytes as values of the proxy's type, the first axis fastest. Scaled values are in single precision."""
    raw = content.ravel().view(proxy.dtype).reshape(shape, order="F")
    return raw if (proxy.slope, proxy.inter) == (1, 0) else raw * np.float32(proxy.slope) + np.float32(proxy.inter)


def stored_bytes(proxy: Any) -> int:
    """Where the values end in the unpacked file."""
    return int(proxy.offset) + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
