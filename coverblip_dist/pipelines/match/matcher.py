"""Projecting voxels on a stored dictionary, with the 1 + ε guarantee across its shards.

A voxel searches one home shard first. It then visits another only if some ball of that shard's
top comes closer than (the distance reached) / (1 + ε).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coverblip_dist.runtime.memory import cached
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.projection import Projection, project
from coverblip_dist.search.restriction import nearest_level
from coverblip_dist.search.routing import NEIGHBOURS, Router
from coverblip_dist.stores.dictionary import TOP, DictionaryStore, Shard, shard_bytes

Fixed = Mapping[int, np.ndarray]

BEYOND = 4.0  # farther than any two unit vectors are apart
HOME_EPSILON = 4.0  # the choice of a home shard affects only the speed
RESIDENT_SHARE = 0.8  # of a process's memory; the rest is for voxels


def searched_bytes(atoms: int, rank: int, is_complex: bool, parameters: int) -> int:
    """The memory of a loaded shard, with the neighbours that refinement adds to it."""
    tree_bytes = AtomSet.resident_bytes(atoms, rank, is_complex, parameters)
    return tree_bytes + atoms * (12 * parameters + 60)


class Matcher:
    """Finds voxels' atoms among the `rank` leading components. It can be sent to workers.

    `restricted` announces calls with `fixed`, which take as much memory again.
    """

    def __init__(
        self,
        store: DictionaryStore,
        rank: int | None,
        *,
        method: str = "tree",
        real_pd: bool = False,
        restricted: bool = False,
        memory_bytes: int,
    ) -> None:
        self.store, self.rank = store, store.checked_rank(rank)
        self.method, self.real_pd, self.restricted = method, real_pd, restricted
        self._copies = 1 + restricted + (method == "kd")
        self._shards = store.shards
        self._offsets = np.cumsum([0] + [shard["atoms"] for shard in self._shards])
        phases = store.phases
        self._phases = None if phases is None else phases[: self.rank]
        self._key = (store.folder.url, store.identity, self.rank)
        sharded = len(self._shards) > 1
        balls = sum(shard["arrays"][TOP + "atoms"][1][0] for shard in self._shards)
        tops = sum(shard_bytes(shard, TOP) for shard in self._shards)
        self._top_bytes = sharded * (4 * tops + 8 * NEIGHBOURS * balls)
        self._loading_bytes = max(
            self._resident_bytes(shard) + (self.rank < store.rank) * shard_bytes(shard)
            for shard in self._shards
        )
        self.least_bytes = self._top_bytes + self._loading_bytes
        """What one process must be able to hold."""
        whole = self._top_bytes + sum(map(self._resident_bytes, self._shards))
        self.fits = not sharded or whole <= RESIDENT_SHARE * memory_bytes
        """Whether all shards stay loaded. If not, every call reads some: make few, large calls."""

    def task_bytes(self, voxel_count: int) -> int:
        """The peak memory of `project`, apart from what is cached."""
        copies = 4 + 3 * (len(self._shards) > 1) + (self._phases is not None)
        per_voxel = 8 * self.rank * copies + 40 * len(self.store.parameter_names) + 128
        per_voxel += len(self._shards)
        # Another task may push the shard that this one still searches out of the cache.
        return voxel_count * per_voxel + (0 if self.fits else self._loading_bytes)

    def project(
        self,
        voxels: np.ndarray,
        *,
        start: np.ndarray | None = None,
        epsilon: float = 0.0,
        refine: bool = False,
        fixed: Fixed | None = None,
        covariance: np.ndarray | None = None,
        effort: np.ndarray | None = None,
    ) -> Projection:
        """Project voxels (voxel, component). See `AtomSet.search` and `projection.project`."""
        voxels = np.ascontiguousarray(voxels, np.complex64)
        if self._phases is not None:
            voxels = voxels * self._phases.conj()
            if covariance is not None:
                covariance = self._phases.conj()[:, None] * covariance * self._phases
        search: dict[str, Any] = {
            "method": self.method,
            "epsilon": epsilon,
            "real_pd": self.real_pd,
        }
        finish: dict[str, Any] = {
            "real_pd": self.real_pd,
            "refine": refine,
            "covariance": covariance,
        }
        if len(self._shards) == 1:
            atoms = self.shard(0)
            found = atoms.search(voxels, start=start, fixed=fixed, effort=effort, **search)
            projection = project(atoms, voxels, found.atom, fixed=fixed, **finish)
            projection = projection._replace(evaluations=int(found.evaluations))
        else:
            ranges = self.store.parameter_ranges
            finish["limits"] = np.array([ranges[name] for name in self.store.parameter_names])
            tops = cached((*self._key, "tops"), self._load_tops, self._top_bytes)
            tour = _Tour(self, self._offsets, tops, voxels, fixed or {}, effort, search, finish)
            projection = tour.run(start)
        if self._phases is not None:
            np.multiply(projection.signal, self._phases, out=projection.signal)
        return projection

    def shard(self, index: int) -> AtomSet:
        """A shard's atoms, loaded once per process while memory allows."""
        shard = self._shards[index]

        def load() -> tuple[AtomSet]:  # in a tuple, so that the cache takes the size given here
            atoms = self.store.read_shard(shard)
            return (atoms.truncated(self.rank) if self.rank < self.store.rank else atoms,)

        return cached((*self._key, index), load, self._resident_bytes(shard))[0]

    def _resident_bytes(self, shard: Shard) -> int:
        sizes = shard["atoms"], self.rank, shard["is_complex"], len(shard["ranges"])
        return self._copies * searched_bytes(*sizes)

    def _load_tops(self) -> "_Tops":
        centres, atoms, radii, levels = zip(*map(self.store.read_top, self._shards), strict=True)
        distinct = [[row[~np.isnan(row)] for row in rows] for rows in levels]
        return _Tops(Router(centres, atoms, radii, self.rank), distinct)


