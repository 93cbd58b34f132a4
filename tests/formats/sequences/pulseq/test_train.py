"""Fingerprints of Pulseq files, against a Bloch simulation that plays their waveforms."""

import json
from itertools import cycle

import numpy as np
import pypulseq as pp
import pytest

from coverblip_dist import InputError
from coverblip_dist.formats.sequences.spec import read_spec
from coverblip_dist.signals.models import model_from_json
from tests.support.isochromats import Spins
from tests.support.pulseq_files import (
    FLIP_DEG,
    SPOILER,
    THICKNESS_M,
    Builder,
    gradient,
    hard,
    hypsec,
    sinc,
)
from tests.support.sequences import misfit

TISSUES = {"t1_ms": np.array([300.0, 1400, 900]), "t2_ms": np.array([30.0, 150, 60])}
FIELDS = {"b0_hz": np.array([0.0, 25, -40]), "b1": np.array([1, 0.8, 1.15])}
ACROSS_SLICE_M = (np.arange(1500) + 0.5 - 750) * 2.5 * THICKNESS_M / 1500
CRUSHER = gradient("z", 2200)
SHORT = FLIP_DEG[:12]


def spec_of(path, grid=None, **keys):
    return read_spec({"sequence": {"schedule": path, **keys}, "grid": grid or {}})


def mlev(spacing_ms):
    refocusing = [
        (hard(90, phase), hard(180, phase + 90, 1), hard(90, phase), spacing_ms)
        for phase in (0, 0, 180, 180)
    ]
    middle = [block for group in refocusing for block in group][:-1]
    return hard(90), spacing_ms / 2, *middle, spacing_ms / 2, hard(270, 0, 1.5), hard(360, 180, 2)


PREPARATIONS = {
    "inversion": lambda: [hypsec()],
    "inversion, finely sampled": lambda: [hypsec(dwell=1e-6)],
    "saturation, as hard pulses": lambda: [hard(90), SPOILER, hard(90, 90), gradient("z", 3400)],
    "T2 preparation": lambda: [hard(90), 20, hard(180, 90), 20, hard(90, 180)],
    "T2 preparation, composite": lambda: mlev(8),
    "T2 preparation, with crushers": lambda: [
        *(hard(90), 9, CRUSHER, hard(180, 90), 17),
        *(CRUSHER, CRUSHER, hard(180, 90), CRUSHER, 8, hard(90, 180)),
    ],
    "T2 preparation, adiabatic": lambda: [hard(90), 5, hypsec(), 10, hypsec(), 5, hard(90, 180)],
    "spin-lock preparation": lambda: [
        hard(90),
        hard(1440, 90, 20),
        hard(1440, 270, 20),
        hard(90, 180),
    ],
    "fat saturation": lambda: [
        pp.make_gauss_pulse(
            1.9, duration=8e-3, dwell=2e-5, apodization=0.5, time_bw_product=2, freq_offset=-430
        )
    ],
}


@pytest.mark.parametrize("name", PREPARATIONS)
def test_a_preparation_without_a_label_acts_as_its_pulses_do(tmp_path, name):
    built = Builder().train(SHORT).add(600, *PREPARATIONS[name](), SPOILER, 5).train(SHORT)
    spec = spec_of(built.write(tmp_path / "a.seq", old_format=True))
    assert spec.model.frames == 24
    assert name.split(",")[0] in spec.notes[0]
    expected = built.bloch(**TISSUES, **FIELDS)
    # Off-resonance during the train's own pulses costs most of this.
    assert misfit(spec.model.simulate(TISSUES | FIELDS), expected) < 0.01
    stored = model_from_json(json.loads(json.dumps(spec.model.to_json())))
    assert misfit(stored.simulate(TISSUES), spec.model.simulate(TISSUES)) == 0


def across_slice(built, position_m=0.0, **tissues):
    """The Bloch simulation, in units of the slice's thickness, which the pulse narrows a little."""
    return 2.5 * 1.012 * built.bloch(**tissues, z_m=position_m + ACROSS_SLICE_M)


@pytest.mark.parametrize("position_m", [0, 0.012])
def test_the_slice_profile_follows_the_shape(tmp_path, position_m):
    """With a spoiler of four cycles, whose echoes depend on B0 and on where the slice lies."""
    built = Builder().add(hypsec("inversion"), SPOILER, 10)
    path = built.train(selective=True, position_m=position_m).write(tmp_path / "a.seq")
    expected = across_slice(built, position_m, **TISSUES, **FIELDS)
    assert misfit(spec_of(path).model.simulate(TISSUES | FIELDS), expected) < 0.025
    assert misfit(spec_of(path, ideal_pulses=True).model.simulate(TISSUES | FIELDS), expected) > 0.1


