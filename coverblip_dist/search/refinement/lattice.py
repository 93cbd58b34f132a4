"""Which atoms are next to which in parameter space.

Nothing is assumed about how the table of parameters was made. Atoms that differ in one parameter
only lie on a *line*, and consecutive atoms of a line are neighbours. That covers uneven axes,
holes, merged grids and the pieces of a grid that a shard holds; a scattered table has no lines.
"""

import math
from typing import NamedTuple

import numpy as np

_SAMPLED_ATOMS = 256


class Lattice(NamedTuple):
    """The neighbours of every atom.

    Attributes:
        neighbours: (atom, parameter, 2) int32, the atom below and the atom above; -1 for none.
        coordinates: (atom, parameter) float32, each parameter on the scale it is interpolated on.
        logarithmic: (parameter,) bool, where that scale is the logarithm.
        ranges: (parameter, 2), the lowest and highest value.
    """

    neighbours: np.ndarray
    coordinates: np.ndarray
    logarithmic: np.ndarray
    ranges: np.ndarray

    def to_coordinates(self, values: np.ndarray) -> np.ndarray:
        """Put (..., parameter) values on the scales of `coordinates`; NaN stays NaN."""
        return _scaled(values, self.logarithmic)


def build_lattice(unit: np.ndarray, norms: np.ndarray, parameters: np.ndarray) -> Lattice:
    """Link the atoms `unit` (atom, component) by their `parameters` (atom, parameter)."""
    count, axes = parameters.shape
    neighbours = np.full((count, axes, 2), -1, np.int32)
    usable = np.flatnonzero((norms > 0) & np.isfinite(parameters).all(axis=1)).astype(np.int32)
    levels = [_levels(parameters[usable, axis]) for axis in range(axes)]
    logarithmic = np.zeros(axes, bool)
    is_box = len(usable) == count > 0 and _link_box(neighbours, levels)
    for axis in range(axes if len(usable) else 0):
        if not is_box:
            line = _combined(levels[:axis] + levels[axis + 1 :], len(usable))
            _link(neighbours[:, axis], usable, line, levels[axis])
        logarithmic[axis] = _steadier_in_logarithm(unit, parameters[:, axis], neighbours[:, axis])
    ranges = np.array([[np.fmin.reduce(c), np.fmax.reduce(c)] for c in parameters.T.copy()])
    return Lattice(neighbours, _scaled(parameters, logarithmic), logarithmic, ranges)


def _scaled(values: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    scaled = np.array(values, np.float32, order="C")
    for axis in np.flatnonzero(logarithmic):
        scaled[..., axis] = np.log(np.maximum(scaled[..., axis], np.finfo(np.float32).tiny))
    return scaled


def _levels(values: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0, in rising order."""
    return np.searchsorted(np.unique(values), values).astype(np.int32)


def _combined(levels: list[np.ndarray], count: int) -> np.ndarray:
    """One number below 2³¹ for each distinct combination of levels."""
    key = np.zeros(count, np.int64)
    for level in levels:
        key = key * (int(level.max()) + 1) + level
        if key.max() >= 2**31:
            key = _levels(key).astype(np.int64)
    return key


def _link_box(neighbours: np.ndarray, levels: list[np.ndarray]) -> bool:
    """Fill `neighbours` without sorting if the atoms are a whole grid, as most shards are."""
    shape = [int(level.max()) + 1 for level in levels]
    if not levels or math.prod(shape) != len(neighbours):
        return False
    places, grid = np.ravel_multi_index(levels, shape), np.full(len(neighbours), -1, np.int32)
    grid[places] = np.arange(len(grid), dtype=np.int32)
    if grid.min() < 0:
        return False
    ordered = np.full_like(neighbours, -1).reshape(*shape, len(shape), 2)
    for axis in range(len(shape)):
        atoms, links = np.moveaxis(grid.reshape(shape), axis, 0), np.moveaxis(ordered, axis, 0)
        links[1:, ..., axis, 0], links[:-1, ..., axis, 1] = atoms[:-1], atoms[1:]
    np.take(ordered.reshape(neighbours.shape), places, axis=0, out=neighbours, mode="clip")
    return True


def _link(neighbours: np.ndarray, atoms: np.ndarray, line: np.ndarray, level: np.ndarray) -> None:
    """Fill `neighbours` (atom, 2) along one axis. Repeated rows share their neighbours."""
    key = line << 31 | level
    order = np.argsort(key, kind="stable")
    key, atoms = key[order], atoms[order]
    is_new = np.concatenate([[True], key[1:] != key[:-1]])
    nodes, node_line = atoms[is_new], key[is_new] >> 31
    joined = node_line[1:] == node_line[:-1]
    node_of_atom = np.cumsum(is_new) - 1
    neighbours[atoms, 0] = np.concatenate([[-1], np.where(joined, nodes[:-1], -1)])[node_of_atom]
    neighbours[atoms, 1] = np.concatenate([np.where(joined, nodes[1:], -1), [-1]])[node_of_atom]


def _steadier_in_logarithm(unit: np.ndarray, values: np.ndarray, neighbours: np.ndarray) -> bool:
    """Whether atoms move at a more even pace against log(value) than against the value.

    Relaxation times do, and interpolate better that way however their grid is spaced.
    """
    below, above = neighbours[:, 0] >= 0, neighbours[:, 1] >= 0
    inner = np.flatnonzero(below & above)
    if not len(inner) or values[below | above].min() <= 0:
        return False
    centre = np.random.default_rng(0).choice(inner, _SAMPLED_ATOMS)
    triple = np.stack([neighbours[centre, 0], centre, neighbours[centre, 1]])
    atoms = unit[triple].astype(np.complex128)
    atoms /= np.linalg.norm(atoms, axis=-1, keepdims=True)
    overlap = np.abs(np.sum(atoms[1:].conj() * atoms[:-1], axis=-1))
    distance = np.sqrt(np.maximum(1 - overlap, 1e-16))

    def unevenness(coordinate: np.ndarray) -> float:
        pace = distance / np.diff(coordinate, axis=0)
        return float(np.median(np.abs(np.log(pace[1] / pace[0]))))

    nodes = values[triple].astype(np.float64)
    return unevenness(np.log(nodes)) < unevenness(nodes)
