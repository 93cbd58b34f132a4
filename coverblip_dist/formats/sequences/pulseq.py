"""The schedule and preparations that a Pulseq file plays. What cannot be modelled is refused."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.signals.sequence import Preparation, PreparationKind
from coverblip_dist.sizes import MIB, format_size

MAX_PULSEQ_BYTES = 256 * MIB
_BALANCED_PER_M = 25.0  # less dephasing than this in a TR (1/8 cycle over 5 mm) spoils nothing
_BY_HAND = "describe the sequence with a schedule file and preparations instead"

log = logging.getLogger(__name__)


@dataclass
class _Pulse:
    """An RF event, and the readout sample after it that is nearest the centre of k-space."""

    block: int
    rf: Any
    time_s: float
    moment: np.ndarray  # (3,) cycles per metre since the start of the file
    echo_s: float | None = None
    echo_distance: float = np.inf
    adc: Any = None


def read_pulseq(path: Path, balanced: bool) -> tuple[dict[str, np.ndarray], list[Preparation]]:
    """Schedule columns and preparations. Pulses are taken as instantaneous, at their centres."""
    pulses, end_s = _walk(path, _blocks(path))
    imaging = [pulse for pulse in pulses if pulse.adc is not None]
    if not imaging:
        raise InputError(path, "no readout follows a pulse", "check that it is the right file")
    if np.ptp([pulse.rf.freq_offset for pulse in imaging]) > 1:
        cause = "its excitations have several frequencies, as for several slices"
        raise InputError(path, cause, "write the file for one slice")
    # The last TR runs to where the next pulse would be if the file were played again.
    times_s = [pulse.time_s for pulse in pulses] + [end_s + imaging[-1].rf.delay]
    times_s[-1] += imaging[-1].rf.center
    gaps_ms = np.round(np.diff(times_s) * 1e3, 6)

    train: list[int] = []
    preparations = []
    for index, pulse in enumerate(pulses):
        if kind := _preparation_kind(path, pulse, imaging[0]):
            preparations.append(Preparation(kind, len(train), float(gaps_ms[index])))
        else:
            train.append(index)
    neighbours = [index for index, following in pairwise(train) if following == index + 1]
    _check_spoiling(path, [pulses[i + 1].moment - pulses[i].moment for i in neighbours], balanced)

    played = [pulses[index] for index in train]
    areas = np.array([_area_turns(pulse.rf) for pulse in played])
    phases = np.angle(areas) + [pulse.rf.phase_offset for pulse in played]
    columns: dict[str, np.ndarray] = {
        "flip_deg": np.round(360 * abs(areas), 6),
        "tr_ms": gaps_ms[train],
        "te_ms": np.round([1e3 * (pulse.echo_s or 0) for pulse in played], 6),
        "phase_deg": _degrees(phases),
        "acquire": np.array([pulse.adc is not None for pulse in played], float),
    }
    columns["receiver_phase_deg"] = columns["phase_deg"] + _receiver_offsets(path, played, phases)
    return columns, preparations


def _blocks(path: Path) -> Iterator[tuple[int, Any]]:
    if path.stat().st_size > MAX_PULSEQ_BYTES:
        cause = f"it is larger than {format_size(MAX_PULSEQ_BYTES)}, the limit for a Pulseq file"
        raise InputError(path, cause, "write the file for one train")
    try:
        import pypulseq
    except ImportError as error:
        remedy = "install coverblip-dist with its extra pulseq"
        raise InputError(path, "reading Pulseq needs pypulseq", remedy) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sequence = pypulseq.Sequence(use_block_cache=False)
            sequence.read(str(path), detect_rf_use=False, remove_duplicates=False)
        for number in sequence.block_events:
            yield number, sequence.get_block(number)
    except Exception as error:  # pypulseq reports a damaged file through many exception types
        cause = f"pypulseq cannot read it ({type(error).__name__}: {error})"
        raise InputError(path, cause, "check that it is a complete Pulseq file") from error


def _walk(path: Path, blocks: Iterator[tuple[int, Any]]) -> tuple[list[_Pulse], float]:
    """All RF pulses, and the time at the end. Readouts before the first pulse are noise scans."""
    pulses: list[_Pulse] = []
    time_s, moment = 0.0, np.zeros(3)
    for number, block in blocks:
        triggers = getattr(block, "trigger", None) or {}
        waits = any(trigger.type == "trigger" for trigger in triggers.values())
        if pulses and (waits or getattr(block, "soft_delay", None) is not None):
            cause = f"block {number} waits for a time that is only decided at the scanner"
            raise InputError(path, cause, _BY_HAND)
        if block.rf is not None:
            centre_s = block.rf.delay + block.rf.center
            at_centre = moment + _moments(block, [centre_s])[0]
            pulses.append(_Pulse(number, block.rf, time_s + centre_s, at_centre))
        if block.adc is not None and pulses:
            pulse, adc = pulses[-1], block.adc
            samples_s = adc.delay + adc.dwell * (np.arange(adc.num_samples) + 0.5)
            distances = np.linalg.norm(moment - pulse.moment + _moments(block, samples_s), axis=1)
            # Of samples that are equally near, as while a spiral has not yet set off, the first.
            nearest = int(np.argmax(distances <= distances.min() + 1e-3))
            if distances[nearest] < pulse.echo_distance - 1e-3:
                pulse.echo_s = time_s + samples_s[nearest] - pulse.time_s
                pulse.echo_distance, pulse.adc = distances[nearest], adc
        moment = moment + _moments(block, [block.block_duration])[0]
        time_s += block.block_duration
    return pulses, time_s


def _moments(block: Any, times_s: Any) -> np.ndarray:
    """(time, 3) gradient areas from the start of a block, in cycles per metre."""
    moments = np.zeros((len(times_s), 3))
    for axis, gradient in enumerate((block.gx, block.gy, block.gz)):
        if gradient is None:
            continue
        if gradient.type == "trap":
            corners = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
            heights = gradient.amplitude * np.array([0, 1, 1, 0])
        else:
            corners = np.r_[0, gradient.tt, gradient.shape_dur]
            heights = np.r_[gradient.first, gradient.waveform, gradient.last]
        inside = np.clip(np.subtract(times_s, gradient.delay), 0, corners[-1])
        areas = np.r_[0, np.cumsum(np.diff(corners) * (heights[1:] + heights[:-1]) / 2)]
        last = np.searchsorted(corners, inside, side="right") - 1
        mean = (heights[last] + np.interp(inside, corners, heights)) / 2
        moments[:, axis] = areas[last] + (inside - corners[last]) * mean
    return moments


def _area_turns(rf: Any) -> complex:
    """The pulse's integral: its flip angle in turns, with the phase of its shape."""
    if rf.t[0] > 0:  # samples at the centres of raster steps, not corners
        return complex(rf.signal.sum() * 2 * rf.t[0])
    return complex(np.trapezoid(rf.signal, rf.t))


