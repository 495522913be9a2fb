"""The products of two stacks of sketches, in whole numbers.

Six rows at a time meet a panel of columns, and all their sums stay in registers. A processor with VNNI multiplies
bytes, and one with AVX2 pairs of 16-bit numbers. Any other leaves it to BLAS, whose single precision is exact for
sketches, so all give the same products.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import flattened
from bids_sift.keypoints.products import aligned_zeros

_ROWS = 6
_OFFSET = 128  # VNNI takes one factor without a sign


class _Target(NamedTuple):
    """An instruction for vectors of ``lanes`` words. A panel is as many ``vectors`` wide as the registers allow."""

    instruction: str
    lanes: int
    vectors: int
    takes_bytes: bool


_TARGETS = {
    "+avx512vnni": _Target("llvm.x86.avx512.vpdpbusd.512", 16, 4, True),
    "+avxvnni": _Target("llvm.x86.avx512.vpdpbusd.256", 8, 2, True),
    "+avx2": _Target("llvm.x86.avx2.pmadd.wd", 8, 2, False),
}


def _target() -> _Target | None:
    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    offered = ["+avx2"] if (name, features) == ("x86-64-v3", "") else features.split(",")
    return next((target for feature, target in _TARGETS.items() if feature in offered), None)


def _multiply_add(builder: Any, target: _Target, total: Any, columns: Any, row: Any) -> Any:
    given = [total, columns, row]
    if not target.takes_bytes:
        given = [builder.bitcast(x, ir.VectorType(ir.IntType(16), 2 * target.lanes)) for x in (columns, row)]
    kind = ir.FunctionType(total.type, [value.type for value in given])
    result = builder.call(cgutils.get_or_insert_function(builder.module, kind, target.instruction), given)
    return result if target.takes_bytes else builder.add(total, result)


@intrinsic
def _tile(context: Any, rows: Any, panel: Any, words: Any, starts: Any, out: Any, stride: Any) -> Any:
    """Set ``_ROWS`` rows of ``out``, which lie ``stride`` apart, to ``starts`` plus the products with a panel."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, panel, starts, out = (
            context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1, 3, 4)
        )
        target, index = _target(), args[2].type
        assert target is not None
        vector = ir.VectorType(ir.IntType(32), target.lanes)

        def place(array: Any, row: Any, length: Any, column: Any) -> Any:
            return builder.gep(array, [builder.add(builder.mul(row, length), column)])

        def vector_at(array: Any, row: Any, length: Any, part: int) -> Any:
            return builder.bitcast(place(array, row, length, index(part * target.lanes)), vector.as_pointer())

        def in_every_lane(address: Any) -> Any:
            one = builder.insert_element(vector(None), builder.load(address), index(0))
            return builder.shuffle_vector(one, one, vector(None))

        firsts = [in_every_lane(builder.gep(starts, [index(row)])) for row in range(_ROWS)]
        sums = [[cgutils.alloca_once_value(builder, first) for _ in range(target.vectors)] for first in firsts]
        with cgutils.for_range(builder, args[2]) as loop:
            width = index(target.lanes * target.vectors)
            columns = [builder.load(vector_at(panel, loop.index, width, p), align=4) for p in range(target.vectors)]
            for row, totals in enumerate(sums):
                word = in_every_lane(place(rows, index(row), args[2], loop.index))
                for total, some in zip(totals, columns, strict=True):
                    builder.store(_multiply_add(builder, target, builder.load(total), some, word), total)
        for row, totals in enumerate(sums):
            for part, total in enumerate(totals):
                builder.store(builder.load(total), vector_at(out, index(row), args[5], part), align=4)
        return context.get_dummy_value()

    return types.void(rows, panel, types.intp, starts, out, types.intp), generate


@bare_kernel
def _multiply(rows: tuple, panels: np.ndarray, offset: int, starts: np.ndarray, out: np.ndarray) -> None:
    """The rows come as words and as bytes. ``offset`` was added to every byte of the panels, and is taken out."""
    words, width, stride = panels.shape[1], panels.shape[2], out.shape[1]
    flat, (packed, values) = flattened(out), rows
    for row in range(0, len(packed), _ROWS):
        for r in range(_ROWS if offset else 0):
            total = np.int32(0)
            for at in range(values.shape[1]):
                total = np.int32(total + values[row + r, at])
            starts[r] = -offset * total
        for p in range(len(panels)):
            _tile(packed[row], panels[p], words, starts, flat[row * stride + p * width :], stride)  # type: ignore[call-arg]


def _words(sketches: np.ndarray, multiple: int, target: _Target) -> np.ndarray:
    """As the instruction takes them, and filled up with rows of zeros."""
    if missing := -len(sketches) % multiple:
        sketches = np.pad(sketches, ((0, missing), (0, 0)))
    return np.require(sketches, np.int8 if target.takes_bytes else np.int16, ["C", "W"]).view(np.int32)


class Multiplier:
    """Some int8 sketches, laid out once as the columns of many products."""

    def __init__(self, columns: np.ndarray) -> None:
        self._target = target = _target()
        if target is None:
            self._panels = columns.astype(np.float32)
            return
        width = target.lanes * target.vectors
        words = _words(columns, width, target)
        self._panels = aligned_zeros(words.size).reshape(-1, words.shape[1], width)
        self._panels[:] = words.reshape(-1, width, words.shape[1]).transpose(0, 2, 1)
        if target.takes_bytes:
            self._panels.view(np.uint8)[:] ^= _OFFSET

    def times(self, rows: np.ndarray) -> np.ndarray:
        """The int32 products by row and column. Rows and columns of zeros may follow them."""
        if self._target is None:
            return (rows.astype(np.float32) @ self._panels.T).astype(np.int32)
        words = _words(rows, _ROWS, self._target)
        out = np.empty((len(words), self._panels.shape[0] * self._panels.shape[2]), np.int32)
        offset = _OFFSET if self._target.takes_bytes else 0
        _multiply((words, words.view(np.int8)), self._panels, offset, np.zeros(_ROWS, np.int32), out)
        return out
