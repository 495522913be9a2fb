"""The distances and matches of a cohort as data frames, for analyses of one's own."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.inference.cohort import CohortLabels
from bids_sift.keypoints.formats import load_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.index import open_index
from bids_sift.similarity.search.jaccard import all_distances
from bids_sift.similarity.search.matches import weighted_matches
from bids_sift.steps.query import FinishedCohort
from bids_sift.store import stored_index
from bids_sift.store.atlas_keypoints import in_one_atlas, scan_name
from bids_sift.store.cohort import Cohort
from bids_sift.store.named_index import NamedIndex, is_index, read_index, write_index

PathLike = str | os.PathLike[str]
Scans = PathLike | Sequence[PathLike] | Mapping[str, PathLike | Keypoints]


def _of_outputs(out_dir: Path, scratch: Path, contrast: str | None, having: str | None) -> NamedIndex:
    """Open the index of one contrast, or build it in ``scratch`` if the group level has left none that is current."""
    finished = FinishedCohort(out_dir)
    cohort, settings = Cohort(finished.stored_scans, [], CohortLabels()), finished.similarity
    scans, plans = cohort.scans, stored_index.plan_indexes(cohort, out_dir, settings)
    contrast = contrast or next((scan.contrast for scan in scans if scan.name == having), None)
    plans = [plan for plan in plans if plan.shards]
    if not (wanted := [plan for plan in plans if contrast in (None, plan.contrast)]):
        others = some(plan.contrast for plan in plans) or "no contrast"
        raise BadDataError(f"{out_dir}: has no two {contrast or 'like'} scans to compare; it has them of {others}")
    plan = stored_index.main_plan(wanted)
    if plan.is_built:
        index = open_index(plan.folder)
    else:
        index = stored_index.build(replace(plan, folder=scratch / "index"), cohort, settings)
    return NamedIndex(index, [scans[number] for number in plan.members], settings)


def _of_keypoints(given: Sequence[Any], names: Sequence[str], scratch: Path) -> NamedIndex:
    sets = [one if isinstance(one, Keypoints) else load_keypoints(one) for one in given]
    return write_index(in_one_atlas(sets), names, scratch, SimilaritySettings())


@contextmanager
def _opened(
    scans: Scans, kernel: str, contrast: str | None, having: str | None, **options: Any
) -> Iterator[NamedIndex]:
    """Yield the index of any of the things that stand for a cohort, with the options that were given."""
    options = {name: value for name, value in options.items() if value is not None} | {"kernel": kernel}
    SimilaritySettings(**options)  # which refuses a wrong value before the work
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if isinstance(scans, Mapping):
            named = _of_keypoints(list(scans.values()), list(scans), Path(scratch))
        elif not isinstance(scans, str | os.PathLike):
            named = _of_keypoints(scans, [scan_name(Path(path)) for path in scans], Path(scratch))
        elif not (folder := Path(scans)).is_dir():
            raise MissingInputError(f"{folder}: no such folder")
        else:
            named = read_index(folder) if is_index(folder) else _of_outputs(folder, Path(scratch), contrast, having)
        yield replace(named, settings=replace(named.settings, **options))


def distance_matrix(
    scans: Scans,
    *,
    kernel: str = "geometry",
    contrast: str | None = None,
    neighbors: int | None = None,
    formulas: str | None = None,
) -> pd.DataFrame:
    """Compute the distance, -log of the soft Jaccard index, of every pair of scans in a cohort of any size.

    Parameters
    ----------
    scans : path, sequence of paths, or mapping
        An output folder, the ``index_dir`` of ``BuildIndex``, keypoint files, or names with their keypoints or files.
        Keypoints are put in the atlas first.
    kernel : {"geometry", "appearance", "hard"}
    contrast : str, optional
        Which scans of an output folder to take. By default T1w, or else the most frequent.
    neighbors, formulas : optional
        As for ``soft_jaccard``. By default those of the folder's last group level, whose ``pairs.tsv`` then agrees.

    Returns
    -------
    pandas.DataFrame
        Square, symmetric and float32, with the scans' names as its index and its columns, and 0 on the diagonal.
        A pair without any match is at 20.7.

    Raises
    ------
    BidsSiftError
        If something cannot be read or aligned, or there are not two scans with different names.
    ValueError
        If an option has none of its values.
    """
    with _opened(scans, kernel, contrast, None, neighbors=neighbors, formulas=formulas) as named:
        matrix = all_distances(named.index, named.settings)
    return pd.DataFrame(matrix, pd.Index(named.names, name="scan"), named.names, copy=False)


def matches(
    scans: Scans, a: str, b: str, *, kernel: str = "geometry", neighbors: int | None = None, formulas: str | None = None
) -> pd.DataFrame:
    """List the weighted matches between two scans, from which their distance is made.

    A match's weight depends on how rare its descriptor is, and so on the whole cohort.

    Parameters
    ----------
    scans, kernel, neighbors, formulas
        As for ``distance_matrix``.
    a, b : str
        The names of two scans of one contrast.

    Returns
    -------
    pandas.DataFrame
        The votes of ``a`` for ``b``, then those of ``b`` for ``a``, the heaviest first. The columns are ``from_scan``
        and ``to_scan``; ``from_x``, ``from_y``, ``from_z``, ``from_scale`` and the same with ``to_``, in millimetres
        of the atlas; ``descriptor_distance``; and ``weight``. The smaller of the two directions' sums of weights is
        the pair's soft intersection.

    Raises
    ------
    BidsSiftError, ValueError
        As for ``distance_matrix``, and if ``a`` and ``b`` are not two of its scans.
    """
    with _opened(scans, kernel, None, a, neighbors=neighbors, formulas=formulas) as named:
        names = named.names
        if a == b or not {a, b} <= set(names):
            raise UsageError(f"{a} and {b} must be two of the scans of one contrast: {some(names)}")
        tables = [
            pd.DataFrame(
                {"from_scan": source, "to_scan": target}
                | weighted_matches(named.index, names.index(source), names.index(target), named.settings)
            )
            for source, target in ((a, b), (b, a))
        ]
    return pd.concat(tables, ignore_index=True)
