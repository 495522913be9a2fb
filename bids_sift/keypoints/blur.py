"""Separable Gaussian blur, the larger part of the time that extraction takes.

All three passes run on a few slices at a time, so that only the first reads main memory. Each is the same 1D
filter over a flat array, with another distance between its taps.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bids_sift.cache import kernel

TRUNCATE = 3.0
_LANES, _VECTORS = 16, 4
_BLOCK = _LANES * _VECTORS
# The pass across slices makes this many at once, a stretch at a time, so that they share what is in the cache.
_SLICES, _STRETCH = 4, 256


@intrinsic
def _filter_block(context: Any, source: Any, taps: Any, weights: Any, start: Any, out: Any, at: Any) -> Any:
    """``out[at + i] = sum(weights * source[taps + start + i])`` for ``i`` below ``_BLOCK``.

    Written as LLVM vectors because numba will not keep the sums in registers across a loop of unknown
    length. LLVM splits the vectors to the width that the processor has.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, taps, weights, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 2, 4)
        )
        vector = ir.VectorType(ir.FloatType(), _LANES)

        def address(array: Any, offset: Any, part: int) -> Any:
            element = builder.gep(array.data, [builder.add(offset, offset.type(part * _LANES))])
            return builder.bitcast(element, vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_VECTORS)]
        with cgutils.for_range(builder, taps.nitems) as loop:
            offset = builder.add(builder.load(builder.gep(taps.data, [loop.index])), args[3])
            weight = builder.load(builder.gep(weights.data, [loop.index]))
            weight = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
            weight = builder.shuffle_vector(weight, weight, ir.VectorType(ir.IntType(32), _LANES)(None))
            for part, total in enumerate(sums):
                term = builder.fmul(builder.load(address(source, offset, part), align=4), weight, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for part, total in enumerate(sums):
            builder.store(builder.load(total), address(out, args[5], part), align=4)

    return types.void(source, taps, weights, types.intp, out, types.intp), generate


@kernel
def _filter(source: np.ndarray, taps: np.ndarray, weights: np.ndarray, out: np.ndarray, at: int, count: int) -> None:
    """``count`` filtered values into ``out`` from position ``at``."""
    if count < _BLOCK:
        for i in range(count):
            total = np.float32(0)
            for t in range(len(taps)):
                total += weights[t] * source[taps[t] + i]
            out[at + i] = total
        return
    for block in range(0, count, _BLOCK):
        start = min(block, count - _BLOCK)  # the last block overlaps the one before
        _filter_block(source, taps, weights, start, out, at + start)  # type: ignore[call-arg]


@kernel
def _blur(source: np.ndarray, shape: tuple, wz: np.ndarray, wy: np.ndarray, wx: np.ndarray, out: np.ndarray) -> None:
    nz, ny, nx = shape
    rz, ry, rx = len(wz) // 2, len(wy) // 2, len(wx) // 2
    size = ny * nx
    layers = np.empty(_SLICES * size, np.float32)
    wide = np.empty(nx + 2 * rx, np.float32)  # a row with copies of its first and last value
    z_taps, y_taps, x_taps = (
        np.empty(len(wz), np.intp),
        np.empty(len(wy), np.intp),
        np.empty(len(wx), np.intp),
    )
    for t in range(len(wx)):
        x_taps[t] = t
    for z in range(nz):
        if z % _SLICES == 0:
            for start in range(0, size, _STRETCH):
                for ahead in range(min(_SLICES, nz - z)):
                    for t in range(len(wz)):
                        z_taps[t] = min(max(z + ahead + t - rz, 0), nz - 1) * size + start
                    _filter(source, z_taps, wz, layers, ahead * size + start, min(_STRETCH, size - start))
        for y in range(ny):
            for t in range(len(wy)):
                y_taps[t] = min(max(y + t - ry, 0), ny - 1) * nx + z % _SLICES * size
            _filter(layers, y_taps, wy, wide, rx, nx)
            for t in range(rx):
                wide[t] = wide[rx]
                wide[rx + nx + t] = wide[rx + nx - 1]
            _filter(wide, x_taps, wx, out, (z * ny + y) * nx, nx)


def _weights(sigma: float) -> np.ndarray:
    radius = int(TRUNCATE * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return (weights / weights.sum()).astype(np.float32)


def gaussian_blur(data: np.ndarray, sigma: float | np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Blur a 3D array by ``sigma`` voxels (one value, or one per axis), repeating its edges.

    The result is float32, in Fortran order if ``data`` is. ``out`` must be a C-ordered array of its own.
    """
    sigmas = np.broadcast_to(sigma, 3)
    if out is None and data.flags.f_contiguous and not data.flags.c_contiguous:
        return gaussian_blur(data.T, sigmas[::-1]).T
    out = np.empty(data.shape, np.float32) if out is None else out
    source = np.require(data, np.float32, ["C", "W", "A"])
    _blur(source.reshape(-1), data.shape, *(_weights(s) for s in sigmas), out.reshape(-1))
    return out
