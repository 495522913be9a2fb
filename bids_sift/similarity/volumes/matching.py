"""The affine transform between two volumes on which most of their keypoints agree.

Two matched keypoints give a whole affine transform, from one's frame to the other's. Errors are measured in a
keypoint's own frame, so nothing here depends on either header.
"""

import numpy as np

from bids_sift.registration.matching import nearest
from bids_sift.registration.solvers import apply, from_parts
from bids_sift.similarity.volumes.description import Description, Points

_QUERY_ROWS = 400  # the largest keypoints of a volume, which are looked for among all of the other's
_BEST_MATCHES = 400
_SEEDS = 48
_FEWEST_ASKED = 50
_LEVER = 0.35  # the error of one frame, which grows with the distance from it
_SAME_FRAME = 1.1  # of the norm of the difference between two transforms: some 45 degrees
_TOLERANCES = (1.5, 0.8, 0.5, 0.35, 0.35)  # in scales of the keypoint


def _matches(fixed: Points, moving: Points) -> tuple[Points, Points]:
    """Pair each volume's largest keypoints, plain and mirrored, with the other's nearest. The best come first."""
    ahead, back = fixed[:_QUERY_ROWS].with_mirrored(), moving[:_QUERY_ROWS].with_mirrored()
    sides = (
        (ahead, fixed[nearest(back.descriptor, fixed.descriptor)]),
        (moving[nearest(ahead.descriptor, moving.descriptor)], back),
    )
    a, b = (
        Points(np.r_[x.location, y.location], np.r_[x.frame, y.frame], np.r_[x.descriptor, y.descriptor])
        for x, y in sides
    )
    distance = np.square(a.descriptor.astype(np.int16) - b.descriptor).sum(axis=1)
    best = np.argsort(distance, kind="stable")[:_BEST_MATCHES]
    return a[best], b[best]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _fit(a: Points, b: Points) -> np.ndarray:
    """Fit the locations by least squares. The frames count a little, and decide where the points lie in a plane."""
    centre_a, centre_b = a.location.mean(axis=0), b.location.mean(axis=0)
    x, y = (
        np.r_[side.location - centre, 0.3 * side.frame.transpose(0, 2, 1).reshape(-1, 3)].astype(float)
        for side, centre in ((a, centre_a), (b, centre_b))
    )
    return from_parts(np.linalg.solve(y.T @ y, y.T @ x).T, centre_b, centre_a)


def _inverses(frames: np.ndarray) -> np.ndarray:
    """Invert (N, 3, 3) matrices by their cofactors, which for so small ones is several times as fast as LAPACK."""
    columns = frames.transpose(0, 2, 1)
    cofactors = np.cross(columns[:, [1, 2, 0]], columns[:, [2, 0, 1]])
    return cofactors / np.einsum("ni,ni->n", cofactors[:, 0], columns[:, 0])[:, None, None]


def _agreeing(a: Points, into_a: np.ndarray, b: Points, matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """List the matches whose place and frame ``matrix`` takes from ``b`` to ``a``. ``into_a`` inverts a's frames."""
    error = _length(np.einsum("nij,nj->ni", into_a, apply(matrix, b.location) - a.location))
    near = np.flatnonzero(error < tolerance)
    return near[_length((into_a[near] @ matrix[:3, :3] @ b.frame[near] - np.eye(3)).reshape(-1, 9)) < _SAME_FRAME]


def _places(points: Points, inverse: np.ndarray) -> int:
    """Count keypoints, but once only those at one place, as in several orientations or views."""
    apart = _length((points.location[None] - points.location[:, None]) @ inverse.transpose(0, 2, 1))
    return int((~np.tril(apart < 0.5, -1).any(axis=1)).sum())


def place(fixed: Points, moving: Points) -> tuple[np.ndarray, int]:
    """Return the matrix from the moving to the fixed world, which may mirror, and how many places agree with it."""
    if not len(fixed) or not len(moving):
        return np.eye(4), 0
    a, b = _matches(fixed, moving)
    into_a, into_b = _inverses(a.frame), _inverses(b.frame)
    local = a.frame @ into_b
    # Seen from a true match, every other true match lies at the same place in both frames.
    arms_a, arms_b = (
        (side.location - side.location[:_SEEDS, None]) @ into[:_SEEDS].transpose(0, 2, 1)
        for side, into in ((a, into_a), (b, into_b))
    )
    reach = _length(arms_a)
    seed, other = np.nonzero(_length(arms_a - arms_b) < 0.5 + _LEVER * reach)
    alike = _length((into_a[seed] @ local[other] @ b.frame[seed] - np.eye(3)).reshape(-1, 9)) < _SAME_FRAME
    seed, other = seed[alike], other[alike]
    votes = np.bincount(seed, reach[seed, other] > 0.5)
    best = np.eye(4), 0
    for peak in np.argsort(-votes, kind="stable")[:3]:
        rows = other[seed == peak]
        if votes[peak] < max(2, 1.5 * best[1]):
            break
        for tolerance in _TOLERANCES:
            if len(rows):
                matrix = _fit(a[rows], b[rows])
                rows = _agreeing(a, into_a, b, matrix, tolerance)
        best = max(best, (matrix, _places(a[rows], into_a[rows])), key=lambda found: found[1])
    return best


def _found_again(points: Points, other: Description, matrix: np.ndarray) -> float:
    """Measure the share of the keypoints within the other volume whose nearest descriptor there is at their place."""
    grid = other.picture.volume
    voxels = apply(np.linalg.inv(grid.affine) @ matrix, points.location)
    inside = np.flatnonzero(((voxels >= 0) & (voxels < grid.data.shape)).all(axis=1))
    if not len(inside):
        return 0.0
    asked = points[inside[:: len(inside) // _QUERY_ROWS + 1]].with_mirrored()
    handedness = np.linalg.det(matrix) * np.linalg.det(points.frame[0]) * np.linalg.det(other.points.frame[0])
    asked = asked[int(handedness < 0) :: 2]
    found = other.points[nearest(asked.descriptor, other.points.descriptor)]
    agreeing = _agreeing(found, _inverses(found.frame), asked, matrix, _TOLERANCES[-1])
    return len(agreeing) / max(len(asked), _FEWEST_ASKED)


def shared_fraction(fixed: Description, moving: Description, matrix: np.ndarray) -> float:
    """Measure the share of keypoints, of all sizes, that one volume finds again where it overlaps the other."""
    return max(_found_again(moving.points, fixed, matrix), _found_again(fixed.points, moving, np.linalg.inv(matrix)))
