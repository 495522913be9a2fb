"""Slices of volumes that have no place in the atlas, for the report's viewer."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from PIL import Image

from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume, box_within, resampled
from bids_sift.registration.solvers import apply
from bids_sift.reports.pictures import draw_scan
from bids_sift.reports.slices import free_view
from bids_sift.similarity.volumes.comparison import register_volumes
from bids_sift.similarity.volumes.description import Description

_DARKEST = 12  # black is kept for what lies outside a volume


def _grid(volume: Volume, shape: tuple[int, int, int]) -> np.ndarray:
    """Return the affine of frames across a volume's thickest axis. A stack of thick slices has the fewest voxels."""
    counts, zooms = np.array(volume.data.shape), volume.zooms
    through = int(np.argmin(counts * (1 - 0.01 * np.arange(3)) / zooms))
    across, up = (axis for axis in range(3) if axis != through)
    step = max(counts[across] * zooms[across] / shape[0], counts[up] * zooms[up] / shape[1])
    linear = np.zeros((3, 3))
    linear[[across, up, through], range(3)] = step / zooms[across], -step / zooms[up], counts[through] / (shape[2] + 1)
    return volume.affine @ from_matvec(linear, (counts - 1 - linear @ (np.array(shape) - 1)) / 2)


def _strip(volume: Volume, shape: tuple[int, int, int], grid: np.ndarray) -> Image.Image:
    values = resampled(volume, shape, grid, fill=-1).data.transpose(1, 2, 0).reshape(shape[1], -1)
    low, high = np.percentile(values[values >= 0], [0.5, 99.5]) if values.max() >= 0 else (0, 1)
    greys = np.interp(values, [low, max(high, low + 1)], [_DARKEST, 245])
    return Image.fromarray(np.where(values < 0, 0, greys).astype(np.uint8))


def draw_volume(
    description: Description, keypoints: Keypoints, paths: dict[str, Path]
) -> tuple[np.ndarray, list[Path]]:
    """Write a scan's pictures, as ``draw_scan`` does for a head. Return their view, and the files."""
    small = description.picture.volume
    view = free_view(apply(small.affine, np.indices((2, 2, 2)).reshape(3, -1).T * small.data.shape))
    return view, draw_scan(small, None, keypoints, view, None, paths)


def registered_strips(descriptions: Sequence[Description], shape: tuple[int, int, int]) -> list[Image.Image] | None:
    """Draw the first volume, and the others registered to it, in slices through the part that they share.

    ``shape`` has the width and height of a frame, and the number of frames, which lie side by side. Returns None
    if some volume does not match the first.
    """
    own, *others = descriptions
    volumes = [own.picture.volume]
    for other in others:
        small, found = other.picture.volume, register_volumes(own, other)[2]
        if not found.blocks:
            return None
        volumes.append(Volume(small.data, found.matrix @ small.affine))
    grid = _grid(box_within(volumes[0], volumes[-1])[1], shape)
    return [_strip(volume, shape, grid) for volume in volumes]
