"""The inner loop of the search: one descriptor against 64 others, in whole numbers.

It is written as LLVM vectors, in the patterns that become one multiply-and-add instruction for pairs of 8-bit or
16-bit numbers wherever the processor has one. That is several times faster than a float32 matrix product.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bids_sift.keypoints.lanes import LANES, repeated, shuffled

_VECTORS = 4
GROUP = LANES * _VECTORS
#: Words of four ranks whose products can be added up in 16 bits: 8 x 2 x 63^2 is just below 2^16.
RUN = 8
_INT32 = ir.IntType(32)


def _split(builder: Any, vector: Any, width: int, widen: Callable[..., Any]) -> Any:
    """A vector's bits as numbers of ``width`` bits, each widened to 32."""
    count = 32 * LANES // width
    return widen(builder.bitcast(vector, ir.VectorType(ir.IntType(width), count)), ir.VectorType(_INT32, count))


def _pair_sums(builder: Any, vector: Any) -> Any:
    return builder.add(*(shuffled(builder, vector, range(first, vector.type.count, 2)) for first in (0, 1)))


def _halves_product(builder: Any, a: Any, b: Any) -> Any:
    """For each word, the dot product of its two 16-bit halves."""
    return _pair_sums(builder, builder.mul(*(_split(builder, vector, 16, builder.sext) for vector in (a, b))))


def _bytes_product(builder: Any, a: Any, b: Any) -> Any:
    """For each half of a word, the dot product of its two bytes."""
    sums = _pair_sums(builder, builder.mul(_split(builder, a, 8, builder.zext), _split(builder, b, 8, builder.sext)))
    if builder.module.triple.startswith("x86"):  # ranks never reach these limits, but the instruction has them
        for sign, limit in ((">", -32768), ("<", 32767)):
            limits = sums.type([limit] * sums.type.count)
            sums = builder.select(builder.icmp_signed(sign, sums, limits), sums, limits)
    return builder.trunc(sums, ir.VectorType(ir.IntType(16), 2 * LANES))


def _joined_halves(builder: Any, halves: Any) -> Any:
    words = builder.bitcast(halves, ir.VectorType(_INT32, LANES))
    low, high = builder.and_(words, words.type([0xFFFF] * LANES)), builder.lshr(words, words.type([16] * LANES))
    return builder.add(low, high)


def _comparison(as_bytes: bool) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members, query, out = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 6))
        index, vector, run = args[1].type, ir.VectorType(_INT32, LANES), RUN if as_bytes else 1
        first, own = builder.gep(members.data, [args[1]]), builder.gep(query.data, [args[3]])

        def address(start: Any, row: Any, part: int) -> Any:
            offset = builder.add(builder.mul(row, index(GROUP)), index(part * LANES))
            return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_VECTORS)]
        with cgutils.for_range(builder, builder.udiv(args[4], index(run))) as loop:
            rows = [builder.add(builder.mul(loop.index, index(run)), index(step)) for step in range(run)]
            terms: list[Any] = [None] * _VECTORS
            for row in rows:
                word = repeated(builder, builder.load(builder.gep(own, [row])))
                for part, term in enumerate(terms):
                    others = builder.load(address(first, row, part), align=4)
                    product = (_bytes_product if as_bytes else _halves_product)(builder, word, others)
                    terms[part] = product if term is None else builder.add(term, product)
            for total, term in zip(sums, terms, strict=True):
                term = _joined_halves(builder, term) if as_bytes else term
                builder.store(builder.add(builder.load(total), term), total)
        bits = ir.IntType(GROUP)(0)
        for part, total in enumerate(sums):
            twice = builder.add(builder.load(total), builder.load(total))
            score = builder.sub(builder.load(address(first, args[4], part), align=4), twice)
            builder.store(score, address(out.data, index(0), part), align=4)
            near = builder.bitcast(builder.icmp_signed("<=", score, repeated(builder, args[5])), ir.IntType(LANES))
            bits = builder.or_(bits, builder.shl(builder.zext(near, bits.type), bits.type(part * LANES)))
        return bits

    return generate


@intrinsic
def compare_group(context: Any, members: Any, at: Any, query: Any, start: Any, pairs: Any, limit: Any, out: Any) -> Any:
    """Set ``out`` to |m|^2 - 2 q.m for ``GROUP`` members m, and return a bit for each that is at most ``limit``.

    All arrays are flat int32, each element holding two of a descriptor's values as 16-bit halves. From ``at``,
    ``members`` has ``pairs`` rows of ``GROUP`` elements, then a row of squared lengths. From ``start``, ``query``
    has ``pairs`` elements.
    """
    return types.int64(members, types.intp, query, types.intp, types.intp, types.int32, out), _comparison(False)


@intrinsic
def compare_ranks(context: Any, members: Any, at: Any, query: Any, start: Any, words: Any, limit: Any, out: Any) -> Any:
    """``compare_group`` at twice the speed, for elements of four bytes below 64. ``RUN`` must divide ``words``."""
    return types.int64(members, types.intp, query, types.intp, types.intp, types.int32, out), _comparison(True)


@intrinsic
def squared_ranks(context: Any, words: Any) -> Any:
    """For a vector of words, the sums of the squares of their four bytes, which must be below 64."""
    return words(words), lambda _, builder, __, args: _joined_halves(builder, _bytes_product(builder, *args, *args))
