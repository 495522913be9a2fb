"""Separable Gaussian blur, the largest part of the time that extraction takes.

All three passes run on four slices at a time, so that only the first reads main memory. The passes across slices
and across rows make four outputs from each value that they load.
"""

import functools

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import LANES, element, load, prefetch, spread, store

TRUNCATE = 3.0
_AT_ONCE = 4  # slices, and rows


@bare_kernel
def _across(source: np.ndarray, lines: np.ndarray, weights: np.ndarray, out: np.ndarray, place: tuple) -> None:
    """Filter across the lines of ``source`` that begin at ``lines``, which are three more than the weights.

    ``place`` is where the first of the four results goes, the distance between them, and their length.
    """
    at, apart, length = place
    n = len(weights)
    w0, w1, w2 = weights[0], weights[1], weights[2]  # the last three as well
    for block in range(0, length, LANES):
        x = min(block, length - LANES)  # the last block overlaps the one before
        p, q, r = load(source, lines[0] + x), load(source, lines[1] + x), load(source, lines[2] + x)
        a, b, c, d = p * w0 + q * w1 + r * w2, q * w0 + r * w1, r * w0, spread(0)
        for t in range(3, n):
            p = load(source, element(lines, t) + x)
            a += p * element(weights, t)
            b += p * element(weights, t - 1)
            c += p * element(weights, t - 2)
            d += p * element(weights, t - 3)
        p, q = load(source, element(lines, n) + x), load(source, element(lines, n + 1) + x)
        store(out, at + x, a)
        store(out, at + apart + x, b + p * w0)
        store(out, at + 2 * apart + x, c + p * w1 + q * w0)
        store(out, at + 3 * apart + x, d + p * w2 + q * w1 + load(source, element(lines, n + 2) + x) * w0)


@bare_kernel
def _along(rows: np.ndarray, weights: np.ndarray, out: np.ndarray, place: tuple, source: np.ndarray) -> None:
    """Filter along four rows, whose values lie in the middle of ``rows``, into consecutive rows of ``out``.

    ``place`` is where they go, their length, and a position in ``source`` that will be read next. This pass leaves
    main memory idle, so it has as much fetched from there.
    """
    at, length, upcoming = place
    width, radius = rows.shape[2], len(weights) // 2
    margin = (width - length) // 2
    for first in range(margin, _AT_ONCE * width, width):
        for beyond in range(0, radius, LANES):
            store(rows, first - LANES - beyond, spread(element(rows, first)))
            store(rows, first + length + beyond, spread(element(rows, first + length - 1)))
    for block in range(0, length, LANES):
        x = min(block, length - LANES)
        for line in range(_AT_ONCE):
            prefetch(source, upcoming + _AT_ONCE * block + line * LANES)
            prefetch(out, at + _AT_ONCE * (length + block) + line * LANES)
        a = b = c = d = spread(0)
        for t in range(len(weights)):
            weight, tap = element(weights, t), margin - radius + x + t
            a += load(rows, tap) * weight
            b += load(rows, tap + width) * weight
            c += load(rows, tap + 2 * width) * weight
            d += load(rows, tap + 3 * width) * weight
        store(out, at + x, a)
        store(out, at + length + x, b)
        store(out, at + 2 * length + x, c)
        store(out, at + 3 * length + x, d)


@bare_kernel
def _list_lines(lines: np.ndarray, first: int, count: int, stride: int, start: int) -> None:
    """Where the lines around ``first`` and its three successors begin; those beyond ``count`` repeat the edge."""
    radius = (len(lines) - _AT_ONCE) // 2
    for t in range(len(lines)):
        lines[t] = min(max(first + t - radius, 0), count - 1) * stride + start


