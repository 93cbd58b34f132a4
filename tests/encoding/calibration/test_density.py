"""Density weights against closed forms."""

import numpy as np
import pytest

from coverblip_dist.encoding.calibration.density import density_weights


def test_cartesian_weights_share_each_cell_among_its_samples():
    points = np.float32([[0, 0], [1, -2], [0, 0], [-3, 1], [3, 1]])  # -3 and 3 are one cell of 6
    weights = density_weights((6, 5), points, np.float32([1, 4, 2, 1, 1]), True)
    assert np.allclose(weights, [1 / 3, 1 / 4, 1 / 3, 1 / 2, 1 / 2])


def test_radial_weights_are_the_area_of_each_sample():
    spokes, step, repeats = 150, 0.5, 3
    radii = np.arange(-20, 20, step) + step / 2
    places = np.outer(np.exp(1j * np.pi * np.arange(spokes) / spokes), radii).ravel()
    points = np.float32([places.real, places.imag]).T
    weights = density_weights((45, 52), points, np.full(len(points), repeats, np.float32), False)
    inner = (abs(places) > 3) & (abs(places) < 16)
    areas = abs(places) * np.pi / spokes * step
    ratios = (repeats * weights[inner] / areas[inner]).reshape(spokes, -1)
    assert np.allclose(ratios.mean(axis=0), 1, atol=0.05)  # at every radius
    assert ratios.std() < 0.1


def test_weights_flatten_an_uneven_cloud_in_three_dimensions():
    points = np.random.default_rng(0).normal(0, 3, (60_000, 3)).astype(np.float32)
    weights = density_weights((21, 24, 27), points, np.ones(len(points), np.float32), False)
    radii = np.linalg.norm(points, axis=1)
    for radius in (2, 4, 6):
        assert weights[radii < radius].sum() == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.06)


def test_lone_samples_get_a_weight_near_one_not_their_area():
    points = (np.indices((4, 4)).reshape(2, -1).T * 6 - 9.3).astype(np.float32)
    weights = density_weights((32, 32), points, np.ones(16, np.float32), False)
    assert ((weights > 0.7) & (weights < 1.4)).all()
