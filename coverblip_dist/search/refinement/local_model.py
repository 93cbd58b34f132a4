"""Kernels that model the atoms around a centre atom, for refinement.py.

The unit atoms are a quadratic in the offsets x of the lattice's coordinates, through two more
atoms on each axis and one on each diagonal:

    point(x) = centre + Σ_p slope_p x_p + ½ Σ_pq curvature_pq x_p x_q

All vectors are rows of one float32 array, padded with zeros to whole `lanes`. A complex vector is
its interleaved real and imaginary parts, so that a plain dot product is Re(aᴴb). The last three
columns hold the norm and phase that turn the unit vector back into a fingerprint, and are
interpolated along with it.

numba's cache does not see edits here: touch refinement.py.
"""

from typing import Any, NamedTuple

import numpy as np

from coverblip_dist.search import lanes
from coverblip_dist.search.lanes import LANES, Vector, inlined

# Rows. VOXEL and VOXEL_TURNED give the real and imaginary part of pointᴴ voxel as dot products.
# MASK is 1 in a vector's own columns. After SLOPES come the tangents, then the curvatures.
# They are numpy integers because numba compiles a function again for each Python constant.
_ROWS: Any = np.arange(10)
MASK, CENTRE, VOXEL, VOXEL_TURNED, POINT, BEST, RESIDUAL, NEAR, FAR, SLOPES = _ROWS
GAIN_COLUMNS = 3

# Rows of `state`, one column per axis. NODES are the offsets of the neighbours that the model
# covers (0 for none), BOUNDS how far the model may be used; each is a pair: below, above.
OFFSET, PREVIOUS, GRADIENT, PINNED, WANTED, NODES, BOUNDS, STATE_ROWS = 0, 1, 2, 3, 4, 5, 7, 9

_FLAT = 1e-11  # squared distance between unit atoms that is only rounding
_NEAR_ENOUGH = 0.25  # squared distance up to which two atoms alone are joined by a straight line
# How far a line of atoms may turn at one of them, as 1 - cosine; unrelated atoms give 1.5. Beside a
# much longer step, which may be a gap in the axis, less is trusted.
_EVEN_TURN, _UNEVEN_TURN = 1.3, 0.5


class Problem(NamedTuple):
    """What all voxels of one call share. See `lattice.Lattice` and `projection.project`."""

    unit: np.ndarray  # (atom, width) float32
    norms: np.ndarray  # (atom,)
    neighbours: np.ndarray
    coordinates: np.ndarray
    limits: np.ndarray  # (2, axis) coordinates of the whole dictionary's ends; NaN if this is it
    is_complex: bool
    real_pd: bool
    rows: np.ndarray  # scratch, as are the rest
    state: np.ndarray
    normal: np.ndarray
    system: np.ndarray


