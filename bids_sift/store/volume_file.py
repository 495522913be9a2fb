"""A volume's description as a versioned ``.npz`` archive of plain arrays."""

import zipfile
from pathlib import Path

import numpy as np

from bids_sift.keypoints.npz import opened_archive, read_array, write_arrays
from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.volumes.description import Description, Picture, Points

_FORMAT_VERSION = 1
_WHAT = "description of a volume"


def write_description(description: Description, path: Path) -> None:
    """Write the archive."""
    picture = description.picture
    arrays = {"format_version": _FORMAT_VERSION} | vars(description.points) | vars(picture)
    arrays |= {"volume": np.asfortranarray(picture.volume.data), "volume_affine": picture.volume.affine}
    write_arrays(arrays, path, ["volume"])


def _points(archive: zipfile.ZipFile) -> Points:
    descriptor = read_array(archive, "descriptor", "u").reshape(-1, 64)
    location, frame = (read_array(archive, name, "f") for name in ("location", "frame"))
    return Points(location.reshape(len(descriptor), 3), frame.reshape(len(descriptor), 3, 3), descriptor)


def read_points(path: Path) -> Points:
    """Read just the keypoints."""
    with opened_archive(path, _FORMAT_VERSION, _WHAT) as archive:
        return _points(archive)


def read_description(path: Path) -> Description:
    """Read the archive, or say why it cannot be used."""
    with opened_archive(path, _FORMAT_VERSION, _WHAT) as archive:
        small, affine = (read_array(archive, name, "f").reshape(4, 4) for name in ("volume_affine", "affine"))
        volume, values = Volume(read_array(archive, "volume", "u"), small), read_array(archive, "values", "f")
        grain, shape = read_array(archive, "grain", "f").item(), read_array(archive, "shape", "i")
        return Description(_points(archive), Picture(volume, values, grain, shape, affine))
