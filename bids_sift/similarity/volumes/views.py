"""The grids on which a volume's keypoints are found.

Keypoints survive a change of size, but not a stretch along one axis. A resize stretches, and so does a lost header.
The first view therefore takes its proportions from the picture alone: each axis is scaled until edges face every way
equally often. This is the shape adaptation of Lindeberg and Garding (1997), done once for the whole volume. Whatever
stretched a copy, and whatever was cropped from it before, it gets nearly the proportions of its original.
"""

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, isotropic

VIEW_VOXELS = 1_500_000
_MOST_ENLARGED = 8  # times as many voxels as the data have
_SHORTEST_AXIS = 24  # voxels of a view; fewer leave no room for a blob
_SAME_PROPORTIONS = 1.15
_TRIAL_VOXELS = 200_000
_TRIAL_BLUR = 1.0
_ROUNDS = 5


def resized(volume: Volume, counts: np.ndarray) -> Volume:
    """Resample a volume along its own axes to about ``counts`` voxels, at the same place in the world."""
    unit = np.diag([*(counts / volume.data.shape), 1])
    grid = isotropic(Volume(volume.data, unit), 1.0)
    return Volume(grid.data, volume.affine @ np.linalg.inv(unit) @ grid.affine)


def _counts(proportions: np.ndarray, voxels: float) -> np.ndarray:
    """Return the lengths of a grid's axes that have these proportions and hold so many voxels."""
    return proportions * np.cbrt(voxels / proportions.prod())


def reduced(volume: Volume, proportions: np.ndarray, voxels: int) -> Volume:
    """Shrink a volume to at most ``voxels``, as nearly in these proportions as it can without enlarging an axis."""
    shape = np.array(volume.data.shape, float)
    counts = np.minimum(_counts(proportions, voxels), shape)
    for _ in range(2):  # what a short axis cannot use goes to the others
        if (free := counts < shape).any():
            counts = np.minimum(counts * (voxels / counts.prod()) ** (free / free.sum()), shape)
    return resized(volume, counts)


def _edge_shares(data: np.ndarray) -> np.ndarray:
    """Measure how much of the edges faces along each axis. All clear edges count alike, so a window changes little."""
    slopes = np.square(np.gradient(gaussian_blur(data, _TRIAL_BLUR)))[:, 1:-1, 1:-1, 1:-1:2].reshape(3, -1)
    power = slopes.sum(axis=0)
    typical = power.sum() / (np.sqrt(power).sum() + 1e-20)
    return slopes @ (1 / (power + 0.05 * typical**2 + 1e-20)) + 1e-9


def own_proportions(volume: Volume) -> np.ndarray:
    """Estimate the relative lengths of a volume's three axes from its picture, without its header."""
    proportions = np.ones(3)
    for _ in range(_ROUNDS):
        shares = _edge_shares(resized(volume, _counts(proportions, _TRIAL_VOXELS)).data)
        proportions = proportions * shares**0.7
        proportions = np.maximum(proportions / proportions.max(), 1 / 8)
    return proportions


def view_counts(volume: Volume, own: np.ndarray) -> list[np.ndarray]:
    """List the views' shapes: in the picture's ``own`` proportions, the header's and a cube's, where they differ."""
    voxels, views = min(VIEW_VOXELS, _MOST_ENLARGED * volume.data.size), list[np.ndarray]()
    for proportions in (own, volume.zooms * volume.data.shape, np.ones(3)):
        counts = np.maximum(_counts(proportions, voxels), _SHORTEST_AXIS)
        if all(np.ptp(np.log(counts / other)) > np.log(_SAME_PROPORTIONS) for other in views):
            views.append(counts)
    return views