@bare_kernel
def _blur(source: np.ndarray, weights: tuple, room: tuple, out: np.ndarray) -> None:
    nz, ny, nx = source.shape
    wz, wy, wx = weights
    slices, rows, z_lines, y_lines = room
    size, margin = ny * nx, (rows.shape[2] - nx) // 2
    for z in range(0, nz, _AT_ONCE):
        _list_lines(z_lines, z, nz, size, np.intp(0))
        _across(source, z_lines, wz, slices, (np.intp(0), size, size))
        for ahead in range(min(_AT_ONCE, nz - z)):
            for band in range(0, ny, _AT_ONCE):
                y = min(band, ny - _AT_ONCE)
                _list_lines(y_lines, y, ny, nx, ahead * size)
                _across(slices, y_lines, wy, rows, (margin, rows.shape[2], nx))
                at = (z + ahead) * size + y * nx
                _along(rows, wx, out, (at, nx, at + (len(wz) // 2 + _AT_ONCE) * size), source)


@bare_kernel
def _blur_around(source: np.ndarray, weights: np.ndarray, centres: np.ndarray, room: tuple, out: np.ndarray) -> None:
    nz, ny, nx = source.shape
    slices, rows, lines = room
    _, height, width = slices.shape
    radius = len(weights) // 2
    for n in range(len(centres)):
        z, y, x = centres[n, 0] - 1, centres[n, 1] - 1, centres[n, 2] - 1
        left = min(max(x - radius, 0), nx - width)
        for row in range(height):
            _list_lines(lines, z, nz, ny * nx, min(max(y + row - radius, 0), ny - 1) * nx + left)
            for t in range(len(lines)):  # they lie too far apart for the processor to foresee
                prefetch(source, element(lines, t) + _AT_ONCE * nx)
                prefetch(source, element(lines, t) + _AT_ONCE * nx + width - 1)
            _across(source, lines, weights, slices, (row * width, height * width, width))
        for k in range(3):
            _list_lines(lines, radius, height, width, k * height * width)
            _across(slices, lines, weights, rows, (np.intp(0), width, width))
            for j in range(3):
                for i in range(3):
                    value = np.float32(0)
                    for t in range(len(weights)):
                        value += weights[t] * element(rows, j * width + min(max(x + i + t - radius, 0), nx - 1) - left)
                    out[z + k, y + j, x + i] = value


@functools.lru_cache(64)
def _weights(sigma: float) -> np.ndarray:
    radius = int(TRUNCATE * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return np.array(weights / weights.sum() if radius else [0, 1, 0], np.float32)


def _lines(weights: np.ndarray) -> np.ndarray:
    return np.empty(len(weights) + _AT_ONCE - 1, np.intp)


def gaussian_blur(data: np.ndarray, sigma: float | np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Blur a 3D array by ``sigma`` voxels (one value, or one per axis), repeating its edges.

    The result is float32, in Fortran order if ``data`` is. ``out`` must be a C-ordered array of its own.
    """
    sigmas = np.full(3, sigma, float)
    if out is None and data.flags.f_contiguous and not data.flags.c_contiguous:
        return gaussian_blur(data.T, sigmas[::-1]).T
    out = np.empty(data.shape, np.float32) if out is None else out
    _, ny, nx = data.shape
    if not data.size:
        return out
    if ny < _AT_ONCE or nx < LANES:
        larger = data.take(np.arange(max(ny, _AT_ONCE)), 1, mode="clip").take(np.arange(max(nx, LANES)), 2, mode="clip")
        out[:] = gaussian_blur(larger, sigmas, np.empty(larger.shape, np.float32))[:, :ny, :nx]
        return out
    wz, wy, wx = (_weights(s) for s in sigmas.tolist())
    margin = -(-(len(wx) // 2) // LANES) * LANES
    slices, rows = np.empty((_AT_ONCE, ny, nx), np.float32), np.empty((1, _AT_ONCE, nx + 2 * margin), np.float32)
    _blur(np.require(data, np.float32, ["C", "W", "A"]), (wz, wy, wx), (slices, rows, _lines(wz), _lines(wy)), out)
    return out


def blur_around(data: np.ndarray, sigma: float, centres: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` as ``gaussian_blur`` would, at least in the 3 x 3 x 3 voxels around (N, 3) inner voxels."""
    weights = _weights(sigma)
    height = len(weights) + 2
    width = max(height, LANES)
    if data.shape[2] < width:
        gaussian_blur(data, sigma, out)
        return
    room = np.empty((_AT_ONCE, height, width), np.float32), np.empty((1, _AT_ONCE, width), np.float32), _lines(weights)
    _blur_around(data, weights, np.ascontiguousarray(centres, np.intp), room, out)