class _Tops(NamedTuple):
    """levels: for each shard and parameter, the distinct values; none if they are too many."""

    router: Router
    levels: list[list[np.ndarray]]


@dataclass
class _Tour:
    """One call's way through the shards. Each is visited at most twice, by many voxels at once."""

    matcher: Matcher
    offsets: np.ndarray
    tops: _Tops
    voxels: np.ndarray
    fixed: Fixed
    effort: np.ndarray | None
    search: dict[str, Any]
    finish: dict[str, Any]

    def __post_init__(self) -> None:
        count, axes = len(self.voxels), len(self.finish["limits"])
        blank = partial(np.full, (count, axes), np.nan, np.float32)
        self.best = Projection(
            np.full(count, -1, np.int64),
            np.zeros_like(self.voxels),
            np.zeros(count, np.complex64),
            blank(),
            np.zeros(count, np.float32),
            None if self.finish["covariance"] is None else blank(),
        )
        self.distance = np.full(count, BEYOND)
        self.evaluations = 0
        self.capped = np.zeros(count, bool) if self.effort is None else self.effort > 0
        # Each shard would take its own nearest value, so the whole grid's is chosen here.
        self.snapped = {column: self._snap(column, values) for column, values in self.fixed.items()}

    def run(self, start: np.ndarray | None) -> Projection:
        shards = range(len(self.tops.levels))
        if self.search["method"] == "brute":
            for shard in shards:
                self._visit(shard, np.flatnonzero(self._allowed(shard)))
            return self.best._replace(evaluations=self.evaluations)
        start = np.full(len(self.voxels), -1) if start is None else np.asarray(start)
        near, nearest = self._nearest_centres()
        start = np.where(start < 0, nearest, start)
        home, promising = np.searchsorted(self.offsets, [start, nearest], side="right") - 1
        for shard in shards:
            rows = np.flatnonzero((home == shard) & self._allowed(shard))
            self._visit(shard, rows, start[rows] - self.offsets[shard])
        # Voxels of limited effort have no guarantee to keep, and would visit every shard.
        content = self.capped & (self.best.atom >= 0)
        within = np.where(content, 0, self.distance / (1 + self.search["epsilon"]))
        wanted, evaluations = self.tops.router.candidates(self.voxels, within, home, near)
        self.evaluations += evaluations
        moving = np.flatnonzero(content & (promising != home) & (promising >= 0))
        wanted[moving, promising[moving]] = True
        for shard in reversed(shards):  # the last ones are still in the cache
            self._visit(shard, np.flatnonzero(wanted[:, shard] & self._allowed(shard)))
        return self.best._replace(evaluations=self.evaluations)

    def _snap(self, column: int, values: np.ndarray) -> np.ndarray:
        levels = [shard[column] for shard in self.tops.levels]
        if not all(map(len, levels)):
            return np.asarray(values)
        grid = np.unique(np.concatenate(levels)).astype(np.float64)
        return np.where(np.isnan(values), np.nan, grid[nearest_level(grid, values)])

    def _allowed(self, shard: int) -> np.ndarray:
        allowed = np.ones(len(self.voxels), bool)
        for column, values in self.snapped.items():
            if all(len(levels[column]) for levels in self.tops.levels):
                allowed &= np.isnan(values) | np.isin(values, self.tops.levels[shard][column])
        return allowed

    def _nearest_centres(self) -> tuple[np.ndarray, np.ndarray]:
        """(voxel,) a ball near each voxel, and the atom at its centre; -1 for an empty voxel."""
        router = self.tops.router
        found = router.centres.search(
            self.voxels,
            epsilon=max(HOME_EPSILON, self.search["epsilon"]),
            real_pd=self.search["real_pd"],
            effort=self.effort,
        )
        self.evaluations += int(found.evaluations)
        atoms = self.offsets[router.shard[found.atom]] + router.atom[found.atom]
        return found.atom, np.where(found.atom < 0, -1, atoms)

    def _visit(self, shard: int, rows: np.ndarray, start: np.ndarray | None = None) -> None:
        if not len(rows):
            return
        atoms = self.matcher.shard(shard)
        found = atoms.search(
            self.voxels[rows],
            start=start,
            bound=self.distance[rows],
            fixed={column: values[rows] for column, values in self.snapped.items()} or None,
            effort=None if self.effort is None else self.effort[rows],
            **self.search,
        )
        self.evaluations += int(found.evaluations)
        better = found.atom >= 0
        rows = rows[better]
        if not len(rows):
            return
        # Projected now, so that the shard need not be loaded again for it.
        fixed = {column: values[rows] for column, values in self.fixed.items()}
        part = project(atoms, self.voxels[rows], found.atom[better], fixed=fixed, **self.finish)
        for whole, values in zip(self.best, part, strict=True):
            if isinstance(whole, np.ndarray):
                whole[rows] = values
        self.best.atom[rows] += self.offsets[shard]
        self.distance[rows] = found.distance[better]
