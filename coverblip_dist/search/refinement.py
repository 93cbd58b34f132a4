"""Kernels that move a voxel's match from its atom to the best point between atoms.

Around a centre atom, the unit atoms are modelled by a quadratic in the offsets x of the lattice's
coordinates, through two more atoms on each axis and one on each diagonal:

    point(x) = centre + Σ_p slope_p x_p + ½ Σ_pq curvature_pq x_p x_q

Gauss-Newton steps fit x and the proton density. A step that leaves the cells around the centre
moves the centre, so the fit can follow a narrow valley.

All vectors are rows of one float32 array, `rows`. A complex vector is its interleaved real and
imaginary parts, so that a plain dot product is Re(aᴴb). Three more columns hold the norm and phase
that turn the unit vector back into a fingerprint, and are interpolated along with it.

The kernels stay in one file because numba's cache does not notice changes in another.
"""

from typing import NamedTuple

import numba
import numpy as np

from coverblip_dist.compiled import kernel

# Rows. VOXEL and VOXEL_TURNED give the real and imaginary part of pointᴴ voxel as dot products.
# They are numpy integers because numba compiles a function again for each Python constant.
CENTRE, CENTRE_TURNED, VOXEL, VOXEL_TURNED, POINT, BEST, RESIDUAL, NEAR, FAR, SLOPES = np.arange(10)
GAIN_COLUMNS = 3

# Rows of `state`, one column per axis. NODES are the offsets of the neighbours that the model
# covers (0 for none), BOUNDS how far the model may be used; each is a pair: below, above.
OFFSET, PREVIOUS, GRADIENT, PINNED, WANTED, NODES, BOUNDS, STATE_ROWS = 0, 1, 2, 3, 4, 5, 7, 9

_MOVES = 3  # of the centre, per voxel
_REACH = 6  # grid steps per move
_STEPS = 5  # of Gauss-Newton, per centre
_TOLERANCE = 0.03  # of a grid step; the error left is about its square
_DAMPING = 1e-6
_FLAT = 1e-11  # squared distance between unit atoms that is only rounding
_NEAR_ENOUGH = 0.25  # squared distance up to which two atoms alone are joined by a straight line
# How far a line of atoms may turn at one of them, as 1 - cosine; unrelated atoms give 1.5. Beside a
# much longer step, which may be a gap in the axis, less is trusted.
_EVEN_TURN, _UNEVEN_TURN = 1.3, 0.5

# Nothing here allocates, so reference counting is switched off: it would double the time.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False, "no_cfunc_wrapper": True}
# Python calls `refine_voxels` alone. Wrapping and caching the rest would double the compile time.
_kernel = numba.njit(**_OPTIONS, no_cpython_wrapper=True, error_model="numpy")
# Each level of calls optimises all the code below it again, so the upper levels are merged.
_inlined = numba.njit(**_OPTIONS, inline="always")


class Problem(NamedTuple):
    """What all voxels of one call share. See `lattice.Lattice` and `projection.project`."""

    unit: np.ndarray  # (atom, width) float32
    norms: np.ndarray  # (atom,)
    neighbours: np.ndarray
    coordinates: np.ndarray
    limits: np.ndarray  # (2, axis) coordinates of the whole dictionary's ends; NaN if this is it
    is_complex: bool
    real_pd: bool
    rows: np.ndarray  # scratch, (SLOPES + 2 axes + axes², width + GAIN_COLUMNS) float32
    state: np.ndarray  # scratch, (STATE_ROWS, axis) float64
    normal: np.ndarray  # scratch, (axis, axis) float64
    system: np.ndarray  # scratch, (axis, axis + 1) float64


@_kernel
def _dot(problem: Problem, first: int, second: int) -> float:
    rows, total = problem.rows, np.float32(0)
    for k in range(problem.unit.shape[1]):
        total += rows[first, k] * rows[second, k]
    return total  # type: ignore[return-value]


