"""Neighbours against a direct look through the parameter table."""

import numpy as np
import pytest

from coverblip_dist.search.refinement.lattice import build_lattice
from tests.support.matching import grid, table


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("whole", [False, True])
def test_neighbours_are_the_next_atoms_on_each_line(seed, whole):
    generator = np.random.default_rng(seed)
    axes = {name: generator.normal(size=generator.integers(1, 6)) for name in "abc"}
    parameters = table(grid(**axes))
    count = len(parameters) if whole else 60
    parameters = generator.choice(parameters, count, replace=not whole)  # holes and repeats
    norms = (whole | (generator.random(count) > 0.1)).astype(np.float32)
    lattice = build_lattice(generator.normal(size=(count, 4)), norms, parameters)
    for atom, axis, side in np.ndindex(lattice.neighbours.shape):
        offsets = (parameters - parameters[atom]) * (1 if side else -1)
        on_line = ~np.delete(offsets, axis, axis=1).any(axis=1) & (offsets[:, axis] > 0)
        candidates = offsets[on_line & (norms > 0) & (norms[atom] > 0), axis]
        found = lattice.neighbours[atom, axis, side]
        if len(candidates):
            assert on_line[found] and offsets[found, axis] == candidates.min()
        else:
            assert found == -1
