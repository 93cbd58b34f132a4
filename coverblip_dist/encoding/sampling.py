"""The model A of a run of frames: from an image in the subspace to one coil's k-space, and back.

A field is an image in the subspace, (*matrix, component) complex64. Frame f shows the image
field @ basis[f], so frames that share a shot are combined before any Fourier transform.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from coverblip_dist.compiled import kernel
from coverblip_dist.encoding.fourier import Fourier, grid_index, is_cartesian


class Sampling:
    """Frames that sample an image of shape `matrix`.

    points: (shot, sample, axis) in cycles per field of view. weights: (shot, sample), W.
    shot_of_frame: (frame,). basis: (frame, component).
    """

    def __init__(
        self,
        matrix: Sequence[int],
        points: np.ndarray,
        weights: np.ndarray,
        shot_of_frame: np.ndarray,
        basis: np.ndarray,
    ) -> None:
        self.matrix = tuple(matrix)
        self._points = points
        self._cartesian = is_cartesian(points)
        self._weights = np.ascontiguousarray(weights, np.float32)
        self._shot_of_frame = np.ascontiguousarray(shot_of_frame, np.intp)
        self._basis = np.asarray(basis, np.complex64)

    def forward(self, field: np.ndarray, coil_map: np.ndarray) -> np.ndarray:
        """A field, as one coil's (frame, sample) k-space."""
        kspace = np.zeros((len(self._basis), self._weights.shape[1]), np.complex64)
        for component, signal in enumerate(self._basis.T):
            values = self._fourier.forward(coil_map * field[..., component])
            _add_frames(
                kspace, values.reshape(self._weights.shape), self._shot_of_frame, signal.copy()
            )
        return kspace

    def add_adjoint(self, kspace: np.ndarray, coil_map: np.ndarray, field: np.ndarray) -> None:
        """Add AᴴW of one coil's (frame, sample) k-space to `field`."""
        kspace, conjugate_map = np.ascontiguousarray(kspace, np.complex64), coil_map.conj()
        if self._cartesian:
            images = self._cartesian_images(kspace)
            images *= conjugate_map[..., None]
            field += images
            return
        values = np.empty(self._weights.shape, np.complex64)
        for component, signal in enumerate(self._basis.T):
            _sum_frames(values, kspace, self._shot_of_frame, signal.conj().copy(), self._weights)
            image = self._fourier.adjoint(values.reshape(-1))
            image *= conjugate_map
            field[..., component] += image

    def energy(self, kspace: np.ndarray) -> float:
        """yᴴWy of one coil's (frame, sample) k-space, summed in double precision."""
        kspace = np.ascontiguousarray(kspace, np.complex64)
        return float(_energy(kspace, self._shot_of_frame, self._weights))

    @cached_property
    def _fourier(self) -> Fourier:
        return Fourier(self.matrix, self._points.reshape(-1, len(self.matrix)))

    @cached_property
    def _on_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's place in the FFT, and its weight times the phase that centres the image."""
        turns = np.rint(self._points) @ np.array([size // 2 / size for size in self.matrix])
        factors = self._weights * np.exp(-2j * np.pi * turns).astype(np.complex64)
        return grid_index(self.matrix, self._points), factors

    def _cartesian_images(self, kspace: np.ndarray) -> np.ndarray:
        """All components at once, by matrix products: Cartesian scans are run at high ranks."""
        import scipy.fft

        index, factors = self._on_grid
        grid = np.zeros((math.prod(self.matrix), self._basis.shape[1]), np.complex64)
        piece = max(1, 2**18 // self._basis.shape[1])  # samples whose products stay in the cache
        for shot in range(len(index)):
            frames = np.flatnonzero(self._shot_of_frame == shot)
            signals = self._basis[frames].conj()
            for start in range(0, kspace.shape[1], piece):
                part = slice(start, start + piece)
                values = kspace[frames, part].T @ signals
                _add_rows(grid, index[shot, part], factors[shot, part], values)
        axes = range(len(self.matrix))
        grid = grid.reshape(*self.matrix, -1)
        return np.asarray(scipy.fft.ifftn(grid, axes=axes, norm="ortho", overwrite_x=True))


@kernel
def _add_frames(
    kspace: np.ndarray, values: np.ndarray, shot_of_frame: np.ndarray, signal: np.ndarray
) -> None:
    for frame in range(len(kspace)):
        shot, factor = shot_of_frame[frame], signal[frame]
        for sample in range(kspace.shape[1]):
            kspace[frame, sample] += factor * values[shot, sample]


@kernel
def _sum_frames(
    values: np.ndarray,
    kspace: np.ndarray,
    shot_of_frame: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray,
) -> None:
    for shot in range(len(values)):
        for sample in range(values.shape[1]):
            values[shot, sample] = 0
    for frame in range(len(kspace)):
        shot, factor = shot_of_frame[frame], signal[frame]
        for sample in range(kspace.shape[1]):
            values[shot, sample] += factor * kspace[frame, sample] * weights[shot, sample]


@kernel
def _add_rows(grid: np.ndarray, index: np.ndarray, factors: np.ndarray, values: np.ndarray) -> None:
    for sample in range(len(index)):
        point, factor = index[sample], factors[sample]
        for component in range(grid.shape[1]):
            grid[point, component] += factor * values[sample, component]


@kernel(fastmath={"reassoc"})
def _energy(kspace: np.ndarray, shot_of_frame: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for frame in range(len(kspace)):
        shot = shot_of_frame[frame]
        for sample in range(kspace.shape[1]):
            real, imag = (
                np.float64(kspace[frame, sample].real),
                np.float64(kspace[frame, sample].imag),
            )
            total += weights[shot, sample] * (real * real + imag * imag)
    return total
