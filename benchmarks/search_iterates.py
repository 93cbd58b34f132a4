"""The images that a reconstruction of `paper-epi` hands to the search, by a plain loop.

Each readout is whole, so columns do not interact, and a sample of them is solved alone.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft

from coverblip_dist.search.atom_set import AtomSet

SIDE, SHOTS = 256, 16  # frame t takes every 16th line, from line t
COLUMNS = slice(8, None, 16)
ITERATIONS = 14
EPSILON = 0.8
BACKGROUND_EFFORT = 64


class Iterate(NamedTuple):
    voxels: np.ndarray  # (voxel, component), before the projection, column after column
    start: np.ndarray  # (voxel,) the atoms of the iterate before; -1 in the first


def object_mask(case: Path) -> np.ndarray:
    return np.load(case / "truth.npz")["pd"].reshape(SIDE, SIDE)[:, COLUMNS].T.ravel() != 0


def iterates(case: Path, atoms: AtomSet, basis: np.ndarray) -> Iterator[Iterate]:
    """Of projected gradient descent with the paper's step test; `basis` is (frame, component)."""
    rank, kspace = basis.shape[1], np.load(case / "scan.npz")["kspace"].reshape(-1, SHOTS, SIDE)
    kspace = fft.fftshift(fft.ifft(fft.ifftshift(kspace, -1), norm="ortho"), -1)[..., COLUMNS].T
    parts = [kspace[..., shot::SHOTS] @ basis[shot::SHOTS].conj() for shot in range(SHOTS)]
    lines = fft.ifftshift(np.stack(parts, axis=2).reshape(-1, SIDE, rank), 1)
    measured = fft.fftshift(fft.ifft(lines, axis=1, norm="ortho"), 1).reshape(-1, rank)
    mixing = np.stack([basis[shot::SHOTS].T @ basis[shot::SHOTS].conj() for shot in range(SHOTS)])

    def normal(image: np.ndarray) -> np.ndarray:
        # Only voxels a sixteenth of the field apart alias, so a transform across those will do.
        folded = fft.fft(image.reshape(len(kspace), SHOTS, -1, rank), axis=1)
        return fft.ifft(folded @ mixing, axis=1, overwrite_x=True).reshape(-1, rank)

    effort = np.where(object_mask(case), 0, BACKGROUND_EFFORT)
    image, gradient, atom = np.zeros_like(measured), -measured, np.full(len(measured), -1)
    for iteration in range(ITERATIONS):
        step = float(SHOTS)
        while True:
            voxels = image - step * gradient
            found = atoms.search(voxels, epsilon=EPSILON, real_pd=True, start=atom, effort=effort)
            unit = atoms.unit[found.atom]
            change = np.maximum(np.vecdot(unit, voxels).real, 0)[:, None] * unit - image
            response = normal(change)
            if step * np.vdot(change, response).real <= np.vdot(change, change).real:
                break
            step /= 2
        yield Iterate(voxels, atom)
        if iteration == 0:
            scale = np.linalg.norm(kspace) / np.sqrt(np.vdot(change, response).real)
            change, response = scale * change, scale * response
        image, gradient, atom = image + change, gradient + response, found.atom
