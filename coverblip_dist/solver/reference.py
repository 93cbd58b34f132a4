"""CoverBLIP as published, on plain arrays: the method to read first.

Golbabaee, Chen, Wiaux and Davies, "CoverBLIP: accelerated and scalable iterative matched-filtering
for Magnetic Resonance Fingerprint reconstruction" (2018). It minimises ‖Y - A(X)‖² with every row
of X, one voxel's time series, a multiple of a fingerprint. `coverblip reconstruct
--paper-settings` takes the same steps, out of core; the tests compare the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

Linear = Callable[[np.ndarray], np.ndarray]
# From (voxel, frame) signals and each voxel's previous atom, if any, to (voxel,) atoms.
Search = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


class Solution(NamedTuple):
    """Each voxel's atom, which gives T1 and T2; its proton density; the misfit by iteration."""

    atom: np.ndarray
    pd: np.ndarray
    objective: list[float]


def coverblip(
    kspace: np.ndarray,
    forward: Linear,
    adjoint: Linear,
    fingerprints: np.ndarray,
    search: Search,
    undersampling: float,
    max_iterations: int = 50,
    tolerance: float = 1e-6,
) -> Solution:
    """Inexact projected gradient descent with an adaptive step.

    Args:
        kspace: the data Y.
        forward, adjoint: A, from (voxel, frame) images to k-space, and Aᴴ.
        fingerprints: the dictionary, (atom, frame).
        search: finds atoms within 1 + ε times the nearest one's distance, and none worse than the
            previous. A cover tree gives CoverBLIP, and brute force BLIP.
        undersampling: voxels over samples per frame, the first step to try.
    """
    sizes = norm(fingerprints, axis=1)
    unit = fingerprints / sizes[:, None]
    image, atom = np.zeros_like(adjoint(kspace)), None
    first_step, objective = undersampling, []

    for iteration in range(max_iterations):
        gradient = adjoint(forward(image) - kspace)
        step = first_step
        while True:
            # A gradient step, then each voxel's projection on its nearest atom.
            stepped = image - step * gradient
            found = search(stepped, atom)
            projected = np.vecdot(unit[found], stepped)[:, None] * unit[found]

            # Backtrack until the step is short enough for the misfit to fall.
            change = projected - image
            if not change.any() or step * norm(forward(change)) ** 2 < norm(change) ** 2:
                break
            step /= 2

        if iteration == 0:  # template matching gets the atoms about right, but not their scale
            scale = float(norm(kspace) / norm(forward(projected)))
            projected, first_step = scale * projected, scale * first_step
        image, atom = projected, found

        objective.append(float(norm(kspace - forward(image)) ** 2))
        if iteration and objective[-2] - objective[-1] < tolerance * objective[-2]:
            break

    assert atom is not None
    return Solution(atom, np.vecdot(unit[atom], image) / sizes[atom], objective)
