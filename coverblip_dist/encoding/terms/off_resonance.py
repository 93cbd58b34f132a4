"""Off-resonance during the readout, by time segmentation.

A voxel at f hertz has turned by exp(2πi f t) at the time t after the echo. That is close to
Σ_l b_l(t) exp(2πi f τ_l) for a few times τ_l, so the Fourier transform becomes a short sum of
ordinary ones (Noll et al., IEEE Trans Med Imaging 1991). The interpolators b_l are fitted to the
histogram of the field by least squares (Sutton, Noll and Fessler, IEEE Trans Med Imaging 2003).

AᴴWA depends on two voxels' frequencies only through their difference. Segmenting for those
differences gives one Toeplitz kernel for each τ_l, rather than one for each pair of them
(Fessler et al., IEEE Trans Signal Process 2005).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from coverblip_dist.encoding.operator import Operator

TOLERANCE = 5e-3  # of exp(2πi f t), as a root mean square over voxels and samples
BINS = 129
FITTED_TIMES = 128
PIECE_TIMES = 2048


class TimeSegments(NamedTuple):
    """times_ms: (segment,) the τ_l. interpolators: (segment, sample) the b_l, complex64."""

    times_ms: np.ndarray
    interpolators: np.ndarray


class Precession(NamedTuple):
    """One slice's off-resonance `field_hz` (*matrix), with segments fitted to it."""

    field_hz: np.ndarray
    segments: TimeSegments

    def factors(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each segment, the factor on the image (*matrix) and that on the samples (sample,)."""
        for time_ms, interpolator in zip(*self.segments, strict=True):
            yield phase_factor(self.field_hz, time_ms), interpolator


class OffResonance(Operator):
    """A Fourier term, (..., *matrix) to (..., sample), of voxels that precess meanwhile."""

    def __init__(self, fourier: Operator, precession: Precession) -> None:
        self._fourier, self._precession = fourier, precession

    def forward(self, images: np.ndarray) -> np.ndarray:
        pairs = self._precession.factors()
        return np.asarray(sum(b * self._fourier.forward(phase * images) for phase, b in pairs))

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        adjoint, pairs = self._fourier.adjoint, self._precession.factors()
        return np.asarray(sum(phase.conj() * adjoint(b.conj() * samples) for phase, b in pairs))


def phase_factor(field_hz: np.ndarray, time_ms: float) -> np.ndarray:
    """exp(2πi f t) as complex64."""
    radians = np.multiply(field_hz, 2e-3 * np.pi * time_ms, dtype=np.float32)
    factor = np.empty(radians.shape, np.complex64)
    factor.real, factor.imag = np.cos(radians), np.sin(radians)  # many times as fast as np.exp
    return factor


def fit_segments(
    read_fields: Callable[[], Iterable[np.ndarray]], sample_time_ms: np.ndarray
) -> tuple[TimeSegments, TimeSegments]:
    """As few segments as serve A, and as few as serve AᴴWA, whose interpolators are real.

    `read_fields` gives the off-resonance of each slice in Hz, and is called twice.
    """
    ranges = np.array([(field.min(), field.max()) for field in read_fields()], float)
    centres_hz, step_hz = np.linspace(ranges.min(), ranges.max(), BINS, retstep=True)
    counts, pairs = np.zeros(BINS), np.zeros(2 * BINS - 1)
    for field in read_fields():
        bins = (np.rint((row - centres_hz[0]) / (step_hz or 1)).astype(np.intp) for row in field)
        own = np.sum([np.bincount(row.ravel(), minlength=BINS) for row in bins], 0, float)
        counts += own
        pairs += np.correlate(own, own, "full")
    forward = _fit(centres_hz, counts, sample_time_ms)
    normal = _fit(step_hz * np.arange(1 - BINS, BINS), pairs, sample_time_ms)
    return forward, normal._replace(interpolators=normal.interpolators.real.copy())


def _fit(frequencies_hz: np.ndarray, counts: np.ndarray, time_ms: np.ndarray) -> TimeSegments:
    import scipy.linalg

    # The root gives a say to the few voxels beside a sinus, where deblurring matters most.
    shares = np.sqrt(counts) / np.sqrt(counts).sum()

    def turns(times_ms: np.ndarray) -> np.ndarray:
        return np.sqrt(shares)[:, None] * np.exp(2e-3j * np.pi * np.outer(frequencies_hz, times_ms))

    distinct, which = np.unique(time_ms, return_inverse=True)
    tried_ms = np.linspace(distinct[0], distinct[-1], FITTED_TIMES)
    wanted = turns(tried_ms)
    courses = np.linalg.svd(wanted, full_matrices=False)[2]
    for count in range(1, FITTED_TIMES + 1):
        # The times that best tell the leading courses apart (Drmač and Gugercin, SIAM J Sci
        # Comput 2016).
        chosen = np.sort(scipy.linalg.qr(courses[:count], mode="r", pivoting=True)[1][:count])
        inverse = np.linalg.pinv(wanted[:, chosen], 1e-6)
        error = wanted[:, chosen] @ (inverse @ wanted) - wanted
        if np.linalg.norm(error) <= TOLERANCE * np.linalg.norm(wanted):
            break
    pieces = np.array_split(distinct, -(-len(distinct) // PIECE_TIMES))
    interpolators = np.hstack([inverse @ turns(piece) for piece in pieces])
    return TimeSegments(tried_ms[chosen], interpolators.astype(np.complex64)[:, which])
