"""What A is: the forward model of one slice or volume, as a product of its terms.

This is the definition. `fused.py` and `pipelines/encode/` compute the same faster and in pieces,
and are tested against it.
"""

import numpy as np

from coverblip_dist.encoding.operator import Operator
from coverblip_dist.encoding.sampling import Frames
from coverblip_dist.encoding.terms.coils import Coils
from coverblip_dist.encoding.terms.fourier import Fourier
from coverblip_dist.encoding.terms.off_resonance import OffResonance, Precession, fit_segments
from coverblip_dist.encoding.terms.subspace import Subspace
from coverblip_dist.encoding.terms.weights import Weights


def forward_model(
    frames: Frames,
    coil_maps: np.ndarray,
    field_hz: np.ndarray | None = None,
    sample_time_ms: np.ndarray | None = None,
) -> Operator:
    """√W A, from an image (component, *matrix) to weighted k-space (frame, coil, sample).

    coil_maps: (coil, *matrix). Off-resonance needs `field_hz` (*matrix) and `sample_time_ms`
    (sample,). The normal operator is AᴴWA.
    """
    fourier: Operator = Fourier(coil_maps.shape[1:], frames.points)
    if field_hz is not None and sample_time_ms is not None:
        segments, _ = fit_segments(lambda: [field_hz], sample_time_ms)
        fourier = OffResonance(fourier, Precession(field_hz, segments))
    weights = Weights(frames.weights[frames.shot_of_frame])
    return weights @ Subspace(frames.basis, frames.shot_of_frame) @ fourier @ Coils(coil_maps)
