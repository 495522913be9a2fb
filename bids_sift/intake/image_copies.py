"""An image in memory as a file, for the code that reads series in parts and looks for gradient files."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_sift.scans.gradients import sibling_gradients
from bids_sift.scans.images import ImageLike, reading


def copy_to(image: ImageLike, folder: Path, unnamed: str) -> Path:
    """Write it as NIfTI, under the name of the file that it came from, if any. The image itself is not touched."""
    with reading(image) as opened:
        data, origin = np.asanyarray(opened.dataobj), opened.get_filename()
        data = data.astype(np.uint8) if data.dtype == bool else data
        header = opened.header if isinstance(opened.header, nib.Nifti1Header) else None
        kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
        copy = kind(data, opened.affine, header, dtype=data.dtype)
    stem = nib.filename_parser.splitext_addext(Path(origin).name)[0] if origin else unnamed
    folder.mkdir()
    copy.to_filename(path := folder / f"{stem}.nii")
    for file in filter(None, sibling_gradients(Path(origin)) if origin else ()):
        shutil.copyfile(file, path.with_suffix(file.suffix))
    return path
