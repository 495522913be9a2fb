"""Keypoints in atlas space: the file that says so, and the way there for keypoints of any other origin."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.npz import FORMAT_VERSION, opened_archive, read_array, write_npz
from bids_sift.keypoints.volume import zero_background
from bids_sift.registration.alignment import align
from bids_sift.registration.mni import mni_atlas
from bids_sift.registration.solvers import scale_of
from bids_sift.scans.images import load_image
from bids_sift.store.stored_scans import read_stored_scan


@dataclass(frozen=True, eq=False)
class InAtlas:
    """Keypoints in the atlas called ``space``. ``size`` is the length of their brain over the atlas's, if known."""

    keypoints: Keypoints
    space: str
    size: float | None

    @classmethod
    def moved(cls, keypoints: Keypoints, to_atlas: np.ndarray, space: str) -> "InAtlas":
        """Take keypoints there by a (4, 4) matrix."""
        return cls(keypoints.transformed(to_atlas), space, 1 / scale_of(to_atlas))

    def save(self, path: Path) -> None:
        """Write a keypoint file that ``in_atlas`` knows to leave where it is."""
        write_npz(self.keypoints, path, space=self.space, size=self.size)


def _as_stored(keypoints: Keypoints, path: Path) -> InAtlas | None:
    """Go by what a keypoint file says of its space, or the sidecar that the participant level wrote for it."""
    with opened_archive(path, FORMAT_VERSION, "keypoint file") as archive:
        if "space.npy" in archive.namelist():
            return InAtlas(keypoints, read_array(archive, "space", "U").item(), read_array(archive, "size", "f").item())
    if (sidecar := path.with_suffix(".json")).is_file():
        stored = read_stored_scan(sidecar, path.parent)
        if stored.to_atlas is not None and stored.settings:
            return InAtlas.moved(keypoints, stored.to_atlas, stored.settings["Atlas"])
    return None


def in_atlas(keypoints: Keypoints) -> InAtlas:
    """Put keypoints in the atlas that is stored with them. Without one, align them to the MNI template, or raise."""
    path, volume = Path(keypoints.file or ""), None
    if path.is_file() and not is_keypoint_file(path):
        volume = zero_background(load_image(path).volume)
    elif path.is_file() and path.suffix.lower() == ".npz" and (stored := _as_stored(keypoints, path)):
        return stored
    if not (alignment := align(keypoints, volume, atlas := mni_atlas())).aligned:
        raise BadDataError(
            f"{keypoints.file or 'keypoints'}: does not align to the atlas, so the places of its keypoints cannot be "
            "compared. Use the appearance kernel, or turn align off for sets that lie in one space already."
        )
    return InAtlas.moved(keypoints, alignment.matrix, atlas.name)


def in_one_atlas(keypoint_sets: list[Keypoints]) -> list[InAtlas]:
    """Do ``in_atlas`` for each set, and raise if their atlases differ."""
    placed = [in_atlas(keypoints) for keypoints in keypoint_sets]
    spaces = {one.space: keypoints.file for one, keypoints in zip(placed, keypoint_sets, strict=True)}
    if len(spaces) > 1:
        raise BadDataError(" and ".join(f"{file} (in {space})" for space, file in spaces.items()) + " share no atlas")
    return placed


def scan_name(file: str | Path) -> str:
    """Return the name of the scan that an image or a file made from it stands for."""
    stem = re.sub(r"(?i)(\.[a-z][a-z0-9]{1,3})?(\.gz)?$", "", Path(file).name, count=1)
    return re.sub(r"_desc-([A-Za-z0-9]+)$", r"_\1", re.sub(r"(?<=.)(_brain|_keypoints|_aligned)+$", "", stem))
