"""The model of `model.py` with its terms fused, for a slice or volume that fits the memory.

It is made of the same parts as the tasks of `pipelines/encode/`.
"""

from functools import cached_property

import numpy as np

from coverblip_dist.encoding.cartesian import CartesianNormal, find_pattern
from coverblip_dist.encoding.fourier import is_cartesian
from coverblip_dist.encoding.nufft.gridding import Gridding
from coverblip_dist.encoding.nufft.spreading import MOST_CHANNELS
from coverblip_dist.encoding.operator import Operator
from coverblip_dist.encoding.sampling import (
    AnySampling,
    CartesianSampling,
    Frames,
    Sampling,
    SegmentedSampling,
)
from coverblip_dist.encoding.terms.off_resonance import Precession, fit_segments
from coverblip_dist.encoding.terms.weights import Weights
from coverblip_dist.encoding.toeplitz.embedding import MOST_RANK, Toeplitz
from coverblip_dist.sizes import GIB

MOST_KERNEL_BYTES = 2 * GIB  # beyond this, the normal operator goes through the samples


class FusedModel(Operator):
    """What `forward_model` gives for the same arguments. The first `normal` makes a kernel."""

    def __init__(
        self,
        frames: Frames,
        coil_maps: np.ndarray,
        field_hz: np.ndarray | None = None,
        sample_time_ms: np.ndarray | None = None,
    ) -> None:
        self._frames, self._maps = frames, coil_maps.astype(np.complex64, copy=False)
        self._weights = Weights(frames.weights[frames.shot_of_frame])
        self._matrix, self._rank = coil_maps.shape[1:], frames.basis.shape[1]
        self._cartesian = is_cartesian(frames.points)
        gridding = Gridding(self._matrix, frames.weights.size)
        starts = range(0, self._rank, MOST_CHANNELS)
        groups = [slice(start, min(start + MOST_CHANNELS, self._rank)) for start in starts]
        sampling = (
            CartesianSampling(self._matrix, frames)
            if self._cartesian
            else Sampling(gridding, frames, groups)
        )
        self._sampling: AnySampling = sampling
        self._differences: Precession | None = None
        if field_hz is not None and sample_time_ms is not None:
            segments, differences = fit_segments(lambda: [field_hz], sample_time_ms)
            self._sampling = SegmentedSampling(sampling, Precession(field_hz, segments))
            self._differences = Precession(field_hz, differences)

    def forward(self, images: np.ndarray) -> np.ndarray:
        field = self._field(images)
        coils = [self._sampling.forward(field, coil_map) for coil_map in self._maps]
        return self._weights.forward(np.stack(coils, axis=1))

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        field = np.zeros((*self._matrix, self._rank), np.complex64)
        coils = self._weights.adjoint(kspace).swapaxes(0, 1)
        for values, coil_map in zip(coils, self._maps, strict=True):
            self._sampling.add_adjoint(values, coil_map, field)
        return np.moveaxis(field, -1, 0)

    def normal(self, images: np.ndarray) -> np.ndarray:
        field = self._field(images)
        if self._cartesian and self._differences is None:
            product = np.empty_like(field)
            self._cartesian_normal.apply(field, self._maps, product)
        elif self._kernels:
            terms = (self._toeplitz.apply(field, *pair) for pair in self._kernels)
            product = np.asarray(sum(terms))
        else:
            return super().normal(images)
        return np.moveaxis(product, -1, 0)

    def _field(self, images: np.ndarray) -> np.ndarray:
        if images.shape != (self._rank, *self._matrix):
            raise ValueError(f"expected {(self._rank, *self._matrix)}, found {images.shape}")
        return np.ascontiguousarray(np.moveaxis(images, 0, -1), np.complex64)

    @cached_property
    def _cartesian_normal(self) -> CartesianNormal:
        points, weights, shot_of_frame, basis = self._frames
        shots = [(0, points, weights)]
        pattern = find_pattern(self._matrix, lambda: shots, shot_of_frame, lambda _: None)
        columns = self._maps[0].size // pattern.classes.size
        return CartesianNormal(pattern, basis, columns, MOST_KERNEL_BYTES)

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        return Toeplitz(self._matrix, self._frames.basis)

    @cached_property
    def _kernels(self) -> list[tuple[np.ndarray, list[np.ndarray]]]:
        """For each time segment, the coil maps times its phase, and its kernel; or none."""
        if self._rank > MOST_RANK:
            return []
        toeplitz, (points, weights, shot_of_frame, _) = self._toeplitz, self._frames
        count = len(self._differences.segments.times_ms) if self._differences else 1
        if count * toeplitz.classes * toeplitz.share_bytes > MOST_KERNEL_BYTES:
            return []
        factors = self._differences.factors() if self._differences else [(1, 1)]
        return [
            (self._maps * phase, toeplitz.kernel(points, weights * interpolator, shot_of_frame))
            for phase, interpolator in factors
        ]
