"""The coarse level of a huge dictionary, on an experiment that was simulated independently."""

from unittest.mock import patch

import numpy as np
import pytest

import coverblip_dist
from coverblip_dist.pipelines.match import coarse, matcher
from coverblip_dist.pipelines.reconstruct.problem import BlockProblem
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.coarse import coarse_levels, sampled_bends
from tests.support.dictionaries import arrays, small_shards
from tests.support.experiment import experiment
from tests.support.matching import grid

B0_HZ = np.linspace(-3, 3, 26)


def sharded(source, folder, size_bytes, rank=8):
    with small_shards(size_bytes):
        atoms = coverblip_dist.dictionary(source, folder / "atoms.zarr", rank=rank)
    assert coverblip_dist.info(atoms)["shards"] > 5
    return atoms


@pytest.fixture(scope="module")
def atoms(tmp_path_factory):
    times_ms = {"t1_ms": np.geomspace(380, 4000, 50), "t2_ms": np.geomspace(20, 370, 40)}
    columns = grid(**times_ms, b0_hz=np.linspace(-5, 5, 21))
    return sharded(arrays(columns), tmp_path_factory.mktemp("atoms"), 2_000_000)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives a result, and for each attempt whether it was on the coarse level."""
    monkeypatch.setattr(matcher, "RESIDENT_SHARE", 0)  # so that voxels travel
    attempt = BlockProblem.attempt

    def solve(scan, atoms, name="coarse", stop_at=None, **options):
        levels = []

        def noted(problem, trial):
            if len(levels) == stop_at:
                raise KeyboardInterrupt
            levels.append(trial.coarse)
            return attempt(problem, trial)

        with (
            patch.object(coarse, "LEAST_ATOMS", 0 if name != "whole" else 10**9),
            patch.object(BlockProblem, "attempt", noted),
        ):
            return coverblip_dist.reconstruct(
                scan.arrays, atoms, tmp_path / name, **options
            ), levels

    return solve


@pytest.mark.parametrize(
    "options", [{}, {"prior": "none"}, {"b0_map": np.tile(B0_HZ, (21, 1))}], ids=lambda o: str([*o])
)
def test_it_serves_the_loop_and_costs_no_accuracy(run, atoms, options):
    scan = experiment(snr_db=25, b0_hz=B0_HZ)
    whole, none = run(scan, atoms, "whole", **options)
    found, levels = run(scan, atoms, **options)
    assert not any(none) and np.mean(levels) > 0.6
    assert np.all(scan.errors(found) < 1.05 * scan.errors(whole))


def test_it_gives_way_once_its_error_would_show(run, atoms):
    scan = experiment(snr_db=90, b0_hz=B0_HZ)
    with patch.object(coarse, "FILL", 0.3):
        found, levels = run(scan, atoms)
    assert levels[0] and np.mean(levels) < 0.5
    assert np.all(scan.errors(found) < 1.1 * scan.errors(run(scan, atoms, "whole")[0]))


def test_a_few_atoms_beside_the_grid_are_not_lost(run, tmp_path):
    t1_ms, t2_ms = np.geomspace(200, 4000, 50), np.geomspace(20, 600, 40)
    main = grid(t1_ms=t1_ms, t2_ms=t2_ms, b0_hz=np.linspace(-5, 5, 21))
    added = grid(
        t1_ms=np.array([2410, 2430, 2440]), t2_ms=np.array([310, 318]), b0_hz=np.array([9])
    )
    columns = {name: np.concatenate([main[name], added[name]]) for name in main}
    both = sharded(arrays(columns), tmp_path, 2_000_000, rank=14)
    b0_hz = np.where(experiment().truth["t1_ms"][0] > 2100, 9.0, 0.0)
    scan = experiment(snr_db=25, b0_hz=b0_hz, coils=1)
    found, whole = (run(scan, both, name, rank=14)[0] for name in ("coarse", "whole"))
    assert np.all(scan.errors(found) < 1.1 * scan.errors(whole))


def test_a_run_resumes_on_it(run, atoms):
    scan = experiment(snr_db=25, b0_hz=B0_HZ)
    with pytest.raises(KeyboardInterrupt):
        run(scan, atoms, "resumed", stop_at=4)
    with patch.object(coarse, "_make", None):
        found, levels = run(scan, atoms, "resumed")
    assert levels[0]
    scan.assert_same_maps(found, run(scan, atoms)[0])


def test_scattered_atoms_and_a_given_epsilon_have_none(run, atoms, tmp_path):
    scan, random = experiment(snr_db=25), np.random.default_rng(0)
    columns = {"t1_ms": random.uniform(200, 3000, 6000), "t2_ms": random.uniform(20, 400, 6000)}
    scattered = sharded(arrays(columns), tmp_path, 200_000)
    assert not any(run(scan, scattered, max_iterations=3)[1])
    assert not any(run(scan, atoms, "given", max_iterations=3, epsilon=0.4)[1])


def test_levels_are_as_dense_as_the_atoms_turn():
    """Component n turns by n · angle, so the best levels are evenly spaced in that angle."""
    levels = [np.linspace(0, 1, 400, dtype=np.float32), np.linspace(0, 1, 41, dtype=np.float32)]
    table = np.stack([*grid(fast=levels[0], slow=levels[1]).values()], axis=1).astype(np.float32)
    angles = 10 * table[:, :1] ** 2 * np.arange(6) + table[:, 1:] * np.arange(6)[::-1]
    bends = sampled_bends(AtomSet.build(np.exp(1j * angles), table), 6, levels)
    fast, slow = coarse_levels(levels, bends, 1 / 20)
    assert 0.7 < len(fast) * len(slow) / (len(table) / 20) <= 1
    assert len(fast) / len(slow) == pytest.approx(10, rel=0.2)
    np.testing.assert_allclose(fast**2, np.linspace(0, 1, len(fast)), atol=0.02)
