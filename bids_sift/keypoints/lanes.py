"""Vectors of ``LANES`` numbers for compiled kernels, where numba would not keep a loop's values in registers.

Arithmetic and comparisons work lane by lane, and a scalar on the right stands for itself in every lane. LLVM splits
the vectors to the width that the processor has. Positions count an array's elements in memory order, whatever its
shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, element: Any, machine: Any) -> None:
        self.element, self.machine = element, ir.VectorType(machine, LANES)
        super().__init__(f"Lanes({element})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.machine)


_FLOATS = _Vector(types.float32, ir.FloatType())
_INTS = _Vector(types.int32, _INDEX)
_TRUTHS = _Vector(types.boolean, ir.IntType(1))
_OF = {types.float32: _FLOATS, types.int32: _INTS}


def shuffled(builder: Any, vector: Any, lanes: Any) -> Any:
    """LLVM code for the chosen lanes of a vector."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def repeated(builder: Any, value: Any) -> Any:
    """LLVM code for a vector with one value in every lane."""
    single = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return shuffled(builder, single, [0] * LANES)


def _as(vector: _Vector, context: Any, builder: Any, value: Any, kind: Any) -> Any:
    return value if kind == vector else repeated(builder, context.cast(builder, value, kind, vector.element))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, target: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), target.as_pointer())


def _define(function: Any, emit: Callable[..., Any], result: _Vector | None = None) -> None:
    """Let ``function`` take a vector and a vector or scalar. ``emit`` gets the builder and two vectors."""
    type_callable(function)(lambda _: lambda a, b: (result or a) if isinstance(a, _Vector) else None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, args[0], _as(signature.args[0], context, builder, args[1], signature.args[1]))

    for other in (_Vector, types.Number):
        lower_builtin(function, _Vector, other)(generate)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if a.type == _FLOATS.machine:
            return getattr(builder, f"f{name}")(a, b, flags=["contract"])
        return getattr(builder, name)(a, b)

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return (builder.icmp_signed if a.type.element == _INDEX else builder.fcmp_ordered)(sign, a, b)

    return emit


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(_comparison("<")(builder, a, b), a, b)


def larger(a: Any, b: Any) -> Any:
    """The larger value of each lane."""
    return max(a, b)


def smaller(a: Any, b: Any) -> Any:
    """The smaller value of each lane."""
    return min(a, b)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), _arithmetic(_name))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_name))
_define(operator.truediv, _arithmetic("div"))
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, a, b: builder.or_(a, b))
_define(operator.lshift, lambda builder, a, b: builder.shl(a, b))
_define(operator.rshift, lambda builder, a, b: builder.ashr(a, b))
_define(operator.gt, _comparison(">"), _TRUTHS)
_define(operator.lt, _comparison("<"), _TRUTHS)
_define(larger, lambda builder, a, b: builder.select(_comparison(">")(builder, a, b), a, b))
_define(smaller, _lesser)


def operation(typer: Callable[..., Any]) -> Any:
    """``intrinsic``, without a type: callers do not pass the first argument, which is the typing context."""
    return intrinsic(typer)


@operation
def first_lane(_: Any, src: Any) -> Any:
    """The number of the lowest bit that is set, as in what ``bits`` gives."""
    return src(src), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


@operation
def count_lanes(_: Any, src: Any) -> Any:
    """The number of bits that are set."""
    return src(src), lambda _, builder, __, args: builder.ctpop(args[0])


@operation
def spread(_: Any, value: Any) -> Any:
    """A number as float32 in every lane."""
    return _FLOATS(value), lambda context, builder, _, args: _as(_FLOATS, context, builder, args[0], value)


@operation
def load(_: Any, array: Any, at: Any) -> Any:
    """The float32 or int32 values from position ``at`` on."""
    vector = _OF[array.dtype]

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], vector.machine), align=4)

    return vector(array, types.intp), generate


