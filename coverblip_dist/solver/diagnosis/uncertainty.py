"""How well a voxel fits its match, and how much of its noise passes the prior."""

import numpy as np

PROBES = 2
PROBE_SIZE = 0.3  # of the noise: small enough for the prior to answer linearly
# No prior is credited with averaging over more than this many voxels along an axis.
MOST_AVERAGED = 4


def correlation(measured: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """(voxel,) from 0 to 1, of (voxel, component) signals at any scale."""
    measured, matched = (part / (np.abs(part).max(initial=0) or 1) for part in (measured, matched))
    sizes = np.sqrt(np.vecdot(measured, measured).real) * np.sqrt(np.vecdot(matched, matched).real)
    overlap = np.abs(np.vecdot(matched, measured))
    return np.minimum(overlap / np.where(sizes > 0, sizes, np.inf), 1).astype(np.float32)


def probed(image: np.ndarray, noise: float, seed: list[int]) -> np.ndarray:
    """`image` with a little more noise, as in Monte Carlo SURE (Ramani, Blu and Unser, 2008)."""
    values = np.random.default_rng(seed).standard_normal(2 * image.size, np.float32)
    probe = values.view(np.complex64).reshape(image.shape)
    return np.asarray(image + np.float32(PROBE_SIZE * noise / 2**0.5) * probe)


def noise_kept(answers: np.ndarray, deviation: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(voxel, parameter): the share of each parameter's noise that passes the prior.

    `answers` (probe, foreground voxel, parameter) are the changes that the probes caused, and
    `deviation` (voxel, parameter) holds without a prior. Few probes say little of one voxel, so
    they are averaged over its neighbours within `mask` (*matrix).
    """
    inside, squares = mask.ravel(), np.zeros_like(deviation)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        shares = answers / (PROBE_SIZE * deviation[inside])
        squares[inside] = np.fmin(np.square(shares), 9).mean(axis=0)
    counts = _neighbourhood_sums(mask.astype(np.float32)[..., None])
    means = _neighbourhood_sums(squares.reshape(*mask.shape, -1)) / np.maximum(counts, 1)
    kept = np.clip(np.sqrt(means).reshape(squares.shape), MOST_AVERAGED ** (-mask.ndim / 2), 1)
    return np.where(inside[:, None], kept, np.float32(1))


def _neighbourhood_sums(values: np.ndarray) -> np.ndarray:
    """Sums of (*matrix, column) over boxes of about 25 voxels."""
    reach = 2 if values.ndim == 3 else 1
    for axis in range(values.ndim - 1):
        lines = np.moveaxis(values, axis, 0)
        sums = lines.copy()
        for shift in range(1, reach + 1):
            sums[shift:] += lines[:-shift]
            sums[:-shift] += lines[shift:]
        values = np.moveaxis(sums, 0, axis)
    return values
