"""Edge agreement: whether two brains have their folds in the same places, in any contrast.

Two strangers agree through the anatomy that all people have, and so does a brain with its own mirror image. So a
pair is fitted twice in just the same way, once with one scan mirrored, and only the lead of one fit counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_sift.registration.edge_probe import normals_agreement
from bids_sift.registration.solvers import apply, from_parts
from bids_sift.similarity.edges.fit import Warp, paired_normals, refine
from bids_sift.similarity.edges.likeness import Likeness

MIRROR = np.diag([-1.0, 1, 1, 1])
_ASIDE_MM, _ASIDE_RADIANS = 7.0, 0.14
_MOST_STRAIN = 1.4  # of a fit against the two alignments, along any direction
_MOST_BY_CHANCE = 0.3  # edges that all lie in one plane agree by 0.25 wherever they are put


@dataclass(frozen=True, eq=False)
class EdgeMatch:
    """``lead`` is ``agreement`` less that with one scan mirrored. ``overlap`` is the ml of brain that both show.

    ``matrix`` takes the second scan's world to the first's without mirroring, and ``mirror_matrix`` with it.
    ``polarity`` is 1 where the better fit has all edges bright on the same side, as in one contrast, and -1 where none.
    A ``degenerate`` fit has flattened a brain, or rests on edges that all run one way. Its lead and overlap are 0.
    """

    agreement: float
    lead: float
    overlap: float
    matrix: np.ndarray
    mirror_matrix: np.ndarray
    polarity: float
    degenerate: bool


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


def _keeps_shape(matrix: np.ndarray, through: np.ndarray) -> bool:
    """Tell whether a first-to-second matrix has about the lengths that the headers, or the alignments, give."""
    changes = (matrix[:3, :3], np.linalg.solve(through[:3, :3], matrix[:3, :3]))
    lengths = np.linalg.svd(np.array(changes), compute_uv=False)
    return bool(((lengths[:, 0] < _MOST_STRAIN) & (lengths[:, 2] > 1 / _MOST_STRAIN)).any())


def _by_chance(a: np.ndarray, b: np.ndarray) -> float:
    """Return the agreement that two sets of (N, 3) gradients would have in any order."""
    first, second = a.T @ a, b.T @ b
    return (3 * float((first * second).sum()) / max(float(first.trace()) * float(second.trace()), 1e-9) - 1) / 2


def _polarity(a: np.ndarray, b: np.ndarray) -> float:
    along = np.einsum("ij,ij->i", a, b)
    return float(along @ np.abs(along)) / max(float(along @ along), 1e-9)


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
        return replace(match, matrix=np.linalg.inv(match.matrix), mirror_matrix=np.linalg.inv(match.mirror_matrix))
    centre, from_atlas, found = first.fine.centre, np.linalg.inv(second.to_atlas), []
    degenerate = False
    for side in (np.eye(4), MIRROR):
        # Alignments stretch each contrast a little differently, but one of a wrong voxel size must be kept.
        through = from_atlas @ side @ first.to_atlas
        starts = [through, _rigid(through, centre)]
        if thorough:
            starts += [_rigid(from_atlas @ move @ side @ first.to_atlas, centre) for move in _aside()]
        hinted = (np.linalg.inv(hint) for hint in hints if np.linalg.det(hint) * side[0, 0] > 0)
        starts += [start for start in hinted if _keeps_shape(start, through)]
        warp = _fit(first, second, starts, centre, distorted)
        a, b = paired_normals(first.fine, second.fine, warp)
        degenerate |= not _keeps_shape(warp.matrix, through) or _by_chance(a, b) > _MOST_BY_CHANCE
        found.append((*normals_agreement(a, b), np.linalg.inv(warp.matrix), _polarity(a, b)))
    (direct, shared, matrix, polarity), (mirrored, mirror_shared, mirror_matrix, mirror_polarity) = found
    if degenerate:
        return EdgeMatch(direct, 0.0, 0.0, matrix, mirror_matrix, 0.0, True)
    overlap = first.fine.millilitres * min(shared, mirror_shared) / max(len(first.fine.points), 1)
    polarity = polarity if direct >= mirrored else mirror_polarity
    return EdgeMatch(direct, direct - mirrored, overlap, matrix, mirror_matrix, polarity, False)
