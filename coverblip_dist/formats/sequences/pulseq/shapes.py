"""From an RF event and its gradient to a `PulseShape`, as spins at one place see it."""

import numpy as np

from coverblip_dist.formats.sequences.pulseq.events import Envelope
from coverblip_dist.formats.sequences.pulseq.timeline import Pulse, Timeline
from coverblip_dist.signals.pulses import PulseShape

STEP_TURNS = 0.02  # the most that a step turns the magnetisation or the RF phase
LONGEST_STEP_S = 50e-6
SELECTIVE_STEPS = 100
SHORTEST_LOCK_S = 3e-3


def resample(
    timeline: Timeline, pulse: Pulse, normal: np.ndarray, position_m: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The arguments of `PulseShape.of`, for the plane `position_m` along `normal`.

    The phase is that at the pulse's centre, without its phase offset.
    """
    rf, raster_s = pulse.rf, pulse.rf.envelope.raster_s
    count = len(rf.envelope.values)
    moments = timeline.moments(pulse.block, rf.delay_s + raster_s / 2, raster_s, count)
    moments = (moments - pulse.moment) @ normal
    times_s = raster_s * (np.arange(count) + 0.5) - rf.centre_s
    offsets = np.exp(2j * np.pi * (rf.frequency_hz * times_s - position_m * moments))
    turns = rf.amplitude * raster_s * rf.envelope.values * offsets

    # Squaring hides the jumps of phase where a real shape changes sign.
    sweeps = abs(np.angle((turns[1:] * turns[:-1].conj()) ** 2)) / (4 * np.pi)
    fastest = max(abs(turns).max(), np.quantile(sweeps, 0.98) if count > 1 else 0)
    is_selective = np.ptp(moments) > 1
    steps = max(count * fastest / STEP_TURNS, count * raster_s / LONGEST_STEP_S)
    steps = min(count, int(np.ceil(max(steps, SELECTIVE_STEPS * is_selective) - 1e-6)))
    edges = np.linspace(0, count, steps + 1)
    turns = np.diff(np.interp(edges, np.arange(count + 1), np.r_[0, np.cumsum(turns)]))
    middles = np.interp((edges[1:] + edges[:-1]) / 2, np.arange(count) + 0.5, moments)
    return turns, 1e3 * count * raster_s / steps, middles[: steps * is_selective] / 1e3


def is_amplitude_modulated(envelope: Envelope) -> bool:
    """Whether the phase is constant but for its sign, so that the area is the flip angle."""
    squares = envelope.values**2
    return bool(abs(squares.sum()) >= 0.9999 * abs(squares).sum())


def spread_ms(envelope: Envelope) -> float:
    """The time between two instantaneous halves that tip for as long, in the mean square."""
    if not envelope.area_s:
        return 0.0
    done = ((np.cumsum(envelope.values) - envelope.values / 2) / envelope.values.sum()).real
    return round(max(0.0, 4e3 * envelope.raster_s * float(done @ (1 - done))), 5)


def is_alike(first: Envelope, second: Envelope) -> bool:
    """The same shape, but for rounding and a constant phase."""
    if first is second or len(first.values) != len(second.values):
        return first is second
    overlap = abs(np.vdot(first.values, second.values))
    return bool(overlap >= 0.9999 * np.linalg.norm(first.values) * np.linalg.norm(second.values))


def is_spin_lock(pulse: Pulse) -> bool:
    """Whether a pulse in the middle of a preparation is long and constant, and no refocusing."""
    envelope = pulse.rf.envelope
    level = abs(envelope.area_s) > 0.97 * abs(envelope.values).max() * envelope.duration_s
    refocuses = pulse.rf.use == "r" or (pulse.rf.use == "u" and abs(abs(pulse.turns) - 0.5) < 0.01)
    return bool(level and envelope.duration_s >= SHORTEST_LOCK_S and not refocuses)


def is_composite(envelope: Envelope) -> bool:
    """Whether one shape holds several pulses, with a millisecond or more between them."""
    playing = np.flatnonzero(abs(envelope.values) > 1e-4)
    return bool(np.diff(playing).max(initial=0) * envelope.raster_s >= 1e-3)


def bands(shape: PulseShape) -> int:
    """How many slices a selective pulse excites."""
    spectrum = abs(np.fft.fft(shape.turns(), 8 * len(shape.real)))
    high = spectrum > 0.5 * spectrum.max()
    return int(np.count_nonzero(high & ~np.roll(high, 1)))
