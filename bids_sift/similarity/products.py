"""The inner loop of the search: one descriptor against 64 others, in whole numbers.

It is written as LLVM vectors, which become one multiply-and-add instruction for pairs of 8-bit or
16-bit numbers wherever the processor has one. That is several times faster than a float32 matrix product.
"""

from collections.abc import Callable
from functools import partial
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
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)


def _halves_product(builder: Any, a: Any, b: Any) -> Any:
    """For each word, the dot product of its two 16-bit halves."""
    product = builder.mul(
        *(builder.sext(builder.bitcast(x, _HALVES), ir.VectorType(_INT32, 2 * LANES)) for x in (a, b))
    )
    return builder.add(*(shuffled(builder, product, range(first, 2 * LANES, 2)) for first in (0, 1)))


def _byte_instruction(context: Any) -> tuple[str, int] | None:
    """The target's instruction for products of pairs of bytes, and how many it takes. LLVM does not find it alone."""
    _, name, features = context.codegen().magic_tuple()
    if "+avx512bw" in features.split(","):
        return "llvm.x86.avx512.pmaddubs.w.512", 64
    if "+avx2" in features.split(",") or (name, features) == ("x86-64-v3", ""):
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


def _comparison(as_bytes: bool) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members, query, out = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 6))
        index, vector, run = args[1].type, ir.VectorType(_INT32, LANES), RUN if as_bytes else 1
        multiply: Any = partial(_bytes_product, context) if as_bytes else _halves_product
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
                    product = multiply(builder, word, others)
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

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _joined_halves(builder, _bytes_product(context, builder, args[0], args[0]))

    return words(words), generate
