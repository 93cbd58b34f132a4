"""How the misfit of the centre of k-space changes with the poses, to second order.

A parameter is a rotation or a shift, measured as in `Poses.displacements`.
"""

import numpy as np

from coverblip_dist.corrections.centre import WIDER, Centre, CentreModel, power
from coverblip_dist.corrections.poses import generators, typical_radius
from coverblip_dist.encoding.fourier import grid_index

# The images are credited with less than they could make up for, which damps unsure steps.
ABSORBED = 0.997
OUTLIER = 30  # times the mean misfit
CELL_BLOCK = 256


class Linearisation:
    """Around `images`, which `model` fitted to `centre`. `lengths` is the field of view.

    Without `turns`, rotations are taken to have no effect.

    Coils stay where they are while the object moves, which to the object looks much like a new
    mixture of the same coils. Whatever such a mixture explains is not taken as a sign of motion.
    """

    def __init__(
        self,
        centre: Centre,
        model: CentreModel,
        images: np.ndarray,
        lengths: np.ndarray,
        turns: bool,
    ) -> None:
        import scipy.fft

        self._centre, self._model, self._lengths = centre, model, lengths
        self._turns = (
            generators(len(lengths))
            * lengths
            / lengths[:, None]
            * (turns / typical_radius(lengths))
        )
        axes, small = range(len(lengths)), np.array(model.small)
        self._images = [images, *(model.slope(images, axis) for axis in axes)]

        self._frames, slots = np.nonzero(centre.weights)
        self._weights = centre.band_pass[self._frames, slots]
        cells = grid_index(model.small, WIDER * centre.points[self._frames, slots])
        cells, self._cell_of = np.unique(cells, return_inverse=True)
        points = (np.transpose(np.unravel_index(cells, model.small)) + small // 2) % small
        points = ((points - small // 2) / WIDER).astype(np.float32)
        spectra = [
            scipy.fft.fftn(part, axes=axes, norm="ortho").reshape(-1, *part.shape[-2:])[cells]
            for part in self._images
        ]
        derivatives = self._derivatives(points[:, None], spectra)

        roots = np.sqrt(np.bincount(self._cell_of, self._weights))[:, None, None]
        coils = (roots * spectra[0]).reshape(-1, images.shape[-1])
        changes = (roots[..., None] * derivatives).reshape(len(coils), -1)
        self._mixing = np.linalg.lstsq(coils, changes, 1e-3)[0].astype(np.complex64)
        # (cell, component, coil, parameter)
        self._at_cells = derivatives - self._mixed(spectra[0])

    def by_frame(self) -> tuple[np.ndarray, np.ndarray, float]:
        """With the images held: (frame, parameter) gradients, their Hessians, and the misfit."""
        centre = self._centre
        predicted = [np.moveaxis(self._model.predict(part), 0, -1) for part in self._images]
        columns = self._derivatives(centre.points, predicted) - self._mixed(predicted[0])
        residual = np.moveaxis(centre.values, 0, -1) - predicted[0]
        columns = np.concatenate([columns, residual[..., None]], axis=-1)
        # Huber's weights, since a spike that was missed must not pass for a movement.
        powers = centre.band_pass * power(np.moveaxis(residual, -1, 0))
        limit = OUTLIER * powers.sum() / np.count_nonzero(centre.weights) + 1e-30
        columns *= np.sqrt(centre.band_pass * np.sqrt(limit / np.maximum(powers, limit)))[
            ..., None, None
        ]
        columns = columns.reshape(len(columns), -1, columns.shape[-1])
        products = (columns.conj().swapaxes(1, 2) @ columns).real.astype(np.float64)
        return products[:, :-1, -1], products[:, :-1, :-1], float(powers.sum())

    def reduced_hessian(self, first_frames: np.ndarray) -> np.ndarray:
        """The Hessian of all poses' parameters, less what other images can make up for.

        Each sample is taken to lie at the middle of its cell of k-space, so that cells are
        independent. That only slows the steps a little: the gradient is exact.
        """
        from scipy.linalg import block_diag
        from scipy.sparse import csr_array

        basis, count = self._model.basis, len(first_frames)
        cells, rank, _, size = self._at_cells.shape
        rows = self._cell_of * count + np.searchsorted(first_frames, self._frames, "right") - 1
        visits = csr_array((self._weights, (rows, self._frames)), (cells * count, len(basis)))
        outer = (basis.conj()[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        own, absorbed = np.zeros((size, count * size)), np.zeros((count * size, count * size))
        for start in range(0, cells, CELL_BLOCK):
            part = self._at_cells[start : start + CELL_BLOCK]
            grams = visits[start * count : (start + len(part)) * count] @ outer
            grams = grams.reshape(len(part), count, rank, rank)
            coupled = grams.reshape(len(part), -1, rank) @ part.reshape(len(part), rank, -1)
            coupled = coupled.reshape(len(part), count, rank, -1, size).transpose(0, 2, 3, 1, 4)
            coupled = coupled.reshape(len(part), rank, -1)
            own += (part.reshape(-1, size).conj().T @ coupled.reshape(-1, count * size)).real
            total = grams.sum(axis=1).astype(np.complex128)
            ridge = 1e-4 * np.einsum("css->c", total).real / rank + 1e-30
            factor = np.linalg.cholesky(total + ridge[:, None, None] * np.eye(rank))
            white = (np.linalg.inv(factor).astype(np.complex64) @ coupled).reshape(-1, count * size)
            white = np.concatenate([white.real, white.imag])
            absorbed += white.T @ white
        hessian = block_diag(*np.hsplit(own, count)) - ABSORBED * absorbed
        # Moving all poses together must cost nothing, in spite of the damping.
        together = hessian.reshape(count, size, -1).sum(axis=0)
        common = np.linalg.pinv(together.reshape(size, count, size).sum(axis=1), 1e-9)
        return np.asarray(hessian - together.T @ common @ together)

    def _derivatives(self, points: np.ndarray, predicted: list[np.ndarray]) -> np.ndarray:
        """(..., coil, parameter), from the (..., coil) values and slopes at (..., axis) points."""
        (values, *slopes), lengths = predicted, self._lengths
        axes = range(len(lengths))
        moves = [points @ turn for turn in self._turns.astype(np.float32)]
        columns = [sum(move[..., a, None] * slopes[a] for a in axes) for move in moves]
        columns += [complex(-2j * np.pi / lengths[a]) * points[..., a, None] * values for a in axes]
        return np.stack(columns, axis=-1)

    def _mixed(self, values: np.ndarray) -> np.ndarray:
        """The part of the derivatives that is a mixture of the coils' (..., coil) values."""
        mixed = values.reshape(-1, values.shape[-1]) @ self._mixing
        return np.asarray(mixed.reshape(*values.shape, -1))
