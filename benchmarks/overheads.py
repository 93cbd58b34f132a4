"""What starting the command costs, and what the embedded Dask default adds to a run."""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import PROJECT, dictionary, output, scan, table


def in_turns(ours: list[object], other: list[object], turns: int) -> list[object]:
    """The median seconds of two commands, and the median and quartiles of their ratio in a turn."""
    run = partial(subprocess.run, check=True, capture_output=True, cwd=PROJECT)
    seconds = np.empty((1 + turns, 2))  # the first turn only warms the caches
    for turn in range(len(seconds)):
        for side in (0, 1) if turn % 2 else (1, 0):
            start = time.perf_counter()
            run([str(word) for word in (ours, other)[side]])
            seconds[turn, side] = time.perf_counter() - start
    low, ratio, high = np.percentile(seconds[1:, 0] / seconds[1:, 1], [25, 50, 75])
    return [*np.median(seconds[1:], axis=0), ratio, f"{low:.2f} to {high:.2f}"]


def start_up_row() -> list[object]:
    ours = [Path(sys.executable).with_name("coverblip"), "--help"]
    numpy = [sys.executable, "-c", "import numpy"]
    return ["`coverblip --help`", '`python -c "import numpy"`', *in_turns(ours, numpy, 30)]


def embedded_row(name: str) -> list[object]:
    target = output("overheads") / "result.zarr"
    words = ["reconstruct", scan(name, True), dictionary(name), target, "--overwrite"]
    ours, direct = (
        [sys.executable, "-m", module, *words]
        for module in ("coverblip_dist", "benchmarks.without_dask")
    )
    return [f"`{name}` on embedded Dask", "The same kernels, directly", *in_turns(ours, direct, 15)]


def main() -> None:
    header = ["Work", "Against", "Ours, s", "Theirs, s", "Ratio", "Its quartiles"]
    table("overheads", header, [start_up_row(), embedded_row("spiral")])


if __name__ == "__main__":
    main()
