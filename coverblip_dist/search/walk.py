"""Searching the cover tree, sixteen siblings at a time. docs/search.md derives the bounds."""

from typing import NamedTuple

import numpy as np

from coverblip_dist.compiled import kernel
from coverblip_dist.search import lanes
from coverblip_dist.search.lanes import LANES
from coverblip_dist.search.scores import (
    NO_SCORE,
    REORDER,
    ROUNDING,
    Matches,
    exact_score,
    load_voxel,
)
from coverblip_dist.search.tree import families

_WHOLE_WIDTH = 48  # rows up to this length are packed whole
_HEAD_WIDTH = 32  # of longer ones, this many leading values
# The lines of a packed family after the leading values: the length of the rest of each row, then
# the cosine and sine of each radius as an angle, up to phase and for a real proton density.
_TAIL, _ANGLES, _EXTRA_LINES = 0, 1, 5

LIKELY = 1.0

# Work is counted, not timed, so that a run can be repeated. The unit is one multiply-add in a
# BLAS product. A tree pays far more for each, as it waits for memory and mispredicts branches.
_BRUTE_ATOM_WORK = 6
_STEP_WORK = 1500
_VALUE_WORK = 12
_MOST_WORK = 0.5  # of brute force's, for any one voxel
_OWN_WORK, _SHARED_WORK = 0.02, 0.02  # what exact search risks on each voxel
_SMALL_WORK = 300_000  # too little to be worth a call to BLAS


class Packed(NamedTuple):
    """The tree as the search reads it; made on first use, not stored.

    Attributes:
        values: for each family, (line, sibling) float32, starting at lines × first sibling.
        children: as from `tree.families`.
        head: the leading values of each row that `values` holds.
        most_waiting: the longest that the stack of nodes can get.
    """

    values: np.ndarray
    children: np.ndarray
    head: int
    most_waiting: int


def head_width(width: int) -> int:
    return width if width <= _WHOLE_WIDTH else _HEAD_WIDTH


def packed_bytes(atoms: int, width: int) -> int:
    return atoms * 4 * (head_width(width) + _EXTRA_LINES + 2)


def pack(rows: np.ndarray, parent: np.ndarray, radius: np.ndarray) -> Packed:
    head, children = head_width(rows.shape[1]), families(parent)
    values = np.zeros(len(rows) * (head + _EXTRA_LINES) + LANES, np.float32)
    waiting = np.zeros(len(children), np.int32)
    _pack(rows, parent, radius, children, head, values, waiting)
    return Packed(values, children, head, int(waiting.max()) + 1)


@kernel(fastmath=REORDER, _nrt=False)
def _pack(
    rows: np.ndarray,
    parent: np.ndarray,
    radius: np.ndarray,
    children: np.ndarray,
    head: int,
    values: np.ndarray,
    waiting: np.ndarray,
) -> None:
    for atom in range(len(rows)):
        if parent[atom] < -1:
            break
        first, count = children[parent[atom], 0], children[parent[atom], 1]
        waiting[atom] = waiting[parent[atom]] + count
        at = first * (head + _EXTRA_LINES) + atom - first
        for k in range(head):
            values[at + k * count] = rows[atom, k]
        at += head * count
        tail, energy = rows[atom, head:], 0.0
        for k in range(len(tail)):
            energy += np.float64(tail[k]) * np.float64(tail[k])
        values[at + _TAIL * count] = np.sqrt(energy)
        for metric in range(2):
            chord = min(np.float64(radius[atom, metric]), 2.0)
            line = _ANGLES + 2 * metric
            values[at + line * count] = 1 - chord * chord / 2
            values[at + (line + 1) * count] = chord * np.sqrt(1 - chord * chord / 4)


