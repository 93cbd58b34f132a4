"""Which shards can hold a voxel's match, told from a few balls that cover each shard's atoms.

The balls' centres form one tree, so the work for a voxel does not grow with the number of shards.
Distances are up to phase; a real proton density can only lengthen them.
"""

from collections.abc import Sequence

import numpy as np

from coverblip_dist.compiled import kernel
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.scores import REORDER, read_only
from coverblip_dist.search.tree import TOP, families

_ROUNDING = 1e-5
_SEVERAL = -1  # the owner of a subtree with balls of more than one shard


class Router:
    """From each shard's balls: unit `centres` (ball, component), their `atoms` and `radii`.

    Attributes:
        centres: those of all shards, cut to `rank`.
        shard, atom: (ball,) where each of these is found.
    """

    def __init__(
        self,
        centres: Sequence[np.ndarray],
        atoms: Sequence[np.ndarray],
        radii: Sequence[np.ndarray],
        rank: int,
    ) -> None:
        self._count = len(centres)
        rows = np.concatenate([some[:, :rank] for some in centres])
        shard = np.repeat(np.arange(self._count), [len(some) for some in centres])
        radius = np.concatenate(radii).astype(np.float64) + _ROUNDING
        if rank < centres[0].shape[1]:
            radius = _after_truncation(radius, np.linalg.norm(rows, axis=1))
        self._unbounded = np.unique(shard[np.isinf(radius)])
        # The ball's number goes through the build in two halves, which single precision holds.
        self.centres = AtomSet.build(rows, np.stack(np.divmod(np.arange(len(rows)), 2**16), axis=1))
        high, low = self.centres.parameters.astype(np.int64).T
        order = 2**16 * high + low
        self.shard, self.atom = shard[order], np.concatenate(atoms)[order]
        self._radius = np.where(np.isin(self.shard, self._unbounded), 0, radius[order])
        self._unit = read_only(self.centres.unit, np.complex64)
        self._children = families(self.centres.parent)
        self._reach, self._owner = self._radius.copy(), self.shard.copy()
        _summarise(self._unit, self.centres.parent, self._radius, self._reach, self._owner)

    def candidates(
        self, voxels: np.ndarray, within: np.ndarray, home: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """(voxel, shard) whether an atom may be nearer than `within`, and the distances evaluated.

        `within` and `home` are (voxel,). The home shard is left out, and so are all where `within`
        is 0.
        """
        marks = np.zeros((len(voxels), self._count), bool)
        marks[:, self._unbounded] = (within > 0)[:, None]
        at_home = np.flatnonzero(home >= 0), home[home >= 0]
        marks[at_home] = True  # what is marked is not looked at again
        evaluations = _mark(
            self._unit,
            self._children,
            self._radius,
            self._reach,
            self.shard,
            self._owner,
            read_only(voxels, np.complex64),
            within,
            marks,
        )
        marks[at_home] = False
        return marks, evaluations


def _after_truncation(radii: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Radii that hold once atoms are cut short, to centres of these lengths, and normalised."""
    # A ball of radius r, whose centre is m from the origin, is seen under the angle asin(r / m).
    angles = np.arcsin(radii / np.maximum(lengths, radii))
    return np.where(radii < lengths, 2 * np.sin(angles / 2), np.inf)


@kernel(fastmath=REORDER, _nrt=False)
def _distance(first: np.ndarray, a: int, second: np.ndarray, b: int) -> float:
    """Between two rows once normalised; NaN if either is zero."""
    real, imaginary, energy_a, energy_b = 0.0, 0.0, 0.0, 0.0
    for k in range(first.shape[1]):
        x, y = np.float64(first[a, k].real), np.float64(first[a, k].imag)
        u, v = np.float64(second[b, k].real), np.float64(second[b, k].imag)
        real, imaginary = real + (x * u + y * v), imaginary + (x * v - y * u)
        energy_a, energy_b = energy_a + (x * x + y * y), energy_b + (u * u + v * v)
    if not energy_a * energy_b > 0:
        return np.nan
    score = np.sqrt((real * real + imaginary * imaginary) / (energy_a * energy_b))
    return np.sqrt(max(2 - 2 * score, 0.0))


@kernel(_nrt=False)
def _summarise(
    unit: np.ndarray, parent: np.ndarray, radius: np.ndarray, reach: np.ndarray, owner: np.ndarray
) -> None:
    """For each node, how far the balls of its subtree reach from it, and whose they are."""
    for ball in range(len(unit)):  # parents come first, so owner[ball] is still its own shard
        node = parent[ball]
        while node >= 0:
            reach[node] = max(reach[node], _distance(unit, ball, unit, node) + radius[ball])
            if owner[node] != owner[ball]:
                owner[node] = _SEVERAL
            node = parent[node]


@kernel()
def _mark(
    unit: np.ndarray,
    children: np.ndarray,
    radius: np.ndarray,
    reach: np.ndarray,
    shard: np.ndarray,
    owner: np.ndarray,
    voxels: np.ndarray,
    within: np.ndarray,
    marks: np.ndarray,
) -> int:
    stack, evaluations = np.empty(len(unit) + 1, np.int32), 0
    for voxel in range(len(voxels)):
        stack[0], waiting = TOP, 1 if within[voxel] > 0 else 0
        while waiting:
            waiting -= 1
            first, count = children[stack[waiting], 0], children[stack[waiting], 1]
            for ball in range(first, first + count):
                if owner[ball] != _SEVERAL and marks[voxel, owner[ball]]:
                    continue
                evaluations += 1
                gap = _distance(unit, ball, voxels, voxel) - within[voxel]
                if gap < radius[ball]:
                    marks[voxel, shard[ball]] = True
                if gap < reach[ball] and children[ball, 1]:
                    stack[waiting] = ball
                    waiting += 1
    return evaluations
