"""Sequences written by pypulseq, and a Bloch simulation that plays their waveforms.

Nothing here shares code with the product.
"""

import re
import warnings
from pathlib import Path

import numpy as np
import pypulseq as pp

from tests.support.raw_files import header, readout, write_mrd

SYSTEM = pp.Opts(max_grad=200, grad_unit="mT/m", max_slew=2000, slew_unit="T/m/s")
THICKNESS_M, FOV_M, SIZE, SAMPLES = 5e-3, 0.2, 16, 40
FLIP_DEG = 10 + 60 * np.sin(np.pi * np.arange(30) / 20) ** 2


def gradient(axis, area, duration_ms=1.0):
    return pp.make_trapezoid(axis, area=area, duration=duration_ms / 1e3, system=SYSTEM)


def hard(flip_deg, phase_deg=0, duration_ms=0.5, use="undefined", **more):
    angles = {"flip_angle": np.deg2rad(flip_deg), "phase_offset": np.deg2rad(phase_deg)}
    return pp.make_block_pulse(**angles, duration=duration_ms / 1e3, use=use, **more)


def sinc(flip_deg, thickness_m=THICKNESS_M, position_m=0.0, use="undefined", phase_deg=0):
    """The pulse, its gradient and the rephaser."""
    rf, select, rephase = pp.make_sinc_pulse(
        np.deg2rad(flip_deg),
        duration=1e-3,
        dwell=2e-5,
        apodization=0.5,
        slice_thickness=thickness_m,
        return_gz=True,
        system=SYSTEM,
        use=use,
    )
    rf.freq_offset = select.amplitude * position_m
    rf.phase_offset = np.deg2rad(phase_deg) - 2 * np.pi * rf.freq_offset * rf.center
    return rf, select, rephase


def hypsec(use="undefined", dwell=2e-5):
    return pp.make_adiabatic_pulse("hypsec", duration=10e-3, dwell=dwell, use=use)


SPOILER = gradient("z", 6000, 2.0)


