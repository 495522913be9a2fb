"""Image files to volumes in millimetres, with a clear refusal for those that cannot be used."""

import bz2
import gzip
import hashlib
import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from bids_sift.errors import BadDataError
from bids_sift.files import fetch_advice, require_file, write_bytes
from bids_sift.keypoints.volume import Volume, canonical, cropped
from bids_sift.scans import itk_formats
from bids_sift.scans.array_formats import is_array_file
from bids_sift.scans.array_scans import open_array
from bids_sift.scans.voxel_faults import undo_overflow
from bids_sift.scans.voxels import MAX_VALUES, backing_file, checked_shape, decoded, fill, require_room, stored_bytes

MAX_EXTENT_MM = 3000.0
MAX_ORIGIN_MM = 100_000.0  # further out, single precision no longer places a keypoint to 0.01 mm
_LONGEST_POINTER = 1024
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_UNPACKERS: dict[str, Any] = {".gz": igzip.open, ".bz2": bz2.open}
_NIFTI_KINDS: dict[str, tuple[Any, ...]] = {".nii": (nib.Nifti1Image, nib.Nifti2Image)}
_PAIR = {".hdr": "header", ".img": "image"}
_NIFTI_KINDS |= dict.fromkeys(_PAIR, (nib.Nifti1Pair, nib.Nifti2Pair))

FORMS_DISAGREE = "The qform and sform disagree"
NO_ORIENTATION = "The header has no orientation"
ITK_WARNING = "Tools such as ITK and ANTs may read the other one, and then apply the transform wrongly."

ImageLike = str | os.PathLike[str] | nib.spatialimages.SpatialImage

logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its header complaints name no file


@dataclass(frozen=True, eq=False)
class LoadedImage:
    """A volume, and sentences on what had to be assumed or repaired in it.

    ``qform`` is the header's other voxel-to-world matrix, where it disagrees with the sform that the volume has.
    """

    volume: Volume
    notes: tuple[str, ...]
    qform: np.ndarray | None = None
    #: Whether the header gives any orientation.
    oriented: bool = True


def image_name(image: ImageLike) -> str:
    """What to call an image in messages."""
    return str(image) if isinstance(image, (str, os.PathLike)) else image.get_filename() or "the image"


def _require_content(path: Path) -> None:
    """Raise for an empty file, and for the few lines that git-annex or Git LFS leave in place of an image."""
    if not (size := path.stat().st_size):
        raise ValueError("is empty (0 bytes)")
    if size <= _LONGEST_POINTER and (advice := fetch_advice(path.read_bytes())):
        raise ValueError(f"is a pointer, not an image; {advice}")


def other_half(path: Path) -> Path:
    """Return the ``.img`` of a ``.hdr``, or the reverse. Either may be compressed without the other."""
    stem, extension, packing = nib.filename_parser.splitext_addext(path.name)
    other = {".hdr": ".img", ".img": ".hdr"}[extension.lower()]
    names = (stem + (other.upper() if extension.isupper() else other) + own for own in (packing, "", *_UNPACKERS))
    files = [path.with_name(name) for name in names]
    return next(filter(os.path.lexists, files), files[0])


def _open(path: Path) -> Any:
    """The image, unread. NIfTI's extensions are skipped, as nibabel would take whatever memory they claim."""
    _require_content(path)
    extension = nib.filename_parser.splitext_addext(path.name.lower())[1]
    if extension in itk_formats.EXTENSIONS:
        return itk_formats.open_itk_image(path)
    if is_array_file(path):
        return open_array(path)
    files = {"image": str(path)}
    if extension in _PAIR:
        files = {_PAIR[extension]: str(path), _PAIR[".img" if extension == ".hdr" else ".hdr"]: str(other_half(path))}
    for kind in _NIFTI_KINDS.get(extension, ()):
        with suppress(gzip.BadGzipFile), nib.openers.Opener(files.get("header", files["image"])) as stream:
            block = stream.read(kind.header_class.sizeof_hdr)
            if kind.header_class.may_contain_header(block):
                header = kind.header_class(block)
                if header.is_single:  # as the standard says
                    header.set_data_offset(header.get_data_offset() or header.single_vox_offset)
                return kind(nib.arrayproxy.ArrayProxy(files["image"], header, mmap=False), None, header)
    if extension in _PAIR:
        files["mat"] = f"{nib.filename_parser.splitext_addext(str(path))[0]}.mat"  # where SPM keeps the orientation
        return nib.Spm2AnalyzeImage.from_file_map(nib.Spm2AnalyzeImage.make_file_map(files), mmap=False)
    image: Any = nib.load(path, mmap=False)
    if isinstance(image, nib.Minc1Image) and len(image.shape) == 4 and math.prod(image.shape) <= MAX_VALUES:
        return nib.Nifti2Image(np.moveaxis(image.get_fdata(dtype=np.float32), 0, 3), image.affine)  # time is first
    return image


