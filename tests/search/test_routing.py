"""The router against every distance from voxels to balls."""

import numpy as np
import pytest

from coverblip_dist.search import routing
from coverblip_dist.search.routing import Router
from tests.support.dictionaries import distances
from tests.support.matching import noise


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("near", ["nearest", "any", "none"])
def test_just_the_shards_with_a_ball_within_reach_are_marked(seed, near, monkeypatch):
    monkeypatch.setattr(routing, "_VOXELS_PER_LIST", 0)
    random = np.random.default_rng(seed)
    rows = 1 + 0.1 * noise(random, (1400, 2 + seed))
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.complex64)
    centres, voxels = rows[:900][np.argsort(rows[:900, 0].real)], rows[900:] * 3j
    radii = random.uniform(0, 0.04, (9, 100))
    router = Router(np.split(centres, 9), [np.arange(100)] * 9, list(radii), rows.shape[1])
    within, home = random.choice([0, 0.002, 0.02, 0.1], 500), random.integers(-1, 9, 500)
    balls = {
        "nearest": distances(voxels, router.centres.unit).argmin(axis=1),
        "any": random.integers(900, size=500),
        "none": np.full(500, -1),
    }[near]
    marks, _ = router.candidates(voxels, within, home, balls)

    room = (distances(voxels, centres).reshape(-1, 9, 100) - radii).min(axis=2) - within[:, None]
    wanted = (within > 0)[:, None] & (np.arange(9) != home[:, None])
    assert marks[wanted & (room < 0)].all() and (wanted & (room < 0)).sum() > 100
    # The shard of the ball that a voxel was said to be near is marked unchecked.
    unchecked = (np.arange(9) == router.shard[balls, None]) & (balls >= 0)[:, None]
    assert not marks[~wanted | ((room > 1e-4) & ~unchecked)].any()
