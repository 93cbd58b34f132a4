"""Receive coils, as in SENSE (Pruessmann et al., Magn Reson Med 1999)."""

import numpy as np

from coverblip_dist.encoding.operator import Operator


class Coils(Operator):
    """(component, *matrix) to (coil, component, *matrix), given `maps` (coil, *matrix)."""

    def __init__(self, maps: np.ndarray) -> None:
        self._maps = maps[:, None]

    def forward(self, images: np.ndarray) -> np.ndarray:
        return self._maps * images

    def adjoint(self, coil_images: np.ndarray) -> np.ndarray:
        return (self._maps.conj() * coil_images).sum(axis=0)
