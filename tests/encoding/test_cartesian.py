"""Each way of applying a Cartesian pattern's matrices, against direct Fourier sums."""

import numpy as np
import pytest

from coverblip_dist.encoding import cartesian
from coverblip_dist.encoding.cartesian import CartesianNormal, find_pattern
from tests.support.fourier_sums import difference, noise, small_scan


def pattern_of(scan):
    def read_shots():
        return [(n, scan.points[n : n + 2], scan.weights[n : n + 2]) for n in (0, 2)]

    required = []
    pattern = find_pattern(scan.matrix, read_shots, scan.shot_of_frame, required.append)
    assert required == [cartesian.ENTRY_BYTES * len(pattern.frames)]
    return pattern


@pytest.mark.parametrize(("matrix", "pattern"), [((7, 10), "grid"), ((9, 6), 0), ((5, 7, 6), 2)])
@pytest.mark.parametrize(
    ("method", "options", "least_product", "table_bytes"),
    [
        ("diagonal", {"basis": "identity"}, 0, 2**20),
        ("classes", {"rank": 2}, 0, 2**20),
        ("classes", {"rank": 9}, 0, 2**20),
        ("matrices", {"rank": 2, "frames": 30}, np.inf, 2**20),
        ("frames", {"rank": 5}, 0, 0),
    ],
)
def test_methods(monkeypatch, matrix, pattern, method, options, least_product, table_bytes):
    monkeypatch.setattr(cartesian, "LEAST_PRODUCT", least_product)
    scan = small_scan(matrix, pattern, **options)
    normal = CartesianNormal(pattern_of(scan), scan.basis, 1, table_bytes)
    assert normal.method == method
    field = noise(np.random.default_rng(1), *matrix, scan.basis.shape[1])
    found = np.empty_like(field)
    normal.apply(field, scan.coil_maps[0], found)
    assert difference(found, scan.normal(field)) < 2e-6


def test_a_readout_is_free_only_if_it_is_whole_and_evenly_weighted():
    scan = small_scan((9, 6), 0)
    assert pattern_of(scan).classes.shape == (1, 6)
    scan.weights[1, 2] *= 1.001
    assert pattern_of(scan).classes.shape == (9, 6)
