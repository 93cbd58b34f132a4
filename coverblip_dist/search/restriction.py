"""Which atoms a voxel may match when some of its parameters were measured."""

from collections.abc import Iterator, Mapping

import numpy as np

Setting = tuple[tuple[int, float], ...]  # (parameter column, grid value) pairs


def nearest_level(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of the nearest of the sorted `levels`; -1 for NaN."""
    middles = (levels[1:].astype(np.float64) + levels[:-1]) / 2
    return np.where(np.isnan(values), -1, np.searchsorted(middles, values))


def voxels_by_setting(
    fixed: Mapping[int, np.ndarray], levels: Mapping[int, np.ndarray]
) -> Iterator[tuple[Setting, np.ndarray]]:
    """Group voxels by the grid values nearest to their measured ones, leaving out those free."""
    columns = sorted(fixed)
    steps = np.stack([nearest_level(levels[c], np.asarray(fixed[c])) for c in columns], axis=1)
    for voxels in _equal_rows(steps):
        pairs = zip(columns, steps[voxels[0]], strict=True)
        yield tuple((c, float(np.float32(levels[c][i]))) for c, i in pairs if i >= 0), voxels


def atoms_by_setting(parameters: np.ndarray, columns: tuple[int, ...]) -> dict[Setting, np.ndarray]:
    """The ascending indices of the atoms at each combination of values in `columns`."""
    values = parameters[:, columns]
    return {
        tuple(zip(columns, values[atoms[0]].tolist(), strict=True)): atoms
        for atoms in _equal_rows(values)
    }


def _equal_rows(table: np.ndarray) -> list[np.ndarray]:
    order = np.lexsort(table.T)
    changes = np.flatnonzero((table[order[1:]] != table[order[:-1]]).any(axis=1))
    return np.split(order, changes + 1) if len(order) else []
