"""Drawn phantoms in 2D and 3D: a brain, the brain with small lesions, and vials.

A phantom is a mapping of (*matrix) arrays: `t1_ms` and `t2_ms`, NaN where there is nothing, and
a complex `pd`, 0 there. `region` numbers the lesions or vials from 1. Axis 0 runs from front to
back, axis 1 from left to right and axis 2 from foot to head. 2D is the middle plane of 3D.
"""

import numpy as np
from numpy.typing import ArrayLike

from coverblip_dist.errors import InputError
from coverblip_dist.geometry import Geometry

PHANTOMS = ("brain", "lesions", "vials")
FOV_MM, SLICE_MM = 240.0, 5.0
LESION_SIDE, LESION_CONTRAST = 3, 0.3
SMALLEST_FOR_LESIONS = 64  # below this side they would touch other tissue

AIR, WHITE, GREY, NUCLEI, FLUID, FAT = range(6)
# T1 ms, T2 ms and proton density, near those at 3 T but on no round grid.
_BRAIN_TISSUES = np.array(
    [
        [np.nan, np.nan, 0],
        [823.0, 51.7, 0.69],
        [1327.0, 83.3, 0.82],
        [1093.0, 61.9, 0.78],
        [3871.0, 913.0, 1.0],
        [373.0, 107.3, 0.9],
    ],
    np.float32,
)
_VIAL_T1_MS = np.geomspace(213, 2930, 16)
_VIAL_T2_MS = _VIAL_T1_MS * np.resize([0.071, 0.29, 0.115, 0.18], 16)


