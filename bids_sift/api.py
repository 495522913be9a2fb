"""The short Python interface that ``bids_sift`` exports."""

import os
import re
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_sift.dataset.sources import dataset_root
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
    from bids_sift.steps.verification import Verification
    from bids_sift.store.frames import Tables

PathLike = str | os.PathLike[str]
__all__ = ["Keypoints", "check", "compare", "extract", "load_keypoints", "register", "soft_jaccard", "verify"]


def extract(image: ImageLike, *, orientation: str = "gradient", spacing: float = 1.0, dense: bool = False) -> Keypoints:
    """Find the 3D SIFT keypoints of an image. Nothing is masked or aligned.

    Parameters
    ----------
    image : path or nibabel image
    orientation : {"gradient", "tensor"}
        Whether frames come from the peaks of the gradients' directions, or from their structure tensor.
    spacing : float
        The working voxel size, in millimetres.
    dense : bool
        Keep about three times as many blobs, which helps to register different people.

    Returns
    -------
    Keypoints
        In the image's world RAS millimetres.

    Raises
    ------
    MissingInputError, BadDataError
        If the file does not exist, or holds no usable 3D image.
    """
    keypoints = extract_keypoints(load_image(image).volume, ExtractionSettings(spacing, orientation, dense))
    return replace(keypoints, file=image_name(image))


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
    """Find the transform between two scans, from any pose.

    Parameters
    ----------
    fixed, moving : Keypoints, nibabel image, or the path of an image or of keypoints
    method : {"sift-cpd", "sift-cpd-star", "cpd", "icp20", "icp100", "edges"}
        ``edges`` takes only images, and is the one for two contrasts of one head, CT and PET among them.
    model : {"similarity", "rigid", "affine"}
    orientation : {"gradient", "tensor"}
        As for ``extract``.

    Returns
    -------
    Registration
        Its (4, 4) ``matrix`` takes the world of ``moving`` to that of ``fixed``.

    Raises
    ------
    MissingInputError, BadDataError
        If a file cannot be read, or the two have too little in common.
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
    align: bool = True,
) -> np.ndarray:
    """Compute the soft Jaccard index of every pair of scans. The distance is minus its logarithm.

    Parameters
    ----------
    keypoint_sets : sequence of Keypoints, nibabel images, or paths of either
    kernel : {"appearance", "hard", "geometry"}
        ``geometry`` also weighs place and scale, for which the sets must lie in one space.
    neighbors : int
        How many nearest descriptors each descriptor votes for.
    formulas : {"tuned", "printed"}
        ``printed`` takes the kernels as the thesis gives them.
    search : {"auto", "exact", "cells", "nndescent"}
    seed : int
        For the approximate searches.
    align : bool
        For ``geometry``, put the sets in the atlas, unless all or all but one have been ``transformed``. Stored
        keypoints go by their stored transform. Turn it off for images that share a space and are no brains.

    Returns
    -------
    (S, S) array
        Symmetric, in the order of ``keypoint_sets``.

    Raises
    ------
    MissingInputError, BadDataError
        If a file cannot be read, or a set that must be aligned does not align.
    ValueError
        If an option has none of its values.
    """
    settings = SimilaritySettings(neighbors, kernel, formulas, search, seed)
    sets = [_keypoints(source) for source in keypoint_sets]
    if kernel == "geometry" and align and sum(keypoints.file is not None for keypoints in sets) > 1:
        from bids_sift.store.atlas_keypoints import in_one_atlas

        sets = [placed.keypoints for placed in in_one_atlas(sets)]
    return jaccard_matrix(sets, settings)


def compare(
    a: ImageLike,
    b: ImageLike,
    *,
    skull_strip: str = "auto",
    keypoints_only: bool = False,
    array: str | Iterable[str] = (),
) -> "Comparison":
    """Tell whether two scans show one person, in any contrast.

    Parameters
    ----------
    a, b : nibabel image, or the path of an image or of keypoints
    skull_strip : {"auto", "none", "atlas", "deepbet"}
        How the brain is found.
    keypoints_only : bool
        Leave the edges out, which alone confirm most scans across contrasts.
    array : str or iterable of str
        In ``.npz``, HDF5 and ``.mat`` files, the name of the array that is the scan. It may have ``*``.

    Returns
    -------
    Comparison
        With the ``verdict``, its ``evidence``, and the ``reason`` if it is left open.

    Raises
    ------
    MissingInputError, BadDataError
        If a file does not exist, or cannot be used.
    """
    from bids_sift.intake.image_copies import copy_to
    from bids_sift.steps.comparison import compare_files

    settings = ScanSettings(skull_strip, keypoints_only=keypoints_only)
    with tempfile.TemporaryDirectory() as folder:
        paths = [
            Path(image) if isinstance(image, (str, os.PathLike)) else copy_to(image, Path(folder, name), name)
            for name, image in (("a", a), ("b", b))
        ]
        try:
            return compare_files(paths, settings, _several(array))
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
    exclude: str | Iterable[str] = (),
    whole_series: bool = True,
    array: str | Iterable[str] = (),
    nprocs: int | None = None,
    mem_gb: float | None = None,
    work_dir: PathLike | None = None,
) -> "Tables":
    """Find out who is who in folders of images or DICOM, as ``bids_sift check`` does.

    The workers are new interpreters that do not import the caller's script, so it needs no ``__main__`` guard.

    Parameters
    ----------
    paths : path or iterable of paths
        Folders, archives, files or ``BIDSLayout``s. A person who is in two of them is an overlap.
    output : path
        The output folder. A second call does only what is new.
    id_pattern : str, optional
        A regular expression with the groups ``id`` and, if wanted, ``session``.
    manifest : path, optional
        A table of paths with their ids, sessions, contrasts and labels.
    predict : str or iterable of str
        Further columns of the manifest to check.
    reviewed : path, optional
        A table of decisions.
    pool : path or iterable of paths
        Other output folders to compare with, each as ``[NAME=]OUT_DIR``.
    exclude : str or iterable of str
        Patterns of sources to leave out on purpose.
    whole_series : bool
        Read each series to its end. Otherwise long compressed ones are not confirmed.
    array : str or iterable of str
        In ``.npz``, HDF5 and ``.mat`` files, the name of the array that is the scan. It may have ``*``.
    nprocs, mem_gb : optional
        Processors and memory to use, if fewer than the job has.
    work_dir : path, optional
        Where temporary files go.

    Returns
    -------
    Tables
        The ``summary``, and each table of ``group`` as a data frame. A scan that cannot be read has the status
        ``failed`` in ``scans``. ``all_clear`` is true only if no case is open and ``unjudged`` is empty.

    Raises
    ------
    BidsSiftError
        For whatever would end the command, such as a missing path.
    """
    from bids_sift.execution.pool import keeping_workers
    from bids_sift.execution.resources import Resources
    from bids_sift.execution.runner import Execution
    from bids_sift.stages.check import CheckSettings, run_check
    from bids_sift.store.frames import Tables

    if (nprocs is not None and nprocs < 1) or (mem_gb is not None and not mem_gb > 0):
        raise ValueError("nprocs and mem_gb must be above 0")
    table, decisions, scratch = (None if path is None else Path(path) for path in (manifest, reviewed, work_dir))
    options = CheckSettings(
        id_pattern,
        table,
        _several(predict),
        decisions,
        _several(pool),
        whole_series,
        _several(exclude),
        _several(array),
    )
    execution = Execution(Resources.within_allocation(nprocs, None, mem_gb), scratch)
    with keeping_workers():
        outcome = run_check(
            [*map(dataset_root, paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths])],
            Path(output),
            options,
            execution,
        )
    return Tables(Path(output), outcome.summary(), outcome.group.all_clear)


def verify(
    out_dir: PathLike,
    paths: PathLike | Iterable[PathLike],
    *,
    id: str | None = None,
    id_pattern: str | None = None,
    manifest: PathLike | None = None,
    report: PathLike | None = None,
    exclude: str | Iterable[str] = (),
    array: str | Iterable[str] = (),
    atlas: PathLike | None = None,
    nprocs: int | None = None,
    work_dir: PathLike | None = None,
) -> "list[Verification]":
    """Tell whether new visits are the people that they claim to be, as ``bids_sift verify`` does.

    Parameters
    ----------
    out_dir : path
        The study's output folder, or a pack. Nothing is written in it.
    paths : path or iterable of paths
        Folders or archives of DICOM, image files, or BIDS sessions.
    id, id_pattern, manifest : optional
        At most one source of the claim: an id with or without ``sub-``, or else as for ``check``. By default the claim
        is the patient id, or the id in BIDS names.
    report : path, optional
        An HTML page to write, with the pictures.
    exclude, array : str or iterable of str
        As for ``check``.
    atlas : path, optional
        The study's own atlas, if it had one.
    nprocs : int, optional
        Processes for a visit's series, if more than this one.
    work_dir : path, optional
        Where temporary files go.

    Returns
    -------
    list of Verification
        One for each visit, with the ``answer``, a ``sentence``, the ``participant_id`` that it shows, and ``notes``.

    Raises
    ------
    BidsSiftError
        If the study has no scans, or the paths have no image. A scan that cannot be read gives a note instead.
    """
    from bids_sift.stages.verify import VisitSettings, run_verify

    table, page, own_atlas, scratch = (
        None if own is None else Path(own) for own in (manifest, report, atlas, work_dir)
    )
    options = VisitSettings(id, id_pattern, table, _several(exclude), _several(array), own_atlas, nprocs, scratch)
    return run_verify(Path(out_dir), [*map(Path, _several(paths))], options, page)
