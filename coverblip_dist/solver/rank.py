"""How many of a dictionary's components a scan can tell from its noise."""

import numpy as np

FEWEST_COMPONENTS = 5
# Whatever is left out aliases like noise, so even a noisy scan keeps nearly all of the energy.
MOST_ENERGY_LOST = 2e-3
# A component stays while a typical voxel holds at least this share of the noise in it.
LEAST_SIGNAL_TO_NOISE = 0.25
OUTER_SHARE = 0.05


def sample_sums(kspace: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Per frame: yᴴWy, the sum of the weights, that of their squares, and the noise variance.

    The variance comes from the edge of k-space, where little signal is left; it errs high.

    Args:
        kspace: (frame, coil, sample).
        points: (frame, sample, axis), as shares of the matrix.
        weights: (frame, sample), 0 on padding.
    """
    power = np.square(np.abs(kspace), dtype=np.float64).mean(axis=1)
    weights, measured = weights.astype(np.float64), weights > 0
    if not measured.any():
        return np.zeros(4)
    radius = np.linalg.norm(points, axis=-1)[measured]
    outer = power[measured][radius >= np.quantile(radius, 1 - OUTER_SHARE)]
    sums = [np.sum(weights * power) * kspace.shape[1], weights.sum(), np.square(weights).sum()]
    # The median of an exponential distribution is ln 2 times its mean.
    return np.array([*np.divide(sums, len(kspace)), np.median(outer) / np.log(2)])


def suitable_rank(energy: np.ndarray, sums: np.ndarray, frames: int, voxels: int) -> int:
    """The rank for (component,) shares of energy and a scan's mean `sample_sums`."""
    signal, weight_sum, square_sum, variance = sums
    if not variance * square_sum > 0:
        return len(energy)
    signal_to_noise = frames * signal * weight_sum / (voxels * variance * square_sum)
    lost = np.cumsum(energy[::-1])[::-1]
    needed = (energy * signal_to_noise >= LEAST_SIGNAL_TO_NOISE) | (lost > MOST_ENERGY_LOST)
    last = int(np.flatnonzero(needed).max(initial=0))
    return min(len(energy), max(last + 1, FEWEST_COMPONENTS))