@_kernel
def _turn(problem: Problem, source: int, target: int) -> None:
    """target = -i source."""
    rows = problem.rows
    for k in range(problem.unit.shape[1] // 2):
        rows[target, 2 * k] = rows[source, 2 * k + 1]
        rows[target, 2 * k + 1] = -rows[source, 2 * k]


@_kernel
def _load_difference(problem: Problem, centre: int, atom: int, target: int) -> None:
    """target = atom - centre, with the atom first turned to the centre's phase."""
    unit, rows, width = problem.unit, problem.rows, problem.unit.shape[1]
    cos, sin = np.float32(1), np.float32(0)
    if problem.is_complex and not problem.real_pd:
        cos = np.float32(0)
        for k in range(width):
            cos += rows[CENTRE, k] * unit[atom, k]
            sin -= rows[CENTRE_TURNED, k] * unit[atom, k]
        length = max(np.sqrt(cos * cos + sin * sin), np.float32(1e-20))
        cos, sin = cos / length, sin / length
        for k in range(width // 2):
            real, imaginary = unit[atom, 2 * k], unit[atom, 2 * k + 1]
            rows[target, 2 * k] = cos * real + sin * imaginary - rows[CENTRE, 2 * k]
            rows[target, 2 * k + 1] = cos * imaginary - sin * real - rows[CENTRE, 2 * k + 1]
    else:
        overlap = np.float32(0)
        for k in range(width):
            overlap += rows[CENTRE, k] * unit[atom, k]
        if overlap < 0 and not problem.real_pd:
            cos = np.float32(-1)
        for k in range(width):
            rows[target, k] = cos * unit[atom, k] - rows[CENTRE, k]
    rows[target, width] = problem.norms[atom] / problem.norms[centre] - 1
    rows[target, width + 1] = cos - 1
    rows[target, width + 2] = sin


@_kernel
def _curvature_row(problem: Problem, first: int, second: int) -> int:
    axes = problem.state.shape[1]
    return SLOPES + 2 * axes + min(first, second) * axes + max(first, second)


@_kernel
def _fit_parabola(problem: Problem, centre: int, axis: int, near: int, far: int) -> bool:
    """Set one axis's slope and curvature from two more atoms; say if they can be trusted.

    `far` lies on the other side of the centre, or beyond `near`; if it is `near`, fit a line.
    """
    rows, width = problem.rows, problem.unit.shape[1]
    origin = problem.coordinates[centre, axis]
    x_near, x_far = (
        problem.coordinates[near, axis] - origin,
        problem.coordinates[far, axis] - origin,
    )
    if x_near == 0 or x_far == 0:
        return False
    _load_difference(problem, centre, near, NEAR)
    _load_difference(problem, centre, far, FAR)
    per_near, per_far = np.float32(1) / x_near, np.float32(1) / x_far
    per_span = np.float32(0) if x_near == x_far else np.float32(1) / (x_far - x_near)
    slope, curvature = SLOPES + axis, _curvature_row(problem, axis, axis)
    for k in range(width + GAIN_COLUMNS):
        secant = rows[NEAR, k] * per_near
        half = (rows[FAR, k] * per_far - secant) * per_span
        rows[curvature, k] = half + half
        rows[slope, k] = secant - half * x_near

    # Across a gap, or on an axis too coarse for the signal, consecutive secants disagree.
    half_span = np.float32(0.5) * (x_far if x_near * x_far > 0 else x_far - x_near)
    change, size = np.float32(0), np.float32(0)
    for k in range(width):
        secant, bend = rows[NEAR, k] * per_near, rows[curvature, k] * half_span
        change += bend * bend
        size += secant * secant + (secant + bend) * (secant + bend)
    squared_distance = 0.5 * size * x_near * x_near
    if squared_distance < _FLAT:  # nothing to fit, but a measured value may stand
        return not np.isnan(problem.state[WANTED, axis])
    if near == far:
        return bool(squared_distance < _NEAR_ENOUGH)
    ratio = (x_far - x_near if x_near * x_far > 0 else x_far) / x_near
    return bool(change < size * (_EVEN_TURN if 0.4 < ratio * ratio < 2.5 else _UNEVEN_TURN))


@_inlined
def _model_axis(problem: Problem, centre: int, axis: int) -> None:
    """Model one axis from both sides if that works, else from one; else hold it at the centre."""
    neighbours, coordinates, state = problem.neighbours, problem.coordinates, problem.state
    below, above = np.int64(neighbours[centre, axis, 0]), np.int64(neighbours[centre, axis, 1])
    origin = coordinates[centre, axis]
    down = coordinates[below, axis] - origin if below >= 0 else 0.0
    up = coordinates[above, axis] - origin if above >= 0 else 0.0
    if below < 0 or above < 0 or not _fit_parabola(problem, centre, axis, below, above):
        shorter, found = int(up < -down), -1
        for attempt in range(2):
            side = shorter ^ attempt
            near = np.int64(neighbours[centre, axis, side])
            if near >= 0 and found < 0:
                far = np.int64(neighbours[near, axis, side])
                if far < 0 and min(below, above) < 0:
                    far = near
                if far >= 0 and _fit_parabola(problem, centre, axis, near, far):
                    found = side
        down, up = down if found == 0 else 0.0, up if found == 1 else 0.0
        if found < 0:
            for k in range(problem.rows.shape[1]):
                problem.rows[SLOPES + axis, k] = 0
                problem.rows[_curvature_row(problem, axis, axis), k] = 0
    state[NODES, axis] = state[BOUNDS, axis] = down
    state[NODES + 1, axis] = state[BOUNDS + 1, axis] = up
    if not np.isnan(problem.limits[0, axis]):  # the next atom may be in another shard
        if below < 0:
            state[BOUNDS, axis] = min(0.0, max(-up, problem.limits[0, axis] - origin))
        if above < 0:
            state[BOUNDS + 1, axis] = max(0.0, min(-down, problem.limits[1, axis] - origin))


@_kernel
def _corner(problem: Problem, centre: int, p: int, q: int, side_p: int, side_q: int) -> int:
    """The atom one step from the centre along both axes, or -1."""
    if problem.state[NODES + side_p, p] == 0 or problem.state[NODES + side_q, q] == 0:
        return -1
    neighbours = problem.neighbours
    corner = neighbours[neighbours[centre, p, side_p], q, side_q]
    beside = neighbours[centre, q, side_q]
    if corner < 0 or problem.coordinates[corner, q] != problem.coordinates[beside, q]:
        return -1
    return corner


@_kernel
def _model_pair(problem: Problem, centre: int, p: int, q: int) -> None:
    """Set the mixed curvature of two axes, from the corner that the fit is heading for."""
    rows, state = problem.rows, problem.state
    mixed = _curvature_row(problem, p, q)
    for attempt in range(4):
        side_p = int(state[OFFSET, p] > 0) ^ (attempt & 1)
        side_q = int(state[OFFSET, q] > 0) ^ (attempt >> 1)
        corner = _corner(problem, centre, p, q, side_p, side_q)
        if corner >= 0:
            _load_difference(problem, centre, corner, mixed)
            x, y = np.float32(state[NODES + side_p, p]), np.float32(state[NODES + side_q, q])
            bend_p, bend_q = _curvature_row(problem, p, p), _curvature_row(problem, q, q)
            half, per_area = np.float32(0.5), np.float32(1) / (x * y)
            for k in range(rows.shape[1]):
                along_p = x * (rows[SLOPES + p, k] + half * x * rows[bend_p, k])
                along_q = y * (rows[SLOPES + q, k] + half * y * rows[bend_q, k])
                rows[mixed, k] = (rows[mixed, k] - along_p - along_q) * per_area
            return
    for k in range(rows.shape[1]):
        rows[mixed, k] = 0


@_kernel
def _evaluate(problem: Problem) -> None:
    """Set POINT and the tangents, which follow the slopes in `rows`, at the current offsets."""
    rows, state, axes = problem.rows, problem.state, problem.state.shape[1]
    for k in range(rows.shape[1]):
        rows[POINT, k] = rows[CENTRE, k]
    for p in range(axes):
        slope, tangent, x = SLOPES + p, SLOPES + axes + p, np.float32(state[OFFSET, p])
        curvature = _curvature_row(problem, p, p)
        for k in range(rows.shape[1]):
            rows[tangent, k] = rows[slope, k] + x * rows[curvature, k]
        for q in range(axes):
            if q != p:
                curvature, y = _curvature_row(problem, p, q), np.float32(state[OFFSET, q])
                for k in range(rows.shape[1]):
                    rows[tangent, k] += y * rows[curvature, k]
        half = np.float32(0.5) * x
        for k in range(rows.shape[1]):
            rows[POINT, k] += half * (rows[slope, k] + rows[tangent, k])


@_kernel
def _score(problem: Problem, point: int) -> tuple[float, complex]:
    """Scale a row to the voxel; set RESIDUAL; return the squared misfit and the scale."""
    rows, zero = problem.rows, np.float32(0)
    energy, real, imaginary = zero, zero, zero
    for k in range(problem.unit.shape[1]):
        energy += rows[point, k] * rows[point, k]
        real += rows[point, k] * rows[VOXEL, k]
        imaginary += rows[point, k] * rows[VOXEL_TURNED, k]
    if problem.real_pd:
        real, imaginary = max(real, zero), zero
    length = np.sqrt(real * real + imaginary * imaginary)
    if not length > 0:
        return np.inf, 0j
    cos, sin, size = real / length, imaginary / length, length / energy
    # The misfit is summed from differences: one minus the correlation would be all rounding.
    misfit, out_of_phase = zero, zero
    for k in range(problem.unit.shape[1]):
        residual = cos * rows[VOXEL, k] + sin * rows[VOXEL_TURNED, k] - size * rows[point, k]
        across = cos * rows[VOXEL_TURNED, k] - sin * rows[VOXEL, k]
        rows[RESIDUAL, k] = residual
        misfit += residual * residual
        out_of_phase += across * across
    if not problem.is_complex and not problem.real_pd:
        misfit += out_of_phase  # real atoms leave this part of a complex voxel out of RESIDUAL
    return float(misfit), complex(size * cos, size * sin)


@_kernel
def _step(problem: Problem, tangents: int, size: float, reach: float) -> None:
    """One Gauss-Newton step from OFFSET, which becomes PREVIOUS, within `reach` times BOUNDS."""
    state, normal, axes = problem.state, problem.normal, problem.state.shape[1]
    for p in range(axes):
        state[PREVIOUS, p] = state[OFFSET, p]
        state[GRADIENT, p] = _dot(problem, tangents + p, RESIDUAL) / size
        for q in range(p + 1):
            normal[p, q] = normal[q, p] = _dot(problem, tangents + p, tangents + q)
        state[PINNED, p] = state[BOUNDS, p] == state[BOUNDS + 1, p] or normal[p, p] == 0
        if not np.isnan(state[WANTED, p]):
            state[PINNED, p] = True
            state[OFFSET, p] = min(max(state[WANTED, p], state[BOUNDS, p]), state[BOUNDS + 1, p])
    # Pin the axis that oversteps most and solve for the others again, until none does.
    for _ in range(axes):
        _solve_free_axes(problem)
        worst, worst_excess, worst_bound = -1, 0.0, 0.0
        for p in range(axes):
            side = int(state[OFFSET, p] > 0)
            bound = state[BOUNDS + side, p] * (reach if state[NODES + side, p] != 0 else 1.0)
            excess = (abs(state[OFFSET, p]) - abs(bound)) / _cell(problem, p)
            if not state[PINNED, p] and not excess <= worst_excess:
                worst, worst_excess, worst_bound = p, excess, bound
        if worst < 0:
            break
        state[PINNED, worst], state[OFFSET, worst] = True, worst_bound


@_kernel
def _solve_free_axes(problem: Problem) -> None:
    """Solve the normal equations by elimination, with the pinned axes' steps given."""
    state, system, axes = problem.state, problem.system, problem.state.shape[1]
    for p in range(axes):
        pinned = state[PINNED, p] != 0
        for q in range(axes):
            system[p, q] = 0.0 if pinned else problem.normal[p, q]
        system[p, p] = 1.0 if pinned else problem.normal[p, p] * (1 + _DAMPING)
        system[p, axes] = state[OFFSET, p] - state[PREVIOUS, p] if pinned else state[GRADIENT, p]
    for p in range(axes):
        system[p, p] = 1 / system[p, p]
        for other in range(axes):
            if other != p:
                factor = system[other, p] * system[p, p]
                for q in range(p + 1, axes + 1):
                    system[other, q] -= factor * system[p, q]
    for p in range(axes):
        if not state[PINNED, p]:
            state[OFFSET, p] = state[PREVIOUS, p] + system[p, axes] * system[p, p]


@_kernel
def _cell(problem: Problem, axis: int) -> float:
    """The longer grid step beside the centre; never zero."""
    return max(-problem.state[NODES, axis], problem.state[NODES + 1, axis], 1e-30)


@_kernel
def _avoid_missing_corners(problem: Problem, centre: int) -> None:
    """Keep to the half of a cell that its atoms span, as along the border T2 = T1."""
    state = problem.state
    for p in range(state.shape[1]):
        for q in range(p):
            side_p, side_q = int(state[OFFSET, p] > 0), int(state[OFFSET, q] > 0)
            x, y = state[NODES + side_p, p], state[NODES + side_q, q]
            if x != 0 and y != 0 and np.isnan(state[WANTED, p]) and np.isnan(state[WANTED, q]):
                share = state[OFFSET, p] / x + state[OFFSET, q] / y
                if share > 1 and _corner(problem, centre, p, q, side_p, side_q) < 0:
                    state[OFFSET, p] /= share
                    state[OFFSET, q] /= share


@_kernel
def _next_centre(problem: Problem, centre: int) -> int:
    """The atom nearest to OFFSET if that is beyond BOUNDS, else the centre."""
    state, coordinates, axes = problem.state, problem.coordinates, problem.state.shape[1]
    outside = False
    for p in range(axes):
        outside |= not state[BOUNDS, p] <= state[OFFSET, p] <= state[BOUNDS + 1, p]
    atom = centre
    # Two rounds, as a step along one axis can get round a hole on another.
    for turn in range(2 * axes if outside else 0):
        p = turn % axes
        side, goal = int(state[OFFSET, p] > 0), coordinates[centre, p] + state[OFFSET, p]
        while np.isnan(state[WANTED, p]):
            onward = problem.neighbours[atom, p, side]
            if onward < 0 or abs(coordinates[onward, p] - goal) >= abs(coordinates[atom, p] - goal):
                break
            atom = onward
    return atom


@_inlined
def _model_around(problem: Problem, centre: int, fixed: np.ndarray) -> None:
    """Load a centre and model each axis; the mixed curvatures wait for a first step."""
    rows, state, width = problem.rows, problem.state, problem.unit.shape[1]
    for k in range(width):
        rows[CENTRE, k] = problem.unit[centre, k]
    rows[CENTRE, width], rows[CENTRE, width + 1], rows[CENTRE, width + 2] = 1, 1, 0
    if problem.is_complex:
        _turn(problem, CENTRE, CENTRE_TURNED)
    for axis in range(state.shape[1]):
        state[OFFSET, axis] = 0
        state[WANTED, axis] = fixed[axis] - problem.coordinates[centre, axis]
        _model_axis(problem, centre, axis)


@_inlined
def _fit_voxel(
    problem: Problem,
    centre: int,
    fixed: np.ndarray,
    steps: int,
    offsets: np.ndarray,
    frame: np.ndarray,
) -> tuple[int, complex]:
    """Fit the loaded voxel. Set BEST, `offsets` and `frame`; return their centre and scale."""
    rows, state, axes = problem.rows, problem.state, problem.state.shape[1]
    best_misfit, best_centre, best_scale = np.inf, np.int64(-1), 0j
    moves, step, settled, last_misfit = 0, 0, False, np.inf
    while True:
        if step == 0:
            _model_around(problem, centre, fixed)
        else:
            _evaluate(problem)
        point, tangent = (CENTRE, SLOPES) if step == 0 else (POINT, SLOPES + axes)
        misfit, scale = _score(problem, point)
        size = np.sqrt(scale.real**2 + scale.imag**2)
        for p in range(axes if step == 0 else 0):
            if abs(state[WANTED, p]) > 0 and state[BOUNDS, p] < state[BOUNDS + 1, p]:
                misfit = np.inf  # a better fit at another value than the measured one is no rival
        if misfit < best_misfit or best_centre < 0:
            best_misfit, best_centre, best_scale = misfit, centre, scale
            for k in range(rows.shape[1]):
                rows[BEST, k] = rows[point, k]
            for p in range(axes):
                offsets[p] = state[OFFSET, p]
            for p in range(axes + 1 if frame.shape[1] else 0):
                for k in range(frame.shape[1]):
                    frame[p, k] = rows[tangent + p if p < axes else point, k]
        if settled or step == steps or size == 0:
            return best_centre, best_scale

        if step > 0 and misfit >= last_misfit:
            for p in range(axes):
                if np.isnan(state[WANTED, p]):
                    state[OFFSET, p] = 0.5 * (state[OFFSET, p] + state[PREVIOUS, p])
        else:
            last_misfit = misfit
            _step(problem, tangent, size, _REACH if moves < _MOVES else 1.0)
            onward = _next_centre(problem, centre) if moves < _MOVES else centre
            if onward != centre:
                centre, moves, step = onward, moves + 1, 0
                continue
            for p in range(axes):
                state[OFFSET, p] = min(
                    max(state[OFFSET, p], state[BOUNDS, p]), state[BOUNDS + 1, p]
                )
            if np.isnan(problem.limits[0, 0]):
                _avoid_missing_corners(problem, centre)
        settled = True
        for p in range(axes):
            shorter = min(_cell(problem, p), state[BOUNDS + 1, p] - state[BOUNDS, p])
            settled &= abs(state[OFFSET, p] - state[PREVIOUS, p]) <= _TOLERANCE * shorter
            for q in range(p if step == 0 else 0):
                _model_pair(problem, centre, p, q)
        step += 1


@kernel(**_OPTIONS)
def refine_voxels(
    problem: Problem,
    voxels: np.ndarray,
    fixed: np.ndarray,
    move: bool,
    centres: np.ndarray,
    offsets: np.ndarray,
    signal: np.ndarray,
    pd: np.ndarray,
    fit: np.ndarray,
    frames: np.ndarray,
) -> None:
    """Refine every voxel whose entry in `centres` is an atom; leave the others' outputs alone.

    Args:
        problem: the atoms, and scratch space.
        voxels: (voxel, component) complex64.
        fixed: (voxel, axis) measured coordinates, NaN where free.
        move: False to stay at the atom, for its tangents alone.
        centres: (voxel,) in, the matched atoms; out, the atoms that `offsets` count from.
        offsets: (voxel, axis) out.
        signal: (voxel, component) out; `pd` and `fit`, (voxel,), likewise.
        frames: (voxel, axis + 1, width) out, each axis's tangent and then the unit point itself;
            without columns if they are not wanted.
    """
    rows, width, rank = problem.rows, problem.unit.shape[1], voxels.shape[1]
    for voxel in range(len(voxels)):
        energy = 0.0
        for k in range(rank):
            energy += (
                np.float64(voxels[voxel, k].real) ** 2 + np.float64(voxels[voxel, k].imag) ** 2
            )
        length = np.sqrt(energy)
        if centres[voxel] < 0 or not length > 1e-36 or problem.norms[centres[voxel]] == 0:
            continue
        shrink = np.float32(1 / length)  # so that no scale of data overflows single precision
        if problem.is_complex:
            for k in range(rank):
                rows[VOXEL, 2 * k] = shrink * voxels[voxel, k].real
                rows[VOXEL, 2 * k + 1] = shrink * voxels[voxel, k].imag
            _turn(problem, VOXEL, VOXEL_TURNED)
        else:
            for k in range(rank):
                rows[VOXEL, k] = shrink * voxels[voxel, k].real
                rows[VOXEL_TURNED, k] = shrink * voxels[voxel, k].imag

        centre, scale = _fit_voxel(
            problem, centres[voxel], fixed[voxel], _STEPS * move, offsets[voxel], frames[voxel]
        )

        centres[voxel] = centre
        amplitude = np.complex64(scale * length)
        if problem.is_complex:
            for k in range(rank):
                signal[voxel, k] = amplitude * complex(rows[BEST, 2 * k], rows[BEST, 2 * k + 1])
        else:
            for k in range(rank):
                signal[voxel, k] = amplitude * rows[BEST, k]
        point_length = np.sqrt(_dot(problem, BEST, BEST))
        norm = problem.norms[centre] * max(rows[BEST, width], 1e-3) / point_length
        cos, sin = rows[BEST, width + 1], rows[BEST, width + 2]
        turn = np.sqrt(cos * cos + sin * sin)
        undo = complex(cos / turn, -sin / turn) if turn > 0 else 1 + 0j
        pd[voxel] = scale * undo * (length / norm)
        fit[voxel] = min(np.sqrt(scale.real**2 + scale.imag**2) * point_length, 1.0)
