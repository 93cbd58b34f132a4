"""Raw files that know nothing of their sequence, read with its Pulseq file."""

import numpy as np
import pypulseq as pp
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from coverblip_dist import InputError
from coverblip_dist.formats.raw.options import ScanOptions
from coverblip_dist.formats.raw.scans import open_scan
from coverblip_dist.formats.sequences.spec import named_pulseq, read_spec
from tests.formats.raw.readouts.test_twix import rewritten
from tests.support.pulseq_files import (
    FLIP_DEG,
    FOV_M,
    SAMPLES,
    SIZE,
    Builder,
    add_rotations,
    gradient,
    write_raw,
)
from tests.support.raw_files import Read
from tests.support.sequences import misfit
from tests.support.stored import complex_noise

SHORT = FLIP_DEG[:8]
TISSUE = {"t1_ms": np.array([1400.0]), "t2_ms": np.array([90.0])}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def acquire(built, **how):
    """Write a.seq and a.h5 with random samples; return those (coil, sample)."""
    built.write("a.seq")
    times_s = built.points()[1]
    values = complex_noise((2, len(times_s)))
    write_raw("a.h5", values, times_s, **how)
    return values


def in_frames(values, frames):
    return values.reshape(2, frames, -1).swapaxes(0, 1)


@pytest.mark.parametrize(("labelled", "flagged"), [(True, 3), (False, 0), (True, 0)])
def test_the_sequence_tells_noise_trajectory_and_times(labelled, flagged):
    built = Builder().noise(3, labelled).invert().train(SHORT, selective=True)
    values = acquire(built, flagged=flagged)
    noise, read = values[:, : 3 * SAMPLES], Read("a.h5", sequence="a.seq")
    assert_allclose(read.kspace[0], in_frames(values[:, 3 * SAMPLES :], 8), rtol=1e-6)
    assert_allclose(read.noise, noise @ noise.conj().T / noise.shape[1], atol=1e-5)
    assert_allclose(read.points.reshape(-1, 2), built.points()[0][3 * SAMPLES :], atol=1e-3)
    assert read.matrix == (SIZE, SIZE)
    assert_allclose(read.geometry.voxel_mm, [12.5, 12.5, 5])
    with open_scan("a.h5", ScanOptions(sequence="a.seq")) as scan:
        assert_allclose(scan.sample_time_ms, 0.02 * (np.arange(SAMPLES) - 20), atol=1e-6)
        assert not scan.warnings


def test_noise_readouts_that_the_converter_dropped_or_the_scanner_added():
    built = Builder().noise(3, labelled=True).invert().train(SHORT)
    built.write("a.seq")
    times_s = built.points()[1][3 * SAMPLES :]
    values = complex_noise((2, 13 * SAMPLES))
    write_raw("dropped.h5", values[:, 5 * SAMPLES :], times_s)
    write_raw("added.h5", values, np.r_[np.zeros(5 * SAMPLES), times_s], flagged=5)
    for name in ("dropped.h5", "added.h5"):
        assert_allclose(Read(name, sequence="a.seq").kspace[0], in_frames(values[:, 200:], 8), 1e-6)


def test_a_given_trajectory_takes_the_place_of_the_sequences():
    """As with OpenMRF's files, whose noise readouts have no label."""
    built = Builder().noise(8).invert().train(SHORT)
    values = acquire(built)
    measured = built.points()[0][8 * SAMPLES :].reshape(8, SAMPLES, 2) * 0.99
    spec = named_pulseq({"sequence": {"schedule": "a.seq"}})
    options = {"trajectory": measured, "matrix": SIZE, "trajectory_unit": "cycles/fov"}
    read = Read("a.h5", 8, implied_sequence=spec, **options)
    assert_allclose(read.kspace[0], in_frames(values[:, 8 * SAMPLES :], 8), rtol=1e-6)
    assert_allclose(read.points, measured, atol=1e-5)
    assert read.noise is not None