class Builder:
    """A sequence of radial spokes. Each method adds blocks and returns the builder."""

    def __init__(self, depth_m=THICKNESS_M):
        self.sequence = pp.Sequence(SYSTEM)
        self.sequence.set_definition("FOV", [FOV_M, FOV_M, depth_m])

    def add(self, *blocks):
        """A block is an event, a tuple of events, or a delay in milliseconds."""
        for block in blocks:
            block = pp.make_delay(block / 1e3) if isinstance(block, int | float) else block
            self.sequence.add_block(*block if isinstance(block, tuple) else [block])
        return self

    def invert(self):
        return self.add(hard(180), SPOILER, 15)

    def noise(self, count, labelled=False):
        on, off = ([pp.make_label("NOISE", "SET", value)] * labelled for value in (True, False))
        self.add(*[(pp.make_adc(SAMPLES, dwell=2e-5), *on)] * count)
        return self.add((pp.make_delay(1e-3), *off))

    def heartbeat(self, delay_ms=20.0):
        return self.add(pp.make_trigger("physio1", duration=delay_ms / 1e3))

    def frame(self, flip_deg, angle_deg=0.0, *, selective=False, balanced=False, **how):
        """One TR. `how`: position_m, phase_deg, kz (cycles/m), tilt_deg, segments, read, axes."""
        phase_deg, axes = how.get("phase_deg", 0), how.get("axes", "xyz")
        if selective:
            rf, select, rephase = sinc(
                flip_deg, THICKNESS_M, how.get("position_m", 0), "undefined", phase_deg
            )
            self.add(*[rephase] * balanced, (rf, select), rephase)
        else:
            self.add(hard(flip_deg, phase_deg))
        angle, tilt = np.deg2rad([angle_deg, how.get("tilt_deg", 0)])
        direction = np.r_[np.cos(tilt) * np.cos(angle), np.cos(tilt) * np.sin(angle), np.sin(tilt)]
        segments, offset = how.get("segments", 1), np.array([0, 0, how.get("kz", 0.0)])
        flat_s, ramp_s = SAMPLES * 2e-5 / segments, 1e-4
        amplitudes = direction * SIZE / FOV_M / (SAMPLES * 2e-5)
        # Sample SAMPLES / 2 is at the centre. Between segments the ramps are undone.
        start = -amplitudes * (ramp_s / 2 + (SAMPLES + 1) * 1e-5)

        def lobes(areas):
            return tuple(
                gradient(a, area or 1e-9, 0.3) for a, area in zip(axes, areas, strict=True)
            )

        timing = {"flat_time": flat_s, "rise_time": ramp_s, "system": SYSTEM}
        readout = [
            pp.make_trapezoid(axis, amplitude=amplitude or 1e-9, **timing)
            for axis, amplitude in zip(axes, amplitudes, strict=True)
        ]
        if how.get("read", True):
            phase = np.deg2rad(phase_deg)
            readout.append(
                pp.make_adc(SAMPLES // segments, dwell=2e-5, delay=ramp_s, phase_offset=phase)
            )
        self.add(lobes(start + offset), tuple(readout))
        for _ in range(segments - 1):
            self.add(lobes(-amplitudes * ramp_s), tuple(readout))
        self.add(lobes(-start - offset - amplitudes * (SAMPLES * 2e-5 + ramp_s)))
        return self.add(3 if balanced else gradient(axes[2], 800 - 400 * selective, 3.0))

    def train(self, flips_deg=FLIP_DEG, first_deg=0.0, **how):
        for n, flip_deg in enumerate(flips_deg):
            self.frame(flip_deg, first_deg + 111.25 * n, **how)
        return self

    def write(self, path, old_format=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"check_timing": False, "v141_compat": old_format}
            self.sequence.write(str(path), create_signature=False, **options)
        return path

    def points(self, fov_m=(FOV_M, FOV_M)):
        """(sample, axis) in cycles per field of view, and their times, of all ADC events."""
        blocks, moment, now_s, points, times_s = self.blocks(), np.zeros(3), 0.0, [], []
        for block in blocks:
            events = block.gx, block.gy, block.gz
            if block.rf is not None:
                moment = -np.array([_area(g, block.rf.delay + block.rf.center) for g in events])
            if (adc := block.adc) is not None:
                at_s = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5)
                points.append(moment + np.transpose([_area(g, at_s) for g in events]))
                times_s.append(now_s + at_s)
            moment = moment + [_area(g, block.block_duration) for g in events]
            now_s += block.block_duration
        return np.concatenate(points)[:, : len(fov_m)] * fov_m, np.concatenate(times_s)

    def blocks(self):
        return [self.sequence.get_block(number) for number in self.sequence.block_events]

    def bloch(self, t1_ms, t2_ms, b0_hz=0.0, b1=1.0, *, z_m=None, waits_ms=(), sample=SAMPLES // 2):
        """(tissue, readout): one sample of each, summed over spins along z.

        By default the spins span one cycle of the gradients' least common moment.
        """
        z_m = (np.arange(601) + 0.5) / 601 / 200 - 1 / 400 if z_m is None else z_m
        t1_s, t2_s, b0_hz, b1 = (
            values[:, None] * scale
            for values, scale in zip(
                np.broadcast_arrays(np.atleast_1d(t1_ms), t2_ms, b0_hz, b1),
                (1e-3, 1e-3, 1, 1),
                strict=True,
            )
        )
        xy = np.zeros((len(t1_s), len(z_m)), complex)
        z, echoes, waits_ms = np.ones(xy.shape), [], iter(waits_ms)

        def advance(block, start_s, stop_s):
            nonlocal xy, z
            moment, time_s = _area(block.gz, stop_s) - _area(block.gz, start_s), stop_s - start_s
            xy = (
                xy
                * np.exp(time_s * (2j * np.pi * b0_hz - 1 / t2_s))
                * np.exp(2j * np.pi * moment * z_m)
            )
            z = 1 + (z - 1) * np.exp(-time_s / t1_s)

        for block in self.blocks():
            now_s = -next(waits_ms, 0) / 1e3 if hasattr(block, "trigger") else 0.0
            if (rf := block.rf) is not None:
                step_s = 2e-5 if rf.shape_dur < 0.015 else 1e-4
                for time_s in np.arange(step_s / 2, rf.shape_dur, step_s):
                    advance(block, now_s, now_s := rf.delay + time_s)
                    field = np.interp(time_s, rf.t, rf.signal)
                    phase = np.angle(field) + rf.phase_offset + 2 * np.pi * rf.freq_offset * time_s
                    angle, turned = 2 * np.pi * abs(field) * step_s * b1, xy * np.exp(-1j * phase)
                    y = turned.imag * np.cos(angle) - z * np.sin(angle)
                    z = turned.imag * np.sin(angle) + z * np.cos(angle)
                    xy = (turned.real + 1j * y) * np.exp(1j * phase)
            if (adc := block.adc) is not None:
                advance(block, now_s, now_s := adc.delay + adc.dwell * (sample + 0.5))
                echoes.append(xy.mean(axis=1) * np.exp(-1j * adc.phase_offset))
            advance(block, now_s, block.block_duration)
        return np.transpose(echoes)


def _area(trapezoid, time_s):
    if trapezoid is None:
        return 0.0 * np.asarray(time_s)
    rise, flat, fall = trapezoid.rise_time, trapezoid.flat_time, trapezoid.fall_time
    time_s = np.asarray(time_s) - trapezoid.delay
    up, down = np.clip(time_s, 0, rise), np.clip(time_s - rise - flat, 0, fall)
    area = up**2 / (2 * rise) + np.clip(time_s - rise, 0, flat) + down - down**2 / (2 * fall)
    return trapezoid.amplitude * area


def add_rotations(path, quaternions, blocks_per_frame, first_block):
    """Make a file version 1.5.1, and turn each frame's blocks, from block number `first_block`."""
    path = Path(path)
    before, blocks, after = re.fullmatch(
        r"(?s)(.*\[BLOCKS\]\n)(.*?\n)(\n.*)", path.read_text()
    ).groups()
    rows = [line.split() for line in blocks.splitlines()]
    for index, row in enumerate(rows[first_block - 1 :]):
        row[-1] = str(index // blocks_per_frame + 1)
    lists = "".join(f"{n} 1 {n} 0\n" for n in range(1, len(quaternions) + 1))
    turns = "".join(
        f"{n} {' '.join(f'{q:.7f}' for q in four)}\n" for n, four in enumerate(quaternions, 1)
    )
    sections = f"[EXTENSIONS]\n{lists}\nextension ROTATIONS 1\n{turns}\n[SHAPES]"
    before = before.replace("revision 0", "revision 1").replace(
        "[DEFINITIONS]\n", "[DEFINITIONS]\nRequiredExtensions ROTATIONS\n"
    )
    blocks = "".join(" ".join(row) + "\n" for row in rows)
    path.write_text(before + blocks + after.replace("[SHAPES]", sections))
    return path


def write_raw(
    path, values, times_s, samples=SAMPLES, flagged=0, tick_ms=2.5, first_stamp=9, **fields
):
    """As a converter leaves a Pulseq scan: (coil, sample) `values` in rows of `samples`, without a
    trajectory, under the header of some Cartesian protocol. The first `flagged` are noise.
    """
    stamps = (first_stamp + times_s[::samples] * 1e3 // tick_ms) % (86_400_000 / tick_ms)
    fields["sample_time_us"] = fields.pop("dwell_us", 20)
    rows = [
        readout(
            row,
            flags=[19] * (n < flagged),
            scan_counter=n + 1,
            acquisition_time_stamp=int(stamp),
            **fields,
        )
        for n, (row, stamp) in enumerate(
            zip(np.split(values, len(stamps), axis=1), stamps, strict=True)
        )
    ]
    return write_mrd(path, header((128, 128), (300, 300, 5), "cartesian"), rows)
