"""Each effect against a closed form or against isochromats."""

import numpy as np
import pytest

from tests.support.isochromats import Spins
from tests.support.sequences import fingerprints, misfit, sequence_of

PULSES = 60
RANDOM = np.random.default_rng(1)
TRAIN = {
    "flip_deg": RANDOM.uniform(0, 90, PULSES),
    "tr_ms": RANDOM.uniform(8, 15, PULSES),
    "te_ms": RANDOM.uniform(0, 6, PULSES),
}
PHASES = {
    "none": np.zeros(PULSES),
    "alternating": 180.0 * (np.arange(PULSES) % 2),
    "random": RANDOM.uniform(0, 360, PULSES),
}
TISSUE = {"t1_ms": 830.0, "t2_ms": 170.0, "b0_hz": 23.0, "b1": 0.83}
both_models = pytest.mark.parametrize("model", ["fisp", "bssfp"])


def spins_of(model, **tissue):
    return Spins(**{**TISSUE, **tissue}, count=256 if model == "fisp" else 1)


def part(pulses):
    return {name: values[pulses] for name, values in TRAIN.items()}


@both_models
@pytest.mark.parametrize("phases", PHASES)
@pytest.mark.parametrize("constant_tr", [False, True])
@pytest.mark.parametrize("b0_hz", [0.0, -71.0])
def test_any_train_with_b0_and_b1(model, phases, constant_tr, b0_hz):
    train = {**TRAIN, "phase_deg": PHASES[phases], **({"tr_ms": 9.0} if constant_tr else {})}
    found = fingerprints({"model": model, **train}, **{**TISSUE, "b0_hz": b0_hz})
    assert misfit(found, spins_of(model, b0_hz=b0_hz).train(**train)) < 1e-4


@both_models
def test_signs_of_one_pulse(model):
    keys = {"model": model, "flip_deg": [30], "tr_ms": 10, "te_ms": 4, "phase_deg": 77}
    expected = -0.5j * np.exp(-4 / 50 + 2j * np.pi * 30 * 0.004)
    assert fingerprints(keys, t1_ms=900, t2_ms=50, b0_hz=30)[0, 0] == pytest.approx(expected, 1e-5)


def test_steady_states():
    e1, e2, cos, sin = np.exp(-10 / 400), np.exp(-10 / 80), np.cos(np.pi / 5), np.sin(np.pi / 5)
    keys = {"flip_deg": 36, "frames": 600, "tr_ms": 10, "te_ms": 0}

    def last(t2_ms=80, **more):
        return abs(fingerprints({**keys, **more}, t1_ms=400, t2_ms=t2_ms)[0, -1])

    balanced = sin * (1 - e1) / (1 - (e1 - e2) * cos - e1 * e2)
    assert last(model="bssfp", phase_deg=[0, 180] * 300) == pytest.approx(balanced, 1e-4)
    p, q = 1 - e1 * cos - e2**2 * (e1 - cos), e2 * (1 - e1) * (1 + cos)
    fisp = sin / (1 + cos) * (1 - (e1 - cos) * (1 - e2**2) / np.sqrt(p**2 - q**2))
    assert last() == pytest.approx(fisp, 1e-4)
    ernst = sin * (1 - e1) / (1 - e1 * cos)
    assert last(t2_ms=0.5) == pytest.approx(ernst, 1e-4)
    assert last(rf_spoiling_deg=117) == pytest.approx(ernst, 0.1)
    assert fisp > 1.25 * ernst


@both_models
def test_rf_spoiling(model):
    phase_deg = np.cumsum(50.0 * np.arange(PULSES))
    found = fingerprints({"model": model, **TRAIN, "rf_spoiling_deg": 50}, **TISSUE)
    assert misfit(found, spins_of(model).train(**TRAIN, phase_deg=phase_deg)) < 1e-4


