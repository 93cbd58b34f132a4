"""Sixteen float32 values handled as one, inside numba kernels.

The compiler will not vectorise a tree search by itself. These operations are LLVM's portable
vector instructions: one register with AVX-512, two with AVX2, four with SSE or NEON. Wherever a
vector is expected, a number stands for sixteen copies of itself.

numba's cache does not see edits here: touch the files that import this one.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16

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


def _shuffle(builder: Any, vector: Any, sources: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), sources)
    )


def _operation(result: Any, emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for kind, value in zip(signature.args, values, strict=True):
            if kind != _lanes:
                number = context.cast(builder, value, kind, types.float32)
                value = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
                value = _shuffle(builder, value, [0] * LANES)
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


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Sixteen values of a C-ordered float32 array from a flat offset. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def spread(_: Any, number: Any) -> Any:
    return _operation(_lanes, lambda builder, vector: vector, number)


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return _operation(_lanes, ir.IRBuilder.fadd, a, b)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return _operation(_lanes, ir.IRBuilder.fmul, a, b)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _operation(_lanes, _call("fmuladd"), a, b, c)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    return _operation(_lanes, _call("sqrt"), a)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _operation(_lanes, _pick(">"), a, b)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""
    return _operation(types.float32, _fold(ir.IRBuilder.fadd), a)


@intrinsic
def largest(_: Any, a: Any) -> Any:
    """The largest of the lanes."""
    return _operation(types.float32, _fold(_pick(">")), a)


@intrinsic
def at_least(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i says whether a ≥ b in lane i."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", left, right), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return _operation(types.int64, emit, a, b)


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate
