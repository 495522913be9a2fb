"""An image in memory, or one channel of a file, as a file of its own, for the code that takes paths."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_sift.errors import NoBrainError
from bids_sift.reasons import SAME_CHANNEL
from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import ImageLike, reading
from bids_sift.scans.series import open_series


def _as_nifti(data: np.ndarray, like: Any) -> nib.Nifti1Image:
    """Give values the geometry of an open image, and its header if that is NIfTI's."""
    data = data.astype(np.uint8) if data.dtype == bool else data
    header = like.header if isinstance(like.header, nib.Nifti1Header) else None
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    return kind(data, like.affine, header, dtype=data.dtype)


@contextmanager
def channel_file(path: Path, channel: int, scratch: Path | None) -> Iterator[Path]:
    """Give one volume of a file, counted from 1, as a temporary image. Raises ``NoBrainError`` if it repeats one."""
    with tempfile.TemporaryDirectory(prefix="channel-", dir=scratch) as folder:
        with open_series(path) as series, reading(path) as opened:
            data = series.read(range(channel)).volume.data
            twin = next((n for n in range(channel - 1) if np.array_equal(data[..., n], data[..., -1])), None)
            copy = _as_nifti(data[..., -1], opened)
        if twin is not None:  # grey pictures are often saved as three equal colours
            raise NoBrainError(path, SAME_CHANNEL.about(twin + 1))
        copy.to_filename(image := Path(folder, "channel.nii"))
        del data, copy
        yield image


def copy_to(image: ImageLike, folder: Path, unnamed: str) -> Path:
    """Write it as NIfTI, under the name of the file that it came from, if any. The image itself is not touched."""
    with reading(image) as opened:
        copy, origin = _as_nifti(np.asanyarray(opened.dataobj), opened), opened.get_filename()
    stem = nib.filename_parser.splitext_addext(Path(origin).name)[0] if origin else unnamed
    folder.mkdir()
    copy.to_filename(path := folder / f"{stem}.nii")
    for file in filter(None, sibling_gradients(Path(origin)) if origin else ()):
        shutil.copyfile(file, path.with_suffix(file.suffix))
    return path