@both_models
def test_imperfect_inversion_as_a_constant_and_as_an_axis(model):
    keys = {"model": model, "flip_deg": [90], "tr_ms": 10, "te_ms": 0, "inversion_ms": 120}
    efficiency = np.array([0, 0.8, 1])
    expected = -1j * (1 - (1 + efficiency) * np.exp(-120 / 700))
    axis = fingerprints(keys, t1_ms=700, t2_ms=70, inversion_efficiency=efficiency)
    constant = fingerprints({**keys, "inversion_efficiency": 0.8}, t1_ms=700, t2_ms=70)
    np.testing.assert_allclose(axis[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(constant[0], expected[1], atol=1e-6)


@both_models
@pytest.mark.parametrize("phases", PHASES)
@pytest.mark.parametrize("b0_hz", [0.0, 23.0])
def test_preparations_and_waits_anywhere(model, phases, b0_hz):
    preparations = [
        {"kind": "t2", "before_pulse": [1, 41], "duration_ms": 45, "wait_ms": 3},
        {"kind": "wait", "before_pulse": [11, 21], "wait_ms": 37},
        {"kind": "inversion", "before_pulse": 21, "wait_ms": 15},
        {"kind": "saturation", "before_pulse": 31, "wait_ms": 200},
        {"kind": "crusher", "before_pulse": 51, "wait_ms": 5},
    ]
    spins, expected = spins_of(model, b0_hz=b0_hz), []
    for start in range(0, PULSES, 10):
        if start in (0, 40):  # tip down, decay with perfect refocusing, tip up
            spins.crush(np.exp(-45 / spins.t2_ms))
            spins.wait(3)
        if start in (10, 20):
            spins.wait(37)
        if start in (20, 30, 50):
            factor, wait_ms = {20: (-0.9, 15), 30: (0, 200), 50: (1, 5)}[start]
            spins.crush(factor)
            spins.wait(wait_ms)
        pulses = slice(start, start + 10)
        expected += [*spins.train(**part(pulses), phase_deg=PHASES[phases][pulses])]
    keys = {"model": model, **TRAIN, "phase_deg": PHASES[phases], "inversion_efficiency": 0.9}
    found = fingerprints({**keys, "preparations": preparations}, **{**TISSUE, "b0_hz": b0_hz})
    assert misfit(found, np.array(expected)) < 1e-4


@both_models
@pytest.mark.parametrize("inverted", [False, True])
def test_repeated_trains_that_do_not_recover(model, inverted):
    train = {**TRAIN, "phase_deg": PHASES["random"]}
    spins, trains = spins_of(model), []
    for _ in range(4):
        if inverted:
            spins.crush(-1)
            spins.wait(20)
        trains.append(spins.train(**train))
        spins.wait(90)
    keys = {"model": model, **train, "dummy_trains": 2, "recorded_trains": 2, "recovery_ms": 90}
    found = fingerprints({**keys, **({"inversion_ms": 20} if inverted else {})}, **TISSUE)
    assert misfit(found, np.concatenate(trains[2:])) < 1e-4
    assert misfit(trains[0], trains[2]) > 0.1


@both_models
def test_pulses_without_a_readout(model):
    acquire = np.arange(PULSES) % 3 == 1
    found = fingerprints({"model": model, **TRAIN, "acquire": acquire}, **TISSUE)
    assert misfit(found, spins_of(model).train(**TRAIN)[acquire]) < 1e-4


@both_models
def test_a_measured_slice_profile(model):
    profile = [-0.05, 0.3, 0.9, 1.0, 0.9, 0.3]
    positions = [spins_of(model, b1=TISSUE["b1"] * flip).train(**TRAIN) for flip in profile]
    found = fingerprints({"model": model, **TRAIN, "slice_profile": profile}, **TISSUE)
    assert misfit(found, np.mean(positions, axis=0)) < 1e-4


@pytest.mark.parametrize(("flip_deg", "most"), [(5, 0.005), (70, 0.05)])
def test_a_sinc_profile_against_the_pulse_played_in_steps(flip_deg, most):
    """The profile is a small-tip one, so large flips agree less well, as the manual says."""
    time = (np.arange(200) + 0.5) / 200 - 0.5
    shape = np.sinc(4 * time) * np.cos(np.pi * time) ** 2
    thicknesses = np.linspace(-2, 2, 401)
    spins = Spins(np.inf, np.inf, count=len(thicknesses))
    half_step = np.exp(1j * np.pi * 4 * thicknesses / len(time))
    for share in shape / shape.sum():
        spins.xy *= half_step
        spins.turn(flip_deg * share)
        spins.xy *= half_step
    expected = np.trapezoid(spins.xy / half_step ** len(time), thicknesses)
    keys = {"flip_deg": [flip_deg], "tr_ms": 10, "te_ms": 0, "slice_profile": {"time_bandwidth": 4}}
    assert fingerprints(keys, t1_ms=900, t2_ms=90)[0, 0] == pytest.approx(expected, most)


@pytest.mark.parametrize("spoiler_ms", [None, 2.0])
def test_diffusion_in_a_spin_echo(spoiler_ms):
    """The spoilers on both sides of a 180° pulse are a pair of Stejskal and Tanner."""
    keys = {"flip_deg": [90, 180, 0], "tr_ms": 12, "te_ms": 0, "spoiler_cycles_per_mm": 30}
    diffusion = np.array([0, 0.7, 3])
    found = fingerprints(
        {**keys, "spoiler_ms": spoiler_ms}, t1_ms=900, t2_ms=90, diffusion_um2_per_ms=diffusion
    )
    b_value = (2 * np.pi * 30e-3) ** 2 * (12 - (spoiler_ms or 12) / 3)
    np.testing.assert_allclose(abs(found[:, 2]), np.exp(-24 / 90 - b_value * diffusion), 1e-4)


@pytest.mark.parametrize("phases", ["none", "random"])
def test_diffusion_against_a_density_of_spins_that_spreads(phases):
    """The Bloch-Torrey equation in small steps, on a ring that holds one cycle per sub-step."""
    pulses, steps, cycles_per_um, diffusion = 24, 40, 0.012, 2.0
    spins = Spins(**TISSUE, count=2048)
    wavenumbers = 2 * np.pi * cycles_per_um / steps * np.fft.fftfreq(2048, 1 / 2048)

    def spread(time_ms):
        blur = np.exp(-diffusion * wavenumbers**2 * time_ms)
        spins.xy = np.fft.ifft(np.fft.fft(spins.xy) * blur)
        spins.z = np.fft.ifft(np.fft.fft(spins.z) * blur).real
        spins.wait(time_ms)

    train, expected = {**part(slice(pulses)), "phase_deg": PHASES[phases][:pulses]}, []
    for pulse, (flip_deg, tr_ms, te_ms, phase_deg) in enumerate(zip(*train.values(), strict=True)):
        if pulse == 12:
            spread(30)
        spins.turn(flip_deg * spins.b1, phase_deg)
        spread(te_ms)
        expected.append(spins.xy.mean() * np.exp(-1j * np.deg2rad(phase_deg)))
        for _ in range(steps):
            spread((tr_ms - te_ms) / steps / 2)
            spins.xy *= spins.twist
            spread((tr_ms - te_ms) / steps / 2)
    wait = {"kind": "wait", "before_pulse": 13, "wait_ms": 30}
    keys = {**train, "preparations": [wait], "spoiler_cycles_per_mm": 1000 * cycles_per_um}
    still, moving = fingerprints(keys, **TISSUE, diffusion_um2_per_ms=[0, diffusion])
    assert misfit(moving, np.array(expected)) < 1e-4
    assert misfit(still, moving) > 0.02


def test_a_sequence_survives_its_store():
    modules = [{"kind": "t2", "before_pulse": 7, "duration_ms": 45}]
    more = {"slice_profile": [0.5, 1], "dummy_trains": 1, "recovery_ms": 9, "rf_spoiling_deg": 50}
    sequence = sequence_of(**TRAIN, preparations=modules, **more)
    restored = type(sequence).from_json(sequence.to_json())
    np.testing.assert_array_equal(restored.steps(), sequence.steps())
    assert restored.slice_profile == sequence.slice_profile
