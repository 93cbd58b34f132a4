"""A Pulseq file as a fingerprinting experiment: its slices, its frames, and one train for all."""

import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.named import split_name
from coverblip_dist.formats.sequences.pulseq.design import IMAGE, Design
from coverblip_dist.formats.sequences.pulseq.file import read_file
from coverblip_dist.formats.sequences.pulseq.heartbeats import Heartbeats
from coverblip_dist.formats.sequences.pulseq.sorting import SlicePulses
from coverblip_dist.formats.sequences.pulseq.train import Player, Train
from coverblip_dist.signals.models import SequenceModel
from coverblip_dist.signals.sequence import Sequence
from coverblip_dist.signals.slice_profiles import SliceGradients
from coverblip_dist.urls import local_file

# Beyond this, and in a volume, the repeats of a train share their frames. Frames of their own are
# exact, but in a stack each would see only one partition, and the maps come out worse.
MOST_SEPARATE_FRAMES = 5000
# By how much the fingerprints of repeats or slices may differ from the one that is simulated.
NEGLIGIBLE, ALIKE, TOLERABLE = 0.01, 0.03, 0.1
_TISSUE = {"t1_ms": np.array([1500.0]), "t2_ms": np.array([100.0])}
_SHORTEST_TRAIN = 8


def is_pulseq(source: object) -> bool:
    """Whether `source` names a .seq file, or as FILE:N one of its slices."""
    return isinstance(source, str | os.PathLike) and split_name(source)[0].suffix.lower() == ".seq"


class Reference(NamedTuple):
    """A Pulseq file or FILE:SLICE, how many frames to keep, and whether a spec names it."""

    source: str | os.PathLike[str]
    frames: int | None = None
    in_spec: bool = False


