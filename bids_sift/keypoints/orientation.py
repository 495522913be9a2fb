"""A keypoint's frame, from the gradients around it: by their maxima, or by the structure tensor's axes."""

import functools

import numpy as np

from bids_sift.cache import kernel
from bids_sift.keypoints.lanes import LANES, element, larger, load, root, spread, store, total

SURFACE_LIMIT = 140.0  # of trace^3 / determinant; a ball has 27
FIRST_PEAK, SECOND_PEAK = 0.8, 0.5  # further peaks count from this share of the highest
_MOST_PEAKS = 3
_SPHERE_SAMPLES, _CIRCLE_SAMPLES = 160, 24
_EARLIER = np.tri(_MOST_PEAKS, k=-1, dtype=bool)
_NOTHING = 0.01  # the 16th power of less is lost in any sum, and slow as a denormal number
_NO_PEAK = np.float32(1e-20)  # above the sum of those, and below the length of any gradient


def with_unit_power(ball: np.ndarray) -> np.ndarray:
    """Scale each keypoint's (3, M) gradients, so that nothing below depends on the image's contrast."""
    return ball / (np.sqrt(np.einsum("nij,nij->n", ball, ball)) + np.float32(1e-30))[:, None, None]


def _tensors(ball: np.ndarray) -> np.ndarray:
    tensors = np.empty((len(ball), 3, 3))
    for i in range(3):
        for j in range(i + 1):
            tensors[:, i, j] = tensors[:, j, i] = np.einsum("nm,nm->n", ball[:, i], ball[:, j])
    return tensors


def tensor_eigenvalues(ball: np.ndarray) -> np.ndarray:
    """(N, 3) eigenvalues of the structure tensor, largest first and adding up to 1, by Cardano's formula."""
    tensors = _tensors(ball)
    trace = np.einsum("nii->n", tensors)
    (a, b, c), (_, d, e), (_, _, f) = rest = (tensors / (trace + 1e-60)[:, None, None] - np.eye(3) / 3).transpose(
        1, 2, 0
    )
    radius = np.sqrt(np.einsum("ijn,ijn->n", rest, rest) / 6)
    determinant = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
    angle = np.arccos(np.clip(determinant / (2 * radius**3 + 1e-60), -1, 1))
    values = 1 / 3 + 2 * radius[:, None] * np.cos((angle[:, None] + [0, -2 * np.pi, 2 * np.pi]) / 3)
    return values * (trace > 0)[:, None]


def structure_tensor(ball: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) eigenvalues, largest first, and (N, 3, 3) right-handed axes as rows.

    An eigenvector has no sign of its own, so the first two point the way the gradients are skewed.
    """
    values, vectors = np.linalg.eigh(_tensors(ball))
    axes = vectors.transpose(0, 2, 1)[:, ::-1].copy()
    along = axes[:, :2].astype(np.float32) @ ball
    axes[:, :2] *= np.where((along * along * along).sum(axis=2, keepdims=True) < 0, -1, 1)
    axes[:, 2] = _cross(axes[:, 0], axes[:, 1])
    return values[:, ::-1], axes


def is_localised(eigenvalues: np.ndarray) -> np.ndarray:
    """False for points on a sheet or a tube, which can slide along it."""
    return eigenvalues.sum(axis=1) ** 3 < SURFACE_LIMIT * eigenvalues.prod(axis=1)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As ``numpy.cross`` of (N, 3) rows, with a fifth of its overhead."""
    one, two = [1, 2, 0], [2, 0, 1]
    return a[:, one] * b[:, two] - a[:, two] * b[:, one]


@kernel
def _weigh(ball: np.ndarray, normal: np.ndarray, out: np.ndarray) -> None:
    """Take the part of (3, M) vectors across ``normal``, as (2, 3, P) arrays filled up with zeros.

    The first has the length whose 16th power is the vector's, so that a product with a direction gives
    length x cos^16 by squaring alone. The second has length 1.
    """
    count, width = ball.shape[1], out.shape[2]
    for axis in range(3):
        store(out, (axis + 1) * width - LANES, spread(0))
        for block in range(0, count, LANES):
            store(out, axis * width + min(block, count - LANES), load(ball, axis * count + min(block, count - LANES)))
    a, b, c = normal[0], normal[1], normal[2]
    for i in range(0, width, LANES):
        x, y, z = load(out, i), load(out, width + i), load(out, 2 * width + i)
        along = x * a + y * b + z * c
        x, y, z = x - along * a, y - along * b, z - along * c
        length = root(x * x + y * y + z * z) + 1e-12
        inverse, reach = spread(1) / length, root(root(root(root(length))))
        for axis, values in enumerate((x * inverse, y * inverse, z * inverse)):
            store(out, axis * width + i, values * reach)
            store(out, (3 + axis) * width + i, values)


@kernel
def _heights(vectors: np.ndarray, directions: np.ndarray, heights: np.ndarray) -> None:
    """The vectors' lengths, smoothed by cos^16 around each of an even number of (D, 3) directions."""
    width = vectors.shape[2]
    for n in range(0, len(directions), 2):
        a, b, c = directions[n, 0], directions[n, 1], directions[n, 2]
        d, e, f = directions[n + 1, 0], directions[n + 1, 1], directions[n + 1, 2]
        first = second = spread(0)
        for i in range(0, width, LANES):
            x, y, z = load(vectors, i), load(vectors, width + i), load(vectors, 2 * width + i)
            v, w = larger(x * a + y * b + z * c, _NOTHING), larger(x * d + y * e + z * f, _NOTHING)
            for _ in range(3):
                v, w = v * v, w * w
            first, second = first + v * v, second + w * w
        heights[n], heights[n + 1] = total(first), total(second)


