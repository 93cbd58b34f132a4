"""From what raw files say about their slices to a Geometry."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.geometry import Geometry

Item = TypeVar("Item")
LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])
SAME_PLACE_MM = 0.02


def full_fov(matrix: Sequence[int], fov_mm: Sequence[float] | None) -> tuple[float, ...] | None:
    """A length for every axis; one length stands for all. A 2D scan's third is its thickness."""
    if fov_mm is None:
        return None
    if 1 < len(fov_mm) < len(matrix):
        raise InputError(
            "fov_mm", f"{len(fov_mm)} lengths do not suit a 3D matrix", "Give one per axis."
        )
    return tuple(fov_mm) * (len(matrix) if len(fov_mm) == 1 else 1)


def thin_axis(matrix: Sequence[int]) -> int | None:
    """Axis 0 or 1, if a 3D matrix is one slice across it."""
    return matrix.index(1) if len(matrix) == 3 and matrix.count(1) == 1 < matrix[2] else None


def thin_last(values: Sequence[Item], axis: int) -> tuple[Item, ...]:
    """Values for three axes in the order of a 2D scan, whose slice is across the last."""
    return (*values[:axis], *values[axis + 1 :], values[axis])


def unplaced(matrix: Sequence[int], fov_mm: Sequence[float] | None) -> Geometry:
    """Voxel sizes alone, for a scan whose place in the scanner is unknown."""
    lengths = full_fov(matrix, fov_mm)
    if lengths is None:
        return Geometry()
    return Geometry(voxel_mm=np.divide(lengths, (*matrix, 1)[: len(lengths)]))


def placed(
    matrix: Sequence[int],
    fov_mm: Sequence[float] | None,
    positions: np.ndarray,
    directions: np.ndarray,
) -> tuple[Geometry, list[str]]:
    """The geometry and notes on it, from LPS centres (slice, 3) and axes (slice, axis, 3).

    A centre is the place of voxel N // 2, as in the Fourier transform.
    """
    sizes = unplaced(matrix, fov_mm).voxel_mm
    axes = directions[0].astype(float) * LPS_TO_RAS
    centres = positions.astype(float) * LPS_TO_RAS
    is_oriented = np.allclose(axes @ axes.T, np.eye(3), atol=1e-2) and np.isfinite(centres).all()
    if sizes is None or not is_oriented:
        return Geometry(voxel_mm=sizes), ["The file does not say where the image lies."]
    voxel_mm = np.append(sizes, 1.0)[:3]
    steps = axes * voxel_mm[:, None]
    if len(centres) > 1:
        steps[2] = (centres[-1] - centres[0]) / (len(centres) - 1)
        is_stack = (
            len(matrix) == 2
            and abs(steps[2] @ axes[2]) > SAME_PLACE_MM
            and np.allclose(np.diff(centres, axis=0), steps[2], atol=SAME_PLACE_MM)
            and np.allclose(directions, directions[0], atol=1e-3)
        )
        if not is_stack:
            note = "The slices are not one evenly spaced stack, so the maps get no affine."
            return Geometry(voxel_mm=voxel_mm, slice_positions=centres), [note]
        voxel_mm[2] = np.linalg.norm(steps[2])
    affine = np.eye(4)
    affine[:3, :3] = steps.T
    affine[:3, 3] = centres[0] - (np.array([*matrix, 1][:3]) // 2) @ steps
    return Geometry(affine=affine, voxel_mm=voxel_mm, slice_positions=centres), []
