"""The atlas that the settings name, made once in each process."""

import functools
import re
from pathlib import Path

from bids_sift.errors import BadDataError
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import is_keypoint_file, load_keypoints
from bids_sift.keypoints.volume import zero_background
from bids_sift.registration.atlas import Atlas, make_template
from bids_sift.registration.mni import MNI_NAME, mni_atlas
from bids_sift.registration.pairwise import MIN_INLIERS
from bids_sift.scans.images import load_image


def space_name(atlas: str | None) -> str:
    """The atlas's label in file names: its TemplateFlow name if it has one, else made from its file name."""
    if atlas is None:
        return MNI_NAME
    stem = Path(atlas).name.split(".")[0]
    template = re.match(r"tpl-([A-Za-z0-9]+)", stem)
    return template[1] if template else re.sub(r"[^A-Za-z0-9]", "", stem)[:40] or "atlas"


@functools.lru_cache(maxsize=2)
def _own_atlas(path: Path, orientation: str, modified: int) -> Atlas:
    if is_keypoint_file(path):
        keypoints, volume = load_keypoints(path), None
    else:
        volume = zero_background(load_image(path).volume)
        keypoints = extract_keypoints(volume, ExtractionSettings(orientation=orientation))
    if keypoints.n_places < MIN_INLIERS:
        raise BadDataError(f"{path}: has only {keypoints.n_places} keypoints, too few for an atlas")
    return Atlas(space_name(str(path)), keypoints, make_template(volume) if volume else None)


def load_atlas(atlas: str | None, orientation: str) -> Atlas:
    """The MNI template, or the image or keypoints at this path."""
    if atlas is None:
        return mni_atlas(orientation)
    path = Path(atlas)
    return _own_atlas(path, orientation, path.stat().st_mtime_ns if path.exists() else 0)
