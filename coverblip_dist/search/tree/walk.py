"""Searching the cover tree, sixteen siblings at a time. docs/search.md derives the bounds.

A node is opened if its *ceiling*, a bound on its descendants' scores, could break the 1 + ε
guarantee, or if its *hope*, a guess at their best score, beats the match so far.
"""

import numpy as np

from coverblip_dist.kernels import vectors
from coverblip_dist.kernels.compiled import inlined, kernel
from coverblip_dist.kernels.vectors import WIDTH, Vector
from coverblip_dist.search.scores import NO_SCORE, ROUNDING, Matches, exact_score, load_voxel
from coverblip_dist.search.tree.build import TOP
from coverblip_dist.search.tree.packing import (
    ALONG,
    COSINE,
    INVERSE,
    LEAST_SINE,
    REST,
    SINE,
    Packed,
    family_place,
    head_level,
    head_products,
)

# Hopes only improve answers beyond the guarantee, and fade with (1 + ε)². A node is hoped to hold
# an atom √_REACH radii nearer than itself, and its tail to add _TRUST of the most that it could.
_REACH, _TRUST = 3.0, 0.5
_MOST_HOPE = 1 / 3  # reached at ε ≈ 0.7; below that, the guarantee itself opens enough nodes

# Work is counted, not timed, so that a run can be repeated. The unit is one multiply-add in a
# BLAS product. A tree pays far more for each, as it waits for memory and mispredicts branches.
_BRUTE_ATOM_WORK = 6
_STEP_WORK = 1500
_VALUE_WORK = 12
_MOST_WORK = 0.5  # of brute force's, for any one voxel
# A search that ranges widely misses the cache, and then takes up to 2.5 times its counted work.
_OWN_WORK, _SHARED_WORK = 0.01, 0.01  # what exact search risks on each voxel
_REWARD = 1 / 3  # what it may risk besides, for each voxel that the tree has finished
_CACHED_REWARD, _CACHED_VALUES = 0.6, 2**18  # the same for a tree that stays in the cache
_SMALL_WORK = 300_000  # too little to be worth a call to BLAS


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
        packed,
        voxels,
        real_pd,
        float(epsilon),
        effort,
        (float(brute_work), float(most_work), float(own_work), float(shared_work)),
        *best,
        unfinished,
        vectors.aligned_zeros(2, width + WIDTH),
        np.empty(packed.most_waiting, np.int32),
        np.zeros((packed.most_waiting, 4), np.float32),
    )
    return evaluations, np.flatnonzero(unfinished)


