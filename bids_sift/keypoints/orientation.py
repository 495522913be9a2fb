"""A keypoint's frame, from the gradients around it: by their maxima, or by the structure tensor's axes."""

import functools
import math

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import LANES, element, larger, load, root, spread, store, total

SURFACE_LIMIT = 140.0  # of trace^3 / determinant; a ball has 27
FIRST_PEAK, SECOND_PEAK = 0.8, 0.5  # further peaks count from this share of the highest
_MOST_PEAKS = 3
MOST_FRAMES = _MOST_PEAKS**2
_SPHERE_SAMPLES, _CIRCLE_SAMPLES = 160, 24
_SAME_PEAK = 0.95  # cosine
_NOTHING = 0.01  # the 16th power of less is lost in any sum, and slow as a denormal number
_NO_PEAK = np.float32(1e-20)  # above the sum of those, and below the length of any gradient


def with_unit_power(ball: np.ndarray) -> np.ndarray:
    """Scale each keypoint's (3, M) gradients, so that nothing below depends on the image's contrast."""
    return ball / (np.sqrt(np.einsum("nij,nij->n", ball, ball)) + np.float32(1e-30))[:, None, None]


@bare_kernel
def fill_eigenvalues(ball: np.ndarray, out: np.ndarray) -> float:
    """Those of the structure tensor of (3, M) gradients, by Cardano's formula. Returns the trace that they share."""
    count = ball.shape[1]
    xx = xy = xz = yy = yz = zz = np.float32(0)
    for i in range(count):
        x, y, z = element(ball, i), element(ball, count + i), element(ball, 2 * count + i)
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    trace = np.float64(xx) + yy + zz
    unit = 1 / (trace + 1e-60)
    a, b, c, d, e, f = xx * unit - 1 / 3, xy * unit, xz * unit, yy * unit - 1 / 3, yz * unit, zz * unit - 1 / 3
    radius = math.sqrt((a * a + d * d + f * f + 2 * (b * b + c * c + e * e)) / 6)
    determinant = a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c)
    angle = math.acos(min(max(determinant / (2 * radius * radius * radius + 1e-60), -1.0), 1.0))
    for n in range(3):
        out[n] = (1 / 3 + 2 * radius * math.cos((angle - 2 * math.pi * n) / 3)) * (trace > 0)
    return trace


def tensor_eigenvalues(ball: np.ndarray) -> np.ndarray:
    """(N, 3) eigenvalues of the structure tensor, largest first and adding up to 1."""
    values = np.empty((len(ball), 3))
    for gradients, own in zip(np.require(ball, np.float32, ["C", "W"]), values, strict=True):
        fill_eigenvalues(gradients, own)
    return values


def structure_tensor(ball: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) eigenvalues, largest first, and (N, 3, 3) right-handed axes as rows.

    An eigenvector has no sign of its own, so the first two point the way the gradients are skewed.
    """
    values, vectors = np.linalg.eigh((ball @ ball.transpose(0, 2, 1)).astype(float))
    axes = vectors.transpose(0, 2, 1)[:, ::-1].copy()
    along = axes[:, :2].astype(np.float32) @ ball
    axes[:, :2] *= np.where((along * along * along).sum(axis=2, keepdims=True) < 0, -1, 1)
    axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    return values[:, ::-1], axes


@bare_kernel
def holds_place(a: float, b: float, c: float) -> bool:
    """``is_localised`` for one point's three eigenvalues."""
    return (a + b + c) * (a + b + c) * (a + b + c) < SURFACE_LIMIT * a * b * c


def is_localised(eigenvalues: np.ndarray) -> np.ndarray:
    """False for points on a sheet or a tube, which can slide along it."""
    return holds_place.py_func(*eigenvalues.T)


