"""Who was scanned alike: by dataset, scanner and label columns, and by the look of the scans themselves."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.graphs import components

LOOK = "look of the scans"
ONE_SCANNER = 4.5  # in spreads on one scanner, where neighbours lie 1 to 3 apart; other scanners were 8 or more away
_VOXEL_SPREAD = 0.04  # of the logarithm, so that voxels a fifth longer are another protocol
_SPARSE = 1.6  # times as far lie the neighbours among a scanner's few scans
_NEIGHBOURS = 8


@dataclass(frozen=True, eq=False)
class Factor:
    """One way to group the participants. ``level`` numbers their groups, with -1 for unknown."""

    name: str
    level: np.ndarray

    @property
    def sizes(self) -> list[int]:
        """The participants of each group, from the largest."""
        return sorted(np.bincount(self.level + 1)[1:].tolist(), reverse=True)


def _numbered(values: Sequence[Hashable]) -> np.ndarray:
    number: dict[Hashable, int] = {}
    return np.array([-1 if value is None else number.setdefault(value, len(number)) for value in values], int)


def dataset_factor(participants: Sequence[str]) -> Factor:
    """By the prefix that ``--pool`` gives to names."""
    return Factor("pooled dataset", _numbered([name.rpartition(":")[0] for name in participants]))


def alike_looks(looks: np.ndarray) -> np.ndarray:
    """Number the rows by the clusters that clear gaps divide. A scan like no other is a cluster of its own."""
    from scipy.spatial import KDTree

    distinct, which = np.unique(looks, axis=0, return_inverse=True)
    if len(distinct) < 2:
        return np.zeros(len(looks), int)
    gaps, others = KDTree(distinct).query(distinct, min(_NEIGHBOURS + 1, len(distinct)), eps=1.0)
    reach = max(ONE_SCANNER, 2 * np.median(gaps[:, 1]) if len(distinct) > _NEIGHBOURS else 0)

    def clusters(linked: np.ndarray) -> np.ndarray:
        return components(len(distinct), zip(np.nonzero(linked)[0], others[linked], strict=True))

    cluster = clusters(gaps <= reach)
    few = np.bincount(cluster, np.bincount(which.ravel()))[cluster] <= _NEIGHBOURS
    rest = cluster != np.bincount(cluster).argmax()
    return clusters(gaps <= np.where((few & rest)[:, None] & rest[others], _SPARSE * reach, reach))[which.ravel()]


def site_factors(scans: Sequence[Scan], looks: np.ndarray, labels: CohortLabels) -> list[Factor]:
    """The factors that divide these participants, given one scan of each and its look (NaN for none)."""
    voxels = np.rint(np.log([scan.voxel_mm or 1.0 for scan in scans]) / _VOXEL_SPREAD)[:, None]
    protocol, imaged = alike_looks(voxels), np.isfinite(looks).all(axis=1)
    look = protocol.copy()  # which is all that is known of a scan without a stored image
    look[imaged] = len(scans) + alike_looks(np.c_[voxels, looks][imaged])
    factors = [
        Factor(LOOK, _numbered(look.tolist())),
        Factor("voxel size", protocol),
        dataset_factor([scan.participant for scan in scans]),
        Factor("scanner", _numbered([scan.scanner for scan in scans])),
        *(Factor(name, _numbered([values.get(s.name) for s in scans])) for name, values in labels.strata.items()),
    ]
    distinct = {tuple(_numbered(factor.level.tolist())): factor for factor in reversed(factors)}
    return [factor for factor in factors if factor in distinct.values() and np.ptp(factor.level)]