def draw_phantom(
    name: str, matrix: tuple[int, ...], offset: ArrayLike = (0, 0, 0)
) -> dict[str, np.ndarray]:
    """One of `PHANTOMS`, stretched to fill the matrix.

    The tissues are those at `offset` from each voxel's centre, in voxels along three axes; a
    slice is SLICE_MM thick. What varies smoothly is taken at the centre.
    """
    axes = [(np.arange(size, dtype=np.float32) - size // 2) * 2 / size for size in matrix]
    x, y, z = np.ix_(*axes, *[np.zeros(1, np.float32)] * (3 - len(matrix)))
    dx, dy, dz = np.divide(offset, [*matrix, FOV_MM / SLICE_MM][:3], dtype=np.float32) * 2
    labels, tissues = (_vials if name == "vials" else _brain)(x + dx, y + dy, z + dz)
    t1_ms, t2_ms, density = (column[labels] for column in tissues.T)
    if name != "vials":
        density *= 1 + 0.04 * np.sin(3.1 * x + 1) * np.cos(2.3 * y + 1.7 * z)
        # In 3D each tissue stays uniform: every further fingerprint costs a NUFFT per coil.
        if len(matrix) == 2:
            t1_ms *= 1 + 0.05 * np.sin(4.3 * x + 0.4) * np.cos(3.7 * y - 0.9)
            t2_ms *= 1 + 0.07 * np.cos(2.9 * x - 1.1) * np.sin(5.1 * y + 0.7)
    turn = np.exp(0.9j * x + 0.4j) * np.exp(-0.7j * y**2) * np.exp(0.5j * z)
    maps = {"t1_ms": t1_ms, "t2_ms": t2_ms, "pd": (density * turn).astype(np.complex64)}
    if name == "vials":
        maps["region"] = np.where(labels <= len(_VIAL_T1_MS), labels, 0)
    maps = {key: values.reshape(matrix) for key, values in maps.items()}
    if name == "lesions":
        _add_lesions(maps, matrix)
    return maps


def phantom_geometry(matrix: tuple[int, ...]) -> Geometry:
    """Where a drawn phantom lies: at the scanner's centre, in a cubic field of view."""
    voxel_mm = np.array([*(FOV_MM / size for size in matrix), SLICE_MM][:3])
    affine = np.eye(4)
    affine[:3, :3] = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]) * voxel_mm
    affine[:3, 3] = -affine[:3, : len(matrix)] @ (np.array(matrix) // 2)
    return Geometry(affine, voxel_mm)


def _brain(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's row of the table of tissues, and that table. Coordinates run from -1 to 1."""
    depth = np.sqrt((x / 0.92) ** 2 + (y / (0.75 + 0.05 * x)) ** 2 + (z / 0.82) ** 2)
    side, bearing = abs(y), np.arctan2(y, -x)
    # Sulci follow the zeros of a wave that runs round the head and meanders with depth.
    wave = 11 * bearing + 1.3 * np.sin(4 * bearing + 1) + 0.9 * np.sin(13 * x) * np.cos(11 * y)
    fold = abs(np.sin(wave + 2.5 * np.sin(9 * z)))
    floor = 0.68 + 0.045 * np.sin(7 * bearing + 2)

    labels = np.zeros(depth.shape, np.uint8)
    labels[depth < 1] = FAT
    labels[depth < 0.945] = AIR  # the skull
    labels[depth < 0.89] = FLUID
    brain = depth < 0.835 + 0.035 * np.sqrt(fold)
    labels[brain] = WHITE
    cortex = (depth > 0.81) | (depth > floor - 0.05 + 0.1 * fold**2) & (fold < 0.75)
    midline = abs(x) > 0.4
    labels[brain & (cortex | (side < 0.045) & (abs(x) > 0.36))] = GREY
    labels[brain & ((fold < 0.2) & (depth > floor) | (side < 0.01) & midline)] = FLUID

    def blob(along: float, across: np.ndarray | float, length: float, width: float) -> np.ndarray:
        return ((x - along) / length) ** 2 + ((side - across) / width) ** 2 + (z / 0.2) ** 2 < 1

    labels[blob(-0.08, 0.2, 0.13, 0.055) | blob(0.1, 0.15, 0.1, 0.07)] = NUCLEI
    labels[blob(-0.01, 0.045 + 1.2 * x**2, 0.29, 0.04)] = FLUID
    return labels, _BRAIN_TISSUES


def _vials(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four rows of four tubes along axis 2, in a bath that is the last tissue."""
    tubes = np.c_[_VIAL_T1_MS, _VIAL_T2_MS, np.full(len(_VIAL_T1_MS), 0.95)]
    tissues = np.array([[np.nan, np.nan, 0], *tubes, [3470.0, 433.0, 0.6]], np.float32)
    labels = np.uint8(len(tissues) - 1) * ((x**2 + y**2 < 0.9**2) & (abs(z) < 0.8))
    centres = 0.33 * (np.indices((4, 4)).reshape(2, -1).T - 1.5)
    for number, (row, column) in enumerate(centres, 1):
        labels[((x - row) ** 2 + (y - column) ** 2 < 0.125**2) & (abs(z) < 0.6)] = number
    return labels, tissues


def _add_lesions(maps: dict[str, np.ndarray], matrix: tuple[int, ...]) -> None:
    """Squares or cubes in the white matter: odd ones above it in T1 and T2, even ones below."""
    if min(matrix) < SMALLEST_FOR_LESIONS:
        remedy = f"use at least {SMALLEST_FOR_LESIONS} voxels a side"
        raise InputError("--phantom lesions", f"the matrix {matrix} has no room for them", remedy)
    maps["region"] = np.zeros(matrix, np.uint8)
    places = [(-0.375, 0.19), (-0.22, 0.345), (0.09, 0.35), (0.4, 0.19)]
    places += [(along, -across) for along, across in reversed(places)]
    for number, place in enumerate(places, 1):
        centre = np.array(matrix) // 2 + np.rint(
            np.multiply((*place, 0)[: len(matrix)], matrix) / 2
        )
        starts = centre.astype(int) - LESION_SIDE // 2
        box = tuple(slice(start, start + LESION_SIDE) for start in starts)
        maps["region"][box] = number
        for name in ("t1_ms", "t2_ms"):
            maps[name][box] *= 1 + LESION_CONTRAST * (1 if number % 2 else -1)
