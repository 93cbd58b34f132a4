"""Scans of ellipsoids in closed form, with delays and motion. No voxel or NUFFT is involved.

Coils are sums of plane waves, and stay where they are while the object moves.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import j1, spherical_jn

from tests.support.small_fingerprinting import FRAMES, fingerprints

DWELL_US = 5.0
TISSUES = np.array([[800.0, 80], [1600, 160], [400, 40], [1200, 50]])  # T1 and T2 in ms
# Centres and half axes in fields of view. The first holds the others, which do not overlap.
PARTS = (
    (0, (0.01, -0.01, 0), (0.38, 0.33, 0.36)),
    (1, (-0.16, 0.1, 0.06), (0.12, 0.14, 0.17)),
    (2, (0.17, 0.05, -0.1), (0.13, 0.16, 0.14)),
    (3, (-0.02, -0.19, 0.03), (0.17, 0.09, 0.18)),
)


def atoms():
    """The arrays of a `.npz` dictionary."""
    t1, t2 = np.transpose(list(product(np.geomspace(300, 2000, 20), np.geomspace(30, 200, 20))))
    return {"fingerprints": fingerprints(t1, t2, 0), "t1_ms": t1, "t2_ms": t2}


def rotation_matrix(degrees, axes):
    vector = [0, 0, degrees] if axes == 2 else degrees
    return Rotation.from_rotvec(vector, degrees=True).as_matrix()[:axes, :axes]


@dataclass
class FlawedScan:
    """`poses` are rows of (first frame, degrees, shift in mm). `path` is "radial" or "spiral"."""

    matrix: tuple
    path: str = "radial"
    readouts: int = 3  # in each frame
    delay_us: tuple = (0, 0, 0)
    poses: list = field(default_factory=list)
    voxel_mm: tuple = (2.0, 2.0, 2.0)
    coils: int = 4
    noise: float = 0.02  # of the samples' standard deviation
    seed: int = 0

    def __post_init__(self):
        self.axes = len(self.matrix)
        self.fov_mm = np.multiply(self.matrix, self.voxel_mm[: self.axes])
        self.time_us = DWELL_US * np.arange((2 if self.path == "radial" else 4) * max(self.matrix))

    def points(self, delay_us=(0, 0, 0)):
        """(frame, sample, axis) as gradients with these delays play them."""
        count = FRAMES * self.readouts
        turns = Rotation.random(count, np.random.default_rng(1)).as_matrix()
        if self.axes == 2:
            turns = np.array([rotation_matrix(222.49 * n, 2) for n in range(count)])
        columns = []
        for axis, size in enumerate(self.matrix):
            along = (self.time_us - delay_us[axis]) / (len(self.time_us) * DWELL_US)
            arm = along - 0.5 + 0j if self.path == "radial" else along / 2 * np.exp(9j * along)
            columns.append(size * turns[:, axis, :2] @ [arm.real, arm.imag])
        return np.stack(columns, axis=-1).reshape(FRAMES, -1, self.axes)

    def kspace(self):
        """(frame, coil, sample)."""
        axes, random = self.axes, np.random.default_rng(self.seed)
        waves = 0.4 * np.vstack([np.zeros(axes), np.eye(axes), -np.eye(axes)])
        coils = np.random.default_rng(2).normal(size=(self.coils, len(waves), 2)) @ [1, 1j]
        coils[:, 0] += 2
        per_mm = (self.points(self.delay_us) - waves[:, None, None]) / self.fov_mm
        phases, still = np.ones(per_mm.shape[:-1], complex), per_mm.copy()
        for first, degrees, shift_mm in self.poses:
            phases[:, first:] = np.exp(-2j * np.pi * per_mm[:, first:] @ shift_mm)
            still[:, first:] = per_mm[:, first:] @ rotation_matrix(degrees, axes)
        signals, k, total = fingerprints(*TISSUES.T, 0), still * self.fov_mm, 0
        for tissue, centre, half in PARTS:
            x = 2 * np.pi * np.linalg.norm(k * half[:axes], axis=-1) + 1e-9
            shape = (j1(x) if axes == 2 else 2 * spherical_jn(1, x)) / x * np.prod(half[:axes])
            signal = signals[tissue] - signals[0] * (tissue > 0)
            total = total + signal[:, None] * shape * np.exp(-2j * np.pi * k @ centre[:axes])
        kspace = np.einsum("cw,wfs->fcs", coils, total * phases)
        noise = random.normal(size=(*kspace.shape, 2)) @ [1, 1j]
        return (kspace + self.noise * kspace.std() * noise / 2**0.5).astype(np.complex64)

    def arrays(self):
        """Those of a `.npz` scan."""
        return {
            "kspace": self.kspace(),
            "trajectory": self.points(),
            "matrix": self.matrix,
            "fov_mm": self.fov_mm,
            "sample_time_ms": np.tile(self.time_us, self.readouts) / 1000,
        }

    def error(self, result, slice_index=0):
        """The mean relative error of T1 and T2, away from the edges of the parts."""
        size = np.array(self.matrix)
        places = (np.moveaxis(np.indices(self.matrix), 0, -1) - size // 2) / size
        truth, scored = np.zeros((*self.matrix, 2)), np.zeros(self.matrix, bool)
        for tissue, centre, half in PARTS:
            offsets, half = places - centre[: self.axes], np.array(half[: self.axes])
            inner, outer = (
                np.linalg.norm(offsets / (half + s / size), axis=-1) < 1 for s in (-0.7, 0.7)
            )
            truth[inner], scored[outer] = TISSUES[tissue], inner[outer]
        maps = np.stack([result[name][slice_index] for name in ("t1_ms", "t2_ms")], axis=-1)
        return np.abs(maps[scored] / truth[scored] - 1).mean()