def test_an_inversion_that_selects_the_slice_varies_across_it(tmp_path):
    inversion = sinc(180, 1.5 * THICKNESS_M, use="inversion")[:2]
    built = Builder().add(inversion, SPOILER, 10).train(SHORT, selective=True)
    found = spec_of(built.write(tmp_path / "a.seq")).model.simulate(TISSUES)
    assert misfit(found, across_slice(built, **TISSUES)) < 0.025


def test_a_balanced_train_with_half_pulses_and_a_second_block(tmp_path):
    built, phases, how = Builder(), cycle([0, 180]), {"selective": True, "balanced": True}
    for _ in range(2):
        built.invert().frame(FLIP_DEG[0] / 2, phase_deg=next(phases), read=False, **how)
        for flip_deg in FLIP_DEG[:20]:
            built.frame(flip_deg, phase_deg=next(phases), **how)
        built.add(gradient("z", 9000, 2), 200)
    spec = spec_of(built.write(tmp_path / "a.seq", old_format=True))
    assert "balanced SSFP with 40 frames and 2 inversions, 2 dummy excitations" in spec.notes[0]
    assert spec.grid.names == ("t1_ms", "t2_ms", "b0_hz")
    tissues = TISSUES | {"b0_hz": FIELDS["b0_hz"]}
    assert misfit(spec.model.simulate(tissues), across_slice(built, **tissues)) < 0.02


@pytest.mark.parametrize("balanced", [False, True])
def test_spins_relax_during_the_excitations(tmp_path, balanced):
    built = Builder().invert()
    for n, flip_deg in enumerate(np.tile(FLIP_DEG[:20], 3)):
        built.frame(flip_deg, balanced=balanced, phase_deg=180 * (n % 2) * balanced)
    path = built.write(tmp_path / "a.seq")
    expected = built.bloch(**TISSUES, z_m=np.zeros(1) if balanced else None)
    shaped, ideal = (
        misfit(spec_of(path, ideal_pulses=flag).model.simulate(TISSUES), expected)
        for flag in (False, True)
    )
    assert shaped < min(0.006, ideal / 2)


def test_rf_spoiling_and_dummies(tmp_path):
    built = Builder()
    for n, flip_deg in enumerate(FLIP_DEG):
        built.frame(flip_deg, 30 * n, phase_deg=117 * n * (n + 1) / 2 % 360, read=n > 3)
    found = spec_of(built.write(tmp_path / "a.seq")).model.simulate(TISSUES)
    assert misfit(found, built.bloch(**TISSUES)) < 0.005


def test_a_fat_saturation_in_every_tr_keeps_the_echoes(tmp_path):
    built = Builder()
    for flip_deg in SHORT:
        built.add(*PREPARATIONS["fat saturation"](), CRUSHER).frame(flip_deg)
    found = spec_of(built.write(tmp_path / "a.seq")).model.simulate(TISSUES)
    assert misfit(found, built.bloch(**TISSUES)) < 0.03


@pytest.mark.parametrize("old_format", [False, True])
def test_ideal_pulses_act_at_their_centres(tmp_path, old_format):
    built = Builder().add(hypsec("inversion"), SPOILER, 100)
    built.add(*PREPARATIONS["T2 preparation"](), SPOILER).train(SHORT, selective=True)
    spec = spec_of(built.write(tmp_path / "a.seq", old_format), ideal_pulses=True)
    blocks = built.blocks()
    starts_ms = 1e3 * np.cumsum([0] + [block.block_duration for block in blocks])
    centres_ms = [
        t + 1e3 * (b.rf.delay + b.rf.center)
        for t, b in zip(starts_ms, blocks, strict=False)
        if b.rf
    ]
    gaps_ms = np.diff(centres_ms)
    spins = Spins(900, 60)
    spins.crush(-1)
    spins.wait(gaps_ms[0])
    for gap_ms, pulse in zip(gaps_ms[1:], [(90, 0), (180, 90)], strict=False):
        spins.turn(*pulse)
        spins.wait(gap_ms)
    spins.turn(90, 180)
    spins.crush()
    spins.wait(gaps_ms[3])
    expected = spins.train(SHORT, gaps_ms[4], spec.model.sequence.te_ms)
    assert misfit(spec.model.simulate(TISSUES)[2], expected) < 3e-4


