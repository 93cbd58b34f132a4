"""Sixteen float32 values handled as one, inside numba kernels.

The compiler will not vectorise a tree search by itself. These operations are LLVM's portable
vector instructions: one register with AVX-512, two with AVX2, four with SSE or NEON. Vectors take
+, - and *. Wherever one is expected, a number stands for sixteen copies of itself.

numba's cache does not see edits here: touch the files that import this one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
Vector = Any  # sixteen values, in annotations
# For helpers that only kernels call. Wrapping and caching them would only slow the compilation.
_UNWRAPPED: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = njit(forceinline=True, error_model="numpy", **_UNWRAPPED)
_intrinsic: Any = extending.intrinsic  # callers leave out the first argument

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """float32 scratch that starts on a cache line. Unlike the rest, it is called from Python."""
    memory = np.zeros(rows * columns + LANES, np.float32)
    return memory[-memory.ctypes.data // 4 % LANES :][: rows * columns].reshape(rows, columns)


def _shuffle(builder: Any, vector: Any, sources: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), sources)
    )


def _spread(builder: Any, number: Any) -> Any:
    vector = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
    return _shuffle(builder, vector, [0] * LANES)


def _operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for kind, value in zip(signature.args, values, strict=True):
            if kind != _lanes:
                value = _spread(builder, context.cast(builder, value, kind, types.float32))
            vectors.append(value)
        return emit(builder, *vectors)

    return result(*kinds), generate


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, vectors)

    return emit


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for step in (8, 4, 2, 1):
            other = _shuffle(builder, vector, [lane ^ step for lane in range(LANES)])
            vector = combine(builder, vector, other)
        return builder.extract_element(vector, _INDEX(0))

    return emit


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Sixteen values of a C-ordered float32 array from a flat offset. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _lanes(array, types.intp), generate


@_intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """As `load`, but lanes from `count` on are zero, and their memory is not touched."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        positions = ir.Constant(_VECTOR, [float(lane) for lane in range(LANES)])
        limit = _spread(builder, builder.sitofp(values[2], ir.FloatType()))
        wanted, zero = builder.fcmp_ordered("<", positions, limit), ir.Constant(_VECTOR, None)
        arguments = [_address(context, builder, array, *values[:2]), _INDEX(4), wanted, zero]
        kind = ir.FunctionType(_VECTOR, [argument.type for argument in arguments])
        name = f"llvm.masked.load.v{LANES}f32.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _lanes(array, types.intp, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@_intrinsic
def spread(_: Any, number: Any) -> Any:
    return _operation(_lanes, lambda builder, vector: vector, number)


@_intrinsic
def square_root(_: Any, a: Any) -> Any:
    return _operation(_lanes, _call("sqrt"), a)


@_intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _operation(_lanes, _pick(">"), a, b)


@_intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _operation(_lanes, _pick("<"), a, b)


@_intrinsic
def turned(_: Any, a: Any) -> Any:
    """-i times eight complex numbers whose parts are interleaved."""

    def emit(builder: Any, vector: Any) -> Any:
        swapped = _shuffle(builder, vector, [lane ^ 1 for lane in range(LANES)])
        return builder.fmul(swapped, ir.Constant(_VECTOR, [1.0, -1.0] * (LANES // 2)))

    return _operation(_lanes, emit, a)


@_intrinsic
def ending_in(_: Any, vector: Any, a: Any, b: Any, c: Any) -> Any:
    """The vector with its last three lanes replaced."""

    def emit(builder: Any, result: Any, *others: Any) -> Any:
        for lane, other in enumerate(others, LANES - 3):
            number = builder.extract_element(other, _INDEX(0))
            result = builder.insert_element(result, number, _INDEX(lane))
        return result

    return _operation(_lanes, emit, vector, a, b, c)


@_intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return _operation(types.float32, _fold(ir.IRBuilder.fadd), a)


@_intrinsic
def largest(_: Any, a: Any) -> Any:
    """The largest of the lanes."""
    return _operation(types.float32, _fold(_pick(">")), a)


@_intrinsic
def at_least(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether a ≥ b in lane i."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", left, right), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return _operation(types.int64, emit, a, b)


@_intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@_intrinsic
def top_lane(_: Any, vector: Any, bits: Any) -> Any:
    """The first lane with the largest value, among those whose bit is set. One must be."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, kind = ir.IntType(LANES), ir.VectorType(ir.IntType(1), LANES)
        chosen = builder.trunc(values[1], word)
        lowest = ir.Constant(_VECTOR, [float("-inf")] * LANES)
        top = masked = builder.select(builder.bitcast(chosen, kind), values[0], lowest)
        for step in (8, 4, 2, 1):
            other = _shuffle(builder, top, [lane ^ step for lane in range(LANES)])
            top = _pick(">")(builder, top, other)
        equal = builder.bitcast(builder.fcmp_ordered(">=", masked, top), word)
        first = builder.cttz(builder.and_(equal, chosen), ir.IntType(1)(0))
        return builder.zext(first, ir.IntType(64))

    return types.int64(vector, types.int64), generate


@_intrinsic
def pick(_: Any, vector: Any, lane: Any) -> Any:
    """The value in one lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(vector, types.int64), generate


@_intrinsic
def replaced(_: Any, vector: Any, lane: Any, number: Any) -> Any:
    """The vector with a number in one lane."""

    def emit(builder: Any, old: Any, chosen: Any, new: Any) -> Any:
        positions = ir.Constant(_VECTOR, [float(lane) for lane in range(LANES)])
        return builder.select(builder.fcmp_ordered("==", positions, chosen), new, old)

    return _operation(_lanes, emit, vector, lane, number)


def _define(symbol: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Let an arithmetic operator take a vector on either side."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return instruction(builder, a, b, flags=["contract"])  # a * b + c may be one instruction

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _operation(_lanes, emit, *signature.args)[1](context, builder, signature, values)

    type_callable(symbol)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(symbol, *kinds)(generate)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.iadd, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
