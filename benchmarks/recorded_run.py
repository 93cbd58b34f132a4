"""One reconstruction on worker processes, with the time and the bytes of every task recorded.

Usage: python -m benchmarks.recorded_run SCAN DICTIONARY RESULT WORKERS MEMORY_LIMIT OPTIONS_JSON
The record is written beside the result, as JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from coverblip_dist import Cluster
from coverblip_dist.jobs.reconstruct import Request
from coverblip_dist.pipelines.reconstruct.plan import Plan
from coverblip_dist.pipelines.reconstruct.problem import BlockProblem
from coverblip_dist.runtime.connect import connect
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.folder import Folder

MODELLED_WORKERS = (16, 64, 256)


def measured(function: Callable[[Any], Any], item: Any) -> tuple[Any, float, int]:
    """A task's outcome, seconds, and bytes read and written; its worker has one thread."""
    before, start = psutil.Process().io_counters(), time.perf_counter()
    outcome = function(item)
    after = psutil.Process().io_counters()
    moved = after.read_chars - before.read_chars + after.write_chars - before.write_chars
    return outcome, time.perf_counter() - start, moved


def record_stages(pool: Pool) -> list[dict[str, Any]]:
    """Make `pool` add an entry to the returned list for each list of tasks that it runs."""
    stages, run = [], pool._run

    def recording(function: Callable[[Any], Any], items: list[Any], *rest: Any) -> list[Any]:
        start = time.perf_counter()
        outcomes, seconds, moved = zip(*run(partial(measured, function), items, *rest), strict=True)
        name = getattr(function, "func", function).__qualname__
        wall_s = time.perf_counter() - start
        stages.append({"name": name, "wall_s": wall_s, "task_s": seconds, "bytes": sum(moved)})
        return list(outcomes)

    pool._run = recording
    return stages


def larger_plans(request: Request, scratch: Folder, memory_bytes: int) -> dict[int, Any]:
    """The operator's tasks and the bytes of its pieces, as planned for more workers."""
    plans = {}
    for workers in MODELLED_WORKERS:
        pool = Pool(memory_bytes)
        pool.slots = pool.processes = workers
        plan: Plan = request._prepare(scratch, pool).plan
        plans[workers] = plan.encoding.describe()
    return plans


def main(scan: str, dictionary: str, target: str, workers: str, limit: str, options: str) -> None:
    request, attempts = Request.of(scan, dictionary, **json.loads(options)), []
    cluster = Cluster(workers=int(workers), threads_per_worker=1, memory_limit=limit)
    with request.writing(target, overwrite=True) as writer, connect(cluster) as pool:
        stages, attempt = record_stages(pool), BlockProblem.attempt

        def recorded_attempt(*arguments: Any) -> Any:
            first, outcome = len(stages), attempt(*arguments)
            attempts.append(stages[first:])
            return outcome

        BlockProblem.attempt = recorded_attempt
        plans = larger_plans(request, writer.store.scratch, pool.memory_bytes)
        request.run(writer, pool)
        for count in (1, 100):
            pool.map(abs, range(count))
    record = {"attempts": attempts, "plans": plans, "empty_stages": stages[-2:]}
    Path(target).with_suffix(".json").write_text(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