@kernel(_nrt=False)
def _walk(
    rows: np.ndarray,
    packed: Packed,
    voxels: np.ndarray,
    real_pd: bool,
    epsilon: float,
    effort: np.ndarray,
    allowance: tuple[float, float, float, float],
    atoms: np.ndarray,
    scores: np.ndarray,
    unfinished: np.ndarray,
    query: np.ndarray,
    stack: np.ndarray,
    stacked: np.ndarray,
) -> int:
    """Depth first, for one voxel after another. The last three arguments are scratch.

    `stacked` holds, for each node of `stack`, its ceiling, its hope, and the real and imaginary
    product of its unit tail with the voxel.
    """
    values, children, head, width = packed.values, packed.children, packed.head, rows.shape[1]
    real, imaginary = query[0, :width], query[1, :width]
    has_tail = head < width
    slack = np.float32(ROUNDING * (head / 2 + (width - head) / 16 + 12))  # bounds a score's error
    error = 2.0 * slack  # of a score that was rounded up
    shrink = 1 / (1 + epsilon) ** 2
    fade = min(shrink, _MOST_HOPE)
    reach, trust = np.float32(_REACH * fade), np.float32(_TRUST * fade)
    brute_work, most_work, own_work, shared_work = allowance
    least_work = min(_MOST_WORK * brute_work, _SMALL_WORK)
    reward = (_REWARD if rows.size > _CACHED_VALUES else _CACHED_REWARD) * brute_work
    tail_work, exact_work = _VALUE_WORK * (width - head), _STEP_WORK / 2 + 2 * _VALUE_WORK * width
    evaluations = 0

    for voxel in range(len(voxels)):
        allowed = min(most_work, own_work + shared_work)
        if allowed < least_work and effort[voxel] == 0:  # save up for a try that can succeed
            atoms[voxel], unfinished[voxel] = -1, True  # brute force needs no start
            shared_work += own_work
            continue
        scale = load_voxel(voxels, voxel, real_pd, real, imaginary)
        if scale == 0:
            atoms[voxel] = -1
            continue
        factor = np.float32(scale)
        tail_energy = np.float32(0)
        if has_tail:
            tail_energy = factor * factor * _prepare_tail(query, head, real_pd, voxels.shape[1])
            tail_energy *= np.float32(1) + np.float32(8) * slack
        best, score, spent = atoms[voxel], scores[voxel], 0
        if best >= 0:
            warm = exact_score(rows, best, real_pd, real, imaginary, scale)
            best, score, spent = best if warm > score else -1, max(warm, score), 1
        # An atom above `lowest` is better, and one above `needed` would break the guarantee.
        lowest, needed = np.float32(score), np.float32(1 - (1 - score) * shrink)

        is_rough = False  # whether `score` is only a lower bound, by at most `error`

        stack[0], waiting, work = TOP, 1, 0.0
        stacked[0, 0], stacked[0, 2], stacked[0, 3] = np.inf, 0, 0
        while waiting:
            waiting -= 1
            if stacked[waiting, 0] < needed and stacked[waiting, 1] < lowest:
                continue
            if effort[voxel] > 0:
                if spent >= effort[voxel]:
                    break
            elif work > allowed:
                unfinished[voxel] = True
                break
            node, along_x, along_y = stack[waiting], stacked[waiting, 2], stacked[waiting, 3]
            first, count, wall = children[node, 0], children[node, 1], children[node, 2]
            start, stride = family_place(children, node, packed.lines)
            spent += count
            for offset in range(0, count, WIDTH):
                work += _STEP_WORK + _VALUE_WORK * head * min(count - offset, WIDTH)
                at, present = start + offset, (1 << min(count - offset, WIDTH)) - 1
                x, y = head_products(values, at, stride, head, query, real_pd)
                x, y = x * factor, y * factor
                at += head * stride
                cosines = vectors.load_at(values, at + COSINE * stride)
                sines = vectors.load_at(values, at + SINE * stride)
                inner = present & vectors.at_least(sines, LEAST_SINE)
                walled, near = vectors.broadcast(1), _near(x, y, real_pd, slack)
                if inner:
                    level = head_level(x, y, real_pd)
                    walled = _wall_ceiling(packed.walls, wall + offset, level, present)

                tail_x = tail_y = vectors.broadcast(0)
                if has_tail:  # estimate the tails, and work out those that matter
                    rest = tail_energy - along_x * along_x - along_y * along_y
                    doubt = vectors.load_at(values, at + REST * stride)
                    doubt = doubt * np.sqrt(max(rest, np.float32(0)))
                    tail_x, tail_y = _along_parent(values, at, stride, along_x, along_y, real_pd)
                    near = _near(x + tail_x, y + tail_y, real_pd, slack)
                    upper, likely = near + doubt, near + doubt * trust
                    if inner:
                        ceiling = _ceiling(upper, cosines, sines, walled, slack)
                        hope = _hope(likely, cosines, reach, ceiling)
                        inner &= vectors.at_least(ceiling, needed) | vectors.at_least(hope, lowest)
                    unsure = vectors.at_least(upper, needed) | vectors.at_least(likely, lowest)
                    unsure = inner | (present & unsure)
                    while unsure:
                        lane = vectors.first_lane(unsure)
                        unsure &= unsure - 1
                        work += tail_work
                        row = (first + offset + lane) * width
                        product = factor * _tail_sum(rows, row, head, query, 0)
                        tail_x = vectors.replaced(tail_x, lane, product)
                        if not real_pd:
                            product = factor * _tail_sum(rows, row, head, query, 1)
                            tail_y = vectors.replaced(tail_y, lane, product)
                    near = _near(x + tail_x, y + tail_y, real_pd, slack)

                rivals = present  # the nearest first, which usually rules out the rest
                while rivals := rivals & vectors.at_least(near, lowest):
                    lane = vectors.top_lane(near, rivals)
                    rivals ^= 1 << lane
                    atom = first + offset + lane
                    if atom == best:
                        continue
                    rival = vectors.pick(near, lane) - error
                    # A clear win needs no double precision yet, unless it may be a zero atom's.
                    if rival > score + error and abs(rival) > error:
                        best, score, is_rough = atom, rival, True
                    else:
                        work += (1 + is_rough) * exact_work
                        if is_rough:
                            score = exact_score(rows, best, real_pd, real, imaginary, scale)
                            is_rough = False
                        rival = exact_score(rows, atom, real_pd, real, imaginary, scale)
                        if rival > score or (rival == score and atom < best):
                            best, score = atom, rival
                    lowest, needed = np.float32(score), np.float32(1 - (1 - score) * shrink)

                if inner:
                    ceiling = _ceiling(near, cosines, sines, walled, slack)
                    hope = _hope(near, cosines, reach, ceiling)
                    inner &= vectors.at_least(ceiling, needed) | vectors.at_least(hope, lowest)
                    nearest = 1 << vectors.top_lane(near, present)
                    while inner:  # the nearest goes on top
                        lane = vectors.first_lane((inner & ~nearest) or inner)
                        inner ^= 1 << lane
                        stack[waiting] = first + offset + lane
                        stacked[waiting, 0] = vectors.pick(ceiling, lane)
                        stacked[waiting, 1] = vectors.pick(hope, lane)
                        if has_tail:
                            inverse = values[at + INVERSE * stride + lane]
                            stacked[waiting, 2] = inverse * vectors.pick(tail_x, lane)
                            stacked[waiting, 3] = inverse * vectors.pick(tail_y, lane)
                        waiting += 1

        if is_rough:
            score = exact_score(rows, best, real_pd, real, imaginary, scale)
        atoms[voxel], scores[voxel] = best, max(score, NO_SCORE)
        evaluations += spent
        shared_work += own_work - work + (0.0 if unfinished[voxel] else reward)
        if epsilon > 0:
            shared_work = 0.0
    return evaluations


