"""The tree as the search reads it: siblings side by side, with what bounds their scores.

It is made on first use and never stored. docs/search.md derives the bounds. The *head* of a row is
its leading values and the *tail* the rest; short rows have no tail.
"""

from typing import NamedTuple

import numpy as np

from coverblip_dist.kernels import vectors
from coverblip_dist.kernels.compiled import inlined, kernel
from coverblip_dist.kernels.vectors import WIDTH, Vector
from coverblip_dist.search.scores import REORDER, ROUNDING
from coverblip_dist.search.tree.build import TOP, families

_WHOLE_WIDTH = 48  # rows up to this length have no tail
_HEAD_WIDTH = 32
_LEAST_TAIL = 1e-10  # a shorter tail has no direction worth using

# The lines of a family after its heads. COSINE and SINE are those of the radius as an angle; a
# leaf's SINE is 0. ALONG (real, imaginary) is the tail's product with the parent's unit tail, REST
# the length that this leaves, and INVERSE one over the tail's length.
COSINE, SINE, ALONG, REST, INVERSE = 0, 1, 2, 4, 5
LEAST_SINE = 1e-10
_PLAIN_LINES, _TAIL_LINES = 2, 6
# Families with grandchildren are few and read most. Padded, their loads straddle no cache line.
_PADDING = 8
_WALL_BYTES, _COLUMNS = 20, 1.125  # per atom, typically


class Packed(NamedTuple):
    """For one kind of proton density.

    Attributes:
        values: for each family, (line, sibling) float32, at its `family_place`.
        children: (atom + 1, 4) int32: the first child; the number of children; their first row
            in `walls`, -1 if all are leaves; and the columns of `values` before theirs. The top
            comes last.
        walls: (node, 2, sibling) float32: the most by which a descendant of each sibling favours
            this node, and one over the most that the favour changes per unit of distance.
        head: the length of a head.
        lines: the lines of a family, heads included.
        most_waiting: the longest that the stack of nodes can get.
    """

    values: np.ndarray
    children: np.ndarray
    walls: np.ndarray
    head: int
    lines: int
    most_waiting: int


def _head_and_lines(width: int) -> tuple[int, int]:
    if width <= _WHOLE_WIDTH:
        return width, width + _PLAIN_LINES
    return _HEAD_WIDTH, _HEAD_WIDTH + _TAIL_LINES


def packed_bytes(atoms: int, width: int) -> int:
    return round(atoms * (4 * (_COLUMNS * _head_and_lines(width)[1] + 4) + _WALL_BYTES))


def pack(
    rows: np.ndarray, parent: np.ndarray, radius: np.ndarray, is_complex: bool, real_pd: bool
) -> Packed:
    """`radius` is (atom, 2), as from `tree.radii`."""
    head, lines = _head_and_lines(rows.shape[1])
    children, columns, wall_rows = _layout(parent)
    values = vectors.aligned_zeros(1, columns * lines + WIDTH)[0]
    walls = vectors.aligned_zeros(2 * wall_rows, WIDTH).reshape(wall_rows, 2, WIDTH)
    walls[:] = -4
    waiting = np.zeros(len(children), np.int32)
    turns = is_complex and not real_pd
    _fill(rows, parent, radius, children, head, lines, int(real_pd), turns, values, waiting)
    query = np.zeros((2, head), np.float32)
    _measure_walls(rows, parent, children, values, lines, real_pd, turns, query, walls)
    _finish_walls(rows, children, head, real_pd, walls)
    return Packed(values, children, walls, head, lines, int(waiting.max()) + 1)


