"""Edge agreement: whether two brains have their folds in the same places, in any contrast.

Two strangers agree through the anatomy that all people have, and so does a brain with its own mirror image. So a
pair is fitted twice in just the same way, once with one scan mirrored, and only the lead of one fit counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.registration.solvers import apply, from_parts
from bids_sift.similarity.edges.fit import Warp, agreement, refine
from bids_sift.similarity.edges.likeness import Likeness

MIRROR = np.diag([-1.0, 1, 1, 1])
_ASIDE_MM, _ASIDE_RADIANS = 7.0, 0.14


@dataclass(frozen=True, eq=False)
class EdgeMatch:
    """``lead`` is ``agreement`` less that with one scan mirrored. ``overlap`` is the ml of brain that both show.

    ``matrix`` takes the second scan's world to the first's without mirroring, and ``mirror_matrix`` with it.
    """

    agreement: float
    lead: float
    overlap: float
    matrix: np.ndarray
    mirror_matrix: np.ndarray


def _rigid(matrix: np.ndarray, centre: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrix[:3, :3])
    return from_parts(u @ vt, centre, apply(matrix, centre))


def _aside() -> list[np.ndarray]:
    """Moves in the atlas: along each axis, and nodding, which is what an alignment most often gets wrong."""
    moves = []
    for sign in (1, -1):
        cos, sin = np.cos(_ASIDE_RADIANS), sign * np.sin(_ASIDE_RADIANS)
        moves += [from_parts(np.eye(3), np.zeros(3), sign * _ASIDE_MM * axis) for axis in np.eye(3)]
        moves.append(from_parts(np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), np.zeros(3), np.zeros(3)))
    return moves


def _fit(first: Likeness, second: Likeness, starts: Sequence[np.ndarray], centre: np.ndarray, bend: bool) -> Warp:
    coarse = (refine(first.coarse, second.coarse, Warp.of(start, centre), 1, 10) for start in starts)
    best = max(coarse, key=lambda found: found[1])[0]
    return refine(first.fine, second.fine, best.bendable() if bend else best, 5, 18 if bend else 14)[0]


def stretch_between(first: Likeness, matrix: np.ndarray) -> tuple[float, ...]:
    """By what factor, 1 or more, a second-to-first ``matrix`` changes lengths along each of the atlas's axes."""
    axes = _rigid(first.to_atlas, np.zeros(3))[:3, :3]
    return tuple(np.exp(np.abs(np.log(np.linalg.norm(axes @ matrix[:3, :3], axis=1)))).tolist())


def compare_edges(
    first: Likeness,
    second: Likeness,
    *,
    distorted: bool = False,
    thorough: bool = False,
    hints: Sequence[np.ndarray] = (),
) -> EdgeMatch:
    """Fit by an affine transform, which may bend if a scan is ``distorted``. The order of the scans does not matter.

    ``thorough`` also starts from around the alignments. ``hints`` are further starts, from the second scan's world
    to the first's; those that mirror serve the mirrored fit.
    """
    if (first.anatomy, first.vector.tobytes()) > (second.anatomy, second.vector.tobytes()):
        back = [np.linalg.inv(hint) for hint in hints]
        match = compare_edges(second, first, distorted=distorted, thorough=thorough, hints=back)
        inverses = np.linalg.inv(match.matrix), np.linalg.inv(match.mirror_matrix)
        return EdgeMatch(match.agreement, match.lead, match.overlap, *inverses)
    centre, from_atlas, found = first.fine.centre, np.linalg.inv(second.to_atlas), []
    for side in (np.eye(4), MIRROR):
        # Alignments stretch each contrast a little differently, but one of a wrong voxel size must be kept.
        through = from_atlas @ side @ first.to_atlas
        starts = [through, _rigid(through, centre)]
        if thorough:
            starts += [_rigid(from_atlas @ move @ side @ first.to_atlas, centre) for move in _aside()]
        starts += [np.linalg.inv(hint) for hint in hints if np.linalg.det(hint) * side[0, 0] > 0]
        warp = _fit(first, second, starts, centre, distorted)
        found.append((*agreement(first.fine, second.fine, warp), np.linalg.inv(warp.matrix)))
    (direct, overlap, matrix), (mirrored, mirror_overlap, mirror_matrix) = found
    return EdgeMatch(direct, direct - mirrored, min(overlap, mirror_overlap), matrix, mirror_matrix)