def search(
    rows: np.ndarray,
    packed: Packed,
    voxels: np.ndarray,
    real_pd: bool,
    epsilon: float,
    effort: np.ndarray,
    best: Matches,
) -> tuple[int, np.ndarray]:
    """Improve `best`, whose atoms are warm starts and whose scores are bounds.

    Returns the distances evaluated, and the voxels given up because brute force is cheaper.
    """
    atoms, width = rows.shape
    brute_work = atoms * (width + _BRUTE_ATOM_WORK) * (1 if real_pd else 2)
    most_work = max(_MOST_WORK * brute_work, _SMALL_WORK)
    # An exact answer is the same by either route, so those voxels can share one allowance.
    own_work = most_work if epsilon > 0 else _OWN_WORK * brute_work
    shared_work = _SHARED_WORK * brute_work * len(voxels) + _SMALL_WORK
    unfinished = np.zeros(len(voxels), np.bool_)
    evaluations = _walk(
        rows,
        packed.values,
        packed.children,
        packed.head,
        voxels,
        real_pd,
        float(epsilon),
        LIKELY / (1 + epsilon) ** 2,
        effort,
        (float(brute_work), float(most_work), float(own_work), float(shared_work)),
        *best,
        unfinished,
        np.zeros((2, width + LANES), np.float32),
        np.zeros((3, LANES), np.float32),
        np.empty(packed.most_waiting, np.int32),
        np.empty((packed.most_waiting, 3), np.float32),
    )
    return evaluations, np.flatnonzero(unfinished)


@kernel(_nrt=False, forceinline=True)
def _limits(lowest: float, shrink: float) -> tuple[float, float, float]:
    """From a score that the best match certainly has: it, and the cosine and sine of the angle
    within which an atom would break the guarantee."""
    lowest = min(max(lowest, -1.0), 1.0)
    cosine = 1 - (1 - lowest) * shrink
    return np.float32(lowest), np.float32(cosine), np.float32(np.sqrt(1 - cosine * cosine))


@kernel(_nrt=False, forceinline=True)
def _tail_product(rows: np.ndarray, atom: int, head: int, query: np.ndarray, part: int) -> float:
    """Σ row·query beyond the head. After its row, `query` has the last vector's new values."""
    width = rows.shape[1]
    row, own = atom * width, part * query.shape[1]
    even = lanes.multiply(lanes.load(rows, row + width - LANES), lanes.load(query, own + width))
    odd = lanes.spread(0)
    k = head
    while k + 2 * LANES < width:
        even = lanes.multiply_add(lanes.load(rows, row + k), lanes.load(query, own + k), even)
        k += LANES
        odd = lanes.multiply_add(lanes.load(rows, row + k), lanes.load(query, own + k), odd)
        k += LANES
    if k + LANES < width:
        odd = lanes.multiply_add(lanes.load(rows, row + k), lanes.load(query, own + k), odd)
    return lanes.total(lanes.add(even, odd))


