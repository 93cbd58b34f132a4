"""Sequences read from Pulseq files: two public ones, and small ones written by pypulseq."""

import numpy as np
import pypulseq as pp
import pytest

from coverblip_dist import InputError
from tests.support.sequences import sequence_of

FLIP_DEG, PHASE_DEG, TR_MS = [10, 35, 70, 20], [0, 117, 351, 342], [8.0, 9.5, 11.0, 9.0]


def write_sequence(path, spoiled=True, preparation="inversion"):
    """Block pulses of 1 ms, each read 3 ms after its centre. The first has no readout."""
    sequence = pp.Sequence()
    sequence.add_block(pp.make_block_pulse(np.pi, duration=2e-3, use=preparation))
    sequence.add_block(pp.make_delay(18.5e-3))
    readout = pp.make_trapezoid("x", flat_area=100, flat_time=1.8e-3, rise_time=1e-4)
    winder = pp.make_trapezoid("x", area=-readout.area / 2, duration=1.5e-3)
    for pulse, (flip, phase, tr_ms) in enumerate(zip(FLIP_DEG, PHASE_DEG, TR_MS, strict=True)):
        shared = {"phase_offset": np.deg2rad(phase)}
        rf = pp.make_block_pulse(np.deg2rad(flip), duration=1e-3, use="excitation", **shared)
        adc = pp.make_adc(9, duration=1.8e-3, delay=1e-4, **shared)
        spoiler = pp.make_trapezoid("z", area=800 if spoiled else 1e-3, duration=1.5e-3)
        for events in ([rf], [winder], [readout, adc][: 1 + bool(pulse)], [winder, spoiler]):
            sequence.add_block(*events)
        sequence.add_block(pp.make_delay(1e-3 * (tr_ms - 6)))
    sequence.write(str(path))
    return path


def test_the_public_fisp_gives_the_schedule_of_its_text_files(public_data):
    folder = public_data / "openmrf-schedules"
    sequence = sequence_of(schedule=folder / "test_mrf.seq")
    np.testing.assert_allclose(sequence.flip_deg, np.loadtxt(folder / "yun_fa.txt"), atol=1e-3)
    # The file's times are rounded to the gradient raster.
    np.testing.assert_allclose(sequence.tr_ms, np.loadtxt(folder / "yun_tr.txt"), atol=0.021)
    np.testing.assert_allclose(sequence.te_ms, 2.02, atol=0.002)
    assert sequence.frames == 1000
    assert not sequence.phase_deg.any()
    (inversion,) = sequence.preparations
    assert (inversion.kind, inversion.before_pulse, inversion.wait_ms) == ("inversion", 0, 18.02)


def test_the_public_cardiac_sequence_is_refused_with_the_reason(public_data):
    with pytest.raises(InputError, match=r"block \d+ .*T2 or spin-lock preparations"):
        sequence_of(schedule=public_data / "openmrf-schedules/test_cmrf.seq")


@pytest.mark.parametrize(("model", "other"), [("fisp", "bssfp"), ("bssfp", "fisp")])
@pytest.mark.parametrize("preparation", ["inversion", "saturation"])
def test_a_written_sequence_is_read_back(tmp_path, model, other, preparation):
    path = write_sequence(tmp_path / "train.seq", model == "fisp", preparation)
    sequence = sequence_of(model=model, schedule=path)
    np.testing.assert_allclose(sequence.flip_deg, FLIP_DEG, rtol=1e-4)
    np.testing.assert_allclose(sequence.phase_deg, PHASE_DEG)
    np.testing.assert_allclose(sequence.tr_ms, TR_MS)
    np.testing.assert_allclose(sequence.te_ms[1:], 3)
    assert sequence.acquire.tolist() == [0, 1, 1, 1]
    assert not sequence.receiver_offset_deg.any()
    assert [(module.kind, module.wait_ms) for module in sequence.preparations] == [
        (preparation, 20)
    ]
    with pytest.raises(InputError, match=f'model = "{model}"'):
        sequence_of(model=other, schedule=path)


def test_what_cannot_be_modelled_is_refused(tmp_path):
    with pytest.raises(InputError, match="labelled refocusing"):
        sequence_of(schedule=write_sequence(tmp_path / "echo.seq", preparation="refocusing"))
    with pytest.raises(InputError, match="already gives the preparations"):
        sequence_of(schedule=write_sequence(tmp_path / "train.seq"), inversion_ms=20)


@pytest.mark.parametrize("share", [0, 0.2, 0.4, 0.6, 0.8])
def test_a_truncated_file_is_refused(tmp_path, share):
    path = write_sequence(tmp_path / "train.seq")
    content = path.read_bytes().split(b"[SIGNATURE]")[0]
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"train\.seq"):
        sequence_of(schedule=path)
