"""Dask workers within the test's process, which reach each other over loopback."""

from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster

from coverblip_dist.runtime.workers import WORKER_SETTINGS


@contextmanager
def workers_in_threads(count, threads):
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "memory_limit": 0}
    options |= {"dashboard_address": "127.0.0.1:0", "threads_per_worker": threads}
    with (
        dask.config.set(WORKER_SETTINGS),
        LocalCluster(n_workers=count, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client
