"""One volume on many workers. Usage: python -m benchmarks.scaling [PART ...]

traffic      what a worker sends, holds, reads and writes among 2, 4, 8 and 16; needs about 5 GB
workers      one worker against two, also on a slow link, and a model of larger clusters
kills        100 seeded kills of workers and drivers
volume-128   that case to its end, on two workers of 1 GiB
volume-256   a 256³ scan to its end, in 8 GiB
"""

import json
import random
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import coverblip_dist
from benchmarks import cluster_model
from benchmarks.harness import Run, case, coverblip, dictionary, output, scan, score, table, timed
from coverblip_dist.sizes import MIB

FOLDER = output("scaling")
RANK, COILS = 6, 8
SLOW_LINK_BYTES_PER_S = 62.5e6  # for each of two workers, which share a loopback of 1 Gbit/s
THROTTLE = "ip link set lo up && tc qdisc add dev lo root tbf rate 1gbit burst 1mb latency 200ms"


def drawn(side: int, *options: object) -> Path:
    """The folder of a simulated scan of the drawn brain, with the sequence of `volume-64`."""
    spec, folder = case("volume-64") / "dictionary.toml", FOLDER / f"drawn-{side}"
    sizes = "--matrix", f"{side},{side},{side}", "--subvoxels", 1, "--coils", COILS
    coverblip("simulate", spec, folder, *sizes, *options)
    return folder


def recorded(source: Path, workers: int, *prefix: str, **options: Any) -> dict[str, Any]:
    """Four iterations. The first attempts are left out: they load, and have no prior."""
    target, options = FOLDER / "recorded.zarr", {"rank": RANK, "max_iterations": 4, **options}
    arguments = source, dictionary("volume-64"), target, workers, "2GiB", json.dumps(options)
    timed(*prefix, sys.executable, "-m", "benchmarks.recorded_run", *arguments)
    record = json.loads(target.with_suffix(".json").read_text())
    return {**record, "attempts": record["attempts"][2:]}


def traffic() -> None:
    source, rows = drawn(32) / "scan.zarr", []
    for workers in (2, 4, 8, 16):
        attempt = recorded(source, workers, max_iterations=3)["attempts"][-1]
        sent, requests, read, written = np.max(attempt["counts"], axis=0).tolist()
        predicted = cluster_model.sent_bytes(32, RANK, COILS, workers)
        sizes = (size / MIB for size in (sent, predicted, attempt["held_bytes"], read, written))
        rows.append([workers, requests, *sizes])
    header = ["Workers", "Requests", "Sent, MiB", "by the model", "Set aside for arrays"]
    table("traffic", [*header, "Read from storage", "Written"], rows)


def workers() -> None:
    source = scan("volume-64")
    side = coverblip_dist.info(source)["matrix"][0]
    one, two = recorded(source, 1), recorded(source, 2)
    slow = recorded(source, 2, "unshare", "-rn", "sh", "-c", f'{THROTTLE} && exec "$@"', "sh")
    model = cluster_model.Model(side, RANK, COILS, two["overheads"])
    runs = [("1 worker", one, 1, np.inf), ("2 workers", two, 2, np.inf)]
    runs.append(("2 workers, 0.5 Gbit/s each", slow, 2, SLOW_LINK_BYTES_PER_S))
    rows = []
    for label, record, count, link in runs:
        seconds = float(np.median([attempt["wall_s"] for attempt in record["attempts"]]))
        modelled = sum(model.seconds(one, side, count, link).values())
        rows.append([label, seconds, rows[0][1] / seconds if rows else 1.0, modelled])
    table("workers", ["`volume-64`", "s for an iteration", "Times faster", "Modelled s"], rows)

    # Thin blocks repeat more of the prior's work, so they are measured as thin as they would be.
    thin = {rows: recorded(source, 1, block_rows=rows) for rows in (4, 1)}
    alone, rows = model.seconds(one, 256, 1, np.inf)["Computing"], []
    for count in (16, 64, 256):
        parts = model.seconds(thin[4 if count <= 64 else 1], 256, count)
        total = sum(parts.values())
        rows.append([count, total, 100 * alone / count / total, *parts.values()])
    table("model", ["Workers", "Modelled s", "Efficiency, %", *parts], rows)
    table("overheads_of_dask", list(two["overheads"]), [list(two["overheads"].values())])


