"""A fixed set of workers, each of which keeps its part of a workspace in memory.

Of n blocks on P workers, block i belongs to worker ⌊i · P / n⌋: its arrays lie there, and its tasks
run there. What a worker held is lost with it, so any loss ends the team with `WorkersChanged`, and
the caller goes on from its last checkpoint with a new one.
"""

import copy
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from distributed import Worker, get_worker

from coverblip_dist.runtime.holding import Request, begin_holding, exchange, holding_of
from coverblip_dist.runtime.pool import Pool, WorkersChanged
from coverblip_dist.runtime.workers import WorkerPool
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.workspace import Index, Workspace


class Team(Pool):
    """Runs item i of n on the worker that owns block i of n. A task never runs twice."""

    in_process = False

    def __init__(self, pool: WorkerPool, held_bytes: int) -> None:
        super().__init__(pool.memory_bytes - held_bytes)
        self._pool = copy.copy(pool)  # whose members stay as they are
        self.slots, self.processes, self.held_bytes = pool.slots, pool.processes, held_bytes
        self.name = f"team-{uuid.uuid4().hex}"

    @classmethod
    @contextmanager
    def formed(cls, pool: WorkerPool, held_bytes: int) -> Iterator[Self]:
        """The pool's members as a team, each with `held_bytes` set aside for arrays."""
        team = cls(pool, held_bytes)
        identities = {(team.name, i): member for i, member in enumerate(team.ask_all(_identity))}
        graph = {key: (partial(begin_holding, team.name, key, i),) for key, i in identities.items()}
        with team._pool.submitted(graph, range(len(graph))) as futures:
            with team._pool.watching(futures):
                pool.client.gather(futures)
            yield team

    def workspace(self, folder: Folder, blocks: int) -> Workspace:
        return SpreadWorkspace(folder, self.name, self._pool.members, blocks, self)

    def traffic(self) -> list[tuple[int, int]]:
        """For each worker, the bytes of arrays that it has sent to others, and its requests."""
        return self.ask_all(_traffic)

    def ask_all(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(team name, *arguments, dask_worker)` on each worker, between its tasks."""
        pool = self._pool
        with pool.reporting_a_lost_scheduler():
            # Dask would try to connect to a worker that has gone until it timed out.
            if not pool.client.nthreads().keys() >= set(pool.members):
                raise WorkersChanged
            replies = pool.client.run(
                function, self.name, *arguments, workers=pool.members, on_error="return"
            )
        if any(isinstance(reply, BaseException) for reply in replies.values()):
            raise WorkersChanged
        return [replies[address] for address in pool.members]

    def _run(
        self, function: Callable[[Any], Any], items: list[Any], task_bytes: int, tick: Any
    ) -> list[Any]:
        places = [index * self.processes // len(items) for index in range(len(items))]
        return self._run_placed(function, items, task_bytes, tick, places)

    def _run_placed(
        self,
        function: Callable[[Any], Any],
        items: list[Any],
        task_bytes: int,
        tick: Any,
        places: Sequence[int],
    ) -> list[Any]:
        outcomes: dict[int, Any] = {}
        self._pool.memory_bytes = self.memory_bytes
        self._pool.collect(function, dict(enumerate(items)), task_bytes, tick, outcomes, places)
        return [outcomes[index] for index in range(len(items))]


class SpreadWorkspace(Workspace):
    """An array whose name ends in `/BLOCK` lies with that block's worker; others are files.

    Tasks put and get such arrays; only the driver drops them and writes notes. A durable array is
    written while the work goes on, and a note waits for all that were put before it.
    """

    def __init__(
        self, folder: Folder, name: str, addresses: list[str], blocks: int, team: Team | None = None
    ) -> None:
        super().__init__(folder)
        self._name, self._addresses, self._blocks, self._team = name, addresses, blocks, team

    def __reduce__(self) -> tuple[Any, ...]:
        return SpreadWorkspace, (self.folder, self._name, self._addresses, self._blocks)

    def child(self, name: str) -> Self:
        folder = self.folder.child(name)
        return type(self)(folder, self._name, self._addresses, self._blocks, self._team)

    def cut_into(self, blocks: int) -> Self:
        return type(self)(self.folder, self._name, self._addresses, blocks, self._team)

    def put(self, name: str, array: np.ndarray, durable: bool = False) -> None:
        if (owner := self._owner(name)) is None:
            return super().put(name, array, durable)
        exchange(self._name, {owner: Request({self._url(name): array}, [], durable)})

    def put_all(self, arrays: Mapping[str, np.ndarray]) -> None:
        requests: dict[str, Request] = {}
        for name, array in arrays.items():
            if (owner := self._owner(name)) is None:
                super().put(name, array)
            else:
                requests.setdefault(owner, Request({}, [])).put[self._url(name)] = array
        exchange(self._name, requests)

    def get(self, name: str, index: Index = None) -> np.ndarray:
        if self._owner(name) is None:
            return super().get(name, index)
        return self.get_all([name], index)[0]

    def get_all(self, names: Sequence[str], index: Index = None) -> list[np.ndarray]:
        owners = [self._owner(name) for name in names]
        requests: dict[str, Request] = {}
        for name, owner in zip(names, owners, strict=True):
            if owner is not None:
                requests.setdefault(owner, Request({}, [])).get.append((self._url(name), index))
        replies = {key: iter(arrays) for key, arrays in exchange(self._name, requests).items()}
        found = (None if owner is None else next(replies[owner]) for owner in owners)
        return [
            self._from_file(name, index) if array is None else array
            for name, array in zip(names, found, strict=True)
        ]

    def take(self, name: str) -> np.ndarray:
        return holding_of(self._name, get_worker()).arrays.pop(self._url(name))

    def has(self, name: str) -> bool:
        if (owner := self._owner(name)) is not None:
            request = Request({}, [(self._url(name), slice(0))])
            if exchange(self._name, {owner: request})[owner][0] is not None:
                return True
        return super().has(name)

    def drop(self, name: str = "") -> None:
        self._settle(self._url(name), drop=True)  # a write that failed is not needed any more
        super().drop(name)

    def note(self, name: str, value: Any) -> None:
        if errors := self._settle(self.folder.url, drop=False):
            raise errors[0]
        super().note(name, value)

    def _settle(self, url: str, drop: bool) -> list[BaseException]:
        assert self._team is not None, "only the driver may"
        return [error for (error,) in self._team.ask_all(_settle, url, drop) if error]

    def _from_file(self, name: str, index: Index) -> np.ndarray:
        """An earlier team or run left it there. Its owner need read it only once."""
        array = super().get(name)
        if self._owner(name) == get_worker().address:
            self.put(name, array)
        return array if index is None else array[index].copy()

    def _url(self, name: str) -> str:
        return self.folder.child(name).url

    def _owner(self, name: str) -> str | None:
        block, workers = name.rpartition("/")[2], len(self._addresses)
        if not block.isdecimal():
            return None
        return self._addresses[int(block) * workers // self._blocks % workers]


async def _settle(team: str, url: str, drop: bool, dask_worker: Worker) -> tuple[Any]:
    """In a tuple, since a full disk must not pass for a failure to reach the worker."""
    return (await holding_of(team, dask_worker).settle(url, drop),)


def _identity(_team: str, dask_worker: Worker) -> str:
    """Unlike its address and name, a worker's successor does not inherit this."""
    return str(dask_worker.id)


def _traffic(team: str, dask_worker: Worker) -> tuple[int, int]:
    holding = holding_of(team, dask_worker)
    return holding.sent_bytes, holding.messages
