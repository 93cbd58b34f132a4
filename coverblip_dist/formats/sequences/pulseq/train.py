"""The sequence that one slice of a Pulseq file experiences.

A pulse is told by what it does. One with a readout is an excitation. One without is a dummy if it
is played like the excitations; all others are joined to preparations, up to the next spoiler.
"""

from bisect import bisect_right
from collections import Counter
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.sequences.pulseq.design import (
    BY_HAND,
    DEPHASED_CYCLES,
    SAME_SLICE,
    Design,
)
from coverblip_dist.formats.sequences.pulseq.file import GRADIENTS
from coverblip_dist.formats.sequences.pulseq.shapes import (
    is_alike,
    is_amplitude_modulated,
    is_composite,
    is_spin_lock,
    resample,
)
from coverblip_dist.signals.pulses import REFOCUSED_PER_M, PlayedPulse, PulseShape, remaining_mz
from coverblip_dist.signals.sequence import Preparation, PreparationKind, Sequence
from coverblip_dist.signals.slice_profiles import SliceGradients

MOST_CRUSHERS = 32  # within one preparation
_INVERTED, _UNTOUCHED = -0.85, 0.95  # of Mz
_OFF_RESONANCE_HZ = 50
_REWOUND_PER_M = 2.0  # under half a cycle over the field of view


class Train(NamedTuple):
    """`kinds` counts the preparations and dummies by name."""

    sequence: Sequence
    kinds: Counter[str]
    warnings: list[str]


class _Event(NamedTuple):
    """A pulse of the train, or the pulses of a preparation; by their numbers in the file."""

    pulses: list[int]
    is_preparation: bool