def test_t1rho_holds_during_a_spin_lock(tmp_path):
    built = Builder().add(hard(90, 0, 0.02), hard(2880, 90, 40), hard(90, 180, 0.02), SPOILER)
    path = built.train(SHORT).write(tmp_path / "a.seq")
    spec = spec_of(path)
    assert "t1rho_ms" in spec.grid.names
    first = spec.model.simulate({"t1_ms": [1e9] * 2, "t2_ms": [50] * 2, "t1rho_ms": [80, 200]})[
        :, 0
    ]
    np.testing.assert_allclose(first[0] / first[1], np.exp(40 / 200 - 40 / 80), rtol=1e-3)
    assert "t1rho_ms" in spec_of(path, {"t1_ms": 900, "t2_ms": 50}).warnings[0]


def test_a_spec_overrides_the_file(tmp_path):
    path = Builder().add(hypsec(), SPOILER, 10).train(selective=True).write(tmp_path / "a.seq")
    keys = {
        "te_ms": 1.0,
        "frames": 9,
        "slice_profile": [1],
        "inversion_efficiency": 0.9,
        "ideal_pulses": True,
    }
    spec = spec_of(path, {"t2_ms": [50, 60]}, **keys)
    sequence = spec.model.sequence
    assert spec.grid.shape == (140, 2)
    assert "t1_ms = { from = 50, to = 5000" in spec.notes[-1]
    spins = Spins(900, 60)
    spins.crush(-0.9)
    spins.wait(sequence.preparations[0].wait_ms)
    expected = spins.train(FLIP_DEG[:9], sequence.tr_ms, 1.0)
    assert misfit(spec.model.simulate(TISSUES)[2], expected) < 1e-3
    (inversion,) = spec_of(path, inversion_ms=50).model.sequence.preparations
    assert (inversion.kind, inversion.wait_ms) == ("inversion", 50)
    assert "those of FISP" in spec_of(path, model="bssfp").warnings[0]


def test_heartbeats_come_from_the_spec_or_are_asked_for(tmp_path):
    built = Builder().heartbeat().invert().train(SHORT).heartbeat().train(SHORT)
    path = built.write(tmp_path / "a.seq")
    with pytest.raises(InputError, match=r"waits for 1 trigger.*--scan.*heartbeat_ms"):
        spec_of(path)
    played_ms = 1e3 * sum(block.block_duration for block in built.blocks()[: 4 + 5 * 12])
    for heartbeat_ms, interval_ms in ((900, 900), (70, 140)):  # a fast heart's beat is missed
        expected = built.bloch(**TISSUES, waits_ms=[0, interval_ms - played_ms])
        assert (
            misfit(spec_of(path, heartbeat_ms=heartbeat_ms).model.simulate(TISSUES), expected)
            < 0.005
        )
    (tmp_path / "beats.csv").write_text("heartbeat_ms;Remarks\n900,5;calm\n")
    assert spec_of(path, heartbeat_ms=tmp_path / "beats.csv").heartbeats_ms == [900.5]
    with pytest.raises(InputError, match="milliseconds"):
        spec_of(path, heartbeat_ms=0.9)


def spin_echoes(built):
    adc = (pp.make_adc(40, dwell=2e-5), gradient("x", 80))
    return built.add(*[hard(90), 5, hard(180, 90), 4, adc, SPOILER, 100] * 3)


def crushed_spin_echoes(built):
    adc = (pp.make_adc(40, dwell=2e-5), gradient("x", 80))
    return built.add(*[hard(90), CRUSHER, hard(120, 90), CRUSHER, adc, SPOILER, 100] * 3)


def binomial(built):
    for flip_deg in SHORT:
        built.add(hard(flip_deg / 2 + 10), 1).frame(flip_deg / 2 + 10)
    return built


def adiabatic_excitation(built):
    return built.add(
        *[hypsec("excitation"), (pp.make_adc(40, dwell=2e-5), gradient("x", 80)), SPOILER] * 3
    )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (spin_echoes, "block 3, which refocuses"),
        (crushed_spin_echoes, "block 3, which refocuses"),
        (binomial, "composite excitation"),
        (adiabatic_excitation, "adiabatic"),
    ],
)
def test_what_cannot_be_modelled_is_refused(tmp_path, build, cause):
    with pytest.raises(InputError, match=cause):
        spec_of(build(Builder()).write(tmp_path / "a.seq"))
