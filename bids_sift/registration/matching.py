"""Putative correspondences between two keypoint sets, by their descriptors alone."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.products import are_ranks, nearest_ranks
from bids_sift.keypoints.symmetry import STATES, in_state

_BLOCK_VALUES = 1 << 18


@dataclass(frozen=True, eq=False)
class Matches:
    """Rows of the fixed and the moving set, and the orientation state in which the moving row matched."""

    fixed: np.ndarray
    moving: np.ndarray
    state: np.ndarray

    def __len__(self) -> int:
        return len(self.fixed)

    def __getitem__(self, rows: np.ndarray) -> "Matches":
        return Matches(self.fixed[rows], self.moving[rows], self.state[rows])


def nearest(queries: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The row of the nearest target to each query. Sums of products of ranks are exact in float32."""
    if are_ranks(queries) and are_ranks(targets):
        return nearest_ranks(queries, targets)
    queries, targets = (np.concatenate([a, np.ones((len(a), 1))], axis=1, dtype=np.float32) for a in (queries, targets))
    targets[:, -1] = -0.5 * np.einsum("ij,ij->i", targets[:, :-1], targets[:, :-1])
    step = max(_BLOCK_VALUES // len(targets), 128)
    return np.concatenate([(queries[i : i + step] @ targets.T).argmax(axis=1) for i in range(0, len(queries), step)])


def match(
    fixed: Keypoints, moving: Keypoints, *, polarity: int = 1, states: bool = False, mutual: bool = False
) -> Matches:
    """Pair each fixed row with its nearest moving row.

    ``polarity`` 1 pairs bright blobs with bright ones, -1 with dark ones. With ``states`` every moving row
    stands for its four orientation states. With ``mutual`` each must be the other's nearest.
    """
    variants = [in_state(moving, s).descriptor for s in range(len(STATES))] if states else [moving.descriptor]
    found = [np.empty((3, 0), np.intp)]
    for sign in (-1, 1):
        rows, others = np.flatnonzero(fixed.sign == sign), np.flatnonzero(moving.sign == sign * polarity)
        if len(rows) and len(others):
            queries, targets = fixed.descriptor[rows], np.concatenate([v[others] for v in variants])
            best = nearest(queries, targets)
            if mutual:
                chosen, which = np.unique(best, return_inverse=True)
                returned = nearest(targets[chosen], queries)[which] == np.arange(len(rows))
                rows, best = rows[returned], best[returned]
            found.append(np.stack([rows, others[best % len(others)], best // len(others)]))
    return Matches(*np.concatenate(found, axis=1))


def join(parts: list[Matches]) -> Matches:
    """All the matches of several lists."""
    return Matches(*np.concatenate([[part.fixed, part.moving, part.state] for part in parts], axis=1))