class SlicePulses:
    """The pulses that reach one slice, sorted into `events`."""

    def __init__(self, design: Design, slice_index: int) -> None:
        self.design, self.pulses = design, design.pulses
        self.position_m = float(design.positions_m[slice_index])
        self.warnings: list[str] = []
        self._shapes: dict[object, tuple[PulseShape, float]] = {}
        self.read = [number for number, own in design.slice_of.items() if own == slice_index]
        unread = [n for n in range(len(self.pulses)) if n not in design.echoes and self._reaches(n)]
        # The spoilers of a fat saturation in every TR are part of the steady state.
        idle = {number for number in unread if self._is_idle(number)}
        if 2 * len(idle) > len(self.read):
            unread = [number for number in unread if number not in idle]
            if any(not self.pulses[n].rf.ppm and self._mz(n) < 0.998 for n in idle):
                self.warnings.append(
                    "An off-resonant pulse in every TR also tips the water, which is not simulated."
                )
        numbers = sorted(self.read + unread)
        self._next = dict(pairwise(numbers))
        self.balanced = self._find_spoiling()
        self.events: list[_Event] = []
        for is_read, group in groupby(numbers, design.echoes.__contains__):
            run = list(group)
            if is_read:
                self.events += [_Event([number], False) for number in run]
            else:
                self.events += [event for c in self._chains(run) for event in self._events(c)]

    def train(
        self,
        times_s: np.ndarray,
        ideal_pulses: bool = False,
        ideal_inversions: bool = False,
        frames: slice = slice(None),
        lead: int | None = None,
    ) -> Train:
        """`times_s` are the centres of all the file's pulses, with any waits for triggers.

        Only `frames` are recorded, and the `lead` frames before them are played as dummies;
        by default all are.
        """
        wanted = range(len(self.read))[frames]
        begin = 0 if lead is None else max(0, wanted.start - lead)
        after = self.read[begin - 1] if begin else -1
        until = self.read[wanted.stop] if wanted.stop < len(self.read) else len(self.pulses)
        events = [event for event in self.events if event.pulses[0] > after]
        shapes: dict[PulseShape, int] = {}
        played: list[int] = []
        ends_s, starts_s, modules = [], [], {}
        for index, event in enumerate(events):
            start_s = end_s = times_s[event.pulses[0]]
            if event.is_preparation:
                *modules[index], start_s, end_s = self._module(
                    event.pulses, times_s, shapes, ideal_pulses, ideal_pulses or ideal_inversions
                )
            starts_s.append(start_s)
            ends_s.append(end_s)
            if event.pulses[0] >= until:
                break
        else:
            # The last TR runs to where the next pulse would be if the file were played again.
            rf, waited_s = self.pulses[self.read[-1]].rf, times_s[-1] - self.pulses[-1].time_s
            starts_s.append(self.design.timeline.starts_s[-1] + waited_s + rf.delay_s + rf.centre_s)
        gaps_ms = np.round(1e3 * (np.array(starts_s[1:]) - ends_s[: len(starts_s) - 1]), 6)

        preparations, kinds, tr_ms = [], Counter[str](), []
        for index, (event, gap_ms) in enumerate(zip(events, gaps_ms.tolist(), strict=False)):
            number = event.pulses[0]
            if event.is_preparation:
                name, kind, pulses = modules[index]
                preparations.append(Preparation(kind, len(played), max(gap_ms, 0.0), 0.0, pulses))
                kinds[name] += number < self.read[wanted.stop - 1]
                continue
            played.append(number)
            tr_ms.append(gap_ms)
            kinds["dummy excitation"] += number not in self.design.echoes
            if self.balanced and self._is_spoiled(number):
                preparations.append(Preparation("crusher", len(played)))
        sequence = Sequence(
            tr_ms=tr_ms,
            **self._columns(played, set(self.read[frames])),
            balanced=self.balanced,
            preparations=tuple(p for p in preparations if p.before_pulse < len(played)),
            excitation=None if ideal_pulses or self.design.is_volume else self.design.excitation,
            slice_gradients=self._slice_gradients(),
            shapes=tuple(shapes),
        )
        return Train(sequence, +kinds, list(dict.fromkeys(self.warnings)))

    def _columns(self, played: list[int], recorded: set[int]) -> dict[str, np.ndarray]:
        pulses, echoes = [self.pulses[number] for number in played], self.design.echoes
        areas = np.array([pulse.turns for pulse in pulses])
        phases = np.angle(areas) + [pulse.phase_rad for pulse in pulses]
        read = [index for index, number in enumerate(played) if number in recorded]
        adcs = [self.design.readouts[echoes[played[index]].readout].adc for index in read]
        # The receiver's first lead over the RF phase shows in no map.
        leads = np.zeros(len(played))
        if any(adc.shifts for adc in adcs):
            self.warnings.append(
                "The file shifts the field of view. The receiver is taken to follow the RF phase, "
                "and the maps' position does not include the shift."
            )
        else:
            leads[read] = [adc.phase_rad for adc in adcs] - phases[read]
            leads[read] -= leads[read[0]]
        te_s = [echoes[n].time_s - self.pulses[n].time_s if n in recorded else 0 for n in played]
        return {
            "flip_deg": np.round(360 * abs(areas), 6),
            "te_ms": np.round(1e3 * np.array(te_s), 6),
            "phase_deg": _degrees(phases),
            "receiver_offset_deg": _degrees(leads),
            "acquire": np.isin(np.arange(len(played)), read),
        }

    def _slice_gradients(self) -> SliceGradients:
        """Dephased orders reach the echo only if every TR rewinds the plane."""
        design = self.design
        if design.excitation is None:
            return SliceGradients()
        normal = design.axes[2]
        readout = design.readouts[design.echoes[self.read[len(self.read) // 2]].readout]
        echo_per_m = np.median(design.timeline.points(readout) @ normal)
        echo_per_m *= abs(echo_per_m) * design.thickness_m <= DEPHASED_CYCLES
        in_plane = np.linalg.norm(np.cross(self._typical, normal))
        is_rewound = max(in_plane, self._deviation) < _REWOUND_PER_M
        tr_per_m = self._typical @ normal * is_rewound
        turns = tr_per_m * self.position_m % 1
        return SliceGradients(
            *(round(float(v), 5) + 0.0 for v in (echo_per_m / 1e3, tr_per_m / 1e3, turns))
        )

    def _shape(self, number: int) -> tuple[PulseShape, float]:
        """A pulse as the slice sees it, and what it leaves of Mz at the slice's centre."""
        design, pulse = self.design, self.pulses[number]
        gradients = design.file.blocks[pulse.block, GRADIENTS].tobytes()
        key = pulse.rf._replace(phase_rad=0), gradients, pulse.gradient.tobytes()
        if key not in self._shapes:
            shape = PulseShape.of(
                *resample(design.timeline, pulse, design.axes[2], self.position_m)
            )
            self._shapes[key] = shape, remaining_mz(shape.turns())
        return self._shapes[key]

    def _mz(self, number: int) -> float:
        return self._shape(number)[1]

    def _reaches(self, number: int) -> bool:
        """False for a pulse that selects another slice."""
        position_m = self.design.position_m(self.pulses[number])
        if position_m is None or abs(position_m - self.position_m) < self.design.thickness_m / 2:
            return True
        return not self._has_imaging_shape(number) and self._mz(number) < _UNTOUCHED

    def _is_idle(self, number: int) -> bool:
        """Whether a pulse is aimed at fat or at a bound pool, and leaves water alone."""
        pulse = self.pulses[number]
        if pulse.gradient.any() or abs(pulse.rf.frequency_hz) < _OFF_RESONANCE_HZ:
            return False
        return abs(pulse.rf.ppm) > 1 or self._mz(number) > _UNTOUCHED

    def _has_imaging_shape(self, number: int) -> bool:
        pulse, model = self.pulses[number], self.design.model_pulse
        same_gradient = np.allclose(pulse.gradient, model.gradient, rtol=1e-3, atol=10)
        alike = not pulse.turns or is_alike(pulse.rf.envelope, model.rf.envelope)
        return same_gradient and alike

    def _is_like_excitation(self, number: int) -> bool:
        """Whether a pulse turns the slice as an excitation of its flip angle would."""
        pulse, model = self.pulses[number], self.design.model_pulse
        if pulse.rf.use in "isr" or np.cos(2 * np.pi * abs(pulse.turns)) < _INVERTED:
            return False
        if self.design.excitation is not None:
            away_m = abs((self.design.position_m(pulse) or 0) - self.position_m)
            return self._has_imaging_shape(number) and away_m < SAME_SLICE * self.design.thickness_m
        is_plain = is_amplitude_modulated(pulse.rf.envelope) and not is_composite(pulse.rf.envelope)
        on_resonance = abs(pulse.rf.frequency_hz - model.rf.frequency_hz) < 1
        return is_plain and on_resonance and abs(pulse.turns) < 0.5 and not pulse.gradient.any()

    def _moment(self, number: int) -> np.ndarray:
        """(3,) the gradient area from a pulse to the next one that reaches the slice."""
        following = self.pulses[self._next.get(number, number)]
        return np.asarray(following.moment - self.pulses[number].moment)

    def _is_spoiled(self, number: int) -> bool:
        return bool(np.linalg.norm(self._moment(number)) >= REFOCUSED_PER_M)

    def _find_spoiling(self) -> bool:
        """Whether the TRs are balanced. Keeps their typical moment, and how much it varies."""
        within = [n for n in self.read if self._next.get(n) in self.design.echoes]
        moments = np.array([self._moment(number) for number in within or self.read])
        size = float(np.median(np.linalg.norm(moments, axis=1)))
        self._typical = np.median(moments, axis=0)
        self._deviation = np.quantile(np.linalg.norm(moments - self._typical, axis=1), 0.9)
        self._leeway = max(0.1 * size, REFOCUSED_PER_M)
        if within and self._deviation > self._leeway:
            self.warnings.append("The dephasing differs between TRs, but is simulated as constant.")
        cycles = size * self.design.thickness_m
        if within and size >= REFOCUSED_PER_M and cycles < 0.5 and not self.design.is_volume:
            self.warnings.append(
                f"A TR dephases by only {size:.0f} cycles per metre, but is simulated as spoiled."
            )
        return bool(within) and size < REFOCUSED_PER_M

    def _chains(self, run: list[int]) -> list[list[int]]:
        """Cut pulses without readouts wherever no echo of the first one comes through."""
        chains, triggers = [], self.design.timeline.triggers
        while run:
            length, dephasing = 1, np.zeros(3)
            for count, (before, number) in enumerate(pairwise(run), 2):
                blocks = self.pulses[before].block, self.pulses[number].block
                if bisect_right(triggers, blocks[0]) != bisect_right(triggers, blocks[1]):
                    break
                dephasing = dephasing + self._moment(before)
                if np.linalg.norm(dephasing) < REFOCUSED_PER_M:
                    length = count
                elif self._mz(number) > -0.5 and self.pulses[number].rf.use != "r":
                    break
                dephasing = -dephasing
            chains.append(run[:length])
            run = run[length:]
        return chains

    def _events(self, chain: list[int]) -> list[_Event]:
        """A chain of pulses without readouts, as a preparation, as dummies, or as both."""
        last, length = chain[-1], len(chain)
        runs_on = self._next.get(last) in self.design.echoes and not self._is_spoiled(last)
        if self.balanced:
            while length and self._is_like_excitation(chain[length - 1]):
                length -= 1
            length = length if runs_on or not length else len(chain)
        elif length == 1 and self._is_like_excitation(last):
            is_usual = np.linalg.norm(self._moment(last) - self._typical) <= self._leeway
            length -= bool(is_usual or last not in self._next)
        if length and runs_on:
            turns = [
                self._shape(n)[0].turns() * np.exp(1j * self.pulses[n].phase_rad)
                for n in chain[:length]
            ]
            if abs(remaining_mz(np.concatenate(turns))) < 0.98:
                cause = (
                    f"the pulse in block {self.pulses[chain[length - 1]].block + 1} has no "
                    "readout, and nothing spoils what it excites, as with a composite excitation"
                )
                raise InputError(self.design.source, cause, BY_HAND)
        dummies = [_Event([number], False) for number in chain[length:]]
        return [_Event(chain[:length], True), *dummies] if length else dummies

    def _module(
        self,
        chain: list[int],
        times_s: np.ndarray,
        shapes: dict[PulseShape, int],
        ideal_pulses: bool,
        ideal_inversions: bool,
    ) -> tuple[str, PreparationKind, tuple[PlayedPulse, ...], float, float]:
        """A preparation's name, kind and pulses, and the times at which it starts and ends."""
        name, first = self._name(chain), self.pulses[chain[0]]
        ideal_kinds: dict[str, PreparationKind] = {}
        if ideal_inversions:
            ideal_kinds["inversion"] = "inversion"
        if ideal_pulses or abs(first.rf.ppm) > 1:
            ideal_kinds["fat saturation"] = "crusher"
        if ideal_pulses and (first.rf.use == "s" or abs(self._mz(chain[0])) < 0.02):
            ideal_kinds["saturation"] = "saturation"
        if len(chain) == 1 and name in ideal_kinds:
            return name, ideal_kinds[name], (), times_s[chain[0]], times_s[chain[0]]

        numbers, spans_s = [], []
        for number in chain:
            pulse, shape = self.pulses[number], self._shape(number)[0]
            start_s = end_s = times_s[number]
            if np.linalg.norm(np.cross(pulse.gradient, self.design.axes[2])) > 100:
                self.warnings.append(
                    "A preparation selects a band across the image. It is simulated as it acts at "
                    "the centre of the field of view."
                )
            if ideal_pulses and not is_composite(pulse.rf.envelope):
                shape = replace(shape, step_ms=0.0, moments=())
            else:
                shape = replace(shape, locks=number in chain[1:-1] and is_spin_lock(pulse))
                start_s -= pulse.rf.centre_s
                end_s = start_s + pulse.rf.envelope.duration_s
            numbers.append(shapes.setdefault(shape, len(shapes)))
            spans_s.append((start_s, end_s))
        gaps_ms = [round(1e3 * (b[0] - a[1]), 6) for a, b in pairwise(spans_s)]
        crushers = [np.rint(self._moment(n)) * self._is_spoiled(n) for n in chain[:-1]]
        if sum(crusher.any() for crusher in crushers) > MOST_CRUSHERS:
            cause = f"the preparation in block {first.block + 1} has over {MOST_CRUSHERS} crushers"
            raise InputError(self.design.source, cause, BY_HAND)
        pulses = tuple(
            PlayedPulse(shape, float(phase_deg), float(gap_ms), tuple(map(int, crusher)))
            for shape, phase_deg, gap_ms, crusher in zip(
                numbers,
                _degrees(np.array([self.pulses[number].phase_rad for number in chain])),
                [*gaps_ms, 0],
                [*crushers, (0, 0, 0)],
                strict=True,
            )
        )
        return name, "crusher", pulses, spans_s[0][0], spans_s[-1][1]

    def _name(self, chain: list[int]) -> str:
        """What to call a preparation. Only that of a single pulse changes how it is simulated."""
        rf, mz = self.pulses[chain[0]].rf, self._mz(chain[0])
        if any(is_spin_lock(self.pulses[number]) for number in chain[1:-1]):
            return "spin-lock preparation"
        if len(chain) > 2 and abs(mz) < 0.5:
            return "T2 preparation"
        if len(chain) > 1 or is_composite(rf.envelope):
            return "other preparation"
        off_resonance = abs(rf.frequency_hz) > _OFF_RESONANCE_HZ
        if self._is_idle(chain[0]) or (
            rf.use == "s" and off_resonance and not self.pulses[chain[0]].gradient.any()
        ):
            return "fat saturation"
        if mz < _INVERTED or rf.use == "i":
            return "inversion"
        return "saturation" if abs(mz) < 0.5 or rf.use == "s" else "other preparation"


def _degrees(radians: np.ndarray) -> np.ndarray:
    """Files keep six digits, so π arrives as 3.14159."""
    return np.round(np.rad2deg(radians), 2) % 360
