"""Arrays that stay in a Dask worker's memory, and how other workers reach them.

Like Dask's own peer-to-peer shuffle, this adds a handler to each worker and calls it over Dask's
connections between workers, with their TLS. A future for each piece would do too, but an exchange
among P workers has P² pieces, and the scheduler spends about a millisecond on each task.
"""

import asyncio
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
from distributed import Worker, get_worker
from distributed.protocol import to_serialize

from coverblip_dist.runtime.pool import WorkersChanged
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.workspace import Index, Workspace

HANDLER = "coverblip_exchange"
CHECK_INTERVAL_S = 0.2


class Request(NamedTuple):
    """Arrays to keep, and parts of arrays to send back, all named by the URLs of their files."""

    put: dict[str, np.ndarray]
    get: list[tuple[str, Index]]
    durable: bool = False


class Holding:
    """What one worker keeps for one team. Durable arrays are written by a thread of its own."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.sent_bytes = self.messages = 0
        self.closed = False
        self._writer = ThreadPoolExecutor(1)
        self._writes: dict[str, Future[None]] = {}

    def serve(self, request: Request) -> list[np.ndarray | None]:
        """None stands for an array that is not held."""
        self.arrays.update(request.put)
        for url, array in request.put.items() if request.durable else ():
            folder, name = url.rsplit("/", 1)
            self._writes[url] = self._writer.submit(Workspace(Folder(folder)).put, name, array)
        found = [(self.arrays.get(url), index) for url, index in request.get]
        return [array if array is None or index is None else array[index] for array, index in found]

    async def settle(self, url: str, drop: bool) -> BaseException | None:
        """Wait until what lies under `url` is written, and perhaps forget it. Returns any error."""

        def under(names: dict[str, Any]) -> list[str]:
            return [name for name in list(names) if f"{name}/".startswith(f"{url}/")]

        writes = [asyncio.wrap_future(self._writes.pop(name)) for name in under(self._writes)]
        errors = await asyncio.gather(*writes, return_exceptions=True)
        for name in under(self.arrays) if drop else ():
            del self.arrays[name]
        return next(filter(None, errors), None)

    def close(self) -> None:
        self.closed = True
        self.arrays.clear()
        self._writer.shutdown(wait=False, cancel_futures=True)


_holdings: dict[tuple[str, str], Holding] = {}


def begin_holding(team: str, key: Any, identity: str) -> None:
    """The task `key`. This worker holds arrays for as long as the driver keeps its future."""
    worker = get_worker()
    if worker.id != identity:
        raise WorkersChanged
    holding = _holdings[team, worker.address] = Holding()

    async def handle(team: str, request: Any) -> dict[str, Any]:
        if (asked := _holdings.get((team, worker.address))) is None:
            return {}
        arrays = asked.serve(request._replace(put={k: _usable(v) for k, v in request.put.items()}))
        asked.sent_bytes += sum(array.nbytes for array in arrays if array is not None)
        return {"arrays": [to_serialize(array) for array in arrays]}

    async def expire() -> None:
        while key in worker.state.tasks and worker.status.name != "closed":
            await asyncio.sleep(CHECK_INTERVAL_S)
        holding.close()
        del _holdings[team, worker.address]

    worker.handlers[HANDLER] = handle
    worker.loop.add_callback(expire)


def holding_of(team: str, worker: Worker) -> Holding:
    holding = _holdings.get((team, worker.address))
    if holding is None or holding.closed:
        raise WorkersChanged
    return holding


def exchange(team: str, requests: dict[str, Request]) -> dict[str, Sequence[np.ndarray | None]]:
    """From within a task, have the workers at these addresses serve their requests, all at once."""
    worker = get_worker()
    holding, others = holding_of(team, worker), dict(requests)
    own = others.pop(worker.address, None)
    replies: dict[str, Any] = {} if own is None else {worker.address: holding.serve(own)}
    if not others:
        return replies

    async def ask(address: str, request: Request) -> None:
        call = getattr(worker.rpc(address), HANDLER)
        holding.sent_bytes += sum(array.nbytes for array in request.put.values())
        holding.messages += 1
        reply = await call(team=team, request=to_serialize(request))
        if not reply or "arrays" not in reply:
            raise WorkersChanged
        replies[address] = reply["arrays"]

    async def ask_all() -> None:
        # Each starts after itself, so that not all write to the same worker first.
        order = sorted(others, key=lambda address: (address < worker.address, address))
        await asyncio.gather(*(ask(address, others[address]) for address in order))

    asking = asyncio.run_coroutine_threadsafe(ask_all(), worker.loop.asyncio_loop)  # type: ignore[attr-defined]
    while not wait([asking], CHECK_INTERVAL_S).done:
        if holding.closed:  # or a call to a dead worker would block this thread until it times out
            asking.cancel()
            raise WorkersChanged
    if asking.cancelled() or isinstance(asking.exception(), OSError):
        raise WorkersChanged
    asking.result()
    for address in others:
        replies[address] = [
            array if array is None else _usable(array) for array in replies[address]
        ]
    return replies


def _usable(array: np.ndarray) -> np.ndarray:
    """What arrives may lie anywhere in a message, and kernels need their values aligned."""
    return np.require(array, requirements=["C", "A", "W"])