def _world_affines(image: Any, notes: list[str]) -> tuple[np.ndarray, np.ndarray | None]:
    """The voxel-to-world matrix in millimetres, and the qform if it disagrees. The sform wins, as in nibabel."""
    rival = None
    affine = np.array(image.header.get_best_affine() if image.affine is None else image.affine, dtype=float)
    if isinstance(header := image.header, nib.Nifti1Header):
        if not header["sform_code"] and not header["qform_code"]:
            notes.append(f"{NO_ORIENTATION} (qform and sform are unset): left and right are a guess.")
        elif header["sform_code"] and header["qform_code"]:
            try:
                qform = header.get_qform()
            except (ValueError, nib.spatialimages.HeaderDataError):
                qform = affine
            if not _is_regular(affine):
                affine = qform
                notes.append("The sform is unusable; the qform was used.")
            elif not np.allclose(qform, affine, atol=0.05 * np.linalg.norm(affine[:3, 0]), rtol=1e-3):
                mirror = ", even on left and right" if np.linalg.det(qform) * np.linalg.det(affine) < 0 else ""
                notes.append(f"{FORMS_DISAGREE}{mirror}; the sform was used. {ITK_WARNING}")
                rival = qform if _is_regular(qform) else None
        if factor := _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7):
            if 1 < _extent(affine, image.shape) * factor <= MAX_EXTENT_MM:
                to_mm = np.diag([factor, factor, factor, 1])
                affine, rival = to_mm @ affine, None if rival is None else to_mm @ rival
            else:
                notes.append("The header's unit of length gives an impossible size; millimetres were assumed.")
    elif isinstance(header, nib.AnalyzeHeader):
        notes.append("Analyze does not record handedness: left and right are a guess.")
    if not _is_regular(affine):
        raise ValueError("its header has a voxel size of zero or an orientation that is not finite")
    if not 1 < (extent := _extent(affine, image.shape)) <= MAX_EXTENT_MM:
        raise ValueError(f"its header claims a width of {extent:.3g} mm; it must be 1 to {MAX_EXTENT_MM:.0f} mm")
    if (origin := np.abs(affine[:3, 3]).max()) > MAX_ORIGIN_MM:
        raise ValueError(f"its header puts the origin {origin:.3g} mm away; the limit is {MAX_ORIGIN_MM:,.0f} mm")
    if rival is not None and not (
        1 < _extent(rival, image.shape) <= MAX_EXTENT_MM and np.abs(rival).max() <= MAX_ORIGIN_MM
    ):
        rival = None
    return affine, rival


def _is_regular(affine: np.ndarray) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e3)


def _extent(affine: np.ndarray, shape: tuple[int, ...]) -> float:
    return float((np.linalg.norm(affine[:3, :3], axis=0) * shape[:3]).max())


def _voxels(image: Any) -> np.ndarray:
    """The scaled values. A gzipped NIfTI is inflated by ISA-L, which takes a third of zlib's time."""
    proxy = image.dataobj
    if (path := backing_file(proxy)) is None:
        return np.asarray(proxy)
    require_room(path, needed := stored_bytes(proxy))
    if path.suffix.lower() not in _UNPACKERS:
        return np.asarray(proxy)
    content = np.empty(needed, np.uint8)  # takes memory only as it is filled
    with _UNPACKERS[path.suffix.lower()](path) as stream:
        fill(content, stream)
        while stream.read(1 << 16):  # the checksum is at the very end
            pass
    return decoded(content[proxy.offset :], proxy, proxy.shape)


