"""Reading and writing keypoints in the format that a file's extension names."""

import os
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_sift.errors import UsageError
from bids_sift.files import require_file
from bids_sift.keypoints.key_text import read_key, right_handed, write_key
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.npz import read_npz, write_npz

_EXTENSIONS = (".npz", ".key")


def is_keypoint_file(path: Path) -> bool:
    """Tell a file of keypoints from an image: by its name, unless it is an archive of other arrays."""
    if path.suffix.lower() == ".npz" and path.is_file():
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "descriptor.npy" in archive.namelist()
    return path.suffix.lower() in _EXTENSIONS


def require_keypoint_name(path: Path) -> None:
    """Raise unless the name ends in one of the two extensions."""
    if path.suffix.lower() not in _EXTENSIONS:
        raise UsageError(f"{path}: the name of a keypoint file must end in .npz or .key")


def load_keypoints(path: str | os.PathLike[str]) -> Keypoints:
    """Read stored keypoints.

    Parameters
    ----------
    path : path
        A ``.npz`` file of this program, or a ``.key`` file of 3DSIFT-Rank.

    Returns
    -------
    Keypoints
        In the world RAS millimetres of their scan.

    Raises
    ------
    UsageError, MissingInputError, BadDataError
        If the name has another extension, the file does not exist, or it is damaged.
    """
    path = Path(path)
    require_keypoint_name(path)
    require_file(path)
    # An .npz file may have been converted from a left-handed .key file by release 0.1.0.
    keypoints = read_key(path) if path.suffix.lower() == ".key" else right_handed(read_npz(path))
    return replace(keypoints, file=str(path.absolute()))


def save_keypoints(keypoints: Keypoints, path: str | os.PathLike[str]) -> None:
    """Write a ``.npz`` or ``.key`` file, which appears only when it is complete."""
    path = Path(path)
    require_keypoint_name(path)
    (write_key if path.suffix.lower() == ".key" else write_npz)(keypoints, path)
