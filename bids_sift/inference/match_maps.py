"""Where in the atlas the matches of each kind of pair lie: of relatives, and of strangers within a label's group."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.evaluation import MIN_PAIRS, Samples
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, canonical
from bids_sift.registration.hough import Tolerance, support
from bids_sift.registration.matching import match
from bids_sift.registration.mni import MNI_NAME, mni_template

PAIRS_PER_MAP = 60
BLUR_MM = 4.0
_MOST_GROUPS = 6  # of one column
_SAME_SPOT = Tolerance(4.0, 0.4)
_SPACING, _MARGIN_MM, _LONGEST = 2.0, 12.0, 128  # of the grid in another atlas, whose longest side has so many voxels


@dataclass(frozen=True, eq=False)
class MatchMap:
    """The mean ``density`` of matches in ``n_pairs`` pairs, per millilitre, and their mean number."""

    density: Volume
    n_pairs: int
    per_pair: float


@dataclass(frozen=True, eq=False)
class MatchMaps:
    """Maps on the grid of the ``anatomy`` of the atlas ``space``: by relationship, and by column and group."""

    space: str
    anatomy: Volume
    relationships: dict[str, MatchMap]
    groups: dict[str, dict[str, MatchMap]]


def _density(points: np.ndarray, grid: Volume) -> np.ndarray:
    voxels = (points - grid.affine[:3, 3]) @ np.linalg.inv(grid.affine[:3, :3]).T
    counts = np.histogramdd(voxels, [np.arange(side + 1) - 0.5 for side in grid.data.shape])[0]
    return gaussian_blur(counts.astype(np.float32), BLUR_MM / grid.zooms) * np.float32(1000 / grid.zooms.prod())


def _anatomy(space: str, points: np.ndarray) -> Volume:
    """Return the template. The image of another atlas is not stored, so there the keypoints' own density stands in."""
    if space == MNI_NAME:
        return canonical(mni_template().image)
    low, high = points.min(axis=0) - _MARGIN_MM, points.max(axis=0) + _MARGIN_MM
    spacing = max(_SPACING, (high - low).max() / _LONGEST)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = low
    return Volume(_density(points, Volume(np.empty(np.ceil((high - low) / spacing).astype(int)), affine)), affine)


def _within_groups(analysis: Analysis, samples: Samples, given: Mapping[str, str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the largest groups of a column, each with the rows of the unrelated pairs within it."""
    contrast, rows = samples.contrast, samples.rows.get("UR", np.zeros(0, int))
    values = np.array([given.get(analysis.scans[number].participant, "") for number in contrast.members])
    for group, _ in sorted(Counter(filter(None, values.tolist())).most_common(_MOST_GROUPS)):
        inside = values == group
        if len(own := rows[inside[contrast.pairs.a[rows]] & inside[contrast.pairs.b[rows]]]) >= MIN_PAIRS:
            yield group, own


def match_maps(
    analysis: Analysis, samples: Samples, in_atlas: Callable[[int], Keypoints], space: str, seed: int
) -> MatchMaps | None:
    """Map the places where the mutual matches of a sample of each kind of pair agree. None if no scan aligned."""
    rng, contrast = np.random.default_rng(seed), samples.contrast
    aligned = np.array([analysis.scans[number].aligned for number in contrast.members])
    if not aligned.any():
        return None
    keypoints = functools.cache(lambda scan: in_atlas(int(contrast.members[scan])))
    anatomy = _anatomy(space, np.concatenate([keypoints(scan).location for scan in np.flatnonzero(aligned)[:20]]))

    def mapped(kinds: Iterable[tuple[str, np.ndarray]]) -> dict[str, MatchMap]:
        maps = {}
        for name, rows in kinds:
            rows, found = rows[aligned[contrast.pairs.a[rows]] & aligned[contrast.pairs.b[rows]]], []
            for row in rng.choice(rows, min(len(rows), PAIRS_PER_MAP), replace=False):
                a, b = keypoints(contrast.pairs.a[row]), keypoints(contrast.pairs.b[row])
                found.append(a.location[support(a, b, match(a, b, mutual=True), np.eye(4), _SAME_SPOT).inliers.fixed])
            if found and len(points := np.concatenate(found)):
                density = Volume(_density(points, anatomy) / len(found), anatomy.affine)
                maps[name] = MatchMap(density, len(found), len(points) / len(found))
        return maps

    relationships, columns = mapped(samples.rows.items()), analysis.labels.targets if contrast.predictions else {}
    groups = {column: mapped(_within_groups(analysis, samples, given)) for column, given in columns.items()}
    return MatchMaps(space, anatomy, relationships, groups)
