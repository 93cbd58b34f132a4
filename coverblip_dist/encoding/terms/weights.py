"""The samples' weights in the least-squares problem."""

import numpy as np

from coverblip_dist.encoding.operator import Operator


class Weights(Operator):
    """√W on (frame, coil, sample), given `weights` (frame, sample). Its normal operator is W."""

    def __init__(self, weights: np.ndarray) -> None:
        self._roots = np.sqrt(weights)[:, None]

    def forward(self, kspace: np.ndarray) -> np.ndarray:
        return self._roots * kspace

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return self._roots * kspace
