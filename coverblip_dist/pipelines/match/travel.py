"""Projecting the voxels of many blocks at once, by sending them to the shards that they want.

Where one process cannot keep the dictionary, each shard belongs to one worker. Tasks by block route
the voxels, tasks by shard answer them, and tasks by block merge the answers. A shard that is not
still loaded is read once for all blocks, and only if some voxel wants it. In the workspace:

    PASS/voxels/BLOCK, PASS/matches/BLOCK   what `Shards.route` made
    PASS/wanted/BLOCK                       (shard, voxel) bits
    PASS/answers/SHARD/BLOCK                what `Shards.visit` made, and its evaluations beside it

The pass is `search`, or `starts` and `search-from-starts` where `Matcher.needs_starts`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from coverblip_dist.pipelines.match.matcher import Matcher
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.search.projection import Projection
from coverblip_dist.search.shards import Options, Query, Routes, as_projection, merge
from coverblip_dist.stores.workspace import Workspace

Outcome = TypeVar("Outcome")
STARTS = "starts"


def project_blocks(
    pool: Pool,
    matcher: Matcher,
    workspace: Workspace,
    blocks: Sequence[int],
    ask: Callable[[int], Query],
    use: Callable[[int, Projection], Outcome],
    *,
    epsilon: float = 0.0,
    refine: bool = False,
    covariance: np.ndarray | None = None,
    task_bytes: int = 0,
    label: str | None = None,
    resumable: bool = False,
) -> list[Outcome]:
    """`use(block, the projection of ask(block))` for each block; both run in tasks.

    `workspace` must be this call's own, and is emptied at the end. `resumable` says that a later
    call on it would ask the same, and may keep the answers that it finds.
    """
    if matcher.fits:
        task = partial(_project_here, matcher, ask, use, epsilon, refine, covariance)
        return pool.map(task, blocks, task_bytes=task_bytes, label=label)
    options = matcher.options(epsilon, refine, covariance)
    travel = _Travel(matcher, workspace, options, resumable)
    routed = pool.map(partial(travel.route, ask), blocks, task_bytes=task_bytes)
    if starting := [block for block in routed if block.name == STARTS]:
        travel.visit_all(pool, starting, task_bytes, label)
        routed = pool.map(travel.route_again, routed, task_bytes=task_bytes)
    travel.visit_all(pool, routed, task_bytes, label)
    outcomes = pool.map(partial(travel.finish, use), routed, task_bytes=task_bytes)
    workspace.drop()
    return outcomes


def _project_here(
    matcher: Matcher,
    ask: Callable[[int], Query],
    use: Callable[[int, Projection], Outcome],
    epsilon: float,
    refine: bool,
    covariance: np.ndarray | None,
    block: int,
) -> Outcome:
    query = ask(block)._asdict()
    found = matcher.project(**query, epsilon=epsilon, refine=refine, covariance=covariance)
    return use(block, found)


class _Routed(NamedTuple):
    """A block in the pass `name`, the shards that it wants, and the distances evaluated so far."""

    name: str
    block: int
    shards: list[int]
    evaluations: int


Visit = tuple[int, list[tuple[str, int]]]  # a shard, and the pass and number of its blocks


@dataclass(frozen=True)
class _Travel:
    matcher: Matcher
    workspace: Workspace
    options: Options
    resumable: bool

    def route(self, ask: Callable[[int], Query], block: int) -> _Routed:
        query, shards, tops = (
            self.matcher.turned(ask(block)),
            self.matcher.shards,
            self.matcher.tops(),
        )
        voxels = shards.records(query, tops)
        if self.matcher.needs_starts(query):
            return self._keep(STARTS, block, voxels, shards.route_home(voxels, tops, self.options))
        routes = shards.route(voxels, query.start_unit, tops, self.options)
        return self._keep("search", block, voxels, routes)

    def route_again(self, routed: _Routed) -> _Routed:
        if routed.name != STARTS:
            return routed
        starts, evaluations = self._merged(routed)
        voxels = self.workspace.get(f"{STARTS}/voxels/{routed.block}").copy()
        voxels["first"] = starts["atom"]
        routes = self.matcher.shards.route(
            voxels, starts["unit"], self.matcher.tops(), self.options
        )
        routes = routes._replace(evaluations=routes.evaluations + evaluations)
        return self._keep("search-from-starts", routed.block, voxels, routes)

    def visit_all(
        self, pool: Pool, routed: list[_Routed], task_bytes: int, label: str | None
    ) -> None:
        """Shards that are still loaded go first, or those that are read would push them out."""
        visits: dict[int, list[tuple[str, int]]] = {}
        for name, block, shards, _ in routed:
            for shard in shards:
                visits.setdefault(shard, []).append((name, block))
        pool.refresh()
        slots = range(pool.processes * -(-pool.slots // pool.processes))
        shares = [[v for v in visits.items() if v[0] % len(slots) == slot] for slot in slots]
        left = pool.map(self._visit_loaded, shares, task_bytes=task_bytes, places=slots)
        unread = sorted(visit for share in left for visit in share)
        places = [shard for shard, _ in unread]
        pool.map(self._visit, unread, task_bytes=task_bytes, places=places, label=label)

    def finish(self, use: Callable[[int, Projection], Outcome], routed: _Routed) -> Outcome:
        matches, evaluations = self._merged(routed)
        found = self.matcher.turned_back(as_projection(matches, self.options, evaluations))
        del matches
        return use(routed.block, found)

    def _keep(self, name: str, block: int, voxels: np.ndarray, routes: Routes) -> _Routed:
        self.workspace.put(f"{name}/voxels/{block}", voxels)
        self.workspace.put(f"{name}/matches/{block}", routes.matches)
        self.workspace.put(f"{name}/wanted/{block}", np.packbits(routes.wanted, axis=1))
        shards = np.flatnonzero(routes.wanted.any(axis=1)).tolist()
        return _Routed(name, block, shards, int(routes.evaluations))

    def _visit_loaded(self, visits: list[Visit]) -> list[Visit]:
        """Make those visits that need no reading; return the others."""
        unread = []
        for visit in visits:
            if self.matcher.is_loaded(visit[0]):
                self._visit(visit)
            else:
                unread.append(visit)
        return unread

    def _visit(self, visit: Visit) -> None:
        (shard, blocks), workspace, atoms = visit, self.workspace, None
        for name, block in blocks:
            counted = f"{name}/evaluations/{shard}/{block}"
            if self.resumable and workspace.has(counted):
                continue
            atoms = self.matcher.shard(shard) if atoms is None else atoms
            rows = np.flatnonzero(np.unpackbits(workspace.get(f"{name}/wanted/{block}", shard)))
            voxels = workspace.get(f"{name}/voxels/{block}", rows)
            options = self.options.for_starts() if name == STARTS else self.options
            answers, evaluations = self.matcher.shards.visit(shard, atoms, voxels, options)
            arrays = {f"{name}/answers/{shard}/{block}": answers, counted: np.array([evaluations])}
            workspace.put_all(arrays)

    def _merged(self, routed: _Routed) -> tuple[np.ndarray, int]:
        name, block, shards, evaluations = routed
        matches = self.workspace.get(f"{name}/matches/{block}").copy()
        for shard in shards:
            merge(matches, self.workspace.get(f"{name}/answers/{shard}/{block}"))
            evaluations += int(self.workspace.get(f"{name}/evaluations/{shard}/{block}")[0])
        return matches, evaluations