@inlined
def _near(x: Vector, y: Vector, real_pd: bool, slack: float) -> Vector:
    """The scores of the products x + iy, rounded up."""
    return (x if real_pd else vectors.square_root(head_level(x, y, real_pd))) + slack


@inlined
def _ceiling(upper: Vector, cosines: Vector, sines: Vector, walled: Vector, slack: float) -> Vector:
    """The cosine of the angle to each node less its radius, unless its wall gives less."""
    cosine = vectors.minimum(upper, cosines)
    squared = (1 - cosine) * (1 + cosine)
    sine = vectors.square_root(vectors.maximum(squared, 0))
    ball = sine * sines + cosine * cosines
    return vectors.minimum(ball, walled) + slack


@inlined
def _hope(near: Vector, cosines: Vector, reach: float, ceiling: Vector) -> Vector:
    """Noise lowers all scores by one factor, so the gain is in proportion to the node's own."""
    gain = 1 + (1 - cosines) * reach
    return vectors.minimum(near * gain, ceiling)


@inlined
def _wall_ceiling(walls: np.ndarray, first_row: int, level: Vector, present: int) -> Vector:
    """A voxel that favours the top sibling more than another's descendants do is far from them."""
    pivot = vectors.top_lane(level, present)
    at = (first_row + pivot) * 2 * WIDTH
    favour = vectors.pick(level, pivot) - level
    excess = vectors.maximum(favour - vectors.load_at(walls, at), 0)
    gap = excess * vectors.load_at(walls, at + WIDTH)
    return 1 + gap * (gap * -0.5)


@inlined
def _along_parent(
    values: np.ndarray, at: int, stride: int, along_x: float, along_y: float, real_pd: bool
) -> tuple[Vector, Vector]:
    """The part of the tails' products that follows from the one with their parent's unit tail."""
    real = vectors.load_at(values, at + ALONG * stride)
    x, y = real * along_x, real * along_y
    if not real_pd:
        imaginary = vectors.load_at(values, at + (ALONG + 1) * stride)
        x, y = x - imaginary * along_y, y + imaginary * along_x
    return x, y


@inlined
def _tail_sum(array: np.ndarray, row: int, head: int, query: np.ndarray, part: int) -> float:
    """Σ array·query[part] beyond the head, for the row that starts at the flat offset `row`."""
    width, own = query.shape[1] - WIDTH, part * query.shape[1]
    a = vectors.load_at(array, row + width - WIDTH) * vectors.load_at(query, own + width)
    b = vectors.broadcast(0)
    k = head
    while k + 2 * WIDTH < width:
        a += vectors.load_at(array, row + k) * vectors.load_at(query, own + k)
        k += WIDTH
        b += vectors.load_at(array, row + k) * vectors.load_at(query, own + k)
        k += WIDTH
    if k + WIDTH < width:
        b += vectors.load_at(array, row + k) * vectors.load_at(query, own + k)
    return vectors.total(a + b)


@inlined
def _prepare_tail(query: np.ndarray, head: int, real_pd: bool, voxel_width: int) -> np.float32:
    """Append to each row of `query` its last sixteen values, with zeros for those that whole
    vectors have covered. Return the tail's energy."""
    width = query.shape[1] - WIDTH
    for part in range(2):
        for k in range(WIDTH - 1 - (width - head - 1) % WIDTH, WIDTH):
            query[part, width + k] = query[part, width - WIDTH + k]
    energy = np.float32(0)
    for part in range(2 if width < voxel_width and not real_pd else 1):  # real atoms' rows differ
        energy += _tail_sum(query, part * query.shape[1], head, query, part)
    return energy
