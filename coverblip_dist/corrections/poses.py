"""Rigid poses, and the trajectory and phase that undo them.

In a pose, the point r of the object lies at rotation @ r + shift, with r counted from the voxel
N // 2. The sample at k then holds exp(-2 pi i k . shift) times the still object's value at
k @ rotation. `lengths` (axis,) is the field of view, in the unit of the shifts.
"""

from typing import NamedTuple, Self

import numpy as np


class Poses(NamedTuple):
    """Poses that each hold from one of `first_frames` (pose,) to the next.

    rotations: (pose, 1) radians from axis 0 towards axis 1, or (pose, 3) rotation vectors.
    shifts: (pose, axis).
    """

    first_frames: np.ndarray
    rotations: np.ndarray
    shifts: np.ndarray

    @classmethod
    def still(cls, axes: int) -> Self:
        return cls(np.zeros(1, int), np.zeros((1, len(generators(axes)))), np.zeros((1, axes)))

    @classmethod
    def from_json(cls, parts: list[list[float]]) -> Self:
        return cls(*map(np.array, parts))

    def to_json(self) -> list[list[float]]:
        return [part.tolist() for part in self]

    @property
    def moved(self) -> bool:
        return len(self.first_frames) > 1

    def of_frames(self, frames: np.ndarray) -> np.ndarray:
        """The number of each frame's pose."""
        return np.searchsorted(self.first_frames, frames, side="right") - 1

    def turned(self, points: np.ndarray, frames: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """These frames' `points` (frame, sample, axis), as the still object sees them."""
        from scipy.linalg import expm

        matrices = expm(np.tensordot(self.rotations, generators(len(lengths)), 1))
        matrices *= lengths / lengths[:, None]
        return np.asarray(points @ matrices.astype(np.float32)[self.of_frames(frames)])

    def phases(self, points: np.ndarray, frames: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """(frame, sample) factors that undo the shifts, for points that are not yet turned."""
        slopes = (2 * np.pi * self.shifts / lengths).astype(np.float32)[self.of_frames(frames)]
        angles = (points @ slopes[..., None])[..., 0]
        return np.asarray(np.cos(angles) + 1j * np.sin(angles), np.complex64)

    def displacements(self, lengths: np.ndarray) -> np.ndarray:
        """(pose, parameter): rotations and shifts, as how far each moves a typical point."""
        return np.hstack([self.rotations * typical_radius(lengths), self.shifts])


def typical_radius(lengths: np.ndarray) -> float:
    """How far a point of an object that fills the field of view typically is from its centre."""
    return float(lengths.max() / 3)


def generators(axes: int) -> np.ndarray:
    """(rotation, axis, axis): the derivatives of a rotation matrix."""
    about = -np.cross(np.eye(3)[:, None], np.eye(3))
    return np.asarray(about if axes == 3 else about[2:, :2, :2])
