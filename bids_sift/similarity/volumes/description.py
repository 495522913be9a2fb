"""What is kept of a volume to find its copies: keypoints, and a small picture."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec

from bids_sift.keypoints.extraction import ExtractionSettings, extract_keypoints
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.symmetry import bin_order, gradient_part, signed_descriptors
from bids_sift.keypoints.volume import Volume
from bids_sift.similarity.volumes.views import VIEW_VOXELS, own_proportions, reduced, resized, view_counts

_MOST_ROWS = 2400
_PICTURE_VOXELS = 300_000
_LEVELS = 4095  # of a picture: enough for the soft tissue of a CT
_FEWEST_SLICES = 4
_THIRD_AXIS = np.array([1, 1, -1])


def mirrored_descriptors(descriptors: np.ndarray) -> np.ndarray:
    """Return the descriptors that these keypoints would have in a mirror image."""
    return descriptors[:, bin_order(_THIRD_AXIS, _THIRD_AXIS)]


@dataclass(frozen=True, eq=False)
class Points:
    """Keypoints of all views in the volume's world, the largest first.

    Attributes
    ----------
    location : (N, 3) float32
    frame : (N, 3, 3) float32
        The axes of each keypoint as columns, each as long as its scale. A view's stretch makes them oblique.
    descriptor : (N, 64) uint8
    """

    location: np.ndarray
    frame: np.ndarray
    descriptor: np.ndarray

    def __len__(self) -> int:
        return len(self.location)

    def __getitem__(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.location[rows], self.frame[rows], self.descriptor[rows])

    def with_mirrored(self) -> "Points":
        """Follow each row by the one that it would be in a mirror image, which is left-handed here."""
        frames = np.stack([self.frame, self.frame * _THIRD_AXIS.astype(np.float32)], axis=1)
        descriptors = np.stack([self.descriptor, mirrored_descriptors(self.descriptor)], axis=1)
        return Points(self.location.repeat(2, axis=0), frames.reshape(-1, 3, 3), descriptors.reshape(-1, 64))


NO_POINTS = Points(np.empty((0, 3), np.float32), np.empty((0, 3, 3), np.float32), np.empty((0, 64), np.uint8))


@dataclass(frozen=True, eq=False)
class Picture:
    """A small copy of a volume, and the facts of the original that tell what a pipeline did to it.

    Attributes
    ----------
    volume : Volume of unsigned integers
        Without the original's padding, in its world.
    values : (2,) float
        The original's values at the levels 0 and ``_LEVELS``.
    grain : float
        The original's noise, in levels.
    shape, affine
        The original's grid.
    """

    volume: Volume
    values: np.ndarray
    grain: float
    shape: np.ndarray
    affine: np.ndarray

    @property
    def is_likeness(self) -> bool:
        """Whether it is a head's likeness, which does not tell the grid, the values or the noise of its scan."""
        return not self.values.any()


@dataclass(frozen=True, eq=False)
class Description:
    """All that is compared of a volume."""

    points: Points
    picture: Picture


def _points_of(views: list[tuple[Keypoints, np.ndarray]]) -> Points:
    """Join the keypoints of some views, each with the matrix from its view to the world, and keep the largest."""
    parts = []
    for found, matrix in views:
        frames = matrix[:3, :3] @ found.orientation.transpose(0, 2, 1) * found.scale[:, None, None]
        parts.append(
            (found.location @ matrix[:3, :3].T + matrix[:3, 3], frames, signed_descriptors(found), found.scale)
        )
    location, frame, descriptor, scale = (np.concatenate(column) for column in zip(*parts, strict=True))
    rows = np.argsort(-scale, kind="stable")[:_MOST_ROWS]
    return Points(location[rows].astype(np.float32), frame[rows].astype(np.float32), descriptor[rows])


def _without_padding(volume: Volume) -> Volume:
    """Cut away the slices at each face that hold one value."""
    data, start, before = volume.data, np.zeros(3), None
    while data.shape != before:
        before = data.shape
        for axis in range(3):
            slices = np.moveaxis(data, axis, 0)
            while len(slices) > _FEWEST_SLICES and (slices[0] == slices[0, 0, 0]).all():
                slices, start[axis] = slices[1:], start[axis] + 1
            while len(slices) > _FEWEST_SLICES and (slices[-1] == slices[-1, 0, 0]).all():
                slices = slices[:-1]
            data = np.moveaxis(slices, 0, axis)
    return Volume(data, volume.affine @ from_matvec(np.eye(3), start))


def _grain(volume: Volume) -> float:
    """Estimate the noise as the median second difference within slices, leaving out areas of one value."""
    data = np.moveaxis(volume.data, np.argsort(volume.data.shape, kind="stable"), range(3))
    slices = data[:: len(data) // 8 + 1].astype(np.float32)
    differences = np.abs(np.diff(np.diff(slices, axis=1), axis=2))
    return float(np.median(differences[differences > 0])) if differences.any() else 0.0


def describe(volume: Volume) -> Description:
    """Find the keypoints of a volume in each of its views, and make its picture."""
    filled = _without_padding(volume)
    base = reduced(filled, np.ones(3), 3 * VIEW_VOXELS)
    low, high = np.percentile(base.data[::2, ::2, ::2], [0.05, 99.95])
    if low == high:  # nearly all of it has one value
        low, high = float(base.data.min()), float(np.nextafter(base.data.max(), np.inf))
    base = Volume(np.clip((base.data - np.float32(low)) / np.float32(high - low), 0, 1), base.affine)
    own = own_proportions(reduced(base, np.ones(3), VIEW_VOXELS // 2))
    views = [resized(base, counts) for counts in view_counts(base, own)]
    dense = ExtractionSettings(dense=True)
    points = _points_of([(extract_keypoints(Volume(view.data, np.eye(4)), dense), view.affine) for view in views])
    small = reduced(base, own, _PICTURE_VOXELS)
    levels = Volume(np.rint(np.clip(small.data, 0, 1) * _LEVELS).astype(np.uint16), small.affine)
    grain, shape = _grain(filled) * _LEVELS / (high - low), np.array(volume.data.shape)
    return Description(points, Picture(levels, np.array([low, high]), float(grain), shape, volume.affine))


def head_points(keypoints: Keypoints) -> Points:
    """Convert the keypoints of a head, whose only view is in millimetres."""
    return _points_of([(gradient_part(keypoints.matchable()), np.eye(4))])


def describe_head(keypoints: Keypoints, brain: Volume) -> Description:
    """Describe a head by what is stored of it anyway, its keypoints and its likeness, to hold volumes against it."""
    picture = Picture(brain, np.zeros(2), 0.0, np.array(brain.data.shape), brain.affine)
    return Description(head_points(keypoints), picture)
