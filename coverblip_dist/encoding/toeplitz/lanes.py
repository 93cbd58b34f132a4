"""Sixteen complex numbers as one value in numba kernels, and FFT butterflies made of them.

Whether a compiler vectorises a loop is a matter of luck. These operations are vector code by
construction: LLVM lowers them to AVX-512, AVX2, SSE or NEON, whichever the processor has.

An array of lanes is C-contiguous float32 of shape (..., 2, 16): real parts, then imaginary ones.
Nothing checks an index. After editing this file, delete numba's cache of `convolution.py`.
"""

import cmath
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
RADICES = (2, 3, 4, 5, 7, 8)

intrinsic: Any = extending.intrinsic  # numba's annotation counts the typing context as an argument

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)  # a multiplication and an addition may become one instruction


def zeros(*shape: int) -> np.ndarray:
    """An array of lanes that starts on a cache line."""
    size = 2 * LANES * math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data % (4 * LANES) // 4
    return memory[start : start + size].reshape(*shape, 2, LANES)


class _Code:
    """Lanes while a kernel is compiled: arithmetic on them writes instructions."""

    def __init__(self, builder: Any, real: Any, imag: Any) -> None:
        self.builder, self.real, self.imag = builder, real, imag

    @classmethod
    def of(cls, builder: Any, pair: Any) -> "_Code":
        return cls(builder, builder.extract_value(pair, 0), builder.extract_value(pair, 1))

    @classmethod
    def load(cls, builder: Any, pointer: Any) -> "_Code":
        return cls.of(builder, builder.load(pointer, align=4))

    @classmethod
    def spread(cls, builder: Any, number: Any) -> "_Code":
        """A complex64 in every lane."""
        empty, first = _VECTOR(ir.Undefined), ir.IntType(32)(0)
        parts = (
            builder.insert_element(empty, builder.extract_value(number, n), first) for n in (0, 1)
        )
        return cls(builder, *(_shuffle(builder, part, part, [0] * LANES) for part in parts))

    def pair(self) -> Any:
        return cgutils.pack_struct(self.builder, [self.real, self.imag])

    def store(self, pointer: Any) -> None:
        self.builder.store(self.pair(), pointer, align=4)

    def _each(self, operation: Any, real: Any, imag: Any) -> "_Code":
        parts = operation(self.real, real, flags=_FUSE), operation(self.imag, imag, flags=_FUSE)
        return _Code(self.builder, *parts)

    def __add__(self, other: "_Code") -> "_Code":
        return self._each(self.builder.fadd, other.real, other.imag)

    def __sub__(self, other: "_Code") -> "_Code":
        return self._each(self.builder.fsub, other.real, other.imag)

    def __mul__(self, other: "_Code") -> "_Code":
        return self.scaled(other.real) + self.times_i().scaled(other.imag)

    def scaled(self, factor: Any) -> "_Code":
        """Times a real vector or constant."""
        factor = _VECTOR([factor] * LANES) if isinstance(factor, float) else factor
        return self._each(self.builder.fmul, factor, factor)

    def times_i(self) -> "_Code":
        return _Code(self.builder, self.builder.fneg(self.imag), self.real)

    def conjugate(self) -> "_Code":
        return _Code(self.builder, self.real, self.builder.fneg(self.imag))

    def swapped(self) -> "_Code":
        """Swapping real and imaginary parts before and after an FFT inverts it."""
        return _Code(self.builder, self.imag, self.real)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(order))


def _address(context: Any, builder: Any, kinds: Any, values: Any, element: Any = _PAIR) -> Any:
    """A pointer to `array[index]`, from those two's numba types and values."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    index = (
        cgutils.unpack_tuple(builder, values[1])
        if isinstance(kinds[1], types.BaseTuple)
        else [values[1]]
    )
    offset = index[0]
    for size, position in zip(
        cgutils.unpack_tuple(builder, array.shape)[1:], index[1:], strict=False
    ):
        offset = builder.add(builder.mul(offset, size), position)
    return builder.gep(builder.bitcast(array.data, element.as_pointer()), [offset])


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


def _define(operation: Callable[..., Any], arithmetic: Callable[..., Any]) -> None:
    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda first, second: _lanes if first == second == _lanes else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return arithmetic(*(_Code.of(builder, value) for value in values)).pair()


_define(operator.add, operator.add)
_define(operator.iadd, operator.add)
_define(operator.mul, operator.mul)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, where an integer or a tuple indexes all axes but the last two."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _Code.load(builder, _address(context, builder, signature.args, values)).pair()

    return _lanes(array, index), write


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _Code.of(builder, values[2]).store(_address(context, builder, signature.args, values))

    return types.void(array, index, value), write


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """One number in every lane."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _Code.spread(builder, values[0]).pair()

    return _lanes(types.complex64), write


