"""Neighbours against a direct look through the parameter table."""

import numpy as np
import pytest

from coverblip_dist.search.refinement.lattice import build_lattice
from tests.support.matching import grid, table


@pytest.mark.parametrize("seed", range(5))
def test_neighbours_are_the_next_atoms_on_each_line(seed):
    generator = np.random.default_rng(seed)
    axes = {name: generator.normal(size=generator.integers(1, 6)) for name in "abc"}
    parameters = table(grid(**axes))
    parameters = parameters[generator.integers(len(parameters), size=60)]  # holes and repeats
    norms = (generator.random(60) > 0.1).astype(np.float32)
    lattice = build_lattice(generator.normal(size=(60, 4)), norms, parameters)
    for atom, axis, side in np.ndindex(lattice.neighbours.shape):
        offsets = (parameters - parameters[atom]) * (1 if side else -1)
        on_line = ~np.delete(offsets, axis, axis=1).any(axis=1) & (offsets[:, axis] > 0)
        candidates = offsets[on_line & (norms > 0) & (norms[atom] > 0), axis]
        found = lattice.neighbours[atom, axis, side]
        if len(candidates):
            assert on_line[found] and offsets[found, axis] == candidates.min()
        else:
            assert found == -1
