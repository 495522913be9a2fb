"""The inner loop of matching and of the search: one descriptor against 64 others, in whole numbers.

It is written as LLVM vectors, which become one multiply-and-add instruction for pairs of 8-bit or
16-bit numbers wherever the processor has one. That is several times faster than a float32 matrix product.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bids_sift.cache import bare_kernel
from bids_sift.keypoints.lanes import (
    LANES,
    bits,
    converted,
    first_lane,
    load,
    load_pairs,
    operation,
    prefetch,
    reinterpreted,
    repeated,
    shuffled,
    smaller,
    smallest,
    spread,
    store,
)

_VECTORS = 4
GROUP = LANES * _VECTORS
TILE = 5 * GROUP  # members at a time, which fit in the first-level cache
#: Words of four ranks whose products can be added up in 16 bits: 8 x 2 x 63^2 is just below 2^16.
_RUN = 8
#: The squared length of what fills up a group, which is therefore near to nothing.
NOBODY = 1 << 30
_INT32 = ir.IntType(32)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)


def _halves_product(builder: Any, a: Any, b: Any) -> Any:
    """For each word, the dot product of its two 16-bit halves."""
    product = builder.mul(
        *(builder.sext(builder.bitcast(x, _HALVES), ir.VectorType(_INT32, 2 * LANES)) for x in (a, b))
    )
    return builder.add(*(shuffled(builder, product, range(first, 2 * LANES, 2)) for first in (0, 1)))


def _has(context: Any, feature: str) -> bool:
    """Whether the processor that is compiled for has a feature."""
    _, name, features = context.codegen().magic_tuple()
    return f"+{feature}" in features.split(",") or (name, features, feature) == ("x86-64-v3", "", "avx2")


def _byte_instruction(context: Any) -> tuple[str, int] | None:
    """The target's instruction for products of pairs of bytes, and how many it takes. LLVM does not find it alone."""
    if _has(context, "avx512bw"):
        return "llvm.x86.avx512.pmaddubs.w.512", 64
    if _has(context, "avx2"):
        return "llvm.x86.avx2.pmadd.ub.sw", 32
    return None


