"""A slow Bloch simulation of many spins in the laboratory's rotating frame, in double precision.

It knows nothing of phase graphs, and shares no code with the product.
"""

import numpy as np
from scipy.spatial.transform import Rotation


class Spins:
    """`count` spins spread over one cycle of the spoiler; one spin is a balanced voxel."""

    def __init__(self, t1_ms, t2_ms, b0_hz=0.0, b1=1.0, count=256):
        self.t1_ms, self.t2_ms, self.b0_hz, self.b1 = t1_ms, t2_ms, b0_hz, b1
        self.twist = np.exp(2j * np.pi * np.arange(count) / count)
        self.xy, self.z = np.zeros(count, complex), np.ones(count)

    def wait(self, time_ms):
        self.xy = self.xy * np.exp(time_ms * (2j * np.pi * self.b0_hz / 1000 - 1 / self.t2_ms))
        self.z = 1 + (self.z - 1) * np.exp(-time_ms / self.t1_ms)

    def turn(self, flip_deg, phase_deg=0.0):
        axis = np.array([np.cos(np.deg2rad(phase_deg)), np.sin(np.deg2rad(phase_deg)), 0])
        rotation = Rotation.from_rotvec(np.deg2rad(flip_deg) * axis)
        x, y, self.z = rotation.as_matrix() @ [self.xy.real, self.xy.imag, self.z]
        self.xy = x + 1j * y

    def crush(self, z_factor=1.0):
        self.xy, self.z = 0 * self.xy, z_factor * self.z

    def pulse(self, flip_deg, tr_ms, te_ms, phase_deg=0.0):
        """One TR, and its echo as a receiver that follows the RF phase sees it."""
        self.turn(flip_deg * self.b1, phase_deg)
        self.wait(te_ms)
        echo = self.xy.mean() * np.exp(-1j * np.deg2rad(phase_deg))
        self.wait(tr_ms - te_ms)
        self.xy = self.xy * self.twist
        return echo

    def train(self, flip_deg, tr_ms, te_ms, phase_deg=0.0):
        rows = np.broadcast_arrays(flip_deg, tr_ms, te_ms, phase_deg)
        return np.array([self.pulse(*row) for row in zip(*rows, strict=True)])