@intrinsic
def conjugate(typing: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _Code.of(builder, values[0]).conjugate().pair()

    return _lanes(value), write


@intrinsic
def scaled(typing: Any, reals: Any, index: Any, value: Any) -> Any:
    """`reals[index] * value`, for float32 `reals` of shape (..., 16)."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factor = builder.load(_address(context, builder, signature.args, values, _VECTOR), align=4)
        return _Code.of(builder, values[2]).scaled(factor).pair()

    return _lanes(reals, index, value), write


@intrinsic
def transpose(typing: Any, source: Any, first: Any, target: Any, target_first: Any) -> Any:
    """Copy the 16 × 16 numbers that start at `source[first]`, exchanging rows and lanes."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        read = _address(context, builder, signature.args[:2], values[:2])
        written = _address(context, builder, signature.args[2:], values[2:])
        half = LANES // 2
        low = [lane // 2 + LANES * (lane % 2) for lane in range(LANES)]
        orders = low, [lane + half for lane in low]
        for part in (0, 1):
            places = [(row, part) for row in range(LANES)]
            rows = [builder.load(cgutils.gep(builder, read, *at), align=4) for at in places]
            for _ in range(4):  # interleaving the halves log2(16) times transposes
                rows = [
                    _shuffle(builder, rows[n], rows[n + half], o)
                    for n in range(half)
                    for o in orders
                ]
            for row, at in zip(rows, places, strict=True):
                builder.store(row, cgutils.gep(builder, written, *at), align=4)

    return types.void(source, first, target, target_first), write


def _dft(values: list[_Code]) -> list[_Code]:
    """The instructions of one small Fourier transform."""
    size, half = len(values), len(values) // 2
    if size == 1:
        return values
    if size % 2:
        sums = [values[n] + values[-n] for n in range(1, half + 1)]
        differences = [values[n] - values[-n] for n in range(1, half + 1)]
        spectrum = [sum(sums, values[0])] * size
        for k in range(1, half + 1):
            angles = [2 * math.pi * k * n / size for n in range(1, half + 1)]
            even = sum(
                (s.scaled(math.cos(a)) for s, a in zip(sums, angles, strict=True)), values[0]
            )
            sines = [d.scaled(math.sin(a)) for d, a in zip(differences, angles, strict=True)]
            odd = sum(sines[1:], sines[0]).times_i()
            spectrum[k], spectrum[-k] = even - odd, even + odd
        return spectrum
    evens = _dft(values[::2])
    if half % 2:  # 2 and an odd number need no twiddle factors, if the input is rotated
        odds = _dft((values[half:] + values[:half])[::2])
        return [
            (operator.sub if k % 2 else operator.add)(evens[k % half], odds[k % half])
            for k in range(size)
        ]
    odds = _dft(values[1::2])
    for k in range(1, half):
        root, turned = cmath.exp(2j * math.pi * k / size), odds[k].times_i()
        odds[k] = (
            turned.scaled(-1.0)
            if 4 * k == size
            else odds[k].scaled(root.real) - turned.scaled(root.imag)
        )
    pairs = list(zip(evens, odds, strict=True))
    return [even + odd for even, odd in pairs] + [even - odd for even, odd in pairs]


def _butterfly(builder: Any, places: list[Any], roots: list[Any], inverse: bool) -> None:
    """Transform in place; `roots` are the twiddle factors of all but the first value, if any."""

    def twiddled(values: list[_Code]) -> list[_Code]:
        for n, root in enumerate(roots, 1):
            values[n] *= _Code.spread(builder, builder.load(root))
        return values

    values = [_Code.load(builder, place) for place in places]
    if inverse:
        values = [value.swapped() for value in _dft(twiddled([v.swapped() for v in values]))]
    else:
        values = twiddled(_dft(values))
    for value, place in zip(values, places, strict=True):
        value.store(place)


def _butterflies(inverse: bool) -> Any:
    @intrinsic
    def butterflies(
        typing: Any, lines: Any, first: Any, count: Any, radix: Any, stride: Any, roots: Any
    ) -> Any:
        """One pass of an FFT over `count` values from `lines[first]` on."""

        def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
            start = _address(context, builder, signature.args, values)
            count, radix, stride = values[2:5]
            table = context.make_array(signature.args[5])(context, builder, values[5])
            integer, span = stride.type, builder.mul(radix, stride)
            root_step = builder.udiv(table.nitems, span)

            def multiples(base: Any, step: Any, size: int) -> list[Any]:
                return [builder.gep(base, [builder.mul(step, integer(n))]) for n in range(size)]

            end = builder.append_basic_block()
            cases = builder.switch(radix, end)
            for size in RADICES:
                cases.add_case(size, case := builder.append_basic_block())
                builder.position_at_end(case)
                with cgutils.for_range_slice(builder, integer(0), count, span) as (offset, _):
                    block = builder.gep(start, [offset])
                    _butterfly(builder, multiples(block, stride, size), [], inverse)
                    with cgutils.for_range(builder, stride, integer(1)) as loop:
                        places = multiples(builder.gep(block, [loop.index]), stride, size)
                        factors = multiples(table.data, builder.mul(root_step, loop.index), size)
                        _butterfly(builder, places, factors[1:], inverse)
                builder.branch(end)
            builder.position_at_end(end)

        return types.void(lines, *[types.intp] * 4, roots), write

    return butterflies


forward_pass, inverse_pass = _butterflies(False), _butterflies(True)
