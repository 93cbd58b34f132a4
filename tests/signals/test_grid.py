import json
from itertools import product

import numpy as np
import pytest

from coverblip_dist.signals.grid import Grid

AXES = {"t1_ms": [300, 20, 100, 100], "t2_ms": [30, 100, 250, 900], "b1": [0.8, 1.2]}


@pytest.mark.parametrize("allow", [False, True])
def test_table_count_and_sample_hold_the_same_atoms(allow):
    grid = Grid(AXES, allow)
    rows = product(*(sorted(set(axis)) for axis in AXES.values()))
    expected = [list(row) for row in rows if allow or row[1] <= row[0]]
    assert grid.table().tolist() == expected
    assert grid.count == len(expected)
    assert sorted(grid.sample(1000).tolist()) == expected
    assert Grid.from_json(json.loads(json.dumps(grid.to_json(), sort_keys=True))) == grid


def test_a_huge_grid_is_sampled_without_being_expanded():
    axis = np.arange(1.0, 1001)
    grid = Grid(dict.fromkeys(["t1_ms", "t2_ms", "b0_hz", "b1"], axis))
    sample = grid.sample(500)
    assert grid.count == 500_500 * 10**6
    assert len(np.unique(sample, axis=0)) == 500
    assert (sample[:, 1] <= sample[:, 0]).all()