@kernel(_nrt=False)
def _walk(
    rows: np.ndarray,
    values: np.ndarray,
    children: np.ndarray,
    head: int,
    voxels: np.ndarray,
    real_pd: bool,
    epsilon: float,
    likely: float,
    effort: np.ndarray,
    allowance: tuple[float, float, float, float],
    atoms: np.ndarray,
    scores: np.ndarray,
    unfinished: np.ndarray,
    query: np.ndarray,
    found: np.ndarray,
    stack: np.ndarray,
    stacked: np.ndarray,
) -> int:
    width = rows.shape[1]
    real, imaginary = query[0, :width], query[1, :width]
    has_tail = head < width
    angles = head + _ANGLES + (2 if real_pd else 0)
    slack = np.float32(ROUNDING * (head / 2 + (width - head) / 32 + 12))  # bounds a score's error
    shrink = 1 / (1 + epsilon) ** 2
    reach = np.float32(likely)
    brute_work, most_work, own_work, shared_work = allowance
    evaluations = 0

    for voxel in range(len(voxels)):
        scale = load_voxel(voxels, voxel, real_pd, real, imaginary)
        if scale == 0:
            atoms[voxel] = -1
            continue
        factor, tail = np.float32(scale), np.float32(0)
        if has_tail:
            tail = _prepare_tail(query, head, real_pd, scale, width < voxels.shape[1])

        # `score` is within `slack` of the best atom's; `exact` is worked out only for close calls.
        best, exact, spent = atoms[voxel], scores[voxel], 0
        if best >= 0:
            warm = exact_score(rows, best, real_pd, real, imaginary, scale)
            best, exact, spent = best if warm > exact else -1, max(warm, exact), 1
        score, is_exact = np.float32(exact), True
        lowest, cosine, sine = _limits(exact, shrink)

        work, allowed = 0.0, min(most_work, own_work + shared_work)
        stack[0], stacked[0, 0], stacked[0, 1], stacked[0, 2], waiting = -1, 1, -1, 0, 1
        while waiting:
            waiting -= 1
            near, cos_r, sin_r = stacked[waiting, 0], stacked[waiting, 1], stacked[waiting, 2]
            if not _worth_opening(near, cos_r, sin_r, lowest, cosine, sine, reach):
                continue
            if effort[voxel] > 0:
                if spent >= effort[voxel]:
                    break
            elif work > allowed:
                unfinished[voxel] = True
                break
            first, count = children[stack[waiting], 0], children[stack[waiting], 1]
            base = waiting
            spent += count
            for offset in range(0, count, LANES):
                at = first * (head + _EXTRA_LINES) + offset
                work += _STEP_WORK + _VALUE_WORK * head * min(count - offset, LANES)
                x, y = _head_products(values, at, count, head, query, real_pd)
                x, y = lanes.multiply(x, factor), lanes.multiply(y, factor)
                rough = x
                if not real_pd:
                    rough = lanes.square_root(lanes.multiply_add(x, x, lanes.multiply(y, y)))
                upper = lanes.add(rough, slack)
                if has_tail:
                    tails = lanes.load(values, at + (head + _TAIL) * count)
                    upper = lanes.multiply_add(tails, tail, upper)
                    lanes.store(found, LANES, x)
                    lanes.store(found, 2 * LANES, y)
                lanes.store(found, 0, upper)
                cos_at, sin_at = at + angles * count, at + (angles + 1) * count
                cosines, sines = lanes.load(values, cos_at), lanes.load(values, sin_at)
                # `_worth_opening`, for all lanes at once.
                needed = lanes.multiply_add(cosines, cosine, lanes.multiply(sines, -sine))
                hoped = lanes.multiply_add(lanes.add(cosines, -1), reach, lowest)
                alive = lanes.at_least(upper, needed) | lanes.at_least(upper, hoped)
                alive |= lanes.at_least(-cosine, cosines)
                alive &= (1 << min(count - offset, LANES)) - 1

                while alive:
                    lane = lanes.first_lane(alive)
                    alive &= alive - 1
                    atom, near = first + offset + lane, found[0, lane]
                    cos_r, sin_r = values[cos_at + lane], values[sin_at + lane]
                    if has_tail:
                        if not _worth_opening(near, cos_r, sin_r, lowest, cosine, sine, reach):
                            continue
                        work += _STEP_WORK / 4 + _VALUE_WORK * (width - head)
                        near = found[1, lane] + factor * _tail_product(rows, atom, head, query, 0)
                        if not real_pd:
                            other = _tail_product(rows, atom, head, query, 1)
                            other = found[2, lane] + factor * other
                            near = np.sqrt(near * near + other * other)
                        near += slack

                    if near >= lowest and atom != best:
                        # A zero atom scores 0, and must go the careful way.
                        if near - slack > score + slack + slack and near != slack:
                            best, score, is_exact = atom, near - slack, False
                            lowest, cosine, sine = _limits(np.float64(score) - slack, shrink)
                        else:
                            work += _STEP_WORK + _VALUE_WORK * width
                            if not is_exact:
                                exact = exact_score(rows, best, real_pd, real, imaginary, scale)
                            rival = exact_score(rows, atom, real_pd, real, imaginary, scale)
                            if rival > exact or (rival == exact and atom < best):
                                best, exact = atom, rival
                            score, is_exact = np.float32(exact), True
                            lowest, cosine, sine = _limits(exact, shrink)

                    if children[atom, 1]:  # stack it, the nearest sibling uppermost
                        place = waiting
                        while place > base and stacked[place - 1, 0] > near:
                            stack[place] = stack[place - 1]
                            for k in range(3):
                                stacked[place, k] = stacked[place - 1, k]
                            place -= 1
                        stack[place], stacked[place, 0] = atom, near
                        stacked[place, 1], stacked[place, 2] = cos_r, sin_r
                        waiting += 1

        if not is_exact:
            exact = exact_score(rows, best, real_pd, real, imaginary, scale)
        atoms[voxel], scores[voxel] = best, max(exact, NO_SCORE)
        evaluations += spent
        shared_work += own_work - work + (0.0 if unfinished[voxel] else brute_work / 2)
        if epsilon > 0:
            shared_work = 0.0
    return evaluations


