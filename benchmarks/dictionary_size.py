"""Dictionaries larger than memory: build time, peak memory, accuracy and search cost by size.

    python -m benchmarks.dictionary_size                      # 100k, 1M and 10M atoms
    python -m benchmarks.dictionary_size 10M --reconstruct    # a scan too, in and out of memory
    python -m benchmarks.dictionary_size 100M --reconstruct   # needs 30 GB of disk
    python -m benchmarks.dictionary_size 1G                   # at rank 4; needs 65 GB

All are balanced SSFP with complex atoms at rank 20, built and searched by two worker processes.
Each store is deleted once it has been measured. Voxels from all over the grid want every shard, so
the two largest sizes are searched only once.
"""

import argparse
import math
import re
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.counting_shards import MARK
from benchmarks.harness import Run, coverblip, output, score, table, timed
from coverblip_dist import Result, info
from coverblip_dist.formats.sequences.spec import Spec, read_spec
from coverblip_dist.signals.phantoms import draw_phantom
from coverblip_dist.sizes import MIB, parse_size

FRAMES, RANK, VOXELS = 200, 20, 4096
NOISE_DB = 30
# All positive and spaced by equal ratios, so that "within 1 %" means the same for each.
RANGES = {"t1_ms": (300, 3000), "t2_ms": (30, 300), "b0_hz": (10, 40), "b1": (0.8, 1.2)}
SIZES = {  # the values on each axis, and the memory limit
    "1k": ((10, 10, 10), "1GiB"),
    "100k": ((50, 50, 40), "1GiB"),
    "1M": ((108, 108, 86), "1GiB"),
    "10M": ((232, 232, 186), "1GiB"),
    "100M": ((170, 170, 139, 25), "4GiB"),
    "1G": ((300, 300, 247, 45), "4GiB"),
}
LARGEST = ("100M", "1G")
MATRIX = (128, 128)


class Measured(NamedTuple):
    """within: percent of voxels. evaluations: per voxel, without and with noise."""

    facts: dict
    limit: str
    build: Run
    searches: list[Run]
    within: list[float]
    evaluations: list[float]


def write_spec(path: Path, counts: tuple[int, ...]) -> Spec:
    flip_deg = 10 + 50 * np.abs(np.sin(np.arange(FRAMES) * np.pi / 70))
    axes = [
        f'{name} = {{ from = {low}, to = {high}, count = {count}, spacing = "log" }}'
        for (name, (low, high)), count in zip(RANGES.items(), counts, strict=False)
    ]
    sequence = [
        'model = "bssfp"',
        f"flip_deg = {flip_deg.round(2).tolist()}",
        f"phase_deg = {[0, 180] * (FRAMES // 2)}",
        "tr_ms = 10\nte_ms = 5\ninversion_ms = 20",
    ]
    path.write_text("\n".join(["[sequence]", *sequence, "[grid]", *axes, ""]))
    return read_spec(path)


def write_voxels(path: Path, spec: Spec, truth: np.ndarray, noise_db: float = math.inf) -> Path:
    """Time series of the tissues `truth` (voxel, parameter), each with a phase of its own."""
    random = np.random.default_rng(1)
    signals = spec.model.simulate(dict(zip(spec.grid.names, truth.T.copy(), strict=True)))
    signals = signals * np.exp(2j * np.pi * random.random((len(truth), 1)))
    level = np.sqrt(np.mean(np.abs(signals) ** 2) / 2) * 10 ** (-noise_db / 20)
    signals += level * (random.normal(size=(*signals.shape, 2)) @ [1, 1j])
    np.save(path, signals.T.reshape(FRAMES, 64, -1).astype(np.complex64))
    return path


def cluster_options(size: str) -> tuple[object, ...]:
    limit = SIZES[size][1]
    return "--workers", 2, "--threads-per-worker", 1, "--memory-limit", limit, "--overwrite"


def build(size: str) -> tuple[Spec, Run]:
    folder = output(f"dictionary_size/{size}")
    spec = write_spec(folder / "spec.toml", SIZES[size][0])
    paths = folder / "spec.toml", folder / "dictionary.zarr"
    rank = 4 if size == "1G" else RANK
    run = coverblip("dictionary", *paths, "--rank", rank, *cluster_options(size))
    print(f"{size}: built in {run.seconds:.0f} s", flush=True)
    return spec, run


def reconstruct(size: str, spec: Spec) -> None:
    """A spiral scan of the drawn brain, with its tissues held within the grid and smooth fields."""
    folder = output(f"dictionary_size/{size}")
    maps, (x, y) = draw_phantom("brain", MATRIX), np.indices(MATRIX) / 64 - 1
    fields = {"b0_hz": 25 + 8 * x * (1 - y), "b1": 1.1 - 0.12 * (x**2 + y**2)}
    for name in spec.grid.names:
        low, high = RANGES[name]
        maps[name] = np.clip((maps | fields)[name], 1.05 * low, 0.95 * high)
    np.savez(folder / "phantom.npz", **maps)
    phantom = "--phantom", folder / "phantom.npz", "--overwrite"
    coverblip("simulate", folder / "spec.toml", folder / "scan", *phantom)
    machines = {f"2 workers of {SIZES[size][1]}": cluster_options(size)}
    if size not in LARGEST:
        machines["2 threads, all in memory"] = "--threads-per-worker", 2, "--overwrite"
    stores = folder / "scan/scan.zarr", folder / "dictionary.zarr", folder / "maps.zarr"
    rows = []
    for label, options in machines.items():
        command = "-m", "benchmarks.counting_shards", "reconstruct", *stores, "--rank", RANK
        run = timed(sys.executable, *command, *options)
        errors = score(folder / "scan/truth.npz", stores[-1])
        costs = run.seconds, info(stores[-1])["projections"], run.peak_bytes // MIB
        wanted = " ".join(re.findall(rf"{MARK}(\d+)", run.log))
        rows.append([label, *costs, errors["t1_ms"], errors["t2_ms"], wanted])
    header = ["Machines", "s", "Projections", "Largest process, MiB", "T1 %", "T2 %"]
    header.append(f"Shards wanted in each pass, of {info(stores[1])['shards']}")
    table(f"dictionary_reconstruct_{size}", header, rows)


