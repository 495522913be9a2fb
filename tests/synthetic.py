"""Small made-up volumes and keypoint sets."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bids_sift.keypoints.descriptor import rank
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.volume import Volume
from bids_sift.registration.solvers import from_parts


def texture(seed, shape=(72, 80, 76)):
    """Smooth noise in a ball, on a background of zeros."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.2)
    radius = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2, axis=-1)
    return Volume(((4 + noise / noise.std()) * (radius < min(shape) / 2 - 3)).astype(np.float32), np.eye(4))


def random_motion(rng, scale=1.0):
    return from_parts(scale * Rotation.random(random_state=rng).as_matrix(), np.zeros(3), rng.uniform(-50, 50, 3))


def random_keypoints(seed, places=150, rows_per_place=1, spread=60.0):
    rng = np.random.default_rng(seed)
    place, count = np.repeat(np.arange(places), rows_per_place), places * rows_per_place
    return Keypoints(
        location=rng.uniform(-spread, spread, (places, 3))[place],
        scale=rng.uniform(4, 9, places)[place],
        orientation=Rotation.random(count, random_state=rng).as_matrix(),
        sign=rng.choice([-1, 1], places)[place],
        descriptor=rank(rng.normal(size=(count, 8)) @ np.random.default_rng(0).normal(size=(8, 64))),
        eigenvalues=np.ones((count, 3)),
        reoriented=np.ones(count, bool),
    )


def share_repeated(first, second, millimetres):
    """The share of the first set's places that have one of the second nearby."""
    return float((KDTree(second.location).query(first.places().location)[0] < millimetres).mean())
