"""Stored outputs analysed in this process, for the benchmarks that try many labels or subsets on one set of scans."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_sift.dataset.sources import Selection
from bids_sift.labels.columns import LabelColumns
from bids_sift.settings import KERNELS, GroupSettings, SimilaritySettings
from bids_sift.similarity.search.jaccard import Pairs, jaccard_matrix
from bids_sift.store.cohort import Cohort, load_cohort
from bids_sift.store.origins import Origin
from bids_sift.store.stored_scans import StoredScan


def first_scans(dataset: Path) -> dict[str, Path]:
    """Each participant's first T1w."""
    return {path.relative_to(dataset).parts[0]: path for path in sorted(dataset.glob("sub-*/**/*_T1w.nii.gz"))[::-1]}


def cohort_in(folder: Path) -> Cohort:
    """The outputs in ``folder``/out, with the labels of ``folder``/bids."""
    return load_cohort([Origin(folder / "out", bids_dir=folder / "bids")], Selection(), GroupSettings(), LabelColumns())


def pairs_of(stored_scans: Sequence[StoredScan]) -> Pairs:
    """All pairs of these scans, with the default kernel standing for each."""
    a, b = np.triu_indices(len(stored_scans), 1)
    jaccard = jaccard_matrix([stored.in_atlas() for stored in stored_scans], SimilaritySettings())[a, b]
    return Pairs(len(stored_scans), a, b, np.repeat(jaccard[:, None], len(KERNELS), axis=1), np.ones(len(a), bool))
