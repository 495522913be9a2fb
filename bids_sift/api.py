"""The short Python interface that ``bids_sift`` exports."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import is_keypoint_file, load_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.pairwise import Registration, RegistrationError, register_keypoints
from bids_sift.scans.images import ImageLike, image_name, load_image
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.jaccard import jaccard_matrix

__all__ = ["Keypoints", "extract", "load_keypoints", "register", "soft_jaccard"]


def extract(image: ImageLike, *, orientation: str = "gradient", spacing: float = 1.0, dense: bool = False) -> Keypoints:
    """The keypoints of a path or a nibabel image, in world RAS millimetres. Nothing is masked.

    ``orientation`` is ``gradient`` or ``tensor``; ``spacing`` is the working voxel size in millimetres.
    ``dense`` keeps about three times as many blobs, which helps to register different people.
    """
    return extract_keypoints(load_image(image).volume, ExtractionSettings(spacing, orientation, dense))


def _keypoints(source: Keypoints | ImageLike, **options: Any) -> Keypoints:
    if isinstance(source, Keypoints):
        return source
    if isinstance(source, (str, os.PathLike)) and is_keypoint_file(Path(source)):
        return load_keypoints(source)
    return extract(source, **options)


def register(
    fixed: Keypoints | ImageLike,
    moving: Keypoints | ImageLike,
    *,
    method: str = "sift-cpd",
    model: str = "similarity",
    orientation: str = "gradient",
) -> Registration:
    """Register two images, keypoint files or ``Keypoints``; the result's ``matrix`` maps moving to fixed.

    Raises ``RegistrationError`` if they have too little in common.
    """
    sets = [_keypoints(source, orientation=orientation, dense=True) for source in (fixed, moving)]
    try:
        return register_keypoints(*sets, method=method, model=model)
    except RegistrationError as error:
        names = ("keypoints" if isinstance(source, Keypoints) else image_name(source) for source in (fixed, moving))
        raise RegistrationError(f"{' and '.join(names)}: {error}") from None


def soft_jaccard(
    keypoint_sets: Sequence[Keypoints | ImageLike],
    *,
    kernel: str = "appearance",
    neighbors: int = SimilaritySettings.neighbors,
    formulas: str = SimilaritySettings.formulas,
    search: str = SimilaritySettings.search,
    seed: int = 0,
) -> np.ndarray:
    """The symmetric (S, S) matrix of soft Jaccard indices; the distance is minus its logarithm.

    The default kernel needs no alignment. Use ``geometry`` for sets that are in one space already.
    """
    settings = SimilaritySettings(neighbors, kernel, formulas, search, seed)
    return jaccard_matrix([_keypoints(source) for source in keypoint_sets], settings)