def _preparation_kind(path: Path, pulse: _Pulse, imaging: _Pulse) -> PreparationKind | None:
    """None for a pulse of the train, with or without a readout."""
    rf, use = pulse.rf, getattr(pulse.rf, "use", "undefined")
    flip_deg = 360 * abs(_area_turns(rf))
    if use in ("excitation", "undefined"):
        if pulse.adc is not None:
            return None
        # Files before version 1.5 have no labels.
        if use == "undefined" and abs(flip_deg - 180) < 5:
            return "inversion"
        if len(rf.t) == len(imaging.rf.t) and abs(rf.freq_offset - imaging.rf.freq_offset) < 1:
            return None
    elif pulse.adc is None and use == "inversion":
        return "inversion"
    elif pulse.adc is None and use == "saturation":
        # Fat saturation leaves the water's Mz alone, but its spoilers act.
        for_fat = abs(rf.freq_offset - imaging.rf.freq_offset) > 50 or abs(rf.freq_ppm) > 1
        return "crusher" if for_fat else "saturation"
    raise InputError(
        path,
        f"the pulse in block {pulse.block} (labelled {use}, {flip_deg:.0f} degrees by its area) is "
        "not an imaging pulse, nor labelled as an inversion or saturation; spin echoes and T2 or "
        "spin-lock preparations are not read from Pulseq",
        _BY_HAND,
    )


def _check_spoiling(path: Path, net_moments: list[np.ndarray], balanced: bool) -> None:
    if not net_moments:
        return
    typical = np.median(net_moments, axis=0)
    size = float(np.median(np.linalg.norm(net_moments, axis=1)))
    if (size < _BALANCED_PER_M) != balanced:
        cause = f"its gradients dephase by {size / 1000:.3g} cycles per mm in each TR"
        raise InputError(path, cause, f'set model = "{"fisp" if balanced else "bssfp"}"')
    if np.linalg.norm(net_moments - typical, axis=1).max() > max(0.1 * size, _BALANCED_PER_M):
        log.warning("%s: the dephasing differs between TRs, but is simulated as constant", path)


def _receiver_offsets(path: Path, played: list[_Pulse], phases: np.ndarray) -> np.ndarray:
    """Degrees by which the receiver leads each pulse, less the first offset, which no map shows."""
    offsets = np.zeros(len(played))
    read = [index for index, pulse in enumerate(played) if pulse.adc is not None]
    readouts = [played[index].adc for index in read]
    if any(adc.freq_offset or np.any(getattr(adc, "phase_modulation", 0)) for adc in readouts):
        log.warning("%s: the field of view is shifted; taking the receiver to follow the RF", path)
        return offsets
    offsets[read] = [adc.phase_offset for adc in readouts] - phases[read]
    offsets[read] -= offsets[read[0]]
    return _degrees(offsets)


def _degrees(radians: np.ndarray) -> np.ndarray:
    """Files keep six digits, so π arrives as 3.14159."""
    return np.round(np.rad2deg(radians), 2) % 360
