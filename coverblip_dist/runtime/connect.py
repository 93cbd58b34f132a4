"""From a user's choice of machines to a running pool."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from coverblip_dist.runtime.cluster import Cluster
from coverblip_dist.runtime.limits import cores, machine_bytes
from coverblip_dist.runtime.memory import forget, tune_allocator
from coverblip_dist.runtime.pool import Pool, ThreadPool, usable_bytes
from coverblip_dist.sizes import MIB, parse_size


@contextmanager
def connect(cluster: Cluster | None = None) -> Iterator[Pool]:
    """The pool that the settings ask for; whatever this starts, it also stops."""
    cluster = cluster or Cluster()
    threads = cluster.threads_per_worker or max(1, cores() // (cluster.workers or 1))
    limit_bytes = None if cluster.memory_limit is None else parse_size(cluster.memory_limit)
    if limit_bytes is not None:
        Pool(usable_bytes(limit_bytes)).require(32 * MIB, "--memory-limit", "the program itself")
        tune_allocator()
    # Tasks are the only parallelism: nested BLAS threads would fight them for the cores.
    with threadpool_limits(1):
        try:
            if cluster.workers or cluster.scheduler:
                from coverblip_dist.runtime.workers import connect_workers

                with connect_workers(cluster, threads, limit_bytes) as pool:
                    yield pool
            else:
                executor = ThreadPoolExecutor(threads)
                try:
                    yield ThreadPool(
                        executor, threads, usable_bytes(limit_bytes or machine_bytes())
                    )
                finally:
                    executor.shutdown(cancel_futures=True)
        finally:
            forget()
