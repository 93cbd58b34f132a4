"""Projecting the voxels of many blocks at once, by sending them to the shards that they want.

Where one process cannot keep the dictionary, each shard belongs to one worker. Tasks by block route
the voxels, tasks by shard answer them, and tasks by block merge the answers. A shard that is not
still loaded is read once for all blocks, and only if some voxel wants it. For each query in turn,
the workspace holds:

    TURN/voxels/BLOCK, TURN/matches/BLOCK   what `Shards.route` made
    TURN/wanted/BLOCK                       (shard, voxel) bits
    TURN/answers/SHARD/BLOCK                what `Shards.visit` made, and its evaluations beside it
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from coverblip_dist.pipelines.match.matcher import Matcher
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.search.projection import Projection
from coverblip_dist.search.shards import Options, Query, as_projection, merge
from coverblip_dist.stores.files.workspace import Workspace

# Every task carries the list of all shards, so a task for each would cost their number squared.
TASKS_PER_SLOT = 16

Outcome = TypeVar("Outcome")
Searching = Generator[Query, Projection, Outcome]
"""A task that gets each projection that it needs by `found = yield Query(...)`."""


def project_blocks(
    pool: Pool,
    matcher: Matcher,
    workspace: Workspace,
    task: Callable[[int], Searching[Outcome]],
    blocks: Sequence[int],
    *,
    task_bytes: int = 0,
    label: str | None = None,
    resumable: bool = False,
) -> list[Outcome]:
    """Like `pool.map`, for a task that yields queries.

    Where voxels travel, the task is begun anew for each answer, so it must write nothing before
    its last query. All blocks must yield as many queries, with the same options.

    `workspace` must be this call's own, and is emptied at the end. `resumable` says that a later
    call on it would ask the same, and may keep the answers that it finds.
    """
    if matcher.fits or not blocks:
        here = partial(project_here, matcher, task)
        return pool.map(here, blocks, task_bytes=task_bytes, label=label)
    travel = _Travel(matcher, workspace, resumable)
    histories: list[tuple[int, list[_Routed]]] = [(block, []) for block in blocks]
    while True:
        reached = pool.map(partial(travel.advance, task), histories, task_bytes=task_bytes)
        if not isinstance(reached[0], _Routed):
            workspace.drop()
            return reached
        travel.visit_all(pool, reached, task_bytes, label)
        for (_, history), routed in zip(histories, reached, strict=True):
            history.append(routed)


def project_here(
    matcher: Matcher, task: Callable[[int], Searching[Outcome]], block: int
) -> Outcome:
    """Run one block's task, answering its queries in this process."""
    searching = task(block)
    try:
        query = next(searching)
        while True:
            query = searching.send(matcher.project(**query._asdict()))
    except StopIteration as stop:
        return stop.value


class _Routed(NamedTuple):
    """One query of one block: the shards that it wants, and the distances evaluated so far."""

    turn: int
    block: int
    options: Options
    shards: list[int]
    evaluations: int


Visit = tuple[int, list[int]]  # a shard, and the blocks that want it


def _visit_each(visit: Callable[[Visit], None], visits: list[Visit]) -> None:
    for one in visits:
        visit(one)


@dataclass(frozen=True)
class _Travel:
    matcher: Matcher
    workspace: Workspace
    resumable: bool

    def advance(self, task: Callable[[int], Searching], item: tuple[int, list[_Routed]]) -> Any:
        """Give the task the answers so far. Route its next query, or return its outcome."""
        (block, history), matcher = item, self.matcher
        searching, answers = task(block), map(self._merged, history)
        route = partial(self._route, len(history), block)
        try:
            query = next(searching)
            while True:
                query, evaluations = matcher.turned(query), 0
                if matcher.needs_starts(query):
                    if (starts := next(answers, None)) is None:
                        return route(query, home=True)
                    query = query._replace(start=starts.atom, start_unit=starts.unit)
                    evaluations = starts.evaluations
                if (found := next(answers, None)) is None:
                    return route(query, home=False)
                found = found._replace(evaluations=found.evaluations + evaluations)
                query = searching.send(matcher.turned_back(found))
        except StopIteration as stop:
            return stop.value

    def visit_all(
        self, pool: Pool, routed: list[_Routed], task_bytes: int, label: str | None
    ) -> None:
        """Shards that are still loaded go first, or those that are read would push them out."""
        visits: dict[int, list[int]] = {}
        for one in routed:
            for shard in one.shards:
                visits.setdefault(shard, []).append(one.block)
        visit = partial(self._visit, routed[0].turn, routed[0].options)
        pool.refresh()
        slots = range(pool.processes * -(-pool.slots // pool.processes))
        shares = [[v for v in visits.items() if v[0] % len(slots) == slot] for slot in slots]
        loaded = partial(self._visit_loaded, visit)
        left = pool.map(loaded, shares, task_bytes=task_bytes, places=slots)
        batches = [
            (slot, unread[start::TASKS_PER_SLOT])
            for start in range(TASKS_PER_SLOT)
            for slot, unread in enumerate(map(sorted, left))
            if start < len(unread)
        ]
        places, each = [slot for slot, _ in batches], partial(_visit_each, visit)
        pool.map(
            each, [one for _, one in batches], task_bytes=task_bytes, places=places, label=label
        )

    def _route(self, turn: int, block: int, query: Query, home: bool) -> _Routed:
        voxels, options, routes = self.matcher.route(query, home)
        wanted = np.packbits(routes.wanted, axis=1)
        kept = {"voxels": voxels, "matches": routes.matches, "wanted": wanted}
        self.workspace.put_all({f"{turn}/{name}/{block}": array for name, array in kept.items()})
        shards = np.flatnonzero(routes.wanted.any(axis=1)).tolist()
        return _Routed(turn, block, options, shards, int(routes.evaluations))

    def _visit_loaded(self, visit: Callable[[Visit], None], visits: list[Visit]) -> list[Visit]:
        """Make those visits that need no reading; return the others."""
        unread = []
        for one in visits:
            if self.matcher.is_loaded(one[0]):
                visit(one)
            else:
                unread.append(one)
        return unread

    def _visit(self, turn: int, options: Options, visit: Visit) -> None:
        (shard, blocks), workspace, atoms = visit, self.workspace.child(str(turn)), None
        for block in blocks:
            counted = f"evaluations/{shard}/{block}"
            if self.resumable and workspace.has(counted):
                continue
            atoms = self.matcher.shard(shard) if atoms is None else atoms
            rows = np.flatnonzero(np.unpackbits(workspace.get(f"wanted/{block}", shard)))
            voxels = workspace.get(f"voxels/{block}", rows)
            answers, evaluations = self.matcher.shards.visit(shard, atoms, voxels, options)
            workspace.put_all(
                {f"answers/{shard}/{block}": answers, counted: np.array([evaluations])}
            )

    def _merged(self, routed: _Routed) -> Projection:
        turn, block, options, shards, evaluations = routed
        workspace = self.workspace.child(str(turn))
        matches = workspace.get(f"matches/{block}").copy()
        for shard in shards:
            merge(matches, workspace.get(f"answers/{shard}/{block}"))
            evaluations += int(workspace.get(f"evaluations/{shard}/{block}")[0])
        return as_projection(matches, options, evaluations)
