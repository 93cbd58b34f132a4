"""Volumes under a memory limit, the gain from a second worker, and a model of larger clusters.

Usage: python -m benchmarks.scaling [small] [large]. `large` is the 256³ scan.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

import coverblip_dist
from benchmarks.harness import Run, case, coverblip, dictionary, output, scan, score, table, timed

FOLDER = output("scaling")
SHORT_RUN = {"rank": 6, "max_iterations": 3}
# The model's assumptions: a link of 10 Gbit/s for each worker, and one parallel file system.
LINK_BYTES_PER_S, STORAGE_BYTES_PER_S = 1.25e9, 20e9


def recorded(name: str, workers: int, limit: str, **options: Any) -> tuple[Run, dict[str, Any]]:
    atoms = dictionary("volume-64" if name.startswith("volume") else name)  # they share a spec
    target = FOLDER / f"{name}-{workers}.zarr"
    arguments = scan(name), atoms, target, workers, limit, json.dumps(options)
    run = timed(sys.executable, "-m", "benchmarks.recorded_run", *arguments)
    return run, json.loads(target.with_suffix(".json").read_text())


def projection_seconds(record: dict[str, Any]) -> float:
    """The median time of a projection with its gradient, but for the first, which has no prior."""
    return float(np.median([sum(s["wall_s"] for s in stages) for stages in record["attempts"][1:]]))


def volume_row(label: str, run: Run, each_s: float, truth: Path, result: Path) -> list[object]:
    errors, count = score(truth, result), coverblip_dist.info(result)["projections"]
    peaks = run.peak_bytes >> 20, run.total_peak_bytes >> 20
    return [label, run.seconds, count, each_s, *peaks, errors["t1_ms"], errors["t2_ms"]]


def model_rows(record: dict[str, Any]) -> list[list[object]]:
    """One iteration: each stage runs its tasks in waves, moves its bytes and waits for Dask."""
    one, hundred = (stage["wall_s"] for stage in record["empty_stages"])
    *others, operator, gather = record["attempts"][-1]
    rows = []
    for workers, plan in ((int(count), plan) for count, plan in record["plans"].items()):
        # Every further task of the operator reads the image and writes a piece, read in `gather`.
        tasks = plan["tasks"]
        more_bytes = (tasks - len(operator["task_s"])) * plan["piece_bytes"] / tasks
        stages = [(len(s["task_s"]), sum(s["task_s"]), s["bytes"]) for s in others]
        stages.append((tasks, sum(operator["task_s"]), operator["bytes"] + 2 * more_bytes))
        stages.append((len(gather["task_s"]), sum(gather["task_s"]), gather["bytes"] + more_bytes))
        parts = dict.fromkeys(("computing", "too few tasks", "storage", "scheduling"), 0.0)
        for count, seconds, moved in stages:
            parts["computing"] += seconds / workers
            parts["too few tasks"] += seconds * (math.ceil(count / workers) / count - 1 / workers)
            rate = min(STORAGE_BYTES_PER_S, LINK_BYTES_PER_S * min(count, workers))
            parts["storage"] += moved / rate
            parts["scheduling"] += one + count * hundred / 100
        rows.append([workers, sum(parts.values()), *parts.values(), max(parts, key=parts.get)])
    return rows


HEADER = ["Run", "Total s", "Projections", "s each", "Largest process MiB", "All MiB"]
HEADER += ["T1 %", "T2 %"]


def small() -> None:
    runs = {
        ("volume-64", 2): recorded("volume-64", 2, "1GiB", rank=6),
        **{("volume-128", n): recorded("volume-128", n, "2GiB", **SHORT_RUN) for n in (2, 1)},
        **{("slices", n): recorded("slices", n, "2GiB") for n in (2, 1)},
    }
    labels = {"volume-64": "2 × 1 GiB", "volume-128": "2 × 2 GiB, 3 iterations"}
    rows = []
    for name, label in labels.items():
        (run, record), files = runs[name, 2], (case(name) / "truth.npz", FOLDER / f"{name}-2.zarr")
        rows.append(volume_row(f"`{name}`, {label}", run, projection_seconds(record), *files))
    table("volumes", HEADER, rows)
    pairs = {name: [runs[name, n][0].seconds for n in (1, 2)] for name in ("slices", "volume-128")}
    rows = [[f"`{name}`", one, two, one / two] for name, (one, two) in pairs.items()]
    table("workers", ["Case", "1 worker s", "2 workers s", "Times faster"], rows)
    header = ["Workers", "Modelled s", "Computing", "Too few tasks", "Storage", "Scheduling"]
    table("model", [*header, "Limit"], model_rows(runs["volume-128", 1][1]))


def large() -> None:
    made, result = FOLDER / "volume-256", FOLDER / "volume-256.zarr"
    limit = "--memory-limit", "16GiB"
    spec = case("volume-64") / "dictionary.toml"
    coverblip("simulate", spec, made, "--matrix", "256,256,256", *limit)
    short = "--rank", 5, "--max-iterations", 3
    stores = made / "scan.zarr", dictionary("volume-64"), result
    run = coverblip("reconstruct", *stores, *short, "--overwrite", *limit)
    facts = coverblip_dist.info(result)
    each_s = facts["timings"]["iterations"] / facts["projections"]
    label = "256³, rank 5, 8 coils, one process of 16 GiB, 3 iterations"
    table("volume-256", HEADER, [volume_row(label, run, each_s, made / "truth.npz", result)])


def main(parts: list[str] | None = None) -> None:
    for part in parts or ["small", "large"]:
        {"small": small, "large": large}[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
