"""The inner loop of the search: one descriptor against 64 others, in whole numbers.

It is written as LLVM vectors, in the pattern that becomes one multiply-and-add instruction for pairs of 16-bit
numbers wherever the processor has one. That is several times faster than a float32 matrix product.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LANES, _VECTORS = 16, 4
GROUP = _LANES * _VECTORS


@intrinsic
def compare_group(context: Any, members: Any, at: Any, query: Any, start: Any, pairs: Any, limit: Any, out: Any) -> Any:
    """Set ``out`` to |m|^2 - 2 q.m for ``GROUP`` members m, and return a bit for each that is at most ``limit``.

    All arrays are flat int32, each element holding two of a descriptor's values as 16-bit halves. From ``at``,
    ``members`` has ``pairs`` rows of ``GROUP`` elements, then a row of squared lengths. From ``start``, ``query``
    has ``pairs`` elements.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members, query, out = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 6))
        int32, index = ir.IntType(32), args[1].type
        vector = ir.VectorType(int32, _LANES)

        def address(array: Any, offset: Any, part: int) -> Any:
            return builder.bitcast(
                builder.gep(array.data, [builder.add(offset, index(part * _LANES))]), vector.as_pointer()
            )

        def repeated(value: Any) -> Any:
            single = builder.insert_element(vector(None), value, int32(0))
            return builder.shuffle_vector(single, single, vector(None))

        def halves(value: Any) -> Any:
            split = builder.bitcast(value, ir.VectorType(ir.IntType(16), 2 * _LANES))
            return builder.sext(split, ir.VectorType(int32, 2 * _LANES))

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_VECTORS)]
        with cgutils.for_range(builder, args[4]) as loop:
            own = halves(repeated(builder.load(builder.gep(query.data, [builder.add(args[3], loop.index)]))))
            row = builder.add(args[1], builder.mul(loop.index, index(GROUP)))
            for part, total in enumerate(sums):
                product = builder.mul(halves(builder.load(address(members, row, part), align=4)), own)
                even, odd = (
                    builder.shuffle_vector(product, product, vector(list(range(first, 2 * _LANES, 2))))
                    for first in (0, 1)
                )
                builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
        lengths, bits = builder.add(args[1], builder.mul(args[4], index(GROUP))), ir.IntType(GROUP)(0)
        for part, total in enumerate(sums):
            twice = builder.add(builder.load(total), builder.load(total))
            score = builder.sub(builder.load(address(members, lengths, part), align=4), twice)
            builder.store(score, address(out, index(0), part), align=4)
            near = builder.bitcast(builder.icmp_signed("<=", score, repeated(args[5])), ir.IntType(_LANES))
            bits = builder.or_(bits, builder.shl(builder.zext(near, bits.type), bits.type(part * _LANES)))
        return bits

    return types.int64(members, types.intp, query, types.intp, types.intp, types.int32, out), generate