def measure(size: str, with_scan: bool) -> Measured:
    folder, cluster = output(f"dictionary_size/{size}"), cluster_options(size)
    store, result = folder / "dictionary.zarr", folder / "result.zarr"
    spec, built = build(size)
    on_grid = spec.grid.sample(VOXELS, seed=1)
    low, high = np.log([RANGES[name] for name in spec.grid.names]).T
    anywhere = np.exp(np.random.default_rng(2).uniform(low, high, on_grid.shape))
    searches, within, evaluations = [], [], []

    def search(truth: np.ndarray, *options: object, noise_db: float = math.inf) -> Result:
        images = write_voxels(folder / "images.npy", spec, truth, noise_db)
        searches.append(coverblip("match", images, store, result, *options, *cluster))
        print(f"{size}: searched in {searches[-1].seconds:.0f} s", flush=True)
        return Result(result)

    def percent_within(maps: Result, truth: np.ndarray) -> np.ndarray:
        found = np.stack([maps[name].ravel() for name in spec.grid.names], axis=1)
        return 100 * (np.abs(found / truth - 1) <= 0.01).all(axis=1)

    try:
        both = np.concatenate([on_grid, anywhere])
        within += percent_within(search(both), both).reshape(2, -1).mean(axis=1).tolist()
        if with_scan:
            reconstruct(size, spec)
        if size not in LARGEST:
            within.append(float(percent_within(search(anywhere, "--refine"), anywhere).mean()))
            for noise_db in (math.inf, NOISE_DB):
                maps = search(anywhere, "--epsilon", 0.4, noise_db=noise_db)
                evaluations.append(maps.info["distance_evaluations"] / VOXELS)
        return Measured(info(store), SIZES[size][1], built, searches, within, evaluations)
    finally:
        shutil.rmtree(store, ignore_errors=True)


def report_sizes(runs: dict[str, Measured]) -> None:
    header = ["Atoms", "Parameters", "On disk, MiB", "Shards", "Build, s", "Exact match, s"]
    header += ["Limit, MiB", "Largest process building, MiB", "searching, MiB"]
    header += ["Within 1 %: on the grid, %", "between points, %", "between and refined, %"]
    rows = [
        [
            f"{run.facts['atoms']:,}",
            len(run.facts["parameter_names"]),
            run.facts["bytes"] / MIB,
            run.facts["shards"],
            run.build.seconds,
            run.searches[0].seconds,
            parse_size(run.limit) // MIB,
            run.build.peak_bytes // MIB,
            max(search.peak_bytes for search in run.searches) // MIB,
            *(f"{percent:.1f}" for percent in run.within),
            *["not run"] * (3 - len(run.within)),
        ]
        for run in runs.values()
    ]
    table(f"dictionary_size_{'_'.join(runs)}", header, rows)


def report_growth(runs: dict[str, Measured], start_seconds: float) -> None:
    """Starting the workers would hide the growth of a short build, so it is also shown without."""
    first = next(iter(runs.values()))
    header = ["Atoms", "d log d, growth", "Build time, growth"]
    header.append(f"µs per atom beyond {start_seconds:.1f} s of start-up")
    for kind in ("noise-free", f"{NOISE_DB} dB"):
        header += [f"Distances per voxel at ε = 0.4, {kind}", "growth"]
    rows = []
    for run in runs.values():
        atoms, least = run.facts["atoms"], first.facts["atoms"]
        row = [f"{atoms:,}", atoms * math.log(atoms) / (least * math.log(least))]
        row.append(run.build.seconds / first.build.seconds)
        row.append(1e6 * max(run.build.seconds - start_seconds, 0.0) / atoms)
        for count, first_count in zip(run.evaluations, first.evaluations, strict=True):
            row += [count, count / first_count]
        rows.append(row)
    table("dictionary_growth", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", metavar="|".join(SIZES))
    parser.add_argument("--reconstruct", action="store_true", help="reconstruct a scan too")
    arguments = parser.parse_args()
    sizes = arguments.sizes or ["100k", "1M", "10M"]
    if unknown := set(sizes) - set(SIZES):
        parser.error(f"no size {', '.join(unknown)}")
    start_seconds = min(build("1k")[1].seconds for _ in range(2))  # the first also compiles
    runs = {size: measure(size, arguments.reconstruct) for size in sizes}
    report_sizes(runs)
    if len(growing := {size: run for size, run in runs.items() if run.evaluations}) > 1:
        report_growth(growing, start_seconds)


if __name__ == "__main__":
    main()
