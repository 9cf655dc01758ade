"""SIMD values for Numba.

LLVM does not keep a loop's partial sums in registers unless they are explicit vectors. These are generic LLVM
vectors, which it splits into whatever registers the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from unfold.kernels.compiling import HAS_AVX512, in_place

#: An intrinsic's first parameter is Numba's, and callers leave it out, which its own annotations do not know.
intrinsic: Any = numba.extending.intrinsic
#: Eight registers: enough independent sums to hide the latency of a multiply-add.
WIDE_BYTES = 512 if HAS_AVX512 else 256
#: Four of these, and the loaded row, fit in the register file.
NARROW_BYTES = 256 if HAS_AVX512 else 64


class Vector(types.Type):
    def __init__(self, dtype: Any, size: int) -> None:
        self.dtype = dtype
        self.size = size
        self.lanes = size * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {size})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic(prefer_literal=True)
def zero_vector(typing: Any, array: Any, size: Any) -> Any:
    """`size` bytes of zeros, of the array's type."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, size.literal_value)
    return vector(array, size), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def lanes_of(typing: Any, array: Any, size: Any) -> Any:
    """How many of the array's entries make `size` bytes. Unlike `itemsize`, it folds to a constant."""
    width = array.dtype.bitwidth // 8
    return types.intp(array, types.intp), lambda context, builder, _, given: builder.sdiv(
        given[1], given[1].type(width)
    )


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    """The value as a vector of this kind. A scalar fills every lane."""
    if value.type == kind:
        return value
    first = builder.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    """LLVM's function of that name, on vectors of one kind."""
    kind = vectors[0].type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(vectors)), name)
    return builder.call(function, vectors)


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two vectors, or of a vector and a scalar of its type."""

    def typed(typing: Any, first: Any, second: Any) -> Any:
        vector = first if isinstance(first, Vector) else second

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_spread(builder, value, context.get_value_type(vector)) for value in arguments))

        return vector(*(vector if kind == vector else vector.dtype for kind in (first, second))), generate

    return intrinsic(typed)


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    apply = _lanewise(emit)

    @overload(function, strict=False)
    def on_vectors(first: Any, second: Any) -> Any:
        if isinstance(first, Vector) or isinstance(second, Vector):
            return lambda first, second: apply(first, second)
        return None


def _above(builder: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), then, otherwise)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
#: A comparison gives 1 or 0 in each lane.
_define(operator.gt, lambda builder, a, b: _above(builder, a, b, ir.Constant(a.type, 1.0), ir.Constant(a.type, None)))
maximum = _lanewise(lambda builder, a, b: _above(builder, b, a, b, a))
minimum = _lanewise(lambda builder, a, b: _above(builder, a, b, b, a))


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, arguments: _call(builder, "fabs", *arguments)


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine a vector's halves until one lane is left."""
    count = value.type.count
    while count := count // 2:
        halves = (ir.Constant(ir.VectorType(ir.IntType(32), count), list(range(i, i + count))) for i in (0, count))
        value = combine(*(builder.shuffle_vector(value, value, half) for half in halves))
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    return vector.dtype(vector), lambda context, builder, _, given: _fold(builder, given[0], builder.fadd)


@intrinsic
def lane_argmax(typing: Any, vector: Any) -> Any:
    """The first lane that holds the largest value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        largest = _fold(builder, value, lambda a, b: _above(builder, a, b, a, b))
        matches = builder.fcmp_unordered("==", value, _spread(builder, largest, value.type))
        bits = builder.zext(builder.bitcast(matches, ir.IntType(vector.lanes)), ir.IntType(64))
        return builder.cttz(bits, ir.IntType(1)(0))

    return types.int64(vector), generate


def loader(size_for: Callable[[Any], int]) -> Any:
    """A function (array, offset) that loads size_for(dtype) bytes, from array.flat[offset] on."""

    def load(typing: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype, size_for(array.dtype))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values, start = arguments
            address = _address(context, builder, array, values, start, context.get_value_type(vector))
            return builder.load(address, align=1)

        return vector(array, types.intp), generate

    return intrinsic(load)


load = loader(lambda dtype: NARROW_BYTES)


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, array: Any, offset: Any) -> Any:
    """total + factor · array.flat[offset : offset + lanes]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, scalar, values, start = arguments
        row = builder.load(_address(context, builder, array, values, start, sums.type), align=1)
        return _call(builder, "fmuladd", _spread(builder, scalar, sums.type), row, sums)

    return total(total, total.dtype, array, types.intp), generate


@intrinsic
def add_pairs(typing: Any, total: Any, pair: Any, array: Any, offset: Any) -> Any:
    """`add_scaled`, where each int32 but the total's is two int16, whose products are both added."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, scalar, values, start = arguments
        row = builder.load(_address(context, builder, array, values, start, sums.type), align=1)
        halves, widened = (ir.VectorType(ir.IntType(bits), 2 * total.lanes) for bits in (16, 32))
        factors = (builder.bitcast(value, halves) for value in (row, _spread(builder, scalar, sums.type)))
        products = builder.mul(*(builder.sext(factor, widened) for factor in factors))
        # LLVM knows this pattern as one instruction.
        picks = (ir.Constant(sums.type, list(range(first, 2 * total.lanes, 2))) for first in (0, 1))
        return builder.add(sums, builder.add(*(builder.shuffle_vector(products, products, pick) for pick in picks)))

    return total(total, total.dtype, array, types.intp), generate


@intrinsic
def as_real(typing: Any, whole: Any) -> Any:
    """A vector of int32, as float32."""
    real = Vector(types.float32, whole.size)
    return real(whole), lambda context, builder, _, given: builder.sitofp(given[0], context.get_value_type(real))


@intrinsic
def store(typing: Any, vector: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + lanes] = vector"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, values, start = arguments
        builder.store(value, _address(context, builder, array, values, start, value.type), align=1)

    return types.void(vector, array, types.intp), generate


@intrinsic
def nonzero_bits(typing: Any, array: Any, offset: Any) -> Any:
    """Bit i tells whether array.flat[offset + i] is nonzero, for 32 entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(array.dtype), 32)
        row = builder.load(_address(context, builder, array, *arguments, vector), align=1)  # type: ignore[call-arg]
        bits = builder.bitcast(builder.fcmp_unordered("!=", row, ir.Constant(vector, None)), ir.IntType(32))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(array, types.intp), generate


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, or the type's width if none is."""
    return bits(bits), lambda context, builder, signature, arguments: builder.cttz(arguments[0], ir.IntType(1)(0))


@intrinsic
def without_lowest_bit(typing: Any, bits: Any) -> Any:
    """bits & (bits − 1), where the subtraction may wrap around, as Numba's own may not."""
    return bits(bits), lambda context, builder, _, given: builder.and_(
        given[0], builder.sub(given[0], given[0].type(1))
    )


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    """The maximum, in the one form whose reduction LLVM vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.maxnum.f{first.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 2), name)
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return first(first, first), generate


@in_place
def soft(v: float, threshold: float, wall: float) -> float:
    """The soft threshold, without a branch. A `wall` of infinity, in place of 0, forbids negative results."""
    floor = -threshold - wall
    above = v if v > floor else floor
    return v - (above if above < threshold else threshold)
