"""Which machines a job runs on."""

from dataclasses import dataclass

from coverblip_dist.errors import InputError
from coverblip_dist.sizes import parse_size


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Where to run. The default is this process, with a thread for each core.

    workers: start this many local worker processes. A script that does so needs the usual
        `if __name__ == "__main__":` guard.
    threads_per_worker: threads in each of them, or in this process.
    memory_limit: for each worker and for the driver; bytes, or a size such as "4GiB".
    scheduler: the address of a running Dask scheduler.
    """

    workers: int | None = None
    threads_per_worker: int | None = None
    memory_limit: str | int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        counts = {"--workers": self.workers, "--threads-per-worker": self.threads_per_worker}
        for flag, count in counts.items():
            if count is not None and count < 1:
                raise InputError(flag, f"{count} is too few", "give 1 or more")
            if count is not None and self.scheduler is not None:
                cause = "has no effect on the workers of a running scheduler"
                raise InputError(flag, cause, "give either it or --scheduler")
        if self.memory_limit is not None:
            parse_size(self.memory_limit)
