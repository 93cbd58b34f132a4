"""The fingerprints of an object's tissues as sums of as few time courses as hold every one."""

import numpy as np

TOLERANCE = 2e-4  # of each fingerprint's norm; the simulators and the NUFFT are little better


class Span:
    """An orthonormal `basis` (frame, component) that grows until it holds all that it is shown.

    Unlike a truncated SVD, it serves a tissue of one voxel as well as the commonest.
    """

    def __init__(self, frames: int) -> None:
        self.basis = np.zeros((frames, 0), np.complex128)

    def add(self, fingerprints: np.ndarray) -> np.ndarray:
        """(tissue, component) coefficients of (tissue, frame), in the basis as it then is."""
        signals = fingerprints.astype(np.complex128)
        coefficients = signals @ self.basis.conj()
        energies = _energies(signals)
        outside = energies - _energies(coefficients) > TOLERANCE**2 * energies
        if not outside.any():
            return coefficients.astype(np.complex64)
        rests = signals[outside] - coefficients[outside] @ self.basis.T
        rests /= np.sqrt(energies[outside, None])
        added = []
        while len(rests):
            worst = rests[_energies(rests).argmax()]
            added.append(worst / np.linalg.norm(worst))
            rests -= np.outer(rests @ added[-1].conj(), added[-1])
            rests = rests[_energies(rests) > TOLERANCE**2]
        self.basis = np.column_stack([self.basis, *added])
        return np.asarray(signals @ self.basis.conj(), np.complex64)


def _energies(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.vecdot(rows, rows).real)
