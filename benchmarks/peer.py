"""`import` and `reconstruct` beside mri-nufft on FINUFFT, on the same input and threads.

Of MRpro, SigPy and mri-nufft, it applies the subspace normal operator fastest on a CPU. It gets the
true coil maps, our density weights and basis, and its best known step size and weight. Its time
leaves out all that, and the matching; ours includes estimating the coil maps and the weights.
"""

import subprocess
import sys
from pathlib import Path
from statistics import median_high

from benchmarks.bart import RANK, our_row
from benchmarks.harness import (
    THREADS,
    case,
    coverblip,
    dictionary,
    output,
    scan,
    score,
    table,
    timed,
)

CASE, ROUNDS = "spiral", 5
PEER_PACKAGES = ("mri-nufft==1.5.1", "finufft==2.6.0")
ITERATIONS, WEIGHT = 5, 0.007  # more iterations lower the errors by under 0.2 points
HEADER = ["Case", "Program", "Total s", "Set-up s", "Iterations", "s each", "Peak MiB"]
HEADER += ["T1 %", "T2 %", "Times faster"]


def peer_python() -> Path:
    folder = output("mri-nufft-venv")
    python, installed = folder / "bin/python", folder / "installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEER_PACKAGES], check=True)
        installed.touch()
    return python


def peer_row(folder: Path, atoms: Path) -> list[object]:
    images, result = folder / "images.npy", folder / "result.zarr"
    script = Path(__file__).with_name("mri_nufft_peer.py")
    files = folder / "scan.npz", folder / "basis/basis.npy", images
    # Its matrix products are tiny, and idle BLAS threads would spin in FINUFFT's way.
    threads = {"OMP_NUM_THREADS": str(THREADS), "OPENBLAS_NUM_THREADS": "1"}
    # Without -P, this folder's modules would hide the peer's packages of the same name.
    run = timed(
        peer_python(), "-P", script, *files, THREADS, ITERATIONS, WEIGHT, environment=threads
    )
    looping = float(run.log.split()[-1])
    coverblip("match", images, atoms, result, "--refine", "--overwrite")  # as we refine
    errors = score(case(CASE) / "truth.npz", result)
    times = run.seconds, run.seconds - looping, ITERATIONS, looping / ITERATIONS
    peak_mib = run.total_peak_bytes >> 20
    return [f"`{CASE}`", "mri-nufft", *times, peak_mib, errors["t1_ms"], errors["t2_ms"]]


def main() -> None:
    """Tabulate the round with the median ratio, and the range over all rounds."""
    folder, atoms = output("peer"), dictionary(CASE, RANK)
    coverblip("export", scan(CASE), folder / "scan.npz", "--overwrite")
    coverblip("export", atoms, folder / "basis", "--overwrite")
    # In a first round, which does not count, both programs compile and fill their caches.
    _, *rounds = [(peer_row(folder, atoms), our_row(CASE)) for _ in range(1 + ROUNDS)]
    ratios = [theirs[2] / ours[2] for theirs, ours in rounds]
    middle = ratios.index(median_high(ratios))
    faster = f"{ratios[middle]:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    theirs, ours = rounds[middle]
    table("peer", HEADER, [[*theirs, ""], [*ours, faster]])


if __name__ == "__main__":
    main()
