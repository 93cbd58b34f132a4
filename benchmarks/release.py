"""`import` and `reconstruct` beside another checkout, in turns.

python -m benchmarks.release FOLDER
"""

import sys
from pathlib import Path
from statistics import median

from benchmarks.harness import PROJECT, case, output, score, table, timed

ROUNDS = {"spiral": 5, "volume-64": 1, "paper-epi": 1}


def seconds(checkout: Path, *arguments: object) -> float:
    # Without -P, Python would take the package in the current folder.
    command = sys.executable, "-P", "-m", "coverblip_dist", *arguments
    return timed(*command, environment={"PYTHONPATH": str(checkout)}).seconds


def run(checkout: Path, label: str, name: str, *flags: object) -> tuple[float, str]:
    kinds = ("dictionary", "scan", "result")
    atoms, scan, result = (output("release") / f"{name}-{label}-{kind}.zarr" for kind in kinds)
    seconds(checkout, "dictionary", case(name) / "dictionary.toml", atoms)
    total = seconds(checkout, "import", case(name) / "scan.npz", scan, "--overwrite")
    total += seconds(checkout, "reconstruct", scan, atoms, result, "--overwrite", *flags)
    errors = score(case(name) / "truth.npz", result)
    return total, f"{errors['t1_ms']:.2f} / {errors['t2_ms']:.2f}"


def main(other: Path) -> None:
    checkouts, rows = {"other": other, "ours": PROJECT}, []
    for name, count in ROUNDS.items():
        for label, checkout in checkouts.items():  # so that nothing is compiled while timed
            run(checkout, label, name, "--max-iterations", 2)
        rounds = [[run(c, label, name) for label, c in checkouts.items()] for _ in range(count)]
        times = [median(pair[side][0] for pair in rounds) for side in (0, 1)]
        ratio = median(ours[0] / theirs[0] for theirs, ours in rounds)
        rows.append([f"`{name}`", times[0], rounds[0][0][1], times[1], rounds[0][1][1], ratio])
        table("release", ["Case", "Other s", "T1 / T2 %", "Ours s", "T1 / T2 %", "Ratio"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
