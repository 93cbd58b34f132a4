"""One volume on many workers. Usage: python -m benchmarks.scaling [PART ...]

traffic      what a worker sends, holds, reads and writes among 2, 4, 8 and 16; needs about 8 GB
workers      one worker against two, also on a slow link, and a model of larger clusters
kills        100 seeded kills of workers and drivers
volume-128   that case to its end, on two workers of 1 GiB
volume-256   that case to its end, in 8 GiB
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
from benchmarks.cluster_model import Model, total_s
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


def recorded(name: str, workers: int, *prefix: str, **options: Any) -> dict[str, Any]:
    target, options = FOLDER / "recorded.zarr", {"rank": RANK, "recorded": 3, **options}
    stores, limit = (scan(name), dictionary("volume-64"), target), f"{max(2, 12 // workers)}GiB"
    arguments = *stores, workers, limit, json.dumps(options)
    run = timed(*prefix, sys.executable, "-m", "benchmarks.recorded_run", *arguments)
    shutil.rmtree(target)
    record = json.loads(target.with_suffix(".json").read_text())
    return record | {"side": int(name.split("-")[1]), "peak_bytes": run.peak_bytes}


def median(record: dict[str, Any], name: str, over_workers: Any = np.max) -> float:
    return float(np.median([over_workers(entry[name]) for entry in record["iterations"]]))


def task_seconds(record: dict[str, Any]) -> float:
    """The processor time of an iteration's tasks, without sending and receiving."""
    totals = [sum(sum(s["task_s"]) for s in entry["stages"]) for entry in record["iterations"]]
    return float(np.median(totals))


