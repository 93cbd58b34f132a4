"""Delays and poses as changes of the trajectory, against closed forms and direct sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from coverblip_dist.corrections.centre import WIDER, Centre, CentreModel, choose_slots
from coverblip_dist.corrections.delays import are_spokes, delayed
from coverblip_dist.corrections.poses import Poses
from tests.support.flawed_scans import FlawedScan, rotation_matrix
from tests.support.fourier_sums import difference, fourier_matrix, noise


@pytest.mark.parametrize("path", ["radial", "spiral"])
@pytest.mark.parametrize("matrix", [(33, 26), (21, 17, 15)])
def test_delayed_points_are_those_of_an_earlier_time(matrix, path):
    scan, delay_us = FlawedScan(matrix, path, readouts=2), (4, -6.5, 1)[: len(matrix)]
    found = delayed(scan.points(), np.tile(scan.time_us, 2), delay_us)
    assert_allclose(found, scan.points(delay_us), atol=0.1)  # at the ends, which are extrapolated
    assert np.median(np.abs(found - scan.points(delay_us))) < 1e-4


def test_readouts_and_padding_are_told_apart_without_a_clock():
    scan = FlawedScan((33, 26), readouts=2)
    points, expected = scan.points(), scan.points((5, 10))
    points[::2, 66:] = expected[::2, 66:] = 0
    assert_allclose(delayed(points, np.arange(132.0), (1, 2)), expected, atol=1e-6)


def test_only_readouts_across_the_centre_are_spokes():
    radial, spiral = (FlawedScan((33, 26), path, 1).points() for path in ("radial", "spiral"))
    stack = np.dstack([radial, np.broadcast_to(np.arange(120)[:, None] % 5 - 2, (120, 66))])
    lines = np.stack(np.meshgrid(np.arange(-8, 8, 0.5), np.arange(-8, 8.0)), axis=-1)
    found = [are_spokes(p, np.ones(p.shape[:2]), 6) for p in (radial, stack, spiral, lines)]
    assert found == [True, True, False, False]


@pytest.mark.parametrize(("degrees", "shift"), [(17.0, (3, -2)), ((9, -14, 5), (3, -2, 1))])
def test_undoing_a_pose_gives_the_still_objects_samples(degrees, shift):
    random, axes = np.random.default_rng(0), len(shift)
    lengths = np.array([50.0, 34, 41])[:axes]
    places, strengths = random.uniform(-12, 12, (9, axes)), noise(random, 9)
    points = random.uniform(-8, 8, (1, 30, axes))

    def direct_sum(points, places):
        return np.exp(-2j * np.pi * (points / lengths) @ places.T) @ strengths

    measured = direct_sum(points, places @ rotation_matrix(degrees, axes).T + shift)
    poses = Poses(np.array([0]), np.deg2rad(degrees).reshape(1, -1), np.array([shift]))
    arguments = points, np.array([0]), lengths
    expected = direct_sum(poses.turned(*arguments), places)
    assert difference(measured * poses.phases(*arguments), expected) < 1e-5


@pytest.mark.parametrize("matrix", [(15, 6), (9, 7, 4)])
def test_the_centres_model_is_a_direct_sum_and_fits_it(matrix):
    random = np.random.default_rng(0)
    points = random.uniform(-2, 2, (40, 30, len(matrix))).astype(np.float32)
    basis = np.linalg.qr(noise(random, 40, 2))[0]
    centre = Centre(2.0, points, random.uniform(0.5, 1, (40, 30)).astype(np.float32), None)
    model = CentreModel(matrix, basis, centre)
    images = noise(random, *model.small, 2, 3)

    def direct_sum(points):
        rows = fourier_matrix(model.small, WIDER * points)
        return np.einsum("fnv,vsc,fs->cfn", rows, images.reshape(-1, 2, 3), basis, optimize=True)

    values, nudge = direct_sum(points), 1e-5 * np.eye(len(matrix))[1]
    assert difference(model.predict(images), values) < 1e-3
    slope = (direct_sum(points + nudge) - direct_sum(points - nudge)) / 2e-5
    assert difference(model.predict(model.slope(images, 1)), slope) < 1e-3
    fitted = model.fit(values.astype(np.complex64), iterations=60)
    assert difference(model.predict(fitted), values) < 0.03


def test_thinning_keeps_the_weight_of_every_radius():
    points = FlawedScan((33, 26), readouts=6).points()
    radii = np.linalg.norm(points, axis=-1)
    slots, weights = choose_slots(points, radii + 0.2, 8, 20)
    assert slots.shape[1] <= 20
    kept = np.histogram(np.take_along_axis(radii, slots, 1), 4, (0, 8), weights=weights)[0]
    assert_allclose(kept, np.histogram(radii, 4, (0, 8), weights=radii + 0.2)[0], rtol=0.15)
