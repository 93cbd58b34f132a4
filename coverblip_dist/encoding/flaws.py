"""What a scanner does to a simulated scan: off-resonance, delays, motion, spikes and ghosts.

None of this is shared with the corrections, so that a simulation can judge them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coverblip_dist.errors import InputError

PHASE_TOLERANCE = 1e-4
MOST_TIME_NODES = 48
BURST = np.array([0.4, 1j, -0.5], np.complex64)  # consecutive samples of one spike


def smooth_field(matrix: tuple[int, ...], peak_hz: float) -> np.ndarray:
    """(*matrix) off-resonance in whole hertz: a poor shim, with a hot spot at the front."""
    axes = [np.linspace(-1, 1, size, dtype=np.float32) for size in matrix]
    x, y, z = np.ix_(*axes, *[np.zeros(1, np.float32)] * (3 - len(matrix)))
    field = np.exp(-((x + 0.6) ** 2 + y**2 + z**2) / 0.15) + 0.3 * (y - x**2) + 0.2 * z
    return np.rint(field * (peak_hz / abs(field).max())).reshape(matrix)


def time_nodes(time_ms: np.ndarray, peak_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """(node,) times and (node, sample) weights that interpolate exp(2πi·f·t) for |f| ≤ peak."""
    from scipy.interpolate import BarycentricInterpolator

    reach = 1e-3 * np.pi * peak_hz * float(np.ptp(time_ms))  # radians either side of the middle
    for count in range(1, MOST_TIME_NODES + 1):
        if 2 * (reach / 2) ** count / math.factorial(count) < PHASE_TOLERANCE:
            break
    else:
        cause = f"{peak_hz:g} Hz turns the phase too often in a readout of {np.ptp(time_ms):.3g} ms"
        raise InputError("--off-resonance-hz", cause, "give less, or a shorter readout")
    chebyshev = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    nodes = np.interp(chebyshev, [-1, 1], [time_ms.min(), time_ms.max()])
    if count == 1:
        return nodes, np.ones((1, len(time_ms)), np.float32)
    return nodes, BarycentricInterpolator(nodes, np.eye(count))(time_ms).T.astype(np.float32)


def delayed(points: np.ndarray, time_ms: np.ndarray, delay_us: Sequence[float]) -> np.ndarray:
    """The (sample, axis) points that late gradients reach: the nominal ones of t − delay."""
    from scipy.interpolate import CubicSpline

    steps, played = abs(np.diff(time_ms)), points.copy()
    # A frame may hold several readouts, with a jump in time between them.
    for readout in np.split(np.arange(len(points)), 1 + np.flatnonzero(steps > 1.5 * steps[0])):
        times, first = np.unique(time_ms[readout], return_index=True)
        for axis, delay in enumerate(delay_us if len(times) > 1 else ()):
            curve = CubicSpline(times, points[readout[first], axis])
            played[readout, axis] = curve(time_ms[readout] - delay / 1000)
    return played


class Pose(NamedTuple):
    """The object's point r, in voxels from the centre, lies at `turn` @ r + `shift`."""

    turn: np.ndarray
    shift: np.ndarray

    @classmethod
    def of(cls, numbers: Sequence[float], voxel_mm: np.ndarray) -> "Pose":
        """From degrees about axis 2 alone, or about axes 0, 1 and 2, then shifts in voxels."""
        from scipy.spatial.transform import Rotation

        axes = len(voxel_mm)
        rotation_deg = [0, 0, *numbers[:-axes]][-3:]
        turn = Rotation.from_rotvec(rotation_deg, degrees=True).as_matrix()[:axes, :axes]
        return cls(turn * voxel_mm / voxel_mm[:, None], np.array(numbers[-axes:]))

    def points(self, points: np.ndarray, matrix: tuple[int, ...]) -> np.ndarray:
        """(..., axis) points of the scanner's k-space in that of the object."""
        sizes = np.array(matrix)
        return points @ (self.turn * sizes / sizes[:, None]).astype(np.float32)

    def phases(self, points: np.ndarray, matrix: tuple[int, ...]) -> np.ndarray:
        """(...) what the shift does to the samples at (..., axis) points."""
        return np.exp(points @ (-2j * np.pi * self.shift / matrix).astype(np.complex64))

    def seen(self, coil_map: np.ndarray) -> np.ndarray:
        """A coil's sensitivity at the object's points: coils do not move with it."""
        from scipy.ndimage import affine_transform

        centre = np.array(coil_map.shape) // 2
        offset = centre + self.shift - self.turn @ centre
        return np.asarray(affine_transform(coil_map, self.turn, offset, order=1, mode="nearest"))


def ghost_phases(time_ms: np.ndarray, line_samples: int, ghost_deg: float) -> np.ndarray:
    """(sample,) phases that differ by `ghost_deg` between EPI's forward and reversed lines."""
    direction = np.repeat(np.sign(time_ms[1::line_samples] - time_ms[::line_samples]), line_samples)
    return np.exp(0.5j * np.deg2rad(ghost_deg) * direction).astype(np.complex64)


def add_spike(kspace: np.ndarray, height: float, random: np.random.Generator) -> None:
    """Add a burst of interference to one frame's (coil, sample) k-space, in every coil."""
    burst = BURST[: kspace.shape[1]]
    start = random.integers(kspace.shape[1] - len(burst) + 1)
    phases = np.exp(2j * np.pi * random.random((len(kspace), 1)))
    kspace[:, start : start + len(burst)] += height * phases * burst
