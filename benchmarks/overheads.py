"""What starting the command costs, and what the embedded Dask default adds to a run."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

from benchmarks.harness import best_seconds, dictionary, output, scan, table


def start_up_row() -> list[object]:
    commands = [Path(sys.executable).with_name("coverblip"), "--help"]
    ours, numpy = (
        best_seconds(partial(subprocess.check_output, command), 20)
        for command in (commands, [sys.executable, "-c", "import numpy"])
    )
    return ["`coverblip --help`", ours, '`python -c "import numpy"`', numpy, ours / numpy]


def embedded_row(name: str) -> list[object]:
    from coverblip_dist import reconstruct
    from coverblip_dist.cluster.pool import ThreadPool
    from coverblip_dist.stores.workspace import Workspace

    target = output("overheads") / "result.zarr"
    run = partial(reconstruct, scan(name, True), dictionary(name), target, overwrite=True)
    keep = Workspace.put

    def direct() -> None:
        """The same kernels on plain threads: no Dask, no memory accounts, no saved iterates."""

        def call(pool: ThreadPool, function: object, items: list[object], *_: object) -> list:
            threads: ThreadPoolExecutor = pool._threads
            return list(threads.map(function, items))

        def hold(workspace: Workspace, name: str, array: object, durable: bool = False) -> None:
            keep(workspace, name, array)

        with patch.object(ThreadPool, "_run", call), patch.object(Workspace, "put", hold):
            run()

    rounds = [(best_seconds(run, 1), best_seconds(direct, 1)) for _ in range(4)]  # in turn
    ours, bare = map(min, zip(*rounds, strict=True))
    return [f"`{name}` on embedded Dask", ours, "The same kernels, directly", bare, ours / bare]


def main() -> None:
    table(
        "overheads",
        ["Work", "s", "Against", "s", "Ratio"],
        [start_up_row(), embedded_row("spiral")],
    )


if __name__ == "__main__":
    main()
