"""From a few components to all frames (McGivney et al., IEEE Trans Med Imaging 2014).

It commutes with the coils and the Fourier transform, so it comes after them, and only components
are ever transformed (Assländer et al., Magn Reson Med 2018).
"""

import numpy as np

from coverblip_dist.encoding.operator import Operator


class Subspace(Operator):
    """(coil, component, shot, sample) to (frame, coil, sample): each frame takes its own shot.

    basis: (frame, component). shot_of_frame: (frame,), in which every shot occurs.
    """

    def __init__(self, basis: np.ndarray, shot_of_frame: np.ndarray) -> None:
        self._basis = basis
        self._frames = [np.flatnonzero(shot_of_frame == shot) for shot in np.unique(shot_of_frame)]

    def forward(self, components: np.ndarray) -> np.ndarray:
        coils, _, _, samples = components.shape
        dtype = np.result_type(components, self._basis)
        kspace = np.empty((len(self._basis), coils, samples), dtype)
        for shot, frames in enumerate(self._frames):
            kspace[frames] = np.tensordot(self._basis[frames], components[:, :, shot], (1, 1))
        return kspace

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        shots = [self._basis[own].conj().T @ kspace[own].swapaxes(0, 1) for own in self._frames]
        return np.stack(shots, axis=2)