def _bytes_product(context: Any, builder: Any, a: Any, b: Any) -> Any:
    """For each half of a word, the dot product of its two bytes."""
    if instruction := _byte_instruction(context):
        name, count = instruction
        kind = ir.FunctionType(ir.VectorType(ir.IntType(16), count // 2), [ir.VectorType(ir.IntType(8), count)] * 2)
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        operands = [builder.bitcast(x, ir.VectorType(ir.IntType(8), 4 * LANES)) for x in (a, b)]
        parts = [
            builder.call(function, [shuffled(builder, x, range(first, first + count)) for x in operands])
            for first in range(0, 4 * LANES, count)
        ]
        return builder.shuffle_vector(parts[0], parts[-1], ir.VectorType(_INT32, 2 * LANES)(list(range(2 * LANES))))
    operands = [builder.bitcast(x, _HALVES) for x in (a, b)]
    low = builder.mul(*(builder.and_(x, _HALVES([255] * 2 * LANES)) for x in operands))
    return builder.add(low, builder.mul(*(builder.lshr(x, _HALVES([8] * 2 * LANES)) for x in operands)))


def _joined_halves(builder: Any, halves: Any) -> Any:
    words = builder.bitcast(halves, ir.VectorType(_INT32, LANES))
    low, high = builder.and_(words, words.type([0xFFFF] * LANES)), builder.lshr(words, words.type([16] * LANES))
    return builder.add(low, high)


def _add_halves(_: Any, builder: Any, total: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """``total`` plus the dot products of pairs of vectors, whose words hold two 16-bit values."""
    return reduce(builder.add, (_halves_product(builder, *pair) for pair in pairs), total)


def _add_ranks(context: Any, builder: Any, total: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """``total`` plus the dot products of at most ``_RUN`` pairs of vectors, whose words hold four ranks."""
    if _has(context, "avx512vnni"):  # which multiplies and adds whole words
        kind = ir.FunctionType(total.type, [total.type] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpdpbusd.512")
        return builder.add(
            total, reduce(lambda sums, pair: builder.call(function, [sums, *pair]), pairs, total.type(None))
        )
    halves = reduce(builder.add, (_bytes_product(context, builder, *pair) for pair in pairs))
    return builder.add(total, _joined_halves(builder, halves))


def _comparison(add: Callable[..., Any], run: int) -> Callable[..., Any]:
    """The code of ``compare_ranks``, or of its like for words of two 16-bit values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members, query, out = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 5))
        index, vector = args[1].type, ir.VectorType(_INT32, LANES)
        first = builder.gep(members.data, [builder.mul(args[1], builder.add(args[4], index(1)))])
        own, scores = builder.gep(query.data, [args[3]]), builder.gep(out.data, [args[1]])

        def address(start: Any, row: Any, part: int) -> Any:
            offset = builder.add(builder.mul(row, index(GROUP)), index(part * LANES))
            return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_VECTORS)]
        with cgutils.for_range(builder, builder.udiv(args[4], index(run))) as loop:
            rows = [builder.add(builder.mul(loop.index, index(run)), index(step)) for step in range(run)]
            words = [repeated(builder, builder.load(builder.gep(own, [row]))) for row in rows]
            for part, total in enumerate(sums):
                others = [builder.load(address(first, row, part), align=4) for row in rows]
                builder.store(add(context, builder, builder.load(total), list(zip(words, others, strict=True))), total)
        for part, total in enumerate(sums):
            twice = builder.add(builder.load(total), builder.load(total))
            score = builder.sub(builder.load(address(first, args[4], part), align=4), twice)
            builder.store(score, address(scores, index(0), part), align=4)

    return generate


@operation
def compare_ranks(context: Any, members: Any, at: Any, query: Any, start: Any, words: Any, out: Any) -> Any:
    """Set ``out[at:]`` to the scores |m|^2 - 2 q.m of the ``GROUP`` members m from number ``at`` on.

    All arrays are flat int32, each element holding four values below 64. For each group, ``members`` has ``words``
    rows of ``GROUP`` elements, then a row of squared lengths. From ``start``, ``query`` has ``words`` elements.
    """
    return types.void(members, types.intp, query, types.intp, types.intp, out), _comparison(_add_ranks, _RUN)


@operation
def compare_group(context: Any, members: Any, at: Any, query: Any, start: Any, pairs: Any, out: Any) -> Any:
    """Do as ``compare_ranks`` for descriptors of any bytes: each element holds two values, as 16-bit halves."""
    return types.void(members, types.intp, query, types.intp, types.intp, out), _comparison(_add_halves, 1)


@bare_kernel
def within(scores: np.ndarray, at: int, limit: int) -> int:
    """A bit for each of the ``GROUP`` scores from ``at`` on that is at most ``limit``."""
    near = 0
    for lane in range(0, GROUP, LANES):
        near |= bits(load(scores, at + lane) < limit + 1) << lane
    return near


@operation
def _squared_ranks(context: Any, words: Any) -> Any:
    """For a vector of words, the sums of the squares of their four bytes, which must be below 64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined_halves(builder, _bytes_product(context, builder, args[0], args[0]))

    return words(words), generate


@bare_kernel
def pack_ranks(descriptors: np.ndarray, start: int, count: int, offsets: np.ndarray, tile: np.ndarray) -> bool:
    """Lay members out for ``compare_ranks``, and say whether all their values are small enough for it."""
    width = descriptors.shape[1]
    words, every = width // 4, converted(spread(0))
    for member in range(0, count, LANES):
        for lane in range(LANES):
            offsets[lane] = min(member + lane, count - 1) * words
        at, lengths = member // GROUP * (words + 1) * GROUP + member % GROUP, converted(spread(0))
        for word in range(0, words, 2):
            prefetch(descriptors, (start + member + 4 * LANES + 2 * word) * width)
            prefetch(descriptors, (start + member + 4 * LANES + 2 * word + 2) * width)
            left, right = load_pairs(descriptors, start * width + 4 * word, offsets, 0)
            first, second = reinterpreted(left), reinterpreted(right)
            store(tile, at + word * GROUP, first)
            store(tile, at + (word + 1) * GROUP, second)
            lengths, every = lengths + _squared_ranks(first) + _squared_ranks(second), every | first | second
        store(tile, at + words * GROUP, lengths)
    return not bits((every & 0x40404040 | every >> 1 & 0x40404040) > 0)


def are_ranks(descriptors: np.ndarray) -> bool:
    """Whether ``compare_ranks`` can take these rows."""
    width = descriptors.shape[1]
    return descriptors.dtype == np.uint8 and width % (4 * _RUN) == 0 and bool(descriptors.max(initial=0) < 64)


def aligned_zeros(count: int) -> np.ndarray:
    """Words of which no vector straddles two cache lines."""
    room = np.zeros(count + LANES, np.int32)
    return room[-room.ctypes.data % 64 // 4 :][:count]


@bare_kernel
def _nearest(queries: np.ndarray, targets: np.ndarray, room: tuple, least: np.ndarray, best: np.ndarray) -> None:
    tile, scores = room
    words, at_once = queries.shape[1], len(tile) // (queries.shape[1] + 1)
    for start in range(0, len(targets), at_once):
        count = min(at_once, len(targets) - start)
        pack_ranks(targets, start, count, scores, tile)
        for j in range(count, count + -count % GROUP):
            tile[(j // GROUP * (words + 1) + words) * GROUP + j % GROUP] = NOBODY
        for query in range(len(queries)):
            lows = converted(spread(NOBODY))
            for group in range(0, count, GROUP):
                compare_ranks(tile, group, queries, query * words, words, scores)
                for lane in range(0, GROUP, LANES):
                    lows = smaller(lows, load(scores, group + lane))
            if bits(lows < least[query]):
                lowest = smallest(lows)
                for group in range((count - 1) // GROUP * GROUP, -1, -GROUP):
                    near = within(scores, group, lowest)
                    best[query] = start + group + first_lane(near) if near else best[query]
                least[query] = lowest


def nearest_ranks(queries: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The row of the nearest target to each query, the first of equals. Both must pass ``are_ranks``."""
    words, members = np.require(queries, requirements=["C", "W"]).view(np.int32), np.ascontiguousarray(targets).view()
    members.flags.writeable = False  # as in the search, so that one compiled ``pack_ranks`` serves both
    room = aligned_zeros(TILE * (words.shape[1] + 1)), aligned_zeros(TILE)
    best = np.zeros(len(queries), np.intp)
    _nearest(words, members, room, np.full(len(queries), NOBODY // 2, np.int32), best)
    return best