def kills(count: int = 100) -> None:
    """Runs are killed at random moments, in a worker or the driver, and must give the same maps."""
    made, chance = drawn(32), random.Random(0)
    inputs, target = (made / "scan.zarr", dictionary("volume-64")), FOLDER / "killed.zarr"
    flags = "--rank", RANK, "--workers", 2, "--threads-per-worker", 1
    run = coverblip("reconstruct", *inputs, FOLDER / "whole.zarr", *flags, "--overwrite")
    command = [sys.executable, "-m", "coverblip_dist", "reconstruct", *inputs, target, *flags]
    expected = coverblip_dist.Result(FOLDER / "whole.zarr")
    inside = np.abs(np.load(made / "truth.npz")["pd"]).reshape(expected["pd"].shape) > 0
    tally = dict.fromkeys(("Workers killed", "Drivers killed", "Runs", "Same maps", "Failed"), 0)
    shutil.rmtree(target, ignore_errors=True)

    def left() -> bool:
        return tally["Workers killed"] + tally["Drivers killed"] < count

    while left() or target.exists():
        driver = psutil.Popen([str(word) for word in command], stderr=subprocess.DEVNULL)
        while left() and driver.poll() is None:
            time.sleep(chance.uniform(0.1, 0.8) * run.seconds)
            with suppress(psutil.Error, IndexError):
                found = [p for p in driver.children() if "spawn_main" in " ".join(p.cmdline())]
                victim = chance.choice(found) if chance.random() < 0.7 else driver
                if victim.status() != psutil.STATUS_ZOMBIE:
                    victim.kill()
                    tally["Drivers killed" if victim is driver else "Workers killed"] += 1
                    if victim is driver:
                        break
        if (status := driver.wait()) == 0:
            maps = coverblip_dist.Result(target)
            ratios = [maps[name][inside] / expected[name][inside] for name in ("t1_ms", "t2_ms")]
            tally["Runs"] += 1
            tally["Same maps"] += all(np.mean(np.abs(r - 1) <= 0.01) >= 0.999 for r in ratios)
        tally["Failed"] += status > 0
        if status >= 0:
            shutil.rmtree(target, ignore_errors=True)
    table("kills", list(tally), [list(tally.values())])


def volume_row(label: str, run: Run, truth: Path, result: Path) -> list[object]:
    errors, facts = score(truth, result), coverblip_dist.info(result)
    each_s = facts["timings"]["iterations"] / facts["projections"]
    costs = run.seconds, facts["projections"], each_s, run.peak_bytes // MIB
    return [label, *costs, errors["t1_ms"], errors["t2_ms"]]


HEADER = ["Run", "Total s", "Projections", "s each", "Largest process, MiB", "T1 %", "T2 %"]


def volume_128() -> None:
    rows, flags = [], ("--workers", 2, "--threads-per-worker", 1, "--memory-limit", "1GiB")
    for name in ("volume-64", "volume-128"):
        stores = scan(name), dictionary("volume-64"), FOLDER / f"{name}.zarr"  # they share a spec
        run = coverblip("reconstruct", *stores, "--rank", RANK, *flags, "--overwrite")
        label = f"`{name}`, rank {RANK}, 2 workers of 1 GiB"
        rows.append(volume_row(label, run, case(name) / "truth.npz", stores[-1]))
    table("volumes", HEADER, rows)


def volume_256() -> None:
    limit = "--memory-limit", "8GiB"
    made = drawn(256, *limit)
    stores = made / "scan.zarr", dictionary("volume-64"), FOLDER / "volume-256.zarr"
    run = coverblip("reconstruct", *stores, "--rank", 5, *limit, "--overwrite")
    label = "256³, rank 5, one process of 8 GiB"
    table("volume-256", HEADER, [volume_row(label, run, made / "truth.npz", stores[-1])])


PARTS = {"traffic": traffic, "workers": workers, "kills": kills}
PARTS |= {"volume-128": volume_128, "volume-256": volume_256}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"No part is called {', '.join(unknown)}. There are {', '.join(PARTS)}.")
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
