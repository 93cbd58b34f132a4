"""A user's own denoiser as a prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coverblip_dist.errors import InputError


@dataclass(frozen=True)
class Denoiser:
    """Your own spatial prior, for `reconstruct(..., prior=Denoiser(...))`. It runs on workers too.

    Args:
        function: takes a (row, ..., component) complex64 slab of the subspace image and the
            standard deviation of the noise in one of its values, and returns the denoised slab.
        name: what the result records. A finished result counts as up to date while the name
            is the same, so change it when the function changes.
        reach_voxels: how far away a voxel can affect another. Slabs overlap by this much.
    """

    function: Callable[[np.ndarray, float], np.ndarray]
    name: str
    reach_voxels: int = 4

    def __post_init__(self) -> None:
        if not (isinstance(self.reach_voxels, int) and self.reach_voxels >= 0):
            cause = f"{self.reach_voxels!r} is not a count"
            raise InputError("reach_voxels", cause, "give a whole number from 0")

    def denoise(self, image: np.ndarray, noise: float, first_row: int, rows: slice) -> np.ndarray:
        """The image's rows `rows`, denoised, from a slab that starts at `first_row`."""
        denoised = np.ascontiguousarray(self.function(image.copy(), noise), np.complex64)
        if denoised.shape != image.shape or not np.isfinite(denoised).all():
            cause = f"did not return finite values of shape {image.shape}"
            raise InputError(f"the denoiser {self.name!r}", cause, "return a slab like its input")
        return denoised[rows.start - first_row : rows.stop - first_row]
