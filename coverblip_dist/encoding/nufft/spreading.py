"""The compiled core of `gridding.py`: from samples to the cells around them, and back.

A grid is flat float32: (axis 0, axis 1, axis 2 and its margin, channel, real and imaginary part).
A 2D grid has one cell along axis 0. The cells that a point touches along axis 2 lie together, so
all channels are updated by a few vector instructions. Nothing checks an index.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coverblip_dist.kernels.compiled import kernel

RUN = 16  # floats that move at once; a grid has this many to spare at its end
BIN_CELLS = 8  # points are sorted into cubes of this side, whose cells stay in the cache

_VECTOR = ir.VectorType(ir.FloatType(), RUN)


class Layout(NamedTuple):
    """cells: (3,) without the margin. scales: (axis,) cells per cycle per field of view.

    table: (step + 1, width) the window at each cell, as a point moves across one cell.
    """

    cells: np.ndarray
    scales: np.ndarray
    table: np.ndarray


def _mover(to_grid: bool) -> Any:
    @intrinsic
    def move(typing: Any, grid: Any, row: Any, at: Any, starts: Any, taps: Any, planes: Any) -> Any:
        """Add `row[at : at + RUN]` to each line of cells near a point, or sum those into it."""

        def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
            grid, row, starts, taps = (
                context.make_array(signature.args[n])(context, builder, values[n])
                for n in (0, 1, 3, 4)
            )
            at, planes, width = values[2], values[5], builder.extract_value(taps.shape, 1)

            def run(array: Any, index: Any) -> Any:
                return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())

            def item(array: Any, index: Any) -> Any:
                return builder.load(builder.gep(array.data, [index]))

            def scaled(vector: Any, tap: Any) -> Any:
                integer = ir.IntType(32)
                one = builder.insert_element(_VECTOR(ir.Undefined), item(taps, tap), integer(0))
                every = builder.shuffle_vector(one, one, ir.VectorType(integer, RUN)(None))
                return builder.fmul(vector, every, flags=("contract",))

            def add(pointer: Any, vector: Any) -> None:
                total = builder.fadd(builder.load(pointer, align=4), vector, flags=("contract",))
                builder.store(total, pointer, align=4)

            whole, part = (cgutils.alloca_once(builder, _VECTOR) for _ in range(2))
            nothing = _VECTOR(None)
            builder.store(builder.load(run(row, at), align=4) if to_grid else nothing, whole)
            with cgutils.for_range(builder, planes) as plane:
                first = builder.add(item(starts, plane.index), at)
                builder.store(
                    scaled(builder.load(whole), plane.index) if to_grid else nothing, part
                )
                with cgutils.for_range(builder, width) as line:
                    tap = builder.add(width, line.index)
                    cells = run(grid, builder.add(first, item(starts, tap)))
                    source, target = (part, cells) if to_grid else (cells, part)
                    add(target, scaled(builder.load(source, align=4), tap))
                if not to_grid:
                    add(whole, scaled(builder.load(part), plane.index))
            if not to_grid:
                builder.store(builder.load(whole), run(row, at), align=4)

        return types.void(grid, row, types.intp, starts, taps, types.intp), write

    return move


_to_grid, _from_grid = _mover(True), _mover(False)


@kernel(inline="always")
def _locate(position: float, cells: int, width: int) -> tuple[int, float]:
    """The first cell that a point at `position` touches, and how far it is across its own."""
    whole = np.floor(position - width / 2)
    first = int(whole) + 1
    first += cells * (first < 0)
    return (first if 0 <= first < cells else first % cells), position - width / 2 - whole


@kernel
def sorted_order(points: np.ndarray, layout: Layout) -> np.ndarray:
    """The numbers of `points` (point, axis), with neighbours in k-space together."""
    axes, width = points.shape[1], layout.table.shape[1]
    bins, count = np.empty(len(points), np.uint32), 1
    for axis in range(3):
        count *= layout.cells[axis] // BIN_CELLS + 1
    places = np.zeros(count + 1, np.intp)
    for point in range(len(points)):
        index = 0
        for axis in range(axes):
            cells = layout.cells[3 - axes + axis]
            first, _ = _locate(points[point, axis] * layout.scales[axis], cells, width)
            index = index * (cells // BIN_CELLS + 1) + first // BIN_CELLS
        bins[point] = index
        places[index + 1] += 1
    for index in range(count):
        places[index + 1] += places[index]
    order = np.empty(len(points), np.uint32)
    for point in range(len(points)):
        order[places[bins[point]]] = point
        places[bins[point]] += 1
    return order


@kernel(fastmath={"contract"})
def exchange(
    grid: np.ndarray,
    layout: Layout,
    points: np.ndarray,
    order: np.ndarray,
    kspace: np.ndarray,
    frames: np.ndarray,
    bounds: np.ndarray,
    factors: np.ndarray,
    to_grid: bool,
) -> None:
    """Add `kspace` (frame, sample) times `factors` (frame, channel) to the grid, or the reverse.

    points: (shot * sample, axis). A shot's frames are `frames[bounds[shot] : bounds[shot + 1]]`.
    """
    cells, scales, table = layout
    axes, samples, channels = points.shape[1], np.uint32(kspace.shape[1]), factors.shape[1]
    steps, width = len(table) - 1, table.shape[1]
    line_floats = 2 * channels * (cells[2] + width - 1)
    planes = width if axes == 3 else 1
    starts, taps = np.zeros((3, width), np.intp), np.ones((3, width), np.float32)
    value = np.empty(channels, np.complex64)
    row = np.zeros(2 * channels * width + RUN, np.float32)
    for point in order:
        shot, sample = point // samples, point % samples
        if bounds[shot] == bounds[shot + 1]:
            continue
        first = 0
        for axis in range(2, 2 - axes, -1):
            given = axis - 3 + axes
            cell, across = _locate(points[point, given] * scales[given], cells[axis], width)
            step = min(int(across * steps), steps - 1)
            share = np.float32(across * steps - step)
            stride = line_floats * (cells[1] if axis == 0 else 1)
            if axis == 2:
                first = 2 * channels * cell
            for tap in range(width):
                low = table[np.uintp(step), tap]
                taps[axis, tap] = low + share * (table[np.uintp(step + 1), tap] - low)
                starts[axis, tap] = stride * cell + first * (axis == 1)
                cell = cell + 1 if cell + 1 < cells[axis] else 0

        if to_grid:
            for channel in range(channels):
                total = np.complex64(0)
                for entry in range(bounds[shot], bounds[shot + 1]):
                    total += kspace[frames[entry], sample] * factors[frames[entry], channel]
                for tap in range(width):
                    at = np.uintp(2 * (tap * channels + channel))
                    row[at] = taps[2, tap] * total.real
                    row[at + np.uintp(1)] = taps[2, tap] * total.imag
            for run in range(0, 2 * channels * width, RUN):
                _to_grid(grid, row, run, starts, taps, planes)
        else:
            for run in range(0, 2 * channels * width, RUN):
                _from_grid(grid, row, run, starts, taps, planes)
            for channel in range(channels):
                real = imag = np.float32(0)
                for tap in range(width):
                    at = np.uintp(2 * (tap * channels + channel))
                    real += taps[2, tap] * row[at]
                    imag += taps[2, tap] * row[at + np.uintp(1)]
                value[channel] = complex(real, imag)
            for entry in range(bounds[shot], bounds[shot + 1]):
                total = np.complex64(0)
                for channel in range(channels):
                    total += value[channel] * factors[frames[entry], channel]
                kspace[frames[entry], sample] += total
