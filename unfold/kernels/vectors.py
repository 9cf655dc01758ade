"""SIMD values for Numba.

LLVM does not keep a loop's partial sums in registers unless they are explicit vectors. These are generic LLVM
vectors, which it splits into whatever registers the CPU has.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

#: An intrinsic's first parameter is Numba's, and callers leave it out, which its own annotations do not know.
intrinsic: Any = numba.extending.intrinsic
#: Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})

_AVX512 = "+avx512f" in (numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten())  # type: ignore[attr-defined]
#: Eight registers: enough independent sums to hide the latency of a multiply-add.
WIDE_BYTES = 512 if _AVX512 else 256
#: Four of these, and the loaded row, fit in the register file.
NARROW_BYTES = 256 if _AVX512 else 64


class Vector(types.Type):
    def __init__(self, dtype: Any, size: int) -> None:
        self.dtype, self.size, self.lanes = dtype, size, size * 8 // dtype.bitwidth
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
def add_scaled(typing: Any, total: Any, factor: Any, array: Any, offset: Any) -> Any:
    """total + factor · array.flat[offset : offset + lanes]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, scalar, values, start = arguments
        row = builder.load(_address(context, builder, array, values, start, sums.type), align=1)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), total.lanes), None)
        first = builder.insert_element(ir.Constant(sums.type, None), scalar, ir.IntType(32)(0))
        name = f"llvm.fmuladd.v{total.lanes}f{total.dtype.bitwidth}"
        fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(sums.type, [sums.type] * 3), name)
        return builder.call(fused, [builder.shuffle_vector(first, first, lanes), row, sums])

    return total(total, total.dtype, array, types.intp), generate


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
def larger(typing: Any, first: Any, second: Any) -> Any:
    """The maximum, in the one form whose reduction LLVM vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.maxnum.f{first.bitwidth}"
        maximum = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 2), name)
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return first(first, first), generate


@compiled
def soft(v: float, threshold: float) -> float:
    """The soft threshold, without a branch."""
    above = v if v > -threshold else -threshold
    return v - (above if above < threshold else threshold)
