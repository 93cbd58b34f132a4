"""Subspace reconstruction with mri-nufft for `benchmarks.peer`. It runs in its own environment.

Usage: python -P mri_nufft_peer.py SCAN.npz BASIS.npy IMAGES.npy THREADS ITERATIONS WEIGHT

mri-nufft's own subspace operator transforms every frame's samples. Summing the frames that share an
interleaf first gives the same normal equations many times faster, so the peer gets that too. Its
solvers only have Tikhonov's penalty, so it gets BART's: locally low rank (Zhang, Pauly and
Levesque, MRM 2015), by FISTA (Beck and Teboulle, SIAM J Imaging Sci 2009). Prints the seconds that
the iterations took.
"""

import sys
import time
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from mrinufft import get_operator

BLOCK = 4
NUFFT_SETTINGS = {"eps": 1e-2, "upsampfac": 1.25}
STEP = 3100.0  # tuned on `spiral` in mri-nufft's scaling, so that no time goes into estimating it
Operator = Callable[[np.ndarray], np.ndarray]


def normal_equations(scan: dict, basis: np.ndarray, threads: int) -> tuple[Operator, np.ndarray]:
    """The normal operator and the back-projection, on images of shape (rank, x, y)."""
    trajectory, weights, kspace = scan["trajectory"], scan["weights"], scan["kspace"]
    (_, coils, samples), rank, matrix = kspace.shape, basis.shape[1], scan["matrix"].tolist()
    interleaves: dict[bytes, list[int]] = {}
    for frame, points in enumerate(trajectory):
        interleaves.setdefault(points.tobytes() + weights[frame].tobytes(), []).append(frame)
    groups = list(interleaves.values())
    first = [frames[0] for frames in groups]
    radians = trajectory[first].reshape(-1, 2) * (2 * np.pi / np.array(matrix))
    nufft = get_operator("finufft")(
        radians.astype(np.float32),
        tuple(matrix),
        n_coils=coils,
        n_batchs=rank,
        n_trans=coils,
        smaps=scan["coil_maps"],
        nthreads=threads,
        **NUFFT_SETTINGS,
    )
    mixing = np.stack([basis[frames].conj().T @ basis[frames] for frames in groups])
    weights = weights[first]

    def back_project(values: np.ndarray) -> np.ndarray:
        """From shape (interleaf, rank, coil * sample)."""
        values = values.reshape(-1, rank, coils, samples).transpose(1, 2, 0, 3)
        weighted = np.multiply(values, weights, order="C")
        return nufft.adj_op(weighted.reshape(rank, coils, -1)).reshape(rank, *matrix)

    def normal(images: np.ndarray) -> np.ndarray:
        values = nufft.op(images[:, None]).reshape(rank, coils, -1, samples)
        return back_project(mixing @ values.transpose(2, 0, 1, 3).reshape(len(groups), rank, -1))

    kspace = kspace.reshape(len(kspace), -1)
    sums = np.stack([basis[frames].conj().T @ kspace[frames] for frames in groups])
    return normal, back_project(sums)


def shrink_blocks(images: np.ndarray, threshold: float, shift: np.ndarray) -> np.ndarray:
    """Soft-threshold the singular values of each block of a shifted tiling."""
    rank, rows, columns = images.shape
    tiled = np.roll(images, shift, (1, 2)).reshape(rank, rows // BLOCK, BLOCK, -1, BLOCK)
    tiled = tiled.transpose(1, 3, 0, 2, 4)
    blocks = tiled.reshape(-1, rank, BLOCK**2)
    squares, vectors = np.linalg.eigh(blocks @ blocks.conj().mT)
    kept = 1 - threshold / np.sqrt(np.maximum(squares, threshold**2))
    blocks = (vectors * kept[:, None]) @ vectors.conj().mT @ blocks
    images = blocks.reshape(tiled.shape).transpose(2, 0, 3, 1, 4).reshape(rank, rows, columns)
    return np.roll(images, -shift, (1, 2))


def fista(normal: Operator, back_projection: np.ndarray, weight: float) -> Iterator[np.ndarray]:
    """The iterates. `weight` is relative to the back-projection's peak."""
    threshold = STEP * weight * float(np.abs(back_projection).max())
    random, momentum = np.random.default_rng(0), 1.0
    previous = ahead = np.zeros_like(back_projection)
    descent = back_projection
    while True:
        images = shrink_blocks(ahead + STEP * descent, threshold, random.integers(BLOCK, size=2))
        yield images
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = images + (momentum - 1) / following * (images - previous)
        previous, momentum = images, following
        descent = back_projection - normal(ahead)


def main(scan: str, basis: str, target: str, threads: str, iterations: str, weight: str) -> None:
    equations = normal_equations(dict(np.load(scan)), np.load(basis), int(threads))
    start = time.perf_counter()
    images = next(islice(fista(*equations, float(weight)), int(iterations) - 1, None))
    print(time.perf_counter() - start)
    np.save(target, np.moveaxis(images, 0, -1))


if __name__ == "__main__":
    main(*sys.argv[1:])