def at_the_pace_of(other: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
    """A machine's speed drifts between runs. The operator, whose work is the same, shows that."""

    def operator_s(entry: dict[str, Any]) -> float:
        return sum(sum(s["task_s"]) for s in entry["stages"] if "SlabOperator" in s["name"])

    pace = np.median([operator_s(entry) for entry in other["iterations"]])
    iterations = [
        {
            "stages": [
                s | {"task_s": np.multiply(s["task_s"], pace / operator_s(entry))}
                for s in entry["stages"]
            ]
        }
        for entry in record["iterations"]
    ]
    return record | {"iterations": iterations}


def model_from(two: dict[str, Any], many: dict[str, Any], count: int) -> Model:
    """The driver's cost for a task is what `count` workers add to that of two."""
    costs = dict(two["overheads"])
    task_s = (many["overheads"]["driver_s"] - costs.pop("driver_s")) / (count - 2)
    return Model(RANK, COILS, task_s=task_s, **costs)


def traffic() -> None:
    records, rows = {count: recorded("volume-64", count) for count in (2, 4, 8, 16)}, []
    model = model_from(records[2], records[16], 16)
    for count, record in records.items():
        sent, calls = model.traffic(64, count)
        row = [count, median(record, "sent_bytes") / MIB, sent / MIB, int(median(record, "calls"))]
        beside_s = (median(record, "processor_s", np.sum) - task_seconds(record)) / count
        row += [calls, beside_s, sent * model.byte_s + calls * model.call_s]
        row += [record["iterations"][0]["held_bytes"] / MIB, record["peak_bytes"] // MIB]
        rows.append(row + [median(record, name) / MIB for name in ("read_bytes", "written_bytes")])
    header = ["Workers", "Sent, MiB", "modelled", "Calls", "modelled", "Processor s beside tasks"]
    header += ["modelled", "Set aside for arrays, MiB", "Largest process", "Read", "Written"]
    table("traffic", header, rows)


def workers() -> None:
    throttled = "unshare", "-rn", "sh", "-c", f'{THROTTLE} && exec "$@"', "sh"
    runs = {
        "`volume-64`, 1": (recorded("volume-64", 1), 1, np.inf),
        "`volume-64`, 2": (recorded("volume-64", 2), 2, np.inf),
        "The same at 0.5 Gbit/s": (recorded("volume-64", 2, *throttled), 2, SLOW_LINK_BYTES_PER_S),
        "`volume-128`, 1": (recorded("volume-128", 1), 1, np.inf),
        "`volume-128`, 2": (recorded("volume-128", 2), 2, np.inf),
    }
    model = model_from(runs["`volume-64`, 2"][0], recorded("volume-64", 16, recorded=1), 16)
    rows = []
    for label, (record, count, link) in runs.items():
        if count == 1:
            one = record
        seconds, tasks_s = median(record, "wall_s"), task_seconds(record)
        modelled_s = total_s(model.seconds(record, record["side"], count, link))
        rows.append([label, seconds, median(one, "wall_s") / seconds, tasks_s, modelled_s])
    header = ["Case, workers", "s for an iteration", "Times faster", "Processor s of its tasks"]
    table("workers", [*header, "Modelled s"], rows)

    # Thin blocks repeat more of the prior's work, so they are measured as thin as they would be.
    thin = {rows: recorded("volume-128", 1, block_rows=rows) for rows in (4, 1)}
    alone_s, rows = total_s(model.seconds(one, 256, 1)), []
    for count in (16, 64, 256):
        parts = model.seconds(at_the_pace_of(one, thin[max(1, min(4, 256 // count))]), 256, count)
        efficiencies = [100 * alone_s / count / s for s in (total_s(parts), sum(parts.values()))]
        rows.append([count, total_s(parts), *efficiencies, *parts.values()])
    header = ["Workers", "Modelled s", "Efficiency, %", "if link and sending do not overlap"]
    table("model", [*header, *parts], rows)
    table("overheads_of_dask", ["Alone, s", *vars(model)], [[alone_s, *vars(model).values()]])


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


def with_more_noise(name: str, snr_db: float) -> Path:
    """The store of a case of 30 dB, with white noise added."""
    arrays, target = dict(np.load(case(name) / "scan.npz")), FOLDER / f"{name}-{snr_db}dB.zarr"
    variance = np.mean(np.abs(arrays["kspace"]) ** 2) * (10 ** (-snr_db / 10) - 1e-3)
    parts = np.random.default_rng(0).standard_normal((*arrays["kspace"].shape, 2), np.float32)
    arrays["kspace"] += np.sqrt(variance / 2) * parts.view(np.complex64)[..., 0]
    arrays["coil_maps"] = np.load(case(name) / "coil_maps.npy")
    return Path(coverblip_dist.import_scan(arrays, target))


def volume_128() -> None:
    """A voxel of `volume-128` has 10 dB more noise than one of `volume-64`."""
    rows, flags = [], ("--workers", 2, "--threads-per-worker", 1, "--memory-limit", "1GiB")
    for label, name, source in (
        ("`volume-64`", "volume-64", scan("volume-64")),
        ("`volume-64` at 20 dB", "volume-64", with_more_noise("volume-64", 20)),
        ("`volume-128`", "volume-128", scan("volume-128")),
    ):
        stores = source, dictionary("volume-64"), FOLDER / f"{name}.zarr"  # they share a spec
        run = coverblip("reconstruct", *stores, *flags, "--overwrite")
        rows.append(volume_row(label, run, case(name) / "truth.npz", stores[-1]))
    table("volumes", HEADER, rows)


def volume_256() -> None:
    limit = "--memory-limit", "8GiB"
    stores = scan("volume-256"), dictionary("volume-64"), FOLDER / "volume-256.zarr"
    run = coverblip("reconstruct", *stores, *limit, "--overwrite")
    label, truth = "`volume-256`, one process of 8 GiB", case("volume-256") / "truth.npz"
    table("volume-256", HEADER, [volume_row(label, run, truth, stores[-1])])


PARTS = {"traffic": traffic, "workers": workers, "kills": kills}
PARTS |= {"volume-128": volume_128, "volume-256": volume_256}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"No part is called {', '.join(unknown)}. There are {', '.join(PARTS)}.")
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