@pytest.mark.parametrize(("events", "rows"), [(2, 2), (1, 4), (2, 1)])
def test_readouts_in_segments(events, rows):
    built = Builder().invert().train(SHORT, segments=events)
    values = acquire(built, samples=SAMPLES // rows)
    read = Read("a.h5", sequence="a.seq")
    assert_allclose(read.kspace[0], in_frames(values, 8), rtol=1e-6)
    assert_allclose(read.points.reshape(-1, 2), built.points()[0], atol=1e-3)


def test_discarded_samples_and_fewer_frames():
    built = Builder().invert().train(SHORT)
    values = acquire(built, discard_pre=2, discard_post=3)
    read = Read("a.h5", sequence="a.seq", frames=5)
    assert_allclose(read.kspace[0], in_frames(values, 8)[:5, :, 2:-3], rtol=1e-6)
    assert_allclose(read.points, built.points()[0].reshape(8, -1, 2)[:5, 2:-3], atol=1e-3)


def test_readouts_without_a_pulse_at_the_end_are_no_frames():
    built = Builder().invert().train(SHORT)
    built.add(*[(pp.make_adc(SAMPLES, dwell=2e-5), gradient("x", 80))] * 3)
    values, read = acquire(built), Read("a.h5", sequence="a.seq")
    assert_allclose(read.kspace[0], in_frames(values, 11)[:8], rtol=1e-6)


def test_an_arm_that_recurs_has_the_same_points():
    built = Builder().invert()
    for n, flip_deg in enumerate(FLIP_DEG):
        built.frame(flip_deg, 50 * (n % 3))
    acquire(built)
    assert len(np.unique(Read("a.h5", sequence="a.seq").points, axis=0)) == 3


def test_a_navigator_is_no_frame():
    built = Builder().invert().train(SHORT[:4]).add(pp.make_label("NAV", "SET", True)).frame(5)
    values = acquire(built.add(pp.make_label("NAV", "SET", False)).train(SHORT[4:]))
    assert_allclose(
        Read("a.h5", sequence="a.seq").kspace[0], np.delete(in_frames(values, 9), 4, 0), 1e-6
    )
    assert read_spec("a.seq").model.sequence.acquire.tolist() == [1] * 4 + [0] + [1] * 4


@pytest.mark.parametrize("axes", ["z", "zyx"], ids=["radial", "kooshball"])
def test_the_rotation_extension(axes):
    built = Builder(FOV_M).invert()
    for flip_deg in FLIP_DEG:
        built.frame(flip_deg)
    acquire(built)
    rotations = Rotation.from_euler(axes, np.random.default_rng(0).uniform(0, 7, (30, len(axes))))
    add_rotations("a.seq", np.roll(rotations.as_quat(), 1, axis=1), 5, 4)
    spoke = built.points([FOV_M] * 3)[0][:SAMPLES]
    read, dimensions = Read("a.h5", sequence="a.seq"), min(len(axes) + 1, 3)
    assert read.matrix == (SIZE,) * dimensions
    assert_allclose(read.points, (spoke @ rotations.as_matrix().mT)[..., :dimensions], atol=1e-3)
    assert read_spec("a.seq").model.frames == 30


def test_a_plane_along_other_axes():
    built = Builder(FOV_M).invert().train(SHORT, axes="yzx")
    acquire(built)
    read = Read("a.h5", sequence="a.seq")
    assert_allclose(read.points.reshape(-1, 2), built.points([FOV_M] * 3)[0][:, 1:], atol=1e-3)
    assert_allclose(read.geometry.affine[:3, :2], [[0, 0], [-12.5, 0], [0, 12.5]], atol=1e-6)


def slices_in_turn(positions_m, recovery_ms):
    built = Builder()
    for position_m in positions_m:
        built.invert().train(SHORT, selective=True, position_m=position_m).add(recovery_ms)
    return built


def test_slices_are_sorted_by_position():
    values = acquire(slices_in_turn([0.01, -0.01, 0], 9000))
    read = Read("a.h5", sequence="a.seq")
    assert_allclose(read.kspace, in_frames(values, 24).reshape(3, 8, 2, -1)[[1, 2, 0]], rtol=1e-6)
    assert_allclose(read.geometry.slice_positions[:, 2], [-10, 0, 10], atol=1e-3)
    spec = read_spec("a.seq")
    assert (spec.model.frames, spec.warnings) == (8, ())


def test_interleaved_slices_share_a_dictionary_or_are_taken_one_by_one():
    built = Builder().invert()
    for n, flip_deg in enumerate(SHORT):
        for position_m in (-0.02, 0.02):
            built.frame(flip_deg, 111.25 * n, selective=True, position_m=position_m).add(8)
    values = acquire(built)
    assert_allclose(Read("a.h5", sequence="a.seq").kspace[1], in_frames(values, 16)[1::2], 1e-6)
    assert "FILE.seq:1" in read_spec("a.seq").warnings[0]
    assert_allclose(Read("a.h5", sequence="a.seq:1").kspace[0], in_frames(values, 16)[::2], 1e-6)
    z_m = 0.02 + np.linspace(-1, 1, 1500) * 6e-3
    expected = 2.4 * built.bloch(**TISSUE, z_m=z_m)[:, 1::2]
    assert misfit(read_spec("a.seq:2").model.simulate(TISSUE), expected) < 0.03


def test_slices_that_one_dictionary_cannot_serve_are_refused():
    slices_in_turn([0, 0.01], 300).write("a.seq")
    with pytest.raises(InputError, match=r"2 slices differ.*a\.seq:1 to a\.seq:2"):
        read_spec("a.seq")


@pytest.mark.parametrize(("recovery_ms", "frames"), [(9000, None), (500, None), (500, 32)])
def test_the_repeats_of_a_stack_share_their_frames_unless_told(recovery_ms, frames):
    built, plain = Builder(0.04), Builder()
    for partition in range(-2, 2):
        built.invert().train(SHORT, kz=partition / 0.04).add(recovery_ms)
        plain.invert().train(SHORT).add(recovery_ms)
    values = acquire(built)
    read = Read("a.h5", sequence="a.seq", frames=frames)
    spec = read_spec({"sequence": {"schedule": "a.seq", "frames": frames}})
    assert bool(spec.warnings) == (recovery_ms == 500 and not frames)
    shape = (1, 32) if frames else (4, 8)
    points = built.points([FOV_M, FOV_M, 0.04])[0].reshape(*shape, SAMPLES, 3)
    kspace = values.reshape(2, *shape, SAMPLES).transpose(2, 0, 1, 3)
    assert read.matrix == (SIZE, SIZE, 4)
    assert_allclose(read.points, points.swapaxes(0, 1).reshape(shape[1], -1, 3), atol=1e-3)
    assert not (read.points[..., 2] % 1).any()
    assert_allclose(read.kspace[0], kspace.reshape(shape[1], 2, -1), rtol=1e-6)
    # Shared frames are those of the third repeat, at the centre of k-space.
    expected = plain.bloch(**TISSUE)[:, slice(None) if frames else slice(16, 24)]
    assert misfit(spec.model.simulate(TISSUE), expected) < 0.01


def test_cartesian_lines_fall_on_the_grid():
    built = Builder().invert()
    for line in range(-5, 5):
        area = line / FOV_M or 1e-9
        readout = pp.make_trapezoid("x", flat_area=12 / FOV_M, flat_time=1.2e-3, rise_time=1e-4)
        built.add(
            pp.make_block_pulse(0.5, duration=1e-3),
            (gradient("x", -7 / FOV_M), gradient("y", area)),
        )
        built.add((readout, pp.make_adc(12, dwell=1e-4, delay=1e-4)), gradient("y", -area))
    acquire(built, samples=12, dwell_us=100)
    read = Read("a.h5", sequence="a.seq")
    assert read.matrix == (12, 10)
    assert read.points.tolist() == [[[x, y] for x in range(-6, 6)] for y in range(-5, 5)]


@pytest.mark.parametrize(
    ("tick_ms", "first"), [(2.5, 34_559_700), (1.0, 5)], ids=["midnight", "ms"]
)
def test_heartbeats_follow_from_the_time_stamps(tick_ms, first):
    built = Builder().heartbeat().invert().train(SHORT).heartbeat().train(SHORT)
    built.heartbeat().heartbeat(30).train(SHORT).write("a.seq")
    times_s = built.points()[1] + np.repeat([0, 0.7, 2.4], 8 * SAMPLES)
    write_raw("a.h5", complex_noise((2, len(times_s))), times_s, tick_ms=tick_ms, first_stamp=first)
    with open_scan("a.h5", ScanOptions(sequence="a.seq")) as scan:
        # Nothing tells when the beat without a readout came, and nothing depends on it.
        rest_ms = (1700 + 40 + 8 * 5.1) / 2
        assert_allclose(scan.heartbeats_ms, [700 + 37.5 + 8 * 5.1, rest_ms, rest_ms], atol=1)
        found = read_spec("a.seq", heartbeats_ms=scan.heartbeats_ms).model.simulate(TISSUE)
    assert misfit(found, built.bloch(**TISSUE, waits_ms=[0, 700, 500, 1200])) < 0.005


def test_time_stamps_of_another_sequence_give_a_warning():
    built = Builder().invert().train(FLIP_DEG)
    built.write("a.seq")
    times_s = 1.2 * built.points()[1]
    write_raw("a.h5", complex_noise((2, len(times_s))), times_s)
    assert "time stamps do not follow" in Read("a.h5", sequence="a.seq").notes


@pytest.mark.parametrize(("readouts", "samples"), [(7, 40), (9, 40), (8, 44), (10, 32)])
def test_a_raw_file_of_another_sequence_is_refused_with_the_counts(readouts, samples):
    Builder().invert().train(SHORT).write("a.seq")
    write_raw("a.h5", complex_noise((2, readouts * samples)), np.zeros(readouts * samples), samples)
    counts = f"has {readouts} readouts of {samples} samples.* has 8 readouts of 40 samples"
    for options in (
        {"sequence": "a.seq"},
        {"implied_sequence": named_pulseq({"sequence": {"schedule": "a.seq"}})},
    ):
        with pytest.raises(InputError, match=f"a.h5: it does not belong to a.seq.*{counts}"):
            Read("a.h5", **options)


def test_a_surplus_readout_is_not_taken_for_noise_that_is_already_flagged():
    Builder().noise(1, labelled=True).invert().train(SHORT).write("a.seq")
    write_raw("a.h5", complex_noise((2, 10 * SAMPLES)), np.zeros(10 * SAMPLES), flagged=1)
    with pytest.raises(InputError, match=r"9 readouts .* 1 flagged as noise.* 8 readouts"):
        Read("a.h5", sequence="a.seq")


def test_a_siemens_file(public_data, tmp_path):
    built = Builder().noise(2).invert().train(SHORT)
    built.write("a.seq")
    values, times_s = complex_noise((10, 2, SAMPLES)), built.points()[1][::SAMPLES]

    def change(lines):
        for line, samples, time_s in zip(lines, values, times_s, strict=False):
            line.data, line.mdh.TimeStamp = samples, 1000 + int(time_s / 2.5e-3)
        return lines[:10]

    path = rewritten(public_data / "siemens-twix/gre.dat", tmp_path / "a.dat", change)
    read = Read(path, sequence="a.seq", conjugate=True)
    assert_allclose(read.kspace[0], values[2:].conj())
    assert_allclose(read.points.reshape(-1, 2), built.points()[0][2 * SAMPLES :], atol=1e-3)
    assert read.matrix == (SIZE, SIZE)
    assert "time stamps" not in read.notes


def test_a_plain_array_gets_its_trajectory():
    built = Builder().invert().train(SHORT)
    built.write("a.seq")
    read = Read({"kspace": complex_noise((8, 2, SAMPLES))}, sequence="a.seq")
    assert_allclose(read.points.reshape(-1, 2), built.points()[0], atol=1e-3)
    assert read.matrix == (SIZE, SIZE)
