"""A keypoint's frame, from the gradients around it: by their maxima, or by the structure tensor's axes."""

import functools

import numpy as np

from bids_sift.cache import kernel

SURFACE_LIMIT = 140.0  # of trace^3 / determinant; a ball has 27
FIRST_PEAK, SECOND_PEAK = 0.8, 0.5  # further peaks count from this share of the highest
_MOST_PEAKS = 3
_SPHERE_SAMPLES, _CIRCLE_SAMPLES = 160, 24


def with_unit_power(ball: np.ndarray) -> np.ndarray:
    """Scale each keypoint's (3, M) gradients, so that nothing below depends on the image's contrast."""
    return ball / (np.sqrt(np.einsum("nij,nij->n", ball, ball)) + np.float32(1e-30))[:, None, None]


def structure_tensor(ball: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) eigenvalues, largest first, and (N, 3, 3) right-handed axes as rows.

    An eigenvector has no sign of its own, so the first two point the way the gradients are skewed.
    """
    values, vectors = np.linalg.eigh((ball @ ball.transpose(0, 2, 1)).astype(np.float64))
    axes = vectors.transpose(0, 2, 1)[:, ::-1].copy()
    along = axes[:, :2].astype(np.float32) @ ball
    axes[:, :2] *= np.where((along * along * along).sum(axis=2, keepdims=True) < 0, -1, 1)
    axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    return values[:, ::-1], axes


def is_localised(eigenvalues: np.ndarray) -> np.ndarray:
    """False for points on a sheet or a tube, which can slide along it."""
    return eigenvalues.sum(axis=1) ** 3 < SURFACE_LIMIT * eigenvalues.prod(axis=1)


@kernel
def _density(vectors: np.ndarray, directions: np.ndarray, height: np.ndarray, mean: np.ndarray) -> None:
    """Each set of (N, 3, M) vectors, smoothed by cos^16 around each of its (N, D, 3) directions.

    ``height`` (N, D) gets the smoothed magnitude and ``mean`` (N, D, 3) the weighted mean, a step uphill.
    """
    count = vectors.shape[2]
    x, y, z = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    length = np.empty(count, np.float32)
    zero = np.float32(0)
    for n in range(len(vectors)):
        for i in range(count):
            a, b, c = vectors[n, 0, i], vectors[n, 1, i], vectors[n, 2, i]
            length[i] = np.sqrt(a * a + b * b + c * c) + np.float32(1e-12)
            x[i], y[i], z[i] = a / length[i], b / length[i], c / length[i]
        for d in range(directions.shape[1]):
            a, b, c = directions[n, d, 0], directions[n, d, 1], directions[n, d, 2]
            total = sx = sy = sz = zero
            for i in range(count):
                w = a * x[i] + b * y[i] + c * z[i]
                w = w if w > np.float32(0.3) else zero  # the rest is nothing, and slow as denormal numbers
                w *= w
                w *= w
                w *= w
                w *= w * length[i]
                total += w
                sx += w * x[i]
                sy += w * y[i]
                sz += w * z[i]
            height[n, d], mean[n, d, 0], mean[n, d, 1], mean[n, d, 2] = total, sx, sy, sz


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None] + 1e-30)


def _smoothed(vectors: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    directions = np.array(directions, np.float32, order="C")
    height, mean = np.empty(directions.shape[:2], np.float32), np.empty_like(directions)
    _density(np.ascontiguousarray(vectors, np.float32), directions, height, mean)
    return height, mean


def _peaks(
    vectors: np.ndarray, directions: np.ndarray, neighbours: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The dominant directions of each set of vectors: the set that each belongs to, and the direction."""
    height, _ = _smoothed(vectors, directions)
    height = np.where(height >= height[:, neighbours].max(axis=2), height, 0)
    best = np.argsort(-height, axis=1, kind="stable")[:, :_MOST_PEAKS]
    is_peak = np.take_along_axis(height, best, axis=1) > 0
    peaks = np.take_along_axis(directions, best[..., None], axis=1)
    for _ in range(4):  # mean shift frees the peaks from the sampling grid
        height, mean = _smoothed(vectors, peaks)
        peaks = _unit(1.4 * _unit(mean) - 0.4 * peaks)  # a longer step, short of one that would oscillate
    repeated = np.tril(peaks @ peaks.transpose(0, 2, 1) > 0.95, -1).any(axis=2)
    owner, rank = np.nonzero(is_peak & ~repeated & (height >= share * height[:, :1]))
    return owner, peaks[owner, rank]


@functools.cache
def _sphere() -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread directions on a Fibonacci spiral, and the six nearest to each."""
    i = np.arange(_SPHERE_SAMPLES)
    z, turn = 1 - (2 * i + 1) / len(i), i * np.pi * (3 - np.sqrt(5))
    points = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], axis=1)
    return points, np.argsort(-points @ points.T, axis=1)[:, 1:7]


def gradient_maxima(ball: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frames from the peaks of the gradient directions (Toews and Wells 2013), several to a keypoint.

    Returns the (R,) keypoint that each frame belongs to, in rising order, and the (R, 3, 3) frames.
    """
    sphere, neighbours = _sphere()
    owner, first = _peaks(ball, np.broadcast_to(sphere, (len(ball), *sphere.shape)), neighbours, FIRST_PEAK)

    across = np.eye(3, dtype=np.float32) - (first[:, :, None] * first[:, None, :]).astype(np.float32)
    u = _unit(np.cross(first, np.eye(3)[np.abs(first).argmin(axis=1)]))
    steps = np.arange(_CIRCLE_SAMPLES)
    angle = (2 * np.pi * steps / len(steps))[:, None]
    circle = np.cos(angle) * u[:, None] + np.sin(angle) * np.cross(first, u)[:, None]
    beside = (steps[:, None] + [-1, 1]) % len(steps)
    row, second = _peaks(across @ ball[owner], circle, beside, SECOND_PEAK)
    return owner[row], np.stack([first[row], second, np.cross(first[row], second)], axis=1)
