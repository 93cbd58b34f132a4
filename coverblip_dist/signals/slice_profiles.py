"""Slice profiles: the flip angles across a slice, and the share of the signal that each gives."""

from typing import NamedTuple

import numpy as np

from coverblip_dist.signals.pulses import PulseShape, cayley_klein

Profile = tuple[tuple[float, float], ...]
# The window's constant term; the rest is a cosine over the pulse.
WINDOWS = {"hann": 0.5, "hamming": 0.54, "none": 1.0}
# The columns of a `SliceTable`: the relative flip angle, the weight, the phase of the echo in
# turns, and the turns about z that the pulse adds to the precession. From LEAKS on come the real
# and imaginary parts of the weights of the orders 1, -1, 2, -2, ..., relative to that of order 0.
SCALE, WEIGHT, PHASE, TWIST, LEAKS = range(5)
# Relative flip angles that part the slice. Saturation bends the signal most at small ones.
_LEVELS = np.linspace(0, 1, 13)[1:-1] ** 1.3
_POSITIONS = 400
_FLIP_NODES = 12
_MOST_LEAKING_ORDERS = 8


class SliceGradients(NamedTuple):
    """The gradient areas across the slice, in cycles per mm: from a pulse to its echo, and in a TR.

    tr_turns: the phase that the latter gives to the centre of a slice that lies off centre.
    A `tr_per_mm` of 0 stands for perfect spoiling, unless the sequence is balanced.
    """

    echo_per_mm: float = 0.0
    tr_per_mm: float = 0.0
    tr_turns: float = 0.0


class SliceTable(NamedTuple):
    """values: (position, flip angle, column). positions_mm: (position,) their means."""

    values: np.ndarray
    positions_mm: list[float]

    @classmethod
    def constant(cls, profile: Profile) -> "SliceTable":
        """For a profile that is the same at every flip angle."""
        return cls(np.pad(np.array(profile, float), ((0, 0), (0, 2)))[:, None], [0] * len(profile))


def thickness_mm(shape: PulseShape) -> float:
    """Of the perfect slice that gives the same signal at small flip angles."""
    turns = shape.turns()
    peak = np.abs(turns).argmax()
    return float(abs(turns[peak] / turns.sum() / np.gradient(shape.moments)[peak]))


def shaped_profile(
    shape: PulseShape,
    gradients: SliceGradients,
    flips_deg: np.ndarray,
    balanced: bool,
    by_place: bool,
) -> SliceTable:
    """The profile of a pulse of one turn that is scaled to each of `flips_deg`, at any angle.

    Spins with nearly the same flip angle are simulated together; `by_place`, only if they are also
    near each other. The edges of a slice are too steep for a spoiler of a few cycles, so that the
    first dephased orders add to the echo (Ostenson et al., Magn Reson Med 2020;
    Guenthner et al., Sci Rep 2021).
    """
    thickness, span_per_mm = thickness_mm(shape), np.ptp(shape.moments)
    reach_mm = thickness + 4 / span_per_mm
    positions_mm = ((np.arange(_POSITIONS) + 0.5) * 2 / _POSITIONS - 1) * reach_mm
    nodes_deg = np.linspace(0.01, max(flips_deg.max(), 1), _FLIP_NODES)
    a, b = cayley_klein(shape.turns(positions_mm)[..., None] * nodes_deg / 360)
    scales = np.rad2deg(2 * np.arctan2(abs(b), abs(a))) / nodes_deg  # (position, node)
    turned = 2j * np.pi * positions_mm[:, None]
    echoes = scales * np.exp(1j * np.angle(1j * a.conj() * b) + turned * gradients.echo_per_mm)
    twists = np.exp(
        turned * gradients.tr_per_mm + 2j * np.pi * gradients.tr_turns - 2j * np.angle(a)
    )
    orders = [0]
    if gradients.tr_per_mm and not balanced:
        last = min(round(2 * span_per_mm / abs(gradients.tr_per_mm)), _MOST_LEAKING_ORDERS)
        orders += [sign * order for order in range(1, last + 1) for sign in (1, -1)]
    # Spoiled echoes refocus the twist, so that the two sides of the slice can count as one.
    levels = np.digitize(scales[:, _FLIP_NODES // 2], _LEVELS)
    places = np.clip(np.floor(8 * positions_mm / thickness), -7, 6) * by_place
    groups = 2 * levels + (balanced & (positions_mm > 0)) + 100 * places

    def at_flips(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(flips_deg, nodes_deg, values))

    values, means_mm = [], []
    for group in np.unique(groups):
        inside = groups == group
        share = scales[inside] / scales[inside].sum(axis=0)
        scale = (share * scales[inside]).sum(axis=0)
        weight, *leaks = (
            at_flips((echoes[inside] * twists[inside] ** order).sum(axis=0) / scale)
            for order in orders
        )
        twist = at_flips((share * twists[inside]).sum(axis=0))
        columns = [at_flips(scale), abs(weight) * 2 * reach_mm / _POSITIONS / thickness]
        columns += [*np.angle([weight, twist]) / (2 * np.pi)]
        columns += [part(leak / weight) for leak in leaks for part in (np.real, np.imag)]
        values.append(np.column_stack(columns))
        means_mm.append(float(share[:, 0] @ positions_mm[inside]))
    return SliceTable(np.array(values), means_mm)


def sampled_profile(relative_flips: np.ndarray) -> Profile:
    """From evenly spaced positions, which are averaged. Equal values are simulated once."""
    flips, counts = np.unique(relative_flips, return_counts=True)
    return tuple(zip(flips.tolist(), (counts / counts.sum()).tolist(), strict=True))


def sinc_profile(time_bandwidth: float, window: str, points: int) -> Profile:
    """The small-tip profile of a windowed sinc pulse, from the centre to where it has died away.

    The weights are in nominal slice thicknesses, so a perfect slice would give the ideal signal.
    """
    time = (np.arange(1024) + 0.5) / 1024 - 0.5
    taper = WINDOWS[window] + (1 - WINDOWS[window]) * np.cos(2 * np.pi * time)
    pulse = np.sinc(time_bandwidth * time) * taper
    reach = 0.5 + 2.5 / time_bandwidth
    positions = (np.arange(points) + 0.5) * reach / points
    flips = np.cos(2 * np.pi * time_bandwidth * np.outer(positions, time)) @ pulse / pulse.sum()
    # Rounded, so that a spec has the same identity on every machine.
    return tuple((round(flip, 9), 2 * reach / points) for flip in flips.tolist())
