"""Options that several commands share."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from coverblip_dist.runtime.cluster import Cluster

overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Start afresh, and replace what an earlier run wrote."
)


def cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the four machine options, and pass them to the command as `cluster`."""

    @click.option("--workers", type=int, metavar="N", help="Local worker processes.")
    @click.option("--threads-per-worker", type=int, metavar="N", help="[default: all cores]")
    @click.option("--memory-limit", metavar="SIZE", help="For each process, such as 4GiB.")
    @click.option("--scheduler", metavar="ADDRESS", help="A running Dask scheduler.")
    @wraps(command)
    def with_cluster(**arguments: Any) -> Any:
        names = ("workers", "threads_per_worker", "memory_limit", "scheduler")
        cluster = Cluster(**{name: arguments.pop(name) for name in names})
        return command(cluster=cluster, **arguments)

    return with_cluster