@bare_kernel
def _weigh(ball: np.ndarray, scale: float, normal: np.ndarray, out: np.ndarray) -> None:
    """Take the part of (3, M) vectors across ``normal``, times ``scale``, as (2, 3, P) arrays filled up with zeros.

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
        x, y, z = load(out, i) * scale, load(out, width + i) * scale, load(out, 2 * width + i) * scale
        along = x * a + y * b + z * c
        x, y, z = x - along * a, y - along * b, z - along * c
        length = root(x * x + y * y + z * z) + 1e-12
        inverse, reach = spread(1) / length, root(root(root(root(length))))
        for axis, values in enumerate((x * inverse, y * inverse, z * inverse)):
            store(out, axis * width + i, values * reach)
            store(out, (3 + axis) * width + i, values)


@bare_kernel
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


@bare_kernel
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


@bare_kernel
def _find_peaks(directions: np.ndarray, beside: np.ndarray, share: float, room: tuple, peaks: np.ndarray) -> int:
    """Write and count the highest distinct peaks, among the directions that are no lower than those ``beside`` them."""
    vectors, heights, tops = room
    _heights(vectors, directions, heights)
    for d in range(len(directions)):
        highest = np.float32(0)
        for other in range(beside.shape[1]):
            highest = max(highest, element(heights, element(beside, d * beside.shape[1] + other)))
        tops[d] = heights[d] * (heights[d] >= highest)
    count, least = 0, 0.0
    for number in range(_MOST_PEAKS):
        best, height = -1, _NO_PEAK
        for d in range(len(directions)):
            if element(tops, d) > height:
                best, height = d, element(tops, d)
        if best < 0:
            break
        tops[best], peak = 0, peaks[_MOST_PEAKS + number]  # the second half has all that were climbed
        for axis in range(3):
            peak[axis] = directions[best, axis]
        height = _climb(vectors, peak)
        least = least if number else share * height
        is_new = height > 0 and height >= least
        for other in range(_MOST_PEAKS, _MOST_PEAKS + number):
            is_new &= peak[0] * peaks[other, 0] + peak[1] * peaks[other, 1] + peak[2] * peaks[other, 2] <= _SAME_PEAK
        for axis in range(3):
            peaks[count, axis] = peak[axis]
        count += is_new
    return count


@bare_kernel
def _cross(frame: np.ndarray) -> None:
    """Make a frame's third axis from the first two."""
    for axis in range(3):
        i, j = (axis + 1) % 3, (axis + 2) % 3
        frame[2, axis] = frame[0, i] * frame[1, j] - frame[0, j] * frame[1, i]


@bare_kernel
def _circle_around(pole: np.ndarray, turns: np.ndarray, frame: np.ndarray, out: np.ndarray) -> None:
    """Directions across ``pole``, at the angles whose cosines and sines ``turns`` has. ``frame`` is overwritten."""
    least = 0
    for axis in range(3):
        least = axis if abs(pole[axis]) < abs(pole[least]) else least
    i, j = (least + 1) % 3, (least + 2) % 3
    length = math.sqrt(np.float64(pole[i]) * pole[i] + np.float64(pole[j]) * pole[j])
    frame[0, 0], frame[0, 1], frame[0, 2] = pole[0], pole[1], pole[2]
    frame[1, least], frame[1, i], frame[1, j] = 0, pole[j] / length, -pole[i] / length
    _cross(frame)
    for n in range(len(out)):
        for axis in range(3):
            out[n, axis] = turns[n, 0] * frame[1, axis] + turns[n, 1] * frame[2, axis]


@bare_kernel
def fill_frames(ball: np.ndarray, scale: float, room: tuple, frames: np.ndarray) -> int:
    """Write the frames of one keypoint's (3, M) gradients times ``scale``, and return their number."""
    sphere, neighbours, turns, circle, beside, work, nothing, firsts, seconds = room
    count = 0
    _weigh(ball, scale, nothing, work[0])
    for first in range(_find_peaks(sphere, neighbours, FIRST_PEAK, work, firsts)):
        pole = firsts[first]
        _circle_around(pole, turns, frames[count], circle)
        _weigh(ball, scale, pole, work[0])
        for second in range(_find_peaks(circle, beside, SECOND_PEAK, work, seconds)):
            for axis in range(3):
                frames[count, 0, axis], frames[count, 1, axis] = pole[axis], seconds[second, axis]
            _cross(frames[count])
            count += 1
    return count


@functools.cache
def _sphere() -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread directions on a Fibonacci spiral, and the six nearest to each."""
    i = np.arange(_SPHERE_SAMPLES)
    z, turn = 1 - (2 * i + 1) / len(i), i * np.pi * (3 - np.sqrt(5))
    points = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], axis=1)
    return points.astype(np.float32), np.argsort(-points @ points.T, axis=1)[:, 1:7].copy()


def frame_room(count: int) -> tuple:
    """The ``room`` that ``fill_frames`` needs for so many gradients."""
    steps = np.arange(_CIRCLE_SAMPLES)
    angle = 2 * np.pi * steps / len(steps)
    circle = np.column_stack([np.cos(angle), np.sin(angle)]), np.empty((len(steps), 3), np.float32)
    work = np.empty((2, 3, count + -count % LANES), np.float32), *np.empty((2, _SPHERE_SAMPLES), np.float32)
    peaks = np.zeros(3, np.float32), *np.empty((2, 2 * _MOST_PEAKS, 3), np.float32)
    return *_sphere(), *circle, (steps[:, None] + [-1, 1]) % len(steps), work, *peaks