@kernel(_nrt=False, forceinline=True)
def _worth_opening(
    near: float, cos_r: float, sin_r: float, lowest: float, cosine: float, sine: float, reach: float
) -> bool:
    """Whether a node of score `near` and radius r could break the guarantee, or probably holds a
    better atom."""
    return (
        (near >= cos_r * cosine - sin_r * sine)
        | (-cosine >= cos_r)
        | (near >= (cos_r - np.float32(1)) * reach + lowest)
    )


@kernel(_nrt=False, forceinline=True)
def _head_products(
    values: np.ndarray, at: int, count: int, head: int, query: np.ndarray, real_pd: bool
) -> tuple:
    """The real and imaginary products of a voxel with the leading values of sixteen siblings."""
    x = y = x_odd = y_odd = lanes.spread(0)
    if real_pd:
        for pair in range(head // 2):
            x = lanes.multiply_add(lanes.load(values, at), query[0, 2 * pair], x)
            x_odd = lanes.multiply_add(
                lanes.load(values, at + count), query[0, 2 * pair + 1], x_odd
            )
            at += 2 * count
    else:
        for pair in range(head // 2):
            even, odd = lanes.load(values, at), lanes.load(values, at + count)
            x = lanes.multiply_add(even, query[0, 2 * pair], x)
            y = lanes.multiply_add(even, query[1, 2 * pair], y)
            x_odd = lanes.multiply_add(odd, query[0, 2 * pair + 1], x_odd)
            y_odd = lanes.multiply_add(odd, query[1, 2 * pair + 1], y_odd)
            at += 2 * count
    if head % 2:
        x = lanes.multiply_add(lanes.load(values, at), query[0, head - 1], x)
        y = lanes.multiply_add(lanes.load(values, at), query[1, head - 1], y)
    return lanes.add(x, x_odd), lanes.add(y, y_odd)


@kernel(fastmath=REORDER, _nrt=False)
def _prepare_tail(
    query: np.ndarray, head: int, real_pd: bool, scale: float, real_atoms: bool
) -> float:
    """Append the vector that ends each row of `query`; return the length beyond the head."""
    width = query.shape[1] - LANES
    fresh = (width - head - 1) % LANES + 1
    energy = 0.0
    for part in range(1 if real_pd else 2):
        for k in range(LANES - fresh, LANES):
            query[part, width + k] = query[part, width - LANES + k]
        if part == 0 or real_atoms:
            tail = query[part, head:width]
            for k in range(len(tail)):
                energy += np.float64(tail[k]) * np.float64(tail[k])
    return np.float32(np.sqrt(energy) * scale)