def scratch(axes: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The last four fields of a `Problem`."""
    columns = -(-(width + GAIN_COLUMNS) // LANES) * LANES
    rows = lanes.aligned_zeros(SLOPES + 2 * axes + axes**2, columns)
    rows[MASK, :width] = 1
    return rows, np.zeros((STATE_ROWS, axes)), np.zeros((axes, axes)), np.zeros((axes, axes + 1))


@inlined
def get(rows: np.ndarray, row: int, column: int) -> Vector:
    return lanes.load(rows, row * rows.shape[1] + column)


@inlined
def put(rows: np.ndarray, row: int, column: int, vector: Vector) -> None:
    lanes.store(rows, row * rows.shape[1] + column, vector)


@inlined
def columns(rows: np.ndarray) -> range:
    """Where each vector of a row starts."""
    return range(0, rows.shape[1], LANES)


@inlined
def row_of(array: np.ndarray, row: int, column: int) -> Vector:
    """As `get`, for an array whose rows are not padded."""
    return lanes.load_first(array, row * array.shape[1] + column, array.shape[1] - column)


@inlined
def _curvature_row(axes: int, first: int, second: int) -> int:
    return SLOPES + 2 * axes + min(first, second) * axes + max(first, second)


@inlined
def _load_difference(problem: Problem, centre: int, atom: int, target: int) -> None:
    """target = atom - centre, with the atom first turned to the centre's phase."""
    unit, rows = problem.unit, problem.rows
    cos, sin = np.float32(1), np.float32(0)
    if not problem.real_pd:
        along = across = lanes.spread(0)
        for k in columns(rows):
            along += get(rows, CENTRE, k) * row_of(unit, atom, k)
            across += get(rows, CENTRE, k) * lanes.turned(row_of(unit, atom, k))
        if problem.is_complex:
            cos, sin = lanes.total(along), lanes.total(across)
            length = max(np.sqrt(cos * cos + sin * sin), np.float32(1e-20))
            cos, sin = cos / length, sin / length
        elif lanes.total(along) < 0:
            cos = np.float32(-1)
    difference, k = lanes.spread(0), 0
    for k in columns(rows):
        values = row_of(unit, atom, k)
        difference = cos * values + sin * lanes.turned(values) - get(rows, CENTRE, k)
        put(rows, target, k, difference)
    growth = problem.norms[atom] / problem.norms[centre] - np.float32(1)
    put(rows, target, k, lanes.ending_in(difference, growth, cos - np.float32(1), sin))


@inlined
def _fit_parabola(problem: Problem, centre: int, axis: int, near: int, far: int) -> bool:
    """Set one axis's slope and curvature from two more atoms; say if they can be trusted.

    `far` lies on the other side of the centre, or beyond `near`; if it is `near`, fit a line.
    """
    rows, origin = problem.rows, problem.coordinates[centre, axis]
    x_near = problem.coordinates[near, axis] - origin
    x_far = problem.coordinates[far, axis] - origin
    if x_near == 0 or x_far == 0:
        return False
    _load_difference(problem, centre, near, NEAR)
    _load_difference(problem, centre, far, FAR)
    per_near, per_far = np.float32(1) / x_near, np.float32(1) / x_far
    per_span = np.float32(0) if x_near == x_far else np.float32(1) / (x_far - x_near)
    span = x_far if x_near * x_far > 0 else x_far - x_near
    changes = sizes = lanes.spread(0)
    for k in columns(rows):
        secant = get(rows, NEAR, k) * per_near
        half = (get(rows, FAR, k) * per_far - secant) * per_span
        put(rows, _curvature_row(problem.state.shape[1], axis, axis), k, half + half)
        put(rows, SLOPES + axis, k, secant - half * x_near)
        # Across a gap, or on an axis too coarse for the signal, consecutive secants disagree.
        secant, bend = secant * get(rows, MASK, k), half * span * get(rows, MASK, k)
        changes += bend * bend
        sizes += secant * secant + (secant + bend) * (secant + bend)
    change, size = lanes.total(changes), lanes.total(sizes)

    squared_distance = 0.5 * size * x_near * x_near
    if squared_distance < _FLAT:  # nothing to fit, but a measured value may stand
        return not np.isnan(problem.state[WANTED, axis])
    if near == far:
        return bool(squared_distance < _NEAR_ENOUGH)
    ratio = (x_far - x_near if x_near * x_far > 0 else x_far) / x_near
    return bool(change < size * (_EVEN_TURN if 0.4 < ratio * ratio < 2.5 else _UNEVEN_TURN))


@inlined
def _model_axis(problem: Problem, centre: int, axis: int) -> None:
    """Model one axis from both sides if that works, else from one; else hold it at the centre."""
    neighbours, coordinates, state = problem.neighbours, problem.coordinates, problem.state
    below, above = np.int64(neighbours[centre, axis, 0]), np.int64(neighbours[centre, axis, 1])
    origin = coordinates[centre, axis]
    down = coordinates[below, axis] - origin if below >= 0 else 0.0
    up = coordinates[above, axis] - origin if above >= 0 else 0.0
    for attempt in range(3):  # both sides, the one with the shorter step, the other
        near, far, side = below, above, -1
        if attempt:
            side = int(up < -down) ^ (attempt - 1)
            near = above if side else below
            far = np.int64(neighbours[near, axis, side])
            if far < 0 and min(below, above) < 0:
                far = near
        if min(near, far) >= 0 and _fit_parabola(problem, centre, axis, near, far):
            down, up = 0.0 if side == 1 else down, 0.0 if side == 0 else up
            break
    else:
        down = up = 0.0
        for k in columns(problem.rows):
            put(problem.rows, SLOPES + axis, k, lanes.spread(0))
            put(problem.rows, _curvature_row(state.shape[1], axis, axis), k, lanes.spread(0))
    state[NODES, axis] = state[BOUNDS, axis] = down
    state[NODES + 1, axis] = state[BOUNDS + 1, axis] = up
    if not np.isnan(problem.limits[0, axis]):  # the next atom may be in another shard
        if below < 0:
            state[BOUNDS, axis] = min(0.0, max(-up, problem.limits[0, axis] - origin))
        if above < 0:
            state[BOUNDS + 1, axis] = max(0.0, min(-down, problem.limits[1, axis] - origin))


@inlined
def model_around(problem: Problem, centre: int, fixed: np.ndarray) -> None:
    """Load a centre and model each axis; the mixed curvatures wait for a first step."""
    rows, state = problem.rows, problem.state
    values, k = lanes.spread(0), 0
    for k in columns(rows):
        values = row_of(problem.unit, centre, k)
        put(rows, CENTRE, k, values)
    put(rows, CENTRE, k, lanes.ending_in(values, 1, 1, 0))
    for axis in range(state.shape[1]):
        state[OFFSET, axis] = 0
        state[WANTED, axis] = fixed[axis] - problem.coordinates[centre, axis]
        _model_axis(problem, centre, axis)


@inlined
def corner_atom(problem: Problem, centre: int, p: int, q: int, side_p: int, side_q: int) -> int:
    """The atom one step from the centre along both axes, or -1."""
    if problem.state[NODES + side_p, p] == 0 or problem.state[NODES + side_q, q] == 0:
        return -1
    neighbours = problem.neighbours
    corner = neighbours[neighbours[centre, p, side_p], q, side_q]
    beside = neighbours[centre, q, side_q]
    if corner < 0 or problem.coordinates[corner, q] != problem.coordinates[beside, q]:
        return -1
    return corner


@inlined
def model_pair(problem: Problem, centre: int, p: int, q: int) -> None:
    """Set the mixed curvature of two axes, from the corner that the fit is heading for."""
    rows, state, axes = problem.rows, problem.state, problem.state.shape[1]
    mixed = _curvature_row(axes, p, q)
    for attempt in range(4):
        side_p = int(state[OFFSET, p] > 0) ^ (attempt & 1)
        side_q = int(state[OFFSET, q] > 0) ^ (attempt >> 1)
        corner = corner_atom(problem, centre, p, q, side_p, side_q)
        if corner >= 0:
            _load_difference(problem, centre, corner, mixed)
            x, y = state[NODES + side_p, p], state[NODES + side_q, q]
            bend_p, bend_q = _curvature_row(axes, p, p), _curvature_row(axes, q, q)
            for k in columns(rows):
                along_p = x * (get(rows, SLOPES + p, k) + x / 2 * get(rows, bend_p, k))
                along_q = y * (get(rows, SLOPES + q, k) + y / 2 * get(rows, bend_q, k))
                put(rows, mixed, k, (get(rows, mixed, k) - along_p - along_q) * (1 / (x * y)))
            return
    for k in columns(rows):
        put(rows, mixed, k, lanes.spread(0))


@inlined
def evaluate(rows: np.ndarray, state: np.ndarray) -> None:
    """Set POINT and the tangents at the current offsets."""
    axes = state.shape[1]
    for k in columns(rows):
        point = get(rows, CENTRE, k)
        for p in range(axes):
            slope = tangent = get(rows, SLOPES + p, k)
            for q in range(axes):
                tangent += state[OFFSET, q] * get(rows, _curvature_row(axes, p, q), k)
            put(rows, SLOPES + axes + p, k, tangent)
            point += state[OFFSET, p] / 2 * (slope + tangent)
        put(rows, POINT, k, point)
