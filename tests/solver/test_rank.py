import numpy as np
import pytest

from coverblip_dist.solver.rank import Survey, suitable_rank
from tests.support.matching import noise


def survey(noise_size, scale=1.0):
    random = np.random.default_rng(0)
    points = random.uniform(-0.5, 0.5, (20, 2001, 2))
    signal = 100 * np.exp(-200 * np.square(points).sum(axis=-1))[:, None]
    kspace = scale * (signal + noise_size * noise(random, (20, 3, 2001)))
    return Survey.of(kspace, points, np.ones((20, 2001)))


def test_the_edge_of_kspace_shows_the_noise():
    assert survey(0.3).quiet_variance == pytest.approx(0.09, rel=0.15)


def test_cleaner_scans_get_more_components_at_any_scale():
    energy = 0.75 * 0.25 ** np.arange(20)
    ranks = [
        [suitable_rank(energy, survey(size, scale), 500, 10_000) for size in (30, 1, 0.03)]
        for scale in (1e-9, 1e9)
    ]
    assert ranks[0] == ranks[1]
    assert 5 <= ranks[0][0] < ranks[0][1] < ranks[0][2] < 20
