"""The first `coverblip demo` after installing, and the same after `coverblip compile`.

Usage: python -m benchmarks.compiling [FOLDER]
FOLDER holds another version of the project, whose first demo is timed in turns with this one's.
"""

import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import harness

ROUNDS = 3


def seconds(project: Path, scratch: str, *arguments: object) -> float:
    environment = {"PYTHONPATH": str(project), "NUMBA_CACHE_DIR": f"{scratch}/cache"}
    command = sys.executable, "-P", "-m", "coverblip_dist", *arguments
    return harness.timed(*command, environment=environment).seconds


def first_demo(project: Path) -> float:
    with TemporaryDirectory() as scratch:
        return seconds(project, scratch, "demo", f"{scratch}/demo")


def main(others: list[str]) -> None:
    projects = [harness.PROJECT, *(Path(other).resolve() for other in others)]
    rounds = [[first_demo(project) for project in projects] for _ in range(ROUNDS)]
    rows = [
        [f"First demo of {project.name}", median(times)]
        for project, times in zip(projects, zip(*rounds, strict=True), strict=True)
    ]
    with TemporaryDirectory() as scratch:
        rows.append(["compile", seconds(harness.PROJECT, scratch, "compile")])
        files = set(Path(scratch, "cache").rglob("*"))
        rows.append(
            ["The demo after that", seconds(harness.PROJECT, scratch, "demo", f"{scratch}/demo")]
        )
        if late := set(Path(scratch, "cache").rglob("*")) - files:
            raise RuntimeError(f"The demo still compiled {sorted(file.name for file in late)}")
    harness.table("compiling", ["Command", "s"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
