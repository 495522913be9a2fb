"""The four slices on which every scan is shown, side by side in one strip of 1 mm pixels.

They are fixed in the atlas, so two scans of one person show the same folds. A *view* is the matrix from a
scan's world to this space.
"""

import functools
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.registration.solvers import apply, from_parts

HEIGHT = 208
CENTRE = np.array([0.0, -18.0, 8.0])
SLAB_MM = 6.0  # keypoints this near to a slice are drawn on it


@dataclass(frozen=True)
class Plane:
    """The world axes that run to the right and upwards, the width in mm, and where the slice lies."""

    across: int
    up: int
    width: int
    offset: float

    @property
    def normal(self) -> int:
        """The axis through the slice."""
        return 3 - self.across - self.up


PLANES = (Plane(0, 1, 176, 10.0), Plane(0, 1, 176, 45.0), Plane(0, 2, 176, -25.0), Plane(1, 2, 208, -38.0))
#: The first and the last-plus-one column of each plane in the strip.
COLUMNS = list(pairwise(accumulate((plane.width for plane in PLANES), initial=0)))
WIDTH = COLUMNS[-1][1]


@functools.cache
def _grids() -> list[np.ndarray]:
    """For each plane, the matrix from (column, row, depth) of the strip to the view."""
    grids = []
    for plane, (left, _) in zip(PLANES, COLUMNS, strict=True):
        grid = np.diag([0.0, 0, 0, 1])
        grid[plane.across, [0, 3]] = 1, CENTRE[plane.across] - plane.width / 2 - left
        grid[plane.up, [1, 3]] = -1, CENTRE[plane.up] + HEIGHT / 2
        grid[plane.normal, [2, 3]] = 1, plane.offset
        grids.append(grid)
    return grids


def free_view(points: np.ndarray, to_space: np.ndarray | None = None) -> np.ndarray:
    """A view that centres and fits (N, 3) points of a space other than MNI's, reached by ``to_space``."""
    low, high = np.percentile(points, [1, 99], axis=0)
    view = from_parts(np.eye(3) * 165 / max((high - low).max(), 1), (low + high) / 2, CENTRE)
    return view if to_space is None else view @ to_space


def strip(volume: Volume, view: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """The (HEIGHT, WIDTH) values of a volume. The subject's left is on the left."""
    moved = Volume(np.asfortranarray(volume.data, np.float32), view @ volume.affine)
    parts = []
    for (left, right), grid in zip(COLUMNS, _grids(), strict=True):
        shift = from_parts(np.eye(3), np.zeros(3), np.array([left, 0, 0]))
        parts.append(resampled(moved, (right - left, HEIGHT, 1), grid @ shift, fill).data[:, :, 0].T)
    return np.hstack(parts)


def near_slices(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of (N, 3) points of the view lie near a slice: their numbers, and their (column, row) there."""
    numbers, pixels = [], []
    for (left, right), grid in zip(COLUMNS, _grids(), strict=True):
        column, row, depth = apply(np.linalg.inv(grid), points).T
        near = np.flatnonzero((np.abs(depth) < SLAB_MM) & (column >= left) & (column < right))
        numbers.append(near)
        pixels.append(np.c_[column[near], row[near]] + 0.5)
    return np.concatenate(numbers), np.concatenate(pixels)
