"""The short Python interface that ``bids_sift`` exports."""

import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.formats import is_keypoint_file, load_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.pairwise import Registration, RegistrationError, register_keypoints
from bids_sift.scans.images import ImageLike, image_name, load_image
from bids_sift.settings import ScanSettings, SimilaritySettings
from bids_sift.similarity.search.jaccard import jaccard_matrix

if TYPE_CHECKING:
    from bids_sift.steps.comparison import Comparison
    from bids_sift.store.frames import Tables

PathLike = str | os.PathLike[str]
__all__ = ["Keypoints", "check", "compare", "extract", "load_keypoints", "register", "soft_jaccard"]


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

    Raises ``RegistrationError`` if they have too little in common. The method ``edges`` takes only images, and is
    the one for two contrasts of one head, CT and PET among them.
    """
    try:
        if method == "edges":
            from bids_sift.steps.edge_registration import register_by_edges

            return register_by_edges(fixed, moving, model, orientation)
        sets = [_keypoints(source, orientation=orientation, dense=True) for source in (fixed, moving)]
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


def compare(a: ImageLike, b: ImageLike, *, skull_strip: str = "auto", keypoints_only: bool = False) -> "Comparison":
    """Whether two scans show one person: the ``verdict`` and its ``evidence``.

    Each is a nibabel image, or the path of an image or of keypoints. The options are those of ``bids_sift compare``.
    """
    from bids_sift.intake.image_copies import copy_to
    from bids_sift.steps.comparison import compare_loose_scans
    from bids_sift.steps.loose_scans import load_loose_scan

    settings = ScanSettings(skull_strip, keypoints_only=keypoints_only)
    with tempfile.TemporaryDirectory() as folder:
        paths = [
            Path(image) if isinstance(image, (str, os.PathLike)) else copy_to(image, Path(folder, name), name)
            for name, image in (("a", a), ("b", b))
        ]
        try:
            return compare_loose_scans(*(load_loose_scan(path, settings) for path in paths))
        except BadDataError as error:  # the copies are gone by the time that it is read
            raise BadDataError(re.sub(f"{re.escape(folder)}/[ab]/", "", str(error))) from None


def _several(values: PathLike | Iterable[PathLike]) -> tuple[str, ...]:
    return tuple(os.fspath(value) for value in ([values] if isinstance(values, (str, os.PathLike)) else values))


def check(
    paths: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    id_pattern: str | None = None,
    manifest: PathLike | None = None,
    predict: str | Iterable[str] = (),
    reviewed: PathLike | None = None,
    pool: PathLike | Iterable[PathLike] = (),
    whole_series: bool = False,
    nprocs: int | None = None,
    mem_gb: float | None = None,
    work_dir: PathLike | None = None,
) -> "Tables":
    """Run ``bids_sift check``, whose flags the options are, and return its tables as data frames.

    A scan that cannot be read has the status ``failed`` in ``scans``. What would end the command raises a
    ``BidsSiftError``. The workers are new interpreters that do not import the caller's script.
    """
    from bids_sift.execution.pool import keeping_workers
    from bids_sift.execution.resources import Resources
    from bids_sift.execution.runner import Execution
    from bids_sift.stages.check import CheckSettings, run_check
    from bids_sift.store.frames import Tables

    if (nprocs is not None and nprocs < 1) or (mem_gb is not None and not mem_gb > 0):
        raise ValueError("nprocs and mem_gb must be above 0")
    table, decisions, scratch = (None if path is None else Path(path) for path in (manifest, reviewed, work_dir))
    options = CheckSettings(id_pattern, table, _several(predict), decisions, _several(pool), whole_series)
    execution = Execution(Resources.within_allocation(nprocs, None, mem_gb), scratch)
    with keeping_workers():
        outcome = run_check([*map(Path, _several(paths))], Path(output), options, execution)
    return Tables(Path(output), outcome.summary())
