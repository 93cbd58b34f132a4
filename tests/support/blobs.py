"""An object without symmetry, whose k-space has a closed form."""

import numpy as np

PLACES = np.array([[0.2, -0.1, 0.05], [-0.15, 0.2, -0.1], [0.0, -0.25, 0.1], [-0.1, -0.05, 0.0]])
SEEN_BY_COIL = np.array([[1, 0.3, 0.5j, 0.8], [0.2, 1j, 0.4, 0.7], [0.5, 0.3, 1, 0.9j]])


def kspace_at(points, width=0.05):
    """(..., coil, sample) of Gaussians at (..., sample, axis) points, in fields of view."""
    waves = np.exp(-2j * np.pi * points @ PLACES[:, : points.shape[-1]].T)
    envelope = np.exp(-2 * (np.pi * width) ** 2 * (points**2).sum(axis=-1, keepdims=True))
    return np.swapaxes((waves * envelope) @ SEEN_BY_COIL.T, -1, -2)
