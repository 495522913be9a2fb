"""``register --method edges``: two images of any contrasts, CT and PET too, from whatever start can be had."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError, UsageError
from bids_sift.intake.unknown_images import prepare_unnamed
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import is_keypoint_file
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume
from bids_sift.registration import solvers
from bids_sift.registration.mni import mni_template
from bids_sift.registration.pairwise import Registration, RegistrationError, register_keypoints, registration_at
from bids_sift.scans.images import ImageLike, load_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import MODELS, ScanSettings, require_choice
from bids_sift.similarity.edges.registering import register_edges
from bids_sift.steps.loose_scans import contrast_of, prepare_file

_LEAST_AGREEMENT = 0.03


@dataclass(frozen=True, eq=False)
class _Side:
    """An image in its header's world. If a brain was found, ``mask`` is that, and ``to_mni`` its alignment."""

    volume: Volume
    mask: np.ndarray
    keypoints: Keypoints
    to_mni: np.ndarray | None = None


def _side(image: Keypoints | ImageLike, orientation: str) -> _Side:
    path = Path(image) if isinstance(image, (str, os.PathLike)) else None
    if isinstance(image, Keypoints) or (path and is_keypoint_file(path)):
        raise UsageError("the method edges needs two images, not keypoints")
    settings, named = ScanSettings(orientation=orientation), path is not None and contrast_of(path) in ("CT", "pet")
    whole = load_image(image, series=named).volume
    if whole.data.ndim > 3:
        whole = Volume(whole.data.mean(axis=3, dtype=np.float32), whole.affine)
    keypoints = extract_keypoints(whole, ExtractionSettings(orientation=orientation, dense=True))
    scan: PreparedScan | None = None
    with suppress(BadDataError):  # no head
        scan = prepare_file(path, settings) if path and named else prepare_unnamed(image, settings)
    if scan is None or scan.to_mni is None or scan.mask is None:
        return _Side(whole, np.ones(whole.data.shape, bool), keypoints)
    to_mni = scan.to_mni @ scan.volume.affine @ np.linalg.inv(whole.affine)  # it may have taken the qform
    return _Side(Volume(scan.volume.data, whole.affine), scan.mask, keypoints, to_mni)


def _starts(fixed: _Side, moving: _Side, model: str) -> list[np.ndarray]:
    """Through the template if both are brains, and by the keypoints. Raises their error if there is neither."""
    starts = []
    if fixed.to_mni is not None and moving.to_mni is not None:
        here, there = (
            solvers.apply(np.linalg.inv(m), mni_template().coarse.points) for m in (fixed.to_mni, moving.to_mni)
        )
        starts = [solvers.fit(here, there, kind) for kind in ("rigid", "affine")]
    try:
        return [register_keypoints(fixed.keypoints, moving.keypoints, model=model).matrix, *starts]
    except RegistrationError:
        if not starts:
            raise
    return starts


def register_by_edges(
    fixed: Keypoints | ImageLike, moving: Keypoints | ImageLike, model: str, orientation: str
) -> Registration:
    """As ``bids_sift.register``. Of a head only the brain counts, since the neck and the jaw move against it."""
    require_choice("model", model, MODELS)
    a, b = _side(fixed, orientation), _side(moving, orientation)
    matrix, agreed = register_edges((a.volume, b.volume), (a.mask, b.mask), _starts(a, b, model), model)
    if agreed < _LEAST_AGREEMENT:
        raise RegistrationError(f"their edges agree by {agreed:.2f} at best, which is chance")
    return replace(registration_at(a.keypoints, b.keypoints, matrix), edge_agreement=agreed)