class Experiment:
    """`slices` are the chosen ones of the design. Each has `repeats` trains of `period` frames.

    The first `frames` of them are kept. If that is more than one train, repeats are not merged.
    """

    def __init__(self, reference: Reference) -> None:
        (path, number), frames = split_name(reference.source), reference.frames
        self.design = design = _design(path, _version(path))
        self.heartbeats = Heartbeats(design)
        count = len(design.positions_m)
        if number is not None and not (number.isdecimal() and 1 <= int(number) <= count):
            cause = f"it has {count} slice(s), and none is numbered {number}"
            raise InputError(path, cause, f"count them from 1, as in {path.name}:1")
        self.slices = list(range(count)) if number is None else [int(number) - 1]
        self._pulses = [SlicePulses(design, index) for index in self.slices]
        self.read = [pulses.read for pulses in self._pulses]
        if len(lengths := {len(read) for read in self.read}) > 1:
            raise self.one_by_one(f"have from {min(lengths)} to {max(lengths)} excitations")
        # The slice that is excited in the middle is the most typical.
        self._typical = sorted(self._pulses, key=lambda pulses: pulses.read[0])[len(self.read) // 2]
        self.period = total = len(self.read[0])
        if (frames or 0) > total:
            cause = f"it has {total} frames, fewer than the {frames} that are asked for"
            raise InputError(path, cause, "check that it is the file of this scan")
        if design.is_volume or total > MOST_SEPARATE_FRAMES:
            nominal_s = self.heartbeats.pulse_times_s(None)
            period = _period(Player(self._typical).train(nominal_s, True).sequence)
            if (frames or 0) <= period < total:
                self.period = period
        self.repeats, self.frames = total // self.period, frames or self.period

    def train(
        self, ideal_pulses: bool, ideal_inversions: bool, heartbeats_ms: ArrayLike | None
    ) -> Train:
        """What the dictionary simulates. Slices that differ too much from it are refused."""
        times_s = self.heartbeats.pulse_times_s(heartbeats_ms)
        frames, lead = slice(None), None
        if self.repeats > 1:
            first = self._central_repeat(self.period) * self.period
            frames, lead = slice(first, first + self.period), 2 * self.period
        train = Player(self._typical).train(times_s, ideal_pulses, ideal_inversions, frames, lead)
        if len(self.slices) > 1:  # the spoiler gives each slice another phase: take their mean
            gradients = SliceGradients(train.sequence.slice_gradients.echo_per_mm)
            train = train._replace(sequence=replace(train.sequence, slice_gradients=gradients))
        warnings = [*self.design.warnings, *self.heartbeats.warnings, *train.warnings]
        if self.repeats == len(self.slices) == 1:
            return train._replace(warnings=warnings)

        signals = np.array([_signal(Player(p).train(times_s, True).sequence) for p in self._pulses])
        typical = signals[self._pulses.index(self._typical)]
        if (spread := _difference(signals, typical)) > TOLERABLE:
            raise self.one_by_one(f"differ in their timing, and by {spread:.0%} in their signal")
        if spread > NEGLIGIBLE:
            warnings.append(
                f"The slices' signals differ by up to {spread:.1%}, but share one dictionary. For "
                "exact maps, reconstruct each by itself, as FILE.seq:1 and so on."
            )
        if (spread := _difference(typical.reshape(self.repeats, -1), typical[frames])) > ALIKE:
            warnings.append(
                f"The {self.repeats} repeats of the train share their frames, although their "
                f"signals differ by up to {spread:.0%}, which biases long T1. Play a dummy train "
                "first, or wait longer between them."
            )
        return train._replace(warnings=warnings)

    def places(self) -> np.ndarray:
        """(readout, 2): the slice and the frame of each of the design's readouts; -1 for none."""
        design = self.design
        of_pulse = np.full((len(design.pulses), 2), -1)
        for slice_index, read in enumerate(self.read):
            of_pulse[read, 0], of_pulse[read, 1] = slice_index, np.arange(len(read)) % self.period
        places = of_pulse[[readout.pulse for readout in design.readouts]]
        places[(design.roles != IMAGE) | (places[:, 1] >= self.frames)] = -1
        return places

    def one_by_one(self, difference: str) -> InputError:
        source = self.design.source
        remedy = f"reconstruct them one by one, from {source}:1 to {source}:{len(self.slices)}"
        return InputError(source, f"its {len(self.slices)} slices {difference}", remedy)

    def _central_repeat(self, period: int) -> int:
        """The last of those that come nearest the centre of k-space, where the contrast lies."""
        radii = np.array([self.design.echoes[number].radius for number in self._typical.read])
        means = radii.reshape(-1, period).mean(axis=1)
        return int(np.flatnonzero(means <= means.min() + 1)[-1])


def _version(path: Path) -> object:
    try:
        status = local_file(path).stat()
    except (OSError, ValueError):
        return None  # reading it says why
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=1)
def _design(path: Path, version: object) -> Design:
    """One command asks for the same file's identity, frames, trajectory and train."""
    return Design(str(path), read_file(path))


def _period(sequence: Sequence) -> int:
    """The frames of the shortest train that is repeated, each time after a preparation or wait."""
    read = np.flatnonzero(sequence.acquire)
    is_start = np.r_[True, np.diff(np.cumsum(sequence.tr_ms)[read] - sequence.tr_ms[read]) > 100]
    starts = np.searchsorted(read, [module.before_pulse for module in sequence.preparations])
    is_start[starts[starts < len(read)]] = True
    columns = np.column_stack([sequence.flip_deg, sequence.te_ms, sequence.tr_ms])[read]
    for period in np.flatnonzero(is_start).tolist():
        if period >= _SHORTEST_TRAIN and not len(read) % period and is_start[::period].all():
            trains = columns.reshape(-1, period, 3).copy()
            trains[:, -1, 2] = 0  # the last TR includes the recovery
            if abs(trains - trains[0]).max() < 0.05:
                return int(period)
    return len(read)


def _signal(sequence: Sequence) -> np.ndarray:
    return np.asarray(SequenceModel(sequence).simulate(_TISSUE)[0])


def _difference(signals: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(signals - reference, axis=-1).max() / np.linalg.norm(reference))
