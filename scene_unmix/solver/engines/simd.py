"""Vectors of 16 float32 or 8 float64 for Numba.

Explicit vectors keep accumulators in registers, which the auto-vectoriser does not do for loops
of unknown length, and they round every pixel alike wherever it lies in a tile. LLVM maps them
to whatever the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as typed_intrinsic
from numba.extending import models, overload, register_model

LANES, DOUBLE_LANES = 16, 8
intrinsic: Any = typed_intrinsic  # its stubs do not know that callers leave out the first argument

_INDEX = ir.IntType(32)


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def aligned(shape: tuple[int, ...], allocate: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """A float32 array that starts on a cache line, with one vector to spare after its end."""
    size = math.prod(shape)
    raw = allocate(size + 2 * LANES, np.float32)
    start = -raw.ctypes.data % (4 * LANES) // 4
    return raw[start : start + size].reshape(shape)


def padded(array: np.ndarray, axis: int = -1, multiple: int = LANES, fill: float = 0.0) -> np.ndarray:
    """An aligned copy whose `axis` is filled up to a multiple."""
    shape = list(array.shape)
    shape[axis] = round_up(shape[axis], multiple)
    copy = aligned(tuple(shape), np.empty)
    copy.fill(fill)
    copy[tuple(map(slice, array.shape))] = array
    return copy


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        single = dtype == types.float32
        self.dtype, self.lanes = dtype, LANES if single else DOUBLE_LANES
        self.llvm = ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.lanes)
        super().__init__(name=f"{dtype}x{self.lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)


def _lanes(indices: Any) -> ir.Constant:
    indices = list(indices)
    return ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The start of an array, which the caller must keep alive."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def shift(_: Any, base: Any, offset: Any) -> Any:
    return base(base, types.intp), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    vector = _VectorType(base.dtype)

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), vector.llvm.as_pointer())
        return builder.load(address, align=4, typ=vector.llvm)

    return vector(base, types.intp), emit


@intrinsic
def store(_: Any, base: Any, offset: Any, value: Any) -> Any:
    vector = _VectorType(base.dtype)

    def emit(_: Any, builder: Any, __: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), vector.llvm.as_pointer())
        builder.store(args[2], address, align=4)

    return types.void(base, types.intp, vector), emit


@intrinsic
def prefetch(_: Any, base: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. Any address is safe."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # a read, of data, into every cache

    return types.void(base, types.intp), emit


def _splat(dtype: Any) -> Any:
    vector = _VectorType(dtype)

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(vector.llvm, None), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, _lanes([0] * vector.lanes))

    return intrinsic(lambda _, value: (vector(dtype), emit))


def _folding(combine: Callable[..., Any]) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        folded, lanes = args[0], args[0].type.count
        half = lanes // 2
        while half:
            upper = builder.shuffle_vector(folded, folded, _lanes((i + half) % lanes for i in range(lanes)))
            folded, half = combine(builder, folded, upper), half // 2
        return builder.extract_element(folded, _INDEX(0))

    return intrinsic(lambda _, value: (value.dtype(value), emit))


def _lanewise(arity: int, build: Callable[..., Any]) -> Any:
    def typed(vector: Any) -> Any:
        return vector(*[vector] * arity), lambda _, builder, __, args: build(builder, *args)

    by_arity = {1: lambda _, a: typed(a), 2: lambda _, a, b: typed(a), 3: lambda _, a, b, c: typed(a)}
    return intrinsic(by_arity[arity])


def _operator(symbol: Callable[..., Any], instruction: str) -> None:
    apply = _lanewise(2, lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(symbol)(
        lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, _VectorType) and a == b else None
    )


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")

splat, splat_double = _splat(types.float32), _splat(types.float64)
total, largest = _folding(lambda builder, a, b: builder.fadd(a, b)), _folding(_larger)
fma = _lanewise(3, lambda builder, a, b, c: _llvm(builder, "fmuladd", a, b, c))
absolute = _lanewise(1, lambda builder, a: _llvm(builder, "fabs", a))
root = _lanewise(1, lambda builder, a: _llvm(builder, "sqrt", a))
least = _lanewise(2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
most = _lanewise(2, _larger)
# where_less(a, b, c) is c where a < b, and 0 elsewhere, NaN included.
where_less = _lanewise(
    3, lambda builder, a, b, c: builder.select(builder.fcmp_ordered("<", a, b), c, ir.Constant(c.type, None))
)


@intrinsic
def any_less(_: Any, a: Any, b: Any) -> Any:
    """Whether a < b in any lane."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        lanes = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(a.lanes))
        return builder.icmp_unsigned("!=", lanes, lanes.type(0))

    return types.boolean(a, b), emit
