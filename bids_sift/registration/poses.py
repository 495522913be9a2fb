"""Starting poses for the image fit that need no keypoints, as template-to-scan matrices."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.volume import Volume
from bids_sift.registration.solvers import apply

_TYPICAL_SIZE = 0.9  # the MNI template is larger than most brains


class Poses:
    """Guesses from the outline of a scan whose values run from 0 to 1, and (N, 3) points that fill the atlas."""

    def __init__(self, grid: Volume, brain: np.ndarray) -> None:
        voxels = np.argwhere(grid.data[::3, ::3, ::3] > 0.2) * 3.0
        filled = apply(grid.affine, voxels if len(voxels) > 3 else np.eye(4, 3))
        self.centre, self.brain_centre = filled.mean(axis=0), brain.mean(axis=0)
        self.variances, self.brain_covariance = filled.var(axis=0) + 1, np.cov(brain.T)
        spread, self.axes = np.linalg.eigh(np.cov(filled.T))
        brain_spread, self.brain_axes = np.linalg.eigh(self.brain_covariance)
        self.size = min(float(np.sqrt(spread.sum() / brain_spread.sum())), 1.0)

    def _placed(self, turns: np.ndarray, shifts: np.ndarray, size: float = _TYPICAL_SIZE) -> np.ndarray:
        """The brain at each of ``shifts``, along its own axes, from the centre of the scan."""
        centres = self.brain_centre - shifts
        poses = np.tile(np.eye(4), (len(turns), len(centres), 1, 1))
        poses[:, :, :3, :3] = size * turns[:, None]
        poses[:, :, :3, 3] = self.centre - size * centres @ turns.transpose(0, 2, 1)
        return poses.reshape(-1, 4, 4)

    def stripped_upright(self) -> np.ndarray:
        """A bare brain that lies as the header says."""
        return self._placed(np.eye(3)[None], np.zeros((1, 3)), self.size)

    def stripped_any(self) -> np.ndarray:
        """A bare brain with its long axis along the template's, either way, and turned about it."""
        turns = []
        for sign, angle in itertools.product((1, -1), range(0, 360, 90)):
            turn = Rotation.from_euler("z", angle, degrees=True).as_matrix() * [1, 1, sign]
            turn[:, 0] *= np.sign(np.linalg.det(self.axes @ turn @ self.brain_axes.T))
            turns.append(self.axes @ turn @ self.brain_axes.T)
        return self._placed(np.array(turns), np.zeros((1, 3)), self.size)

    def _stretched(self, any_axes: bool) -> np.ndarray:
        """Turns, each stretched along the scan's axes until the brain is spread as widely as the scan is.

        The template is symmetric, so the 24 turns of a cube stand for their mirror images too.
        """
        nods = Rotation.from_euler("x", np.array([[-20], [0], [20]]), degrees=True).as_matrix()
        turns = (Rotation.create_group("O").as_matrix()[:, None] @ nods).reshape(-1, 3, 3) if any_axes else nods
        variances = (turns @ self.brain_covariance @ turns.transpose(0, 2, 1)).diagonal(axis1=1, axis2=2)
        return np.sqrt(self.variances / variances)[:, :, None] * turns

    def stripped_stretched(self, any_axes: bool) -> np.ndarray:
        """A bare brain of any proportions. With ``any_axes``, the scan's axes are in any order and direction."""
        return self._placed(self._stretched(any_axes), np.zeros((1, 3)), 1.0)

    def head_stretched(self, height: float) -> np.ndarray:
        """A head of any proportions and axes, whose brain has this share of its ``height``: less with more neck."""
        shapes = self._stretched(True) * [0.8, 0.8, height]
        return self._placed(shapes, np.array([(0, y, z) for y in (-12, 0) for z in range(0, 97, 12)]), 1.0)

    def head_upright(self) -> np.ndarray:
        """Near the header's pose, with the brain up to 6 cm above the centre of a scan that has the neck."""
        nods = Rotation.from_euler("x", np.array([[-30], [-15], [0], [15], [30]]), degrees=True).as_matrix()
        return self._placed(nods, np.array([(0, y, z) for y in (-24, -12, 0, 12) for z in range(-12, 61, 12)]))

    def odd_upright(self) -> np.ndarray:
        """Near the header's pose: a small or large head, a wrong voxel size, or a part of a head on any side."""
        nods = Rotation.from_euler("x", np.array([[-25], [0], [25]]), degrees=True).as_matrix()
        stretches = [np.diag(1 + change * axis) for axis in np.eye(3) for change in (-0.25, 0.35)]
        shapes = [size * np.eye(3) for size in (0.55, 0.7, 0.85, 1.0, 1.15)] + stretches
        shifts = np.array([(0, y, z) for y in (-24, -12, 0, 12, 24) for z in range(-48, 73, 12)])
        aside = np.array([(x, y, z) for x in (-36, -18, 18, 36) for y in (-12, 0) for z in range(-12, 49, 12)])
        whole = self._placed(np.array([shape @ nod for shape in shapes for nod in nods]), shifts)
        return np.concatenate([whole, self._placed(nods, aside)])

    def head_any(self) -> np.ndarray:
        """Poses in every direction, some 15 degrees apart."""
        turns = Rotation.from_quat(np.random.default_rng(0).normal(size=(2500, 4))).as_matrix()
        return self._placed(turns, np.array([(0, 0, 0), (0, -6, 16), (0, -12, 32)]))
