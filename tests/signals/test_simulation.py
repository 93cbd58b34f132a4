"""The phase graph's error bound, and that an atom does not depend on its block."""

import numpy as np
import pytest

from coverblip_dist import InputError
from coverblip_dist.signals.models import SequenceModel
from coverblip_dist.signals.simulation import simulate
from tests.support.isochromats import Spins
from tests.support.sequences import fingerprints, misfit, sequence_of


@pytest.mark.parametrize("seed", range(6))
def test_the_error_stays_below_any_tolerance(seed):
    random = np.random.default_rng(seed)
    train = {
        "flip_deg": random.uniform(0, [15, 70, 180][seed % 3], 300),
        "tr_ms": random.uniform(4, 14, 300),
        "te_ms": 2.0,
        "phase_deg": random.uniform(0, 360, 300) * (seed % 2),
    }
    tissues = {"t1_ms": np.array([300, 4000, 900, 5000]), "t2_ms": np.array([8, 60, 400, 3000])}
    exact = [Spins(*row, count=512).train(**train) for row in zip(*tissues.values(), strict=True)]
    sequence, errors = sequence_of(**train), []
    for tolerance in (0.3, 1e-2, 1e-4):
        errors.append(misfit(simulate(sequence, sequence.steps(), tissues, tolerance), exact))
        assert errors[-1] < tolerance
    assert errors[0] > errors[-1]  # the graph really is cut off


@pytest.mark.parametrize("model", ["fisp", "bssfp"])
def test_one_block_and_ten_give_the_same_values(model):
    random = np.random.default_rng(0)
    train = {"flip_deg": random.uniform(0, 70, 200), "tr_ms": random.uniform(8, 12, 200)}
    simulator = SequenceModel(sequence_of(model=model, **train, te_ms=3, inversion_ms=20))
    tissues = {
        "t1_ms": random.uniform(500, 4000, 137),
        "t2_ms": np.geomspace(5, 500, 137),
        "b0_hz": np.where(np.arange(137) < 30, 0, random.uniform(-99, 99, 137)),
        "b1": random.uniform(0.5, 1.5, 137),
    }
    blocks = [
        simulator.simulate({name: values[rows] for name, values in tissues.items()})
        for rows in np.array_split(np.arange(137), 10)
    ]
    assert misfit(np.concatenate(blocks), simulator.simulate(tissues)) < 1e-6


@pytest.mark.parametrize("model", ["fisp", "bssfp"])
def test_extreme_tissues_stay_finite(model):
    keys = {"model": model, "flip_deg": [40] * 50, "tr_ms": 10, "te_ms": 2}
    atoms = fingerprints(keys, t1_ms=[1e3, 1e12, 1e-6], t2_ms=[50, 1e12, 1e-6], b1=[0, 1, 1])
    assert not atoms[0].any()
    assert (
        misfit(
            atoms[1],
            Spins(np.inf, np.inf, count=64 if model == "fisp" else 1).train([40] * 50, 10, 2),
        )
        < 1e-4
    )
    assert abs(atoms[2]).max() < 1e-20


@pytest.mark.parametrize("tissue", [{"t1_ms": [0]}, {"t1_ms": [np.nan]}, {"t2_star_ms": [30]}])
def test_impossible_tissues_are_refused(tissue):
    model = SequenceModel(sequence_of(flip_deg=[40], tr_ms=10, te_ms=2))
    with pytest.raises(InputError, match=r"above 0|t2_star_ms is not simulated"):
        model.simulate({"t1_ms": [900], "t2_ms": [90], **tissue})
