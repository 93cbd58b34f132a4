"""The trajectories and the coils of simulated scans."""

import math
from functools import reduce

import numpy as np

SAMPLINGS = ("spiral", "radial", "epi")
GOLDEN = (math.sqrt(5) - 1) / 2
SPIRAL_ARMS, SPIRAL_SIDE = 48, 256  # this many arms just fill the edge of a matrix of that side
DWELL_MS = 0.005
EPI_STEPS = {2: (16,), 3: (8, 8)}  # between the lines of one shot, along all axes but the last


def trajectory_shape(name: str, matrix: tuple[int, ...], frames: int) -> tuple[int, int]:
    """The shots and the samples of `trajectory`, known before it is made."""
    if name == "epi":
        steps = _epi_steps(matrix)
        lines = math.prod(-(-size // step) for size, step in zip(matrix, steps, strict=False))
        return min(frames, math.prod(steps)), lines * matrix[-1]
    side = max(matrix)
    if name == "radial":
        return frames, 2 * side * max(4, side // 64 if len(matrix) == 2 else side**2 // 1024)
    if len(matrix) == 2:
        return min(frames, _spiral_arms(side)), _spiral_samples(side)
    return frames, _spiral_samples(side) * max(1, side // 8)


def trajectory(name: str, matrix: tuple[int, ...], frames: int) -> np.ndarray:
    """(shot, sample, axis) float32 in cycles per field of view; frames take the shots in turn."""
    shots, samples = trajectory_shape(name, matrix, frames)
    if name == "epi":
        return _epi(matrix)[:shots]
    side = max(matrix)
    arm = _spiral_arm(side) if name == "spiral" else (np.arange(2 * side) + 0.5) / side - 1 + 0j
    count = shots * samples // len(arm)
    if len(matrix) == 3:
        first, second = _planes(count)
    else:
        turns = np.arange(count) * GOLDEN / 2
        if name == "spiral":
            turns = _golden_order(_spiral_arms(side))[:count] / _spiral_arms(side)
        cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
        first, second = np.c_[cos, sin], np.c_[-sin, cos]
    planes = np.stack([first, second], axis=1) * np.array(matrix) / 2
    points = np.float32(np.c_[arm.real, arm.imag]) @ planes.astype(np.float32)
    return points.reshape(shots, samples, len(matrix))


def sample_times_ms(name: str, matrix: tuple[int, ...]) -> np.ndarray:
    """(sample,) from the echo. An arm, a spoke or a plane of EPI lines is one readout."""
    side, samples = max(matrix), trajectory_shape(name, matrix, 1)[1]
    if name == "spiral":
        order = np.arange(_spiral_samples(side), dtype=float)
    elif name == "radial":
        order = np.arange(2 * side) + 0.5 - side
    else:
        lines = -(-matrix[-2] // _epi_steps(matrix)[-1])
        order = np.arange(lines * matrix[-1]).reshape(lines, -1) - (lines * matrix[-1] - 1) / 2
        order[1::2] = order[1::2, ::-1]  # every other line is read backwards
    return np.resize(DWELL_MS * order, samples)


def coil_map(matrix: tuple[int, ...], coils: int, coil: int) -> np.ndarray:
    """(*matrix) complex64: one of `coils` round the object, whose root sum of squares is 1."""
    if coils == 1:
        return np.ones(matrix, np.complex64)
    bearings = 2 * np.pi * (np.arange(coils) + 0.5) / coils
    places = np.cos(bearings), np.sin(bearings), 0.5 * np.cos(np.pi * np.arange(coils))
    twists = -np.sin(bearings), np.cos(bearings), np.sin(2 * bearings)
    factors = []  # (coil, voxel) along each axis; a map is their outer product
    for size, place, twist in zip(matrix, places, twists, strict=False):
        position = np.linspace(-1, 1, size)
        falloff = 1 / (1 + 1.5 * (position - 1.1 * place[:, None]) ** 2)
        factors.append((falloff * np.exp(1.3j * twist[:, None] * position)).astype(np.complex64))
    outer = "ca,cb->ab" if len(matrix) == 2 else "ca,cb,cd->abd"
    total = np.sqrt(np.einsum(outer, *(abs(factor) ** 2 for factor in factors), optimize=True))
    values = reduce(np.multiply.outer, [factor[coil] for factor in factors])
    values *= np.complex64(np.exp(1j * bearings[coil]))
    return np.asarray(values / total, np.complex64)


def _spiral_arms(side: int) -> int:
    return max(SPIRAL_ARMS, -(-SPIRAL_ARMS * side // SPIRAL_SIDE))


def _spiral_samples(side: int) -> int:
    return max(600, round(4.6 * side))


def _spiral_arm(side: int) -> np.ndarray:
    """kx + i·ky from 0 to the unit circle, with turns twice as dense at the centre as there."""
    radius = np.linspace(0, 1, 20_000)
    turns = SPIRAL_SIDE / SPIRAL_ARMS * np.log1p(radius)
    curve = radius * np.exp(2j * np.pi * turns)
    length = np.r_[0, np.cumsum(abs(np.diff(curve)))]
    time = np.linspace(0, 1, _spiral_samples(side))
    travelled = time**2 / (time + 0.05)  # the gradients take a while to reach their strength
    return np.interp(travelled / travelled[-1] * length[-1], length, curve)


def _golden_order(count: int) -> np.ndarray:
    """The numbers below `count`, so that any run of them is spread evenly."""
    return np.argsort(np.argsort(np.arange(count) * GOLDEN % 1))


def _planes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Two (plane, 3) orthonormal directions; any run of planes covers all orientations evenly."""
    # The first two are the golden means of two dimensions (Chan et al., MRM 2009).
    means = np.array([[0.465571231876768], [0.682327803828019], [math.sqrt(2) - 1]])
    height, bearing, spin = means * np.arange(1, count + 1) % 1
    up, bearing, spin = 2 * height - 1, 2 * np.pi * bearing, 2 * np.pi * spin[:, None]
    out = np.sqrt(1 - up**2)
    first = np.c_[out * np.cos(bearing), out * np.sin(bearing), up]
    east = np.c_[-np.sin(bearing), np.cos(bearing), np.zeros(count)]
    return first, np.cos(spin) * east + np.sin(spin) * np.cross(first, east)


def _epi_steps(matrix: tuple[int, ...]) -> list[int]:
    return [min(step, size) for step, size in zip(EPI_STEPS[len(matrix)], matrix, strict=False)]


def _epi(matrix: tuple[int, ...]) -> np.ndarray:
    """Combs of whole lines along the last axis, which together cover the grid."""
    steps = (*_epi_steps(matrix), 1)
    teeth = [np.arange(0, size, step) for size, step in zip(matrix, steps, strict=True)]
    comb = np.stack(np.meshgrid(*teeth, indexing="ij"), axis=-1).reshape(-1, len(matrix))
    shifts = np.transpose(np.unravel_index(_golden_order(math.prod(steps)), steps))
    sizes = np.array(matrix, np.float32)
    return (np.float32(comb) + np.float32(shifts[:, None])) % sizes - sizes // 2
