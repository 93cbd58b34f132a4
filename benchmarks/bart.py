"""`import` and `reconstruct` beside `bart pics`, on the same input and threads.

BART gets the true coil maps where a case has them, else ours; our density weights and basis; and
its best known weight. Its time leaves out all that, and the matching; ours includes estimating
the coil maps and the weights.
"""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median_high

import coverblip_dist
from benchmarks.harness import THREADS, case, coverblip, dictionary, output, scan, score, table

RANK, ITERATIONS = 6, int(os.environ.get("COVERBLIP_BART_ITERATIONS", 30))
BEST_WEIGHT = {"spiral": 0.0015, "spiral-short": 0.015, "volume-64": 0.0005}
BEST_WEIGHT |= {"scanner-clean": 0.0015, "scanner-fat": 0.0015, "abdomen": 0.0005}
# One run says little on a shared machine, so the programs take turns.
ROUNDS = {"spiral": int(os.environ.get("COVERBLIP_ROUNDS", 5))}
HEADER = ["Case", "Program", "Total s", "Set-up s", "Iterations", "s each", "Peak MiB"]
HEADER += ["T1 %", "T2 %", "Step size s", "Times faster", "Without the step size"]


def find_bart() -> str:
    if not shutil.which("bart"):
        subprocess.run(["apt-get", "install", "-y", "-qq", "bart"], check=True)
    return "bart"


def run_pics(folder: Path, weight: float) -> tuple[float, float, float, int]:
    """Seconds in all, per iteration and for the step size, by its log's lines; peak bytes."""
    command = f"pics -d 4 -e -S -i {ITERATIONS} -R L:7:7:{weight} -t trajectory -p weights"
    start, marks = time.perf_counter(), []
    process = subprocess.Popen(
        [find_bart(), *command.split(), "-B", "basis", "kspace", "coil_maps", "images"],
        cwd=folder,
        env={**os.environ, "OMP_NUM_THREADS": str(THREADS), "OPENBLAS_NUM_THREADS": str(THREADS)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    before, estimating = start, 0.0
    for line in process.stdout:
        if "Maximum eigenvalue" in line:
            estimating = time.perf_counter() - before
        before = time.perf_counter()
        if "FISTA" in line:  # it says so before the first iteration and after the last
            marks.append(time.perf_counter())
    _, status, usage = os.wait4(process.pid, 0)
    if status or len(marks) != 2:
        raise RuntimeError(f"bart pics failed in {folder}")
    each = (marks[1] - marks[0]) / ITERATIONS
    return time.perf_counter() - start, each, estimating, 1024 * usage.ru_maxrss


def export_for_bart(name: str) -> tuple[Path, Path]:
    """The folder of BART's inputs, and the dictionary whose basis it holds."""
    folder, atoms = output("bart") / name, dictionary(name, RANK)
    coverblip("export", scan(name), folder, "--overwrite")
    coverblip("export", atoms, folder.with_name("basis"), "--overwrite")
    for file in folder.with_name("basis").glob("basis.*"):
        shutil.copy(file, folder)
    return folder, atoms


def bart_row(name: str, folder: Path, atoms: Path) -> list[object]:
    seconds, each, estimating, peak_bytes = run_pics(folder, BEST_WEIGHT[name])
    result = output("bart") / f"{name}-bart.zarr"
    coverblip("match", folder / "images.cfl", atoms, result, "--refine", "--overwrite")
    errors = score(case(name) / "truth.npz", result)
    times = seconds, seconds - ITERATIONS * each, ITERATIONS, each
    errors = errors["t1_ms"], errors["t2_ms"]
    return [f"`{name}`", "BART", *times, peak_bytes >> 20, *errors, estimating]


def our_row(name: str) -> list[object]:
    stored, result = (output("bart") / f"{name}-{kind}.zarr" for kind in ("scan", "result"))
    commands = [
        ("import", case(name) / "scan.npz", stored),
        ("reconstruct", stored, dictionary(name), result),
    ]
    runs = [coverblip(*command, "--overwrite") for command in commands]
    seconds = sum(run.seconds for run in runs)
    facts, errors = coverblip_dist.info(result), score(case(name) / "truth.npz", result)
    looping, count = facts["timings"]["iterations"], facts["projections"]
    times = seconds, seconds - looping, count, looping / count
    peak_mib = max(run.total_peak_bytes for run in runs) >> 20
    errors = errors["t1_ms"], errors["t2_ms"]
    return [f"`{name}`", "coverblip", *times, peak_mib, *errors]


def compare(name: str) -> None:
    """Tabulate the round with the median ratio, and the range over all rounds."""
    folder, atoms = export_for_bart(name)
    our_row(name)  # the first use of a kernel on a machine compiles it
    rounds = [(bart_row(name, folder, atoms), our_row(name)) for _ in range(ROUNDS.get(name, 1))]
    ratios = [theirs[2] / ours[2] for theirs, ours in rounds]
    middle = ratios.index(median_high(ratios))
    spread = f" ({min(ratios):.1f} to {max(ratios):.1f})" if len(rounds) > 1 else ""
    theirs, ours = rounds[middle]
    faster = f"{ratios[middle]:.1f}{spread}", (theirs[2] - theirs[-1]) / ours[2]
    table(f"bart-{name}", HEADER, [[*theirs, "", ""], [*ours, "", *faster]])


def main(names: list[str] | None = None) -> None:
    for name in names or ["spiral", "scanner-clean", "scanner-fat", "abdomen", "volume-64"]:
        compare(name)


if __name__ == "__main__":
    main(sys.argv[1:])