@kernel
def _climb(vectors: np.ndarray, peak: np.ndarray) -> np.float32:
    """Free a direction from the sampling grid by mean shift, and return its height before the last step."""
    width, height = vectors.shape[2], np.float32(0)
    for _ in range(4):
        a, b, c = peak[0], peak[1], peak[2]
        sums = sx = sy = sz = spread(0)
        for i in range(0, width, LANES):
            w = load(vectors, i) * a + load(vectors, width + i) * b + load(vectors, 2 * width + i) * c
            w = larger(w, _NOTHING)
            for _ in range(4):
                w *= w
            sums += w
            sx += w * load(vectors, 3 * width + i)
            sy += w * load(vectors, 4 * width + i)
            sz += w * load(vectors, 5 * width + i)
        height, x, y, z = total(sums), float(total(sx)), float(total(sy)), float(total(sz))
        step = 1.4 / (np.sqrt(x * x + y * y + z * z) + 1e-60)  # a longer one, short of what would oscillate
        x, y, z = step * x - 0.4 * a, step * y - 0.4 * b, step * z - 0.4 * c
        length = np.sqrt(x * x + y * y + z * z)
        peak[0], peak[1], peak[2] = x / length, y / length, z / length
    return height


@kernel
def _find_peaks(ball: np.ndarray, sets: tuple, beside: np.ndarray, room: tuple, out: tuple) -> None:
    """The highest peaks of each set, among its directions that are no lower than those ``beside`` them."""
    owner, normals, directions = sets
    vectors, heights, tops = room
    peaks, peak_heights = out
    for n in range(len(owner)):
        own = directions[min(n, len(directions) - 1)]
        _weigh(ball[owner[n]], normals[n], vectors)
        _heights(vectors, own, heights)
        for d in range(len(own)):
            highest = np.float32(0)
            for other in range(beside.shape[1]):
                highest = max(highest, element(heights, beside[d, other]))
            tops[d] = heights[d] * (heights[d] >= highest)
        for number in range(_MOST_PEAKS):
            best, height = -1, _NO_PEAK
            for d in range(len(own)):
                if tops[d] > height:
                    best, height = d, tops[d]
            if best < 0:
                break
            tops[best] = 0
            for axis in range(3):
                peaks[n, number, axis] = own[best, axis]
            peak_heights[n, number] = _climb(vectors, peaks[n, number])


def _peaks(
    ball: np.ndarray, owner: np.ndarray, normals: np.ndarray, directions: np.ndarray, beside: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The dominant directions of each set ``ball[owner]``: the set that each belongs to, and the direction.

    Only the part of a set across its normal counts. ``directions`` is (N, D, 3), or (1, D, 3) for all sets.
    """
    count, samples = ball.shape[2], directions.shape[1]
    room = np.empty((2, 3, count + -count % LANES), np.float32), *np.empty((2, samples), np.float32)
    peaks, height = np.zeros((len(owner), _MOST_PEAKS, 3), np.float32), np.zeros((len(owner), _MOST_PEAKS), np.float32)
    normals, directions = (np.ascontiguousarray(values, np.float32) for values in (normals, directions))
    _find_peaks(ball, (np.ascontiguousarray(owner), normals, directions), beside, room, (peaks, height))
    repeated = ((peaks @ peaks.transpose(0, 2, 1) > 0.95) & _EARLIER).any(axis=2)
    row, rank = np.nonzero((height > 0) & ~repeated & (height >= share * height[:, :1]))
    return row, peaks[row, rank]


@functools.cache
def _sphere() -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread directions on a Fibonacci spiral, and the six nearest to each."""
    i = np.arange(_SPHERE_SAMPLES)
    z, turn = 1 - (2 * i + 1) / len(i), i * np.pi * (3 - np.sqrt(5))
    points = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], axis=1)
    return points, np.argsort(-points @ points.T, axis=1)[:, 1:7].copy()


def gradient_maxima(ball: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Frames from the peaks of the gradient directions (Toews and Wells 2013), several to a keypoint.

    Returns the (R,) keypoint that each frame belongs to, in rising order, and the (R, 3, 3) frames. With ``rows``,
    only those keypoints get frames.
    """
    rows = np.arange(len(ball)) if rows is None else rows
    if ball.shape[2] < LANES:
        ball = np.pad(ball, [(0, 0), (0, 0), (0, LANES)])
    ball, (sphere, neighbours) = np.require(ball, np.float32, ["C", "W"]), _sphere()
    row, first = _peaks(ball, rows, np.zeros((len(rows), 3)), sphere[None], neighbours, FIRST_PEAK)
    owner = rows[row]

    u = _cross(first, np.eye(3)[np.abs(first).argmin(axis=1)])
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    steps = np.arange(_CIRCLE_SAMPLES)
    angle = 2 * np.pi * steps / len(steps)
    circle = np.stack([np.cos(angle), np.sin(angle)], axis=1) @ np.stack([u, _cross(first, u)], axis=1)
    row, second = _peaks(ball, owner, first, circle, (steps[:, None] + [-1, 1]) % len(steps), SECOND_PEAK)
    return owner[row], np.stack([first[row], second, _cross(first[row], second)], axis=1)
