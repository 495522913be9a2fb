"""From an octave's blobs to frames and histograms: patch, orientation and descriptor put together."""

import math
from typing import NamedTuple

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.descriptor import fill_histogram, gradient_histograms, histogram_room
from bids_sift.keypoints.detection import Blobs
from bids_sift.keypoints.orientation import (
    MOST_FRAMES,
    fill_eigenvalues,
    fill_frames,
    frame_room,
    holds_place,
    is_localised,
    structure_tensor,
    tensor_eigenvalues,
    with_unit_power,
)
from bids_sift.keypoints.patches import (
    BALL,
    CUBE,
    blob_rows,
    fetch_patch,
    patch_gradients,
    sample_gradients,
    sampler_of,
)

_TILE = 24  # voxels; blobs are visited tile by tile, since the patches of neighbours overlap


class Description(NamedTuple):
    """A row for each frame of the blobs that can be localised. ``blob`` has their numbers."""

    blob: np.ndarray
    frames: np.ndarray
    histograms: np.ndarray
    eigenvalues: np.ndarray


@bare_kernel
def _describe(levels: np.ndarray, blobs: tuple, samplers: tuple, rooms: tuple, out: tuple) -> int:
    """All steps for one blob before the next, so that its part of the image comes from main memory only once."""
    places, order, upright = blobs
    ball_sampler, ball, cube_sampler, cube = samplers
    owner, frames, histograms, eigenvalues = out
    count = 0
    for turn, n in enumerate(order):
        place, values = places[n], eigenvalues[n]
        sample_gradients(levels, place, upright, ball_sampler, ball)
        fetch_patch(levels, places[order[min(turn + 1, len(order) - 1)]])
        power = fill_eigenvalues(ball, values)
        if holds_place(values[0], values[1], values[2]):
            for _ in range(fill_frames(ball, 1 / math.sqrt(power), rooms[0], frames[count:])):
                sample_gradients(levels, place, frames[count], cube_sampler, cube)
                fill_histogram(cube, rooms[1], histograms[count])
                owner[count] = n
                count += 1
    return count


def by_gradient_maxima(levels: np.ndarray, blobs: Blobs) -> Description:
    """A frame for each pair of dominant gradient directions."""
    levels, most = np.ascontiguousarray(levels), MOST_FRAMES * len(blobs.sign)
    owner, frames, histograms = np.empty(most, np.intp), np.empty((most, 3, 3)), np.empty((most, 64), np.float32)
    places, eigenvalues = blob_rows(blobs), np.empty((len(blobs.sign), 3))
    x, y, z, level = places.T[:4]
    count = _describe(
        levels,
        (places, np.lexsort((x, y // _TILE, z // _TILE, level)), np.eye(3)),
        (*sampler_of(BALL), *sampler_of(CUBE)),
        (frame_room(BALL.ahead.shape[1]), histogram_room()),
        (owner, frames, histograms, eigenvalues),
    )
    rows = np.argsort(owner[:count], kind="stable")
    return Description(owner[rows], frames[rows], histograms[rows], eigenvalues[owner[rows]])


def by_structure_tensor(levels: np.ndarray, blobs: Blobs) -> Description:
    """One frame for each blob, along the axes of its structure tensor."""
    ball = with_unit_power(patch_gradients(levels, blobs, np.tile(np.eye(3), (len(blobs.sign), 1, 1)), BALL))
    eigenvalues = tensor_eigenvalues(ball)
    kept = np.flatnonzero(is_localised(eigenvalues))
    frames = structure_tensor(ball[kept])[1]
    return Description(
        kept, frames, gradient_histograms(patch_gradients(levels, blobs[kept], frames, CUBE)), eigenvalues[kept]
    )
