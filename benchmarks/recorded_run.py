"""One reconstruction on worker processes, with the time of every task and the bytes sent recorded.

Usage: python -m benchmarks.recorded_run SCAN DICTIONARY RESULT WORKERS MEMORY_LIMIT OPTIONS_JSON
The options are those of `reconstruct`, and `block_rows`. The record is written beside the result,
as JSON. Each worker has one thread.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from coverblip_dist import Cluster
from coverblip_dist.geometry import Blocks
from coverblip_dist.jobs.reconstruct import ReconstructionRequest
from coverblip_dist.pipelines.reconstruct.problem import BlockProblem
from coverblip_dist.runtime.connect import connect
from coverblip_dist.runtime.holding import holding_of
from coverblip_dist.runtime.team import Team
from coverblip_dist.runtime.workers import WorkerPool
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.workspace import Workspace

MANY = 128  # empty tasks or messages, whose cost is measured
LARGE_BYTES = 2**23


def measured(function: Callable[[Any], Any], item: Any) -> tuple[Any, float]:
    """A task's outcome and its processor seconds, which leave out any wait for other workers."""
    start = time.thread_time()
    return function(item), time.thread_time() - start


def counters(team: str, dask_worker: Any) -> list[int]:
    """Bytes sent to workers, requests, and bytes read from and written to files."""
    holding, files = holding_of(team, dask_worker), psutil.Process().io_counters()
    return [holding.sent_bytes, holding.messages, files.read_chars, files.write_chars]


def record_attempts() -> list[dict[str, Any]]:
    """Have each attempt of the solver on a team add an entry to the list that is returned."""
    attempts, stages, attempt, run = [], [], BlockProblem.attempt, Team._run_placed

    def recorded_stage(team: Team, function: Callable[[Any], Any], *rest: Any) -> list[Any]:
        outcomes, seconds = zip(*run(team, partial(measured, function), *rest), strict=True)
        inner = getattr(function, "func", function)
        stages.append({"in_slabs": "SlabOperator" in inner.__qualname__, "task_s": seconds})
        return list(outcomes)

    def recorded_attempt(problem: BlockProblem, trial: Any) -> Any:
        team = problem._pool
        if not isinstance(team, Team):
            return attempt(problem, trial)
        before, first, start = np.array(team.ask_all(counters)), len(stages), time.perf_counter()
        outcome = attempt(problem, trial)
        entry = {"wall_s": time.perf_counter() - start, "stages": stages[first:]}
        entry["held_bytes"] = team.held_bytes
        attempts.append({**entry, "counts": (team.ask_all(counters) - before).tolist()})
        return outcome

    Team._run_placed, BlockProblem.attempt = recorded_stage, recorded_attempt
    return attempts


def send(workspace: Workspace, count: int, size_bytes: int, worker: int) -> None:
    values = np.ones(size_bytes, np.uint8)
    for _ in range(count):
        workspace.put(f"sent/{1 - worker}", values)


def overheads(pool: WorkerPool, folder: Folder) -> dict[str, float]:
    """Processor seconds that Dask takes: in the driver and scheduler, or in one of two workers."""

    def seconds(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
        times = []
        for _ in range(5):
            start = clock()
            work()
            times.append(clock() - start)
        return float(np.median(times))

    def in_workers() -> float:
        return float(np.mean(list(pool.client.run(time.process_time).values())))

    with Team.formed(pool, 0) as team:
        workspace = team.workspace(folder, 2)
        stage_s, many_s = (seconds(partial(team.map, abs, range(n))) for n in (2, 2 + MANY))
        calls_s = seconds(partial(pool.client.run, abs, 0, workers=pool.members * (MANY // 2)))
        idle_s, small_s, large_s = (
            seconds(partial(team.map, partial(send, workspace, *sizes), range(2)), in_workers)
            for sizes in ((0, 1), (MANY, 1), (16, LARGE_BYTES))
        )
    return {
        "stage_s": stage_s,
        "task_s": (many_s - stage_s) / MANY,
        "call_s": calls_s / MANY,
        "request_s": (small_s - idle_s) / MANY,
        "byte_s": (large_s - idle_s) / (16 * LARGE_BYTES),
    }


def main(scan: str, dictionary: str, target: str, workers: str, limit: str, options: str) -> None:
    settings = json.loads(options)
    if rows := settings.pop("block_rows", None):
        Blocks.for_workers = lambda blocks, _: Blocks(blocks.matrix, rows)
    request, record = ReconstructionRequest.of(scan, dictionary, **settings), {"attempts": []}
    cluster = Cluster(workers=int(workers), threads_per_worker=1, memory_limit=limit)
    with request.writing(target, overwrite=True) as writer, connect(cluster) as pool:
        if pool.processes == 2:
            record["overheads"] = overheads(pool, writer.store.scratch)
        record["attempts"] = record_attempts()
        request.run(writer, pool)
    Path(target).with_suffix(".json").write_text(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
