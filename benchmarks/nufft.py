"""Our NUFFT beside FINUFFT and ducc0, on what it is used for: one coil's back-projection.

All work in single precision on one thread, with their points sorted beforehand. A library gets
the fastest of its settings whose error is at most twice ours. Times are processor times, the
least of rounds taken in turns.
"""

import time
from collections.abc import Callable, Iterator

import ducc0
import finufft
import numpy as np

from benchmarks import harness
from coverblip_dist.encoding.nufft.gridding import FineGrid, Gridding, Points
from coverblip_dist.stores.scan import ScanStore

RANKS = {"spiral": 8, "volume-64": 5}
TOLERANCES = (1e-3, 3e-4, 1e-4)
ROUNDS = 3
Work = Callable[[], np.ndarray]  # gives (component, *matrix)


def contenders(scan: ScanStore, rank: int) -> Iterator[tuple[str, Work]]:
    """The first is the reference, in double precision."""
    matrix, points = scan.matrix, scan.trajectory()
    kspace = scan.kspace(0, coils=slice(0, 1))[:, 0] * scan.weights()[scan.shot_of_frame]
    factors = np.random.default_rng(0).standard_normal((scan.frames, rank)).astype(np.complex64)
    radians = (2 * np.pi * points.reshape(-1, len(matrix)) / matrix).astype(np.float32)
    frames = [np.flatnonzero(scan.shot_of_frame == shot) for shot in range(scan.shots)]
    scaled = factors / np.float32(np.sqrt(np.prod(matrix)))

    def pooled() -> np.ndarray:
        if scan.shots == scan.frames:
            return (scaled.T[:, :, None] * kspace).reshape(rank, -1)
        return np.hstack([scaled[own].T @ kspace[own] for own in frames])

    def by_finufft(dtype: type, **settings: float) -> Work:
        plan = finufft.Plan(1, matrix, rank, dtype=dtype, nthreads=1, showwarn=0, **settings)
        plan.setpts(*radians.T.astype(dtype(0).real.dtype, order="C"))
        return lambda: plan.execute(pooled().astype(dtype, order="C", copy=False))

    def by_ducc0(tolerance: float) -> Work:
        plan = ducc0.nufft.plan(nu2u=True, coord=radians, grid_shape=matrix, epsilon=tolerance)
        return lambda: plan.nu2u(points=pooled(), forward=False)

    gridding = Gridding(matrix, scan.shots * scan.samples)
    located = Points(gridding, points, scan.shot_of_frame)

    def ours() -> np.ndarray:
        grid = FineGrid(gridding, rank)
        grid.add(located, kspace, factors)
        return np.moveaxis(grid.images(), -1, 0)

    yield "reference", by_finufft(np.complex128, eps=1e-6, upsampfac=2.0)
    yield "ours", ours
    for tolerance in TOLERANCES:
        yield "ducc0", by_ducc0(tolerance)
        for factor in (1.25, 2.0):
            settings = {"eps": tolerance, "upsampfac": factor, "allow_tol_too_small": 1}
            yield "FINUFFT", by_finufft(np.complex64, **settings)


def timed(work: Work) -> tuple[float, np.ndarray]:
    start = time.process_time()
    images = work()
    return time.process_time() - start, images


def compare(scan: ScanStore, rank: int) -> dict[str, tuple[float, float]]:
    """Each program's seconds and relative error."""
    trials = contenders(scan, rank)
    expected, best = next(trials)[1](), {}
    for name, work in trials:
        seconds, images = timed(work)
        error = float(np.linalg.norm(images - expected) / np.linalg.norm(expected))
        if name == "ours" or (error <= 2 * best["ours"][1] and seconds < best.get(name, [1e9])[0]):
            best[name] = seconds, error, work
    rounds = [{name: timed(work)[0] for name, (*_, work) in best.items()} for _ in range(ROUNDS)]
    return {name: (min(times[name] for times in rounds), best[name][1]) for name in best}


def main() -> None:
    rows = []
    for case, rank in RANKS.items():
        found = compare(ScanStore.open(harness.scan(case)), rank)
        for name, (seconds, error) in found.items():
            rows.append([case, rank, name, 1e3 * seconds, error, seconds / found["ours"][0]])
    harness.table("nufft", ["Case", "Rank", "Program", "ms", "Error", "Over ours"], rows)


if __name__ == "__main__":
    main()
