"""Slice profiles, as pairs of a relative flip angle and the share of the slice that has it."""

import numpy as np

Profile = tuple[tuple[float, float], ...]
# The window's constant term; the rest is a cosine over the pulse.
WINDOWS = {"hann": 0.5, "hamming": 0.54, "none": 1.0}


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
