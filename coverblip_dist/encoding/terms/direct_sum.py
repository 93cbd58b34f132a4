"""The Fourier term as the sum that defines it: exact, slow, and the measure of the others."""

from collections.abc import Sequence
from math import prod, sqrt

import numpy as np

from coverblip_dist.encoding.operator import Operator


class DirectSum(Operator):
    """(..., *matrix) to (..., shot, sample) in double precision, by a matrix that is held whole.

    points: (shot, sample, axis) in cycles per field of view. With `field_hz` (*matrix) and
    `sample_time_ms` (sample,), each voxel precesses at its own frequency during the readout.
    """

    def __init__(
        self,
        matrix: Sequence[int],
        points: np.ndarray,
        field_hz: np.ndarray | None = None,
        sample_time_ms: np.ndarray | None = None,
    ) -> None:
        size = np.array(matrix)
        positions = (np.moveaxis(np.indices(matrix), 0, -1) - size // 2) / size
        cycles = -np.tensordot(points, positions, (-1, -1))
        if field_hz is not None and sample_time_ms is not None:
            cycles += np.multiply.outer(sample_time_ms / 1000, field_hz)
        self._factors = np.exp(2j * np.pi * cycles) / sqrt(prod(matrix))

    def forward(self, images: np.ndarray) -> np.ndarray:
        axes = list(range(2 - self._factors.ndim, 0))
        return np.tensordot(images, self._factors, (axes, axes))

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        return np.tensordot(samples, self._factors.conj(), 2)
