"""Volumes too large to work on, averaged down as they are read. Keypoints need no more than 1 mm anyway."""

import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from bids_sift.errors import BadDataError, NoBrainError
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.images import as_loaded, reading, sample_digest, save_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.scans.series import series_size
from bids_sift.scans.voxels import backing_file, decoded, fill, require_room, stored_bytes
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES

MOST_VOXELS = 56_000_000  # worked on at once: 512 x 512 x 213
#: The endings of files that are read a slab at a time. Others are read whole before they are averaged down.
STREAMED = (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".img", ".img.gz", ".mgh", ".mgz")
_SLAB_VOXELS = 4_000_000


def is_reduced(voxels: int, volumes: int, suffix: str) -> bool:
    """Tell whether an image of this size is averaged down. Series are not, as they are read a few volumes at a time."""
    return voxels > MOST_VOXELS and volumes == 1 and suffix not in (*ECHO_PLANAR, *MAGNITUDES, "pet")


def _slabs(image: Any, step: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the number of a slice and the finite values from there on, some multiple of ``step`` slices at a time."""
    proxy, (nx, ny, nz) = image.dataobj, map(int, image.shape[:3])
    count = step * max(_SLAB_VOXELS // (nx * ny * step), 1)

    def finite(values: np.ndarray) -> np.ndarray:
        real = np.abs(values) if values.dtype.kind == "c" else values
        return np.nan_to_num(real.astype(np.float32), posinf=0, neginf=0) if real.dtype.kind == "f" else real

    if (path := backing_file(proxy)) is None:
        whole = np.asarray(proxy).reshape((nx, ny, nz), order="F")
        yield from ((start, finite(whole[..., start : start + count])) for start in range(0, nz, count))
        return
    with nib.openers.ImageOpener(str(path)) as stream:
        stream.seek(int(proxy.offset))
        for start in range(0, nz, count):
            fill(content := np.empty(nx * ny * min(count, nz - start) * proxy.dtype.itemsize, np.uint8), stream)
            yield start, finite(decoded(content, proxy, (nx, ny, -1)))
        stream.read(1)  # gzip's checksum is at the very end


def _block_shape(shape: np.ndarray, zooms: np.ndarray) -> np.ndarray:
    """Choose how many voxels to average along each axis, the finest axis first."""
    block = np.ones(3, int)
    while math.prod((shape // block).tolist()) > MOST_VOXELS:
        block[np.argmin(np.where(shape // block > 32, zooms * block, np.inf))] += 1
    return block


class _Background:
    """Finds, slab by slab, what ``zero_background`` would subtract and the box that ``cropped`` would then keep."""

    def __init__(self, shape: np.ndarray) -> None:
        self.corner: Any = None
        self._equal = self._seen = 0
        self._filled = [[np.zeros(size, bool) for size in shape] for _ in range(2)]

    def add(self, start: int, slab: np.ndarray) -> None:
        self.corner = slab[0, 0, 0] if self.corner is None else self.corner
        sparse = slab[::4, ::4, -start % 4 :: 4]
        self._equal, self._seen = self._equal + int(np.count_nonzero(sparse == self.corner)), self._seen + sparse.size
        for level, (x, y, z) in zip((0, self.corner), self._filled, strict=True):
            plane = (filled := slab != level).any(axis=2)
            x |= plane.any(axis=1)
            y |= plane.any(axis=0)
            z[start : start + slab.shape[2]] = filled.any(axis=(0, 1))

    @property
    def is_shifted(self) -> bool:
        return bool(self.corner != 0 and self._equal > 0.2 * self._seen)

    def box(self) -> list[range]:
        used = [np.flatnonzero(axis if axis.any() else ~axis) for axis in self._filled[self.is_shifted]]
        return [range(axis[0], axis[-1] + 1) for axis in used]


def _whole_digest(image: Any, affine: np.ndarray, background: _Background) -> str:
    """Compute the digest that the image would have if it were read whole, on which the ids of cases rest."""
    order, box = io_orientation(affine), background.box()
    x, y, z = (np.sort(span[:: int(way)][::3]) for span, way in zip(box, order[:, 1], strict=True))
    parts = [
        slab[np.ix_(x, y, z[(z >= start) & (z < start + slab.shape[2])] - start)] for start, slab in _slabs(image, 1)
    ]
    values = np.concatenate(parts, axis=2)
    values = np.subtract(values, background.corner, dtype=np.float32) if background.is_shifted else values
    return sample_digest(tuple(len(box[axis]) for axis in np.argsort(order[:, 0])), apply_orientation(values, order))


def _reduced(path: Path) -> tuple[Volume, str, tuple[str, ...]]:
    """Return the means of blocks of voxels, the whole image's digest, and notes."""
    with reading(path) as image:
        if file := backing_file(image.dataobj):
            require_room(file, stored_bytes(image.dataobj))
        header, shape = as_loaded(image, np.zeros((1, 1, 1)), allow_constant=True), np.array(image.shape[:3], int)
        block, background = _block_shape(shape, header.volume.zooms), _Background(shape)
        means = np.zeros(shape // block, np.float32, order="F")
        for start, slab in _slabs(image, block[2]):
            background.add(start, slab)
            part = means[..., start // block[2] : (start + slab.shape[2]) // block[2]]
            for first in np.ndindex(*block):
                part += slab[tuple(map(slice, first, part.shape * block, block))]
        means /= np.float32(block.prod())
        digest = _whole_digest(image, header.volume.affine, background) if means.any() else ""  # blank, so refused
    affine = header.volume.affine @ nib.affines.from_matvec(np.diag(block * 1.0), (block - 1) / 2)
    note = f"It is so large that blocks of {' x '.join(map(str, block))} voxels were averaged first."
    return Volume(means, affine), digest, (*header.notes, note)


def within_memory(path: Path, suffix: str, prepare: Callable[[Path], PreparedScan]) -> PreparedScan:
    """Let ``prepare`` take an image file, or a smaller copy in place of a very large one."""
    if not is_reduced(*series_size(path), suffix):
        return prepare(path)
    volume, digest, notes = _reduced(path)
    with tempfile.TemporaryDirectory() as folder:
        save_image(volume, small := Path(folder) / f"{path.name.partition('.')[0]}.nii")
        del volume
        try:
            prepared = prepare(small)
        except NoBrainError as error:
            raise NoBrainError(path, error.reason) from None
        except BadDataError as error:
            raise BadDataError(str(error).replace(str(small), str(path))) from None
    return replace(prepared, digest=digest, notes=(*notes, *prepared.notes))
