"""Spatial priors: denoisers that act before each projection.

This is the plug-and-play scheme of Venkatakrishnan, Bouman and Wohlberg (GlobalSIP 2013).
A prior for `--prior NAME` is one file here, with a class that fits `Prior`, and a line in PRIORS.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:  # the command line reads PRIORS, and must start without NumPy
    import numpy as np

PRIORS = {"low-rank": "low_rank.LocallyLowRank", "total-variation": "variation.TotalVariation"}


class Prior(Protocol):
    """Denoises an image slab by slab. It is sent to workers."""

    @property
    def reach_voxels(self) -> int:
        """How far away a voxel can affect another."""

    def denoise(
        self, image: "np.ndarray", noise: float, first_row: int, rows: slice
    ) -> "np.ndarray":
        """The rows `rows` of the denoised image.

        Args:
            image: (row, ..., component) complex64: the whole image's rows from `first_row` on,
                which go `reach_voxels` beyond `rows` wherever the whole image does.
            noise: the standard deviation of one complex value.
        """


def named_prior(name: str, real_atoms: bool) -> Prior:
    """The prior of `--prior NAME`. `real_atoms` says whether the dictionary is real."""
    module, kind = PRIORS[name].split(".")
    prior: Prior = getattr(import_module(f"{__name__}.{module}"), kind)(real_atoms)
    return prior
