"""A numba type for sixteen atoms' float32 values, so that kernels are vectorised by construction.

Compilers do not vectorise a recurrence over pulses by themselves. `Lanes` values take +, - and *
with each other and with plain numbers, and are LLVM vectors: one AVX-512 register, two of AVX2 or
four of NEON. After editing this file, delete the cached kernels in `__pycache__`.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # numba's annotation counts the typing context as an argument
WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_FUSE = ("contract",)  # multiply-adds may fuse; nothing is reordered


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("AtomLanes")


_LANES = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Lanes) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _splat(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS([0] * WIDTH))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return _splat(builder, context.cast(builder, value, kind, types.float32), _FLOATS)


def _define(operations: Sequence[Any], instruction: str) -> None:
    def typer(_: Any) -> Any:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [_as_lanes(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*operands, flags=_FUSE)

    for operation in operations:
        type_callable(operation)(typer)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(operation, *kinds)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row], source_etype=vector)


def _rounded(builder: Any, values: Any) -> Any:
    name = f"llvm.rint.v{WIDTH}f{32 if values.type == _FLOATS else 64}"
    signature = ir.FunctionType(values.type, [values.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [values])


def _constant(value: float) -> Any:
    return _FLOATS([value] * WIDTH)


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=_FUSE), addend, flags=_FUSE)


def _polynomial(builder: Any, variable: Any, coefficients: Sequence[float]) -> Any:
    """Horner's rule; the coefficients start with the constant term."""
    total = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = _multiply_add(builder, total, variable, _constant(coefficient))
    return total


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[0], signature.args[0])

    return _LANES(value), emit


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous float32 array (row, WIDTH). The index is not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, array, values[0], values[1], _FLOATS), align=4)

    return _LANES(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _row(context, builder, array, values[0], values[1], _FLOATS)
        builder.store(values[2], address, align=4)

    return types.none(array, types.intp, _LANES), emit


@intrinsic
def decay(_: Any, exponent: Any) -> Any:
    """exp(-exponent) for exponents of 0 and more, to single precision."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        limit = _constant(80.0)  # keeps the power of two below within the range of float32
        capped = builder.select(builder.fcmp_ordered("<", values[0], limit), values[0], limit)
        power = _rounded(builder, builder.fmul(capped, _constant(-1 / math.log(2))))
        rest = _multiply_add(builder, power, _constant(math.log(2)), capped)
        series = _polynomial(builder, rest, [(-1) ** n / math.factorial(n) for n in range(8)])
        biased = builder.add(builder.fptosi(power, _INTEGERS), _INTEGERS([127] * WIDTH))
        scale = builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), _FLOATS)
        return builder.fmul(series, scale)

    return _LANES(_LANES), emit


@intrinsic
def phasor(_: Any, array: Any, row: Any, factor: Any, offset: Any) -> Any:
    """The cosine and sine of `array[row] * factor + offset` turns, for a float64 (row, WIDTH).

    The angle is reduced in double precision, because an error in it adds up over a whole T2.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rates = builder.load(_row(context, builder, array, values[0], values[1], _DOUBLES), align=8)
        turns = _multiply_add(builder, rates, *(_splat(builder, v, _DOUBLES) for v in values[2:]))
        half_turns = builder.fadd(turns, turns)
        whole = _rounded(builder, half_turns)
        rest = builder.fptrunc(builder.fsub(half_turns, whole), _FLOATS)
        odd = builder.shl(builder.fptosi(whole, _INTEGERS), _INTEGERS([31] * WIDTH))
        square = builder.fmul(rest, rest)
        terms = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(14)]
        cosine = _polynomial(builder, square, terms[0::2])
        sine = builder.fmul(rest, _polynomial(builder, square, terms[1::2]))
        signed = [builder.xor(builder.bitcast(part, _INTEGERS), odd) for part in (cosine, sine)]
        parts = [builder.bitcast(part, _FLOATS) for part in signed]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 2)(array, types.intp, types.float64, types.float64), emit
