"""A likeness as a versioned ``.npz`` archive of plain arrays."""

import zipfile
from pathlib import Path

import numpy as np

from bids_sift.inference.prediction.portraits import Portrait
from bids_sift.keypoints.npz import opened_archive, read_array, write_arrays
from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.edges.atlas_edges import LENGTH
from bids_sift.similarity.edges.likeness import Likeness

FORMAT_VERSION = 1


def write_likeness(likeness: Likeness, path: Path) -> None:
    """Write the archive."""
    arrays = {
        "format_version": FORMAT_VERSION,
        "brain": np.asfortranarray(likeness.brain.data),
        "affine": likeness.brain.affine,
        "to_atlas": likeness.to_atlas,
        "vector": likeness.vector,
        "anatomy": likeness.anatomy,
        "typicality": likeness.typicality,
    }
    write_arrays(arrays | ({} if likeness.head is None else {"head": likeness.head}), path, ["brain", "head"])


def _matrix(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    matrix = read_array(archive, name, "f").reshape(4, 4)
    if not np.isfinite(matrix).all() or not 1e-3 < abs(np.linalg.det(matrix)) < 1e3:
        raise ValueError(f"'{name}' is singular")
    return matrix


def read_portrait(path: Path) -> Portrait:
    """Read the two arrays that relatives and labels need, in a third of the time that all take."""
    with opened_archive(path, FORMAT_VERSION, "likeness") as archive:
        return Portrait(read_array(archive, "vector", "f").reshape(2, LENGTH), read_array(archive, "head", "u"))


def read_likeness(path: Path) -> Likeness:
    """Read the archive, or say why it cannot be used."""
    with opened_archive(path, FORMAT_VERSION, "likeness") as archive:
        brain = read_array(archive, "brain", "u")
        if brain.ndim != 3 or brain.dtype != np.uint8:
            raise ValueError("'brain' is not a volume of bytes")
        return Likeness(
            Volume(brain, _matrix(archive, "affine")),
            _matrix(archive, "to_atlas"),
            read_array(archive, "vector", "f").reshape(2, LENGTH),
            float(read_array(archive, "anatomy", "f").item()),
            read_array(archive, "head", "u") if "head.npy" in archive.namelist() else None,
            float(read_array(archive, "typicality", "f").item()) if "typicality.npy" in archive.namelist() else 0.0,
        )
