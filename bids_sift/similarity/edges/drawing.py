"""More points of an edge field than it comes with, placed where its weight is."""

from dataclasses import replace

import numpy as np

from bids_sift.registration.solvers import apply
from bids_sift.similarity.edges.fields import EdgeField
from bids_sift.similarity.edges.kernels import UNIT

_JITTER_STEPS = np.sqrt([2.0, 3.0, 7.0])


def drawn_by_weight(edges: EdgeField, count: int) -> EdgeField:
    """With so many points, as dense as the field's |n|^2 is high. All then count alike."""
    weights = edges.field[..., 3].ravel()
    total = np.cumsum(weights, dtype=np.int64)
    if not total[-1]:
        return edges
    chosen = np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)
    steps = np.arange(count)[:, None] * _JITTER_STEPS % 1 - 0.5
    voxels = np.stack(np.unravel_index(chosen, edges.field.shape[:3])[::-1], axis=1) + 0.99 * steps
    to_world = (edges.affine[:3, :3].T / np.linalg.norm(edges.affine[:3, 0])).astype(np.float32)
    normals = edges.at(voxels) @ to_world * np.sqrt(UNIT / weights[chosen], dtype=np.float32)[:, None]
    return replace(edges, points=apply(edges.affine, voxels).astype(np.float32), normals=normals)