def _cleaned(data: np.ndarray, notes: list[str]) -> np.ndarray:
    if data.dtype.kind == "c":
        data = np.abs(data)
        notes.append("The values are complex; their magnitude was used.")
    if data.dtype.kind == "f":
        data = data.astype(np.float32, copy=False)
        if not (finite := np.isfinite(data)).all():
            if not finite.any():
                raise ValueError("every voxel is NaN or infinite")
            data = np.where(finite, data, np.float32(0))
            notes.append(f"{finite.size - finite.sum():,} voxels are NaN or infinite and were taken as 0.")
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    if (unsigned := undo_overflow(data)) is None:
        return data
    notes.append("The brightest voxels had turned negative by an integer overflow, which was undone.")
    return unsigned


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


@contextmanager
def explaining(image: ImageLike) -> Iterator[None]:
    """Turn whatever goes wrong with an image in the block into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except BadDataError:
        raise
    except MemoryError:
        raise BadDataError(f"{image_name(image)}: is too large for the memory that is free") from None
    except ValueError as error:
        raise BadDataError(f"{image_name(image)}: {error}") from error
    except (EOFError, OSError) as error:
        raise BadDataError(f"{image_name(image)}: is truncated or damaged: {_first_line(error)}") from error
    except Exception as error:  # each of nibabel's formats has errors of its own
        raise BadDataError(f"{image_name(image)}: is damaged or not an image: {_first_line(error)}") from error


@contextmanager
def reading(image: ImageLike) -> Iterator[Any]:
    """Give the nibabel image, unread, for a block that is ``explaining`` its errors."""
    if isinstance(image, (str, os.PathLike)):
        require_file(Path(image))
    with explaining(image):
        yield _open(Path(image)) if isinstance(image, (str, os.PathLike)) else image


def as_loaded(opened: Any, data: np.ndarray, *, allow_constant: bool = False) -> LoadedImage:
    """Check and repair values read from an image, and place them by its header. For use within ``reading``."""
    notes: list[str] = []
    affine, qform = _world_affines(opened, notes)
    data = _cleaned(data, notes)
    sample = data[::8, ::8, ::8]  # which nearly always settles it
    if not allow_constant and sample.min() == sample.max() and (low := data.min()) == data.max():
        raise ValueError("is all zeros" if low == 0 else f"has the same value, {low}, in every voxel")
    unset = isinstance(header := opened.header, nib.Nifti1Header) and not (header["sform_code"] or header["qform_code"])
    return LoadedImage(Volume(data, affine), tuple(notes), qform, not unset)


def load_image(image: ImageLike, *, series: bool = False, allow_constant: bool = False) -> LoadedImage:
    """Read a 3D image, or with ``series`` a 4D one. The data keep their type unless they are scaled."""
    with reading(image) as opened:
        shape = checked_shape(opened, series)
        return as_loaded(opened, _voxels(opened).reshape(shape, order="F"), allow_constant=allow_constant)


def header_notes(image: ImageLike) -> list[str]:
    """The sentences on what has to be assumed of an image's geometry. Its values are not read."""
    notes: list[str] = []
    with reading(image) as opened:
        _world_affines(opened, notes)
    return notes


def save_image(volume: Volume, path: Path, made_by: str = "") -> None:
    """Write a ``.nii`` or ``.nii.gz`` file. Equal volumes give equal bytes. ``made_by`` describes it."""
    image = nib.Nifti1Image(volume.data, volume.affine)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = made_by
    image.set_qform(volume.affine, code="aligned")
    content = image.to_bytes()
    write_bytes(path, igzip.compress(content, 1, mtime=0) if path.suffix.lower() == ".gz" else content)


def content_digest(volume: Volume) -> str:
    """A hash of the picture that ignores data type, axis order, intensity scale, origin and zero padding.

    It is taken of whether each sampled voxel is brighter or darker than the next. Scaling keeps that order,
    whereas rounded intensities would cross a boundary somewhere among a million voxels.
    """
    data = cropped(canonical(volume), margin=0).data
    return sample_digest(data.shape, data[::3, ::3, ::3])


def sample_digest(shape: tuple[int, ...], sample: np.ndarray) -> str:
    """Compute the ``content_digest`` from every third voxel of an upright, cropped image of this shape."""
    values = sample.ravel("F")
    steps = np.packbits([values[1:] > values[:-1], values[1:] < values[:-1]])
    return hashlib.sha256(str(shape).encode() + steps.tobytes()).hexdigest()[:24]