@operation
def element(_: Any, array: Any, at: Any) -> Any:
    """One value, without numba's test for a negative position."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], context.get_data_type(array.dtype)))

    return array.dtype(array, types.intp), generate


@operation
def flattened(_: Any, array: Any) -> Any:
    """``reshape(-1)`` of a C-ordered array, which takes far longer to compile. It must not outlive the array."""
    kind = array.copy(ndim=1)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        whole, flat = context.make_array(array)(context, builder, args[0]), context.make_array(kind)(context, builder)
        size = whole.itemsize
        context.populate_array(flat, data=whole.data, shape=[whole.nitems], strides=[size], itemsize=size, meminfo=None)
        return flat._getvalue()

    return (kind(array), generate) if array.layout == "C" else None


@operation
def store(_: Any, array: Any, at: Any, values: Any) -> Any:
    """Write a vector from position ``at`` on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], values.machine), align=4)

    return types.void(array, types.intp, _OF[array.dtype]), generate


@operation
def load_pairs(_: Any, array: Any, start: Any, offsets: Any, at: Any) -> Any:
    """``array[start + offsets[at + lane]]`` and the values that follow them, as two float32 vectors."""
    result, both = types.UniTuple(_FLOATS, 2), ir.DoubleType()
    # In this order, x86 parts the pairs without moving anything between the halves of a register.
    slots = [lane & ~6 | (lane & 2) << 1 | (lane & 4) >> 1 for lane in range(LANES)]

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = _address(context, builder, array, args[0], args[1], ir.FloatType())
        table = _address(context, builder, offsets, args[2], args[3], _INDEX)
        pairs = ir.VectorType(both, LANES)(None)
        for lane, slot in enumerate(slots):
            address = builder.gep(first, [builder.load(builder.gep(table, [_INDEX(lane)]))])
            pair = builder.load(builder.bitcast(address, both.as_pointer()), align=4)
            pairs = builder.insert_element(pairs, pair, _INDEX(slot))
        values = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        sides = [shuffled(builder, values, [2 * slot + side for slot in slots]) for side in (0, 1)]
        return context.make_tuple(builder, result, sides)

    return result(array, types.intp, offsets, types.intp), generate


@operation
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Have the processor fetch a position that is needed soon. One outside the array does no harm."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), generate


@operation
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """As ``numpy.where``; ``other`` may be a scalar."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.select(args[0], args[1], _as(chosen, context, builder, args[2], other))

    return chosen(_TRUTHS, chosen, other), generate


@operation
def bits(_: Any, condition: Any) -> Any:
    """A comparison as a number, with bit i for lane i."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_TRUTHS), generate


def _folding(join: Callable[..., Any]) -> Callable[..., Any]:
    """The code that joins a vector's halves until one lane is left. ``join`` gets the builder and both."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values, width = args[0], LANES
        while width := width // 2:
            values = join(builder, *(shuffled(builder, values, range(first, first + width)) for first in (0, width)))
        return builder.extract_element(values, _INDEX(0))

    return generate


@operation
def total(_: Any, values: Any) -> Any:
    """The sum of the lanes."""
    return values.element(values), _folding(ir.IRBuilder.fadd if values == _FLOATS else ir.IRBuilder.add)


@operation
def smallest(_: Any, values: Any) -> Any:
    """The least of the lanes."""
    return values.element(values), _folding(_lesser)


@operation
def backwards(_: Any, values: Any) -> Any:
    """The lanes in reverse order."""
    return values(values), lambda _, builder, __, args: shuffled(builder, args[0], range(LANES)[::-1])


@operation
def root(_: Any, values: Any) -> Any:
    """Square roots."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(_FLOATS.machine, [_FLOATS.machine])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), args)

    return _FLOATS(_FLOATS), generate


@operation
def converted(_: Any, values: Any) -> Any:
    """Floats as integers, rounded towards zero, or integers as floats."""
    other, name = (_INTS, "fptosi") if values == _FLOATS else (_FLOATS, "sitofp")
    return other(values), lambda _, builder, __, args: getattr(builder, name)(args[0], other.machine)


@operation
def reinterpreted(_: Any, values: Any) -> Any:
    """The bits of floats as integers, or the reverse."""
    other = _INTS if values == _FLOATS else _FLOATS
    return other(values), lambda _, builder, __, args: builder.bitcast(args[0], other.machine)
