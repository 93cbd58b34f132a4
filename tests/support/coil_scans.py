"""A small object of two tissues, seen by smooth coils and sampled by direct Fourier sums."""

import numpy as np

from tests.support.fourier_sums import fourier_matrix, noise


def positions(matrix):
    """(axis, *matrix) as shares of the field of view."""
    return np.array(np.meshgrid(*((np.arange(n) - n // 2) / n for n in matrix), indexing="ij"))


def inside(matrix):
    return np.linalg.norm(positions(matrix), axis=0) < 0.4


def smooth_coils(matrix, count):
    """(coil, *matrix) with a root sum of squares of 1."""
    x, y, *rest = positions(matrix)
    turns = np.exp(2j * np.pi * np.arange(count) / count).reshape(-1, *[1] * len(matrix))
    seen = (x + 1j * y) / turns
    maps = turns * np.exp(-3 * abs(seen - 0.5) ** 2 + 2j * seen.imag + sum(rest) * turns.real)
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)


def spokes(matrix, frames, per_frame):
    """(frame, sample, axis) spokes through the centre, at random angles."""
    directions = np.random.default_rng(0).standard_normal((frames, per_frame, 1, len(matrix)))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    radii = np.linspace(-0.5, 0.5, 2 * max(matrix), endpoint=False)[:, None]
    return (directions * radii * matrix).reshape(frames, -1, len(matrix)).astype(np.float32)


def lines(matrix, frames, every):
    """(frame, sample, 2) Cartesian lines, shifted by one from frame to frame."""
    points = np.moveaxis(np.indices(matrix), 0, -1) - np.array(matrix) // 2
    return np.float32([points[f % every :: every].reshape(-1, 2) for f in range(frames)])


def coil_scan(coil_maps, trajectory, noise_level=0.0):
    """The arrays of a scan. Both tissues are inverted at first, and recover at their own rates."""
    matrix, time = coil_maps.shape[1:], np.linspace(0, 1, len(trajectory))[:, None]
    x, y, *_ = positions(matrix)
    recovery = np.where(np.hypot(x - 0.1, y) < 0.15, 0.5, 0.2).ravel()
    images = (inside(matrix) * np.exp(2j * y)).ravel() * (1 - 2 * np.exp(-time / recovery))
    maps = coil_maps.reshape(len(coil_maps), -1)
    pairs = zip(images, trajectory, strict=True)
    kspace = np.array([maps * image @ fourier_matrix(matrix, points).T for image, points in pairs])
    kspace += noise_level * kspace.std() * noise(np.random.default_rng(1), *kspace.shape) / 2**0.5
    return {"kspace": kspace.astype(np.complex64), "trajectory": trajectory, "matrix": matrix}