def _layout(parent: np.ndarray) -> tuple[np.ndarray, int, int]:
    """`Packed.children`, the columns of all families together, and the rows of walls."""
    children = np.zeros((len(parent) + 1, 4), np.int32)
    children[:, :2], children[:, 2] = families(parent), -1
    counts = children[:, 1]
    grandparents = np.unique(parent[np.flatnonzero(counts[:-1])])
    sizes = counts[grandparents]
    children[grandparents, 2] = np.cumsum(sizes) - sizes
    # The padded families come first, so that each of their lines starts on a vector's boundary.
    others = np.flatnonzero((counts > 0) & (children[:, 2] < 0))
    columns = np.concatenate([-(-sizes // _PADDING) * _PADDING, counts[others]])
    children[np.concatenate([grandparents, others]), 3] = np.cumsum(columns) - columns
    return children, int(columns.sum()), int(sizes.sum())


@inlined
def family_place(children: np.ndarray, node: int, lines: int) -> tuple[int, int]:
    """Where the lines of a node's children start in `Packed.values`, and the length of each."""
    count = children[node, 1]
    padded = (count + _PADDING - 1) & -_PADDING
    return children[node, 3] * lines, padded if children[node, 2] >= 0 else count


@kernel(fastmath=REORDER, _nrt=False)
def _fill(
    rows: np.ndarray,
    parent: np.ndarray,
    radius: np.ndarray,
    children: np.ndarray,
    head: int,
    lines: int,
    metric: int,
    turns: bool,
    values: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """`turns` says that products with atoms have an imaginary part that counts."""
    for atom in range(len(rows)):
        above = parent[atom]
        if above < TOP:
            break
        waiting[atom] = waiting[above] + children[above, 1]
        at, stride = family_place(children, above, lines)
        at += atom - children[above, 0]
        for k in range(head):
            values[at + k * stride] = rows[atom, k]
        at += head * stride
        chord = min(np.float64(radius[atom, metric]), 2.0)
        values[at + COSINE * stride] = 1 - chord * chord / 2
        if children[atom, 1]:
            values[at + SINE * stride] = max(chord * np.sqrt(1 - chord * chord / 4), LEAST_SINE)
        if head == rows.shape[1]:
            continue
        own, other = rows[atom, head:], rows[above, head:]
        energy, other_energy, real, imaginary = 0.0, 0.0, 0.0, 0.0
        for k in range(len(own)):
            a, b = np.float64(own[k]), np.float64(other[k])
            energy, other_energy, real = energy + a * a, other_energy + b * b, real + a * b
        for k in range(len(own) // 2 if turns else 0):
            imaginary += np.float64(own[2 * k]) * other[2 * k + 1]
            imaginary -= np.float64(own[2 * k + 1]) * other[2 * k]
        scale = _inverse_length(other_energy) if above != TOP else 0.0
        real, imaginary = real * scale, imaginary * scale
        values[at + ALONG * stride], values[at + (ALONG + 1) * stride] = real, imaginary
        values[at + REST * stride] = np.sqrt(max(energy - real**2 - imaginary**2, 0) + 1e-14)
        values[at + INVERSE * stride] = _inverse_length(energy)


@inlined
def _inverse_length(energy: float) -> float:
    return 1 / np.sqrt(energy) if energy > _LEAST_TAIL**2 else 0.0


@kernel(_nrt=False)
def _measure_walls(
    rows: np.ndarray,
    parent: np.ndarray,
    children: np.ndarray,
    values: np.ndarray,
    lines: int,
    real_pd: bool,
    turns: bool,
    query: np.ndarray,
    walls: np.ndarray,
) -> None:
    """Leave in each node's row the most by which its descendants favour each of its siblings."""
    head = query.shape[1]
    for atom in range(len(rows)):
        for k in range(head):
            query[0, k] = rows[atom, k]
        for k in range(head // 2 if turns else 0):
            query[1, 2 * k], query[1, 2 * k + 1] = rows[atom, 2 * k + 1], -rows[atom, 2 * k]
        node = parent[atom]
        while node >= 0:
            above = parent[node]
            first, (at, stride) = children[above, 0], family_place(children, above, lines)
            lane = (node - first) & (WIDTH - 1)
            x, y = head_products(values, at + node - first - lane, stride, head, query, not turns)
            level = head_level(x, y, real_pd)
            favour = level - vectors.pick(level, lane)
            row = (children[above, 2] + node - first) * 2 * WIDTH
            vectors.store_at(walls, row, vectors.maximum(favour, vectors.load_at(walls, row)))
            node = above


@kernel(fastmath=REORDER, _nrt=False)
def _finish_walls(
    rows: np.ndarray, children: np.ndarray, head: int, real_pd: bool, walls: np.ndarray
) -> None:
    """Transpose the favours, allow for their rounding, and add the slopes."""
    steepest = 1.0 if real_pd else 2.0
    slack = 4 * steepest * ROUNDING * (head / 2 + 8)
    for node in range(len(children)):
        first, count, row = children[node, 0], children[node, 1], children[node, 2]
        for i in range(count if row >= 0 else 0):
            lane = i % WIDTH
            for other in range(lane + 1):
                j, energy = i - lane + other, 0.0
                for k in range(head):
                    energy += (np.float64(rows[first + i, k]) - rows[first + j, k]) ** 2
                slope = _inverse_length(energy) / steepest
                one, two = walls[row + i, 0, other], walls[row + j, 0, lane]
                walls[row + i, 0, other], walls[row + j, 0, lane] = two + slack, one + slack
                walls[row + i, 1, other] = walls[row + j, 1, lane] = slope


@inlined
def head_level(x: Vector, y: Vector, real_pd: bool) -> Vector:
    """The measure of the heads' products whose difference between two siblings is a *favour*."""
    return x if real_pd else x * x + y * y


@inlined
def head_products(
    values: np.ndarray, at: int, stride: int, head: int, query: np.ndarray, real_only: bool
) -> tuple:
    """The real and imaginary products of a voxel with the heads of sixteen siblings."""
    x = y = x_odd = y_odd = vectors.broadcast(0)
    if real_only:
        for four in range(head // 4):
            k = 4 * four
            x += vectors.load_at(values, at) * query[0, k]
            y += vectors.load_at(values, at + stride) * query[0, k + 1]
            x_odd += vectors.load_at(values, at + 2 * stride) * query[0, k + 2]
            y_odd += vectors.load_at(values, at + 3 * stride) * query[0, k + 3]
            at += 4 * stride
        for k in range(head - head % 4, head):
            x += vectors.load_at(values, at) * query[0, k]
            at += stride
        return x + y + (x_odd + y_odd), vectors.broadcast(0)
    for pair in range(head // 2):
        even, odd = vectors.load_at(values, at), vectors.load_at(values, at + stride)
        x = x + even * query[0, 2 * pair]
        y = y + even * query[1, 2 * pair]
        x_odd = x_odd + odd * query[0, 2 * pair + 1]
        y_odd = y_odd + odd * query[1, 2 * pair + 1]
        at += 2 * stride
    if head % 2:
        x += vectors.load_at(values, at) * query[0, head - 1]
        y += vectors.load_at(values, at) * query[1, head - 1]
    return x + x_odd, y + y_odd
