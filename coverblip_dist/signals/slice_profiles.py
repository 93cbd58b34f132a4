"""Slice profiles: the flip angles across a slice, and the share of the signal that each gives."""

from typing import NamedTuple

import numpy as np

from coverblip_dist.signals.pulses import PulseShape, cayley_klein

Profile = tuple[tuple[float, float], ...]
# The window's constant term; the rest is a cosine over the pulse.
WINDOWS = {"hann": 0.5, "hamming": 0.54, "none": 1.0}
# The columns of a `SliceTable`: the relative flip angle, the weight, the phase of the echo in
# turns, and the turns about z that the pulse adds to the precession.
SCALE, WEIGHT, PHASE, TWIST = range(4)
# Relative flip angles that part the slice. Saturation bends the signal most at small ones.
_LEVELS = np.linspace(0, 1, 13)[1:-1] ** 1.3
_POSITIONS = 400
_FLIP_NODES = 12


class SliceTable(NamedTuple):
    """values: (position, flip angle, 4). positions_mm: (position,) distances from the centre."""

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


def shaped_profile(shape: PulseShape, flips_deg: np.ndarray, balanced: bool) -> SliceTable:
    """The profile of a pulse of one turn that is scaled to each of `flips_deg`, at any angle.

    Spins with nearly the same flip angle are simulated together. Spoiled echoes refocus the
    precession that the pulse causes, so there the two sides of the slice count as one.
    """
    thickness = thickness_mm(shape)
    reach_mm = thickness + 4 / np.ptp(shape.moments)
    positions_mm = ((np.arange(_POSITIONS) + 0.5) * 2 / _POSITIONS - 1) * reach_mm
    nodes_deg = np.linspace(0.01, max(flips_deg.max(), 1), _FLIP_NODES)
    a, b = cayley_klein(shape.turns(positions_mm)[..., None] * nodes_deg / 360)
    scales = np.rad2deg(2 * np.arctan2(abs(b), abs(a))) / nodes_deg  # (position, node)
    echoes = scales * np.exp(1j * np.angle(1j * a.conj() * b))
    levels = np.digitize(scales[:, _FLIP_NODES // 2], _LEVELS)
    groups = 2 * levels + (balanced & (positions_mm > 0))
    values, distances_mm = [], []
    for group in np.unique(groups):
        inside = groups == group
        share = scales[inside] / scales[inside].sum(axis=0)
        scale = (share * scales[inside]).sum(axis=0)
        weight = echoes[inside].sum(axis=0) / scale * 2 * reach_mm / _POSITIONS / thickness
        twist = np.unwrap(np.angle((share * a[inside].conj() ** 2).sum(axis=0)))
        scale, weight, twist = (np.interp(flips_deg, nodes_deg, v) for v in (scale, weight, twist))
        turns = np.array([np.angle(weight), twist]) / (2 * np.pi)
        values.append(np.column_stack([scale, abs(weight), *turns]))
        distances_mm.append(float(share[:, 0] @ abs(positions_mm[inside])))
    return SliceTable(np.array(values), distances_mm)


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
