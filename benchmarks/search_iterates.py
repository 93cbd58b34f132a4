"""The images that a reconstruction of `paper-epi` hands to the search, by a plain loop."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft

from coverblip_dist.search.atom_set import AtomSet

SIDE, SHOTS = 256, 16  # frame t takes every 16th line, from line t
ITERATIONS = 14
EPSILON = 0.8
BACKGROUND_EFFORT = 64


class Iterate(NamedTuple):
    voxels: np.ndarray  # (voxel, component), before the projection
    start: np.ndarray  # (voxel,) the atoms of the iterate before; -1 in the first


def object_mask(case: Path) -> np.ndarray:
    return np.load(case / "truth.npz")["pd"].ravel() != 0


def first_and_last(case: Path, atoms: AtomSet, basis: np.ndarray) -> tuple[Iterate, Iterate]:
    """Projected gradient descent with the paper's step test; `basis` is (frame, component)."""
    rank = basis.shape[1]
    kspace = np.load(case / "scan.npz")["kspace"].reshape(len(basis), -1)
    lines = np.empty((SIDE // SHOTS, SHOTS, SIDE, rank), np.complex64)
    for shot in range(SHOTS):
        lines[:, shot] = (kspace[shot::SHOTS].T @ basis[shot::SHOTS].conj()).reshape(-1, SIDE, rank)
    lines = fft.ifftshift(lines.reshape(SIDE, SIDE, rank), (0, 1))
    measured = fft.fftshift(fft.ifft2(lines, axes=(0, 1), norm="ortho"), (0, 1)).reshape(-1, rank)
    mixing = np.stack([basis[shot::SHOTS].T @ basis[shot::SHOTS].conj() for shot in range(SHOTS)])

    def normal(image: np.ndarray) -> np.ndarray:
        # Only voxels a sixteenth of the field apart alias, so a transform across those will do.
        folded = fft.fft(image.reshape(SHOTS, -1, rank), axis=0)
        return fft.ifft(folded @ mixing, axis=0, overwrite_x=True).reshape(-1, rank)

    effort = np.where(object_mask(case), 0, BACKGROUND_EFFORT)
    image, gradient, step = np.zeros_like(measured), -measured, float(SHOTS)
    first = last = Iterate(step * measured, np.full(len(image), -1))
    atom = first.start
    for iteration in range(ITERATIONS):
        step = float(SHOTS)
        while True:
            last = Iterate(image - step * gradient, atom)
            found = atoms.search(
                last.voxels, epsilon=EPSILON, real_pd=True, start=atom, effort=effort
            )
            unit = atoms.unit[found.atom]
            change = np.maximum(np.vecdot(unit, last.voxels).real, 0)[:, None] * unit - image
            response = normal(change)
            if step * np.vdot(change, response).real <= np.vdot(change, change).real:
                break
            step /= 2
        if iteration == 0:
            scale = np.linalg.norm(kspace) / np.sqrt(np.vdot(change, response).real)
            change, response = scale * change, scale * response
        image, gradient, atom = image + change, gradient + response, found.atom
    return first, last
