"""A pulse sequence as users describe it, and as the list of steps that the simulators play."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

import numpy as np

PreparationKind = Literal["inversion", "t2", "saturation", "crusher", "wait"]

# What a step does first. Free relaxation for its duration follows.
PULSE, WAIT, CRUSH, INVERT, SATURATE = range(5)
_ACTIONS = {"inversion": INVERT, "t2": CRUSH, "saturation": SATURATE, "crusher": CRUSH}
STEP = np.dtype(
    [
        ("action", "i8"),
        ("frame", "i8"),  # where a pulse's echo goes; -1 for none
        ("flip_turns", "f8"),
        ("echo_ms", "f8"),  # a pulse's TE, or the length of a T2 preparation
        ("duration_ms", "f8"),
        ("gradient_ms", "f8"),  # the end of the duration, in which the spoiler acts
        ("advance_turns", "f8"),  # the RF phase of the next pulse less that of this one
        ("receiver_turns", "f8"),  # the receiver's phase less the RF phase
    ]
)
_PER_PULSE = ("flip_deg", "tr_ms", "te_ms", "phase_deg", "receiver_offset_deg", "acquire")


@dataclass(frozen=True)
class Preparation:
    """An ideal module, then a wait. All but "wait" destroy the transverse magnetisation."""

    kind: PreparationKind
    before_pulse: int  # from 0
    wait_ms: float = 0.0
    duration_ms: float = 0.0  # of a T2 preparation


@dataclass(frozen=True, eq=False)
class Sequence:
    """One train of pulses, and how it is played.

    The first six fields are (pulse,) arrays; a number stands for all pulses. `slice_profile`
    holds (relative flip angle, weight) for positions across the slice. The train is played
    `dummy_trains + recorded_trains` times, with `recovery_ms` between one and the next.
    """

    flip_deg: Any
    tr_ms: Any
    te_ms: Any
    phase_deg: Any = 0.0
    receiver_offset_deg: Any = 0.0
    acquire: Any = 1.0
    balanced: bool = False
    preparations: tuple[Preparation, ...] = ()
    inversion_efficiency: float = 1.0
    slice_profile: tuple[tuple[float, float], ...] = ((1.0, 1.0),)
    dummy_trains: int = 0
    recorded_trains: int = 1
    recovery_ms: float = 0.0
    spoiler_cycles_per_mm: float = 0.0
    spoiler_ms: float | None = None  # None: from the echo to the next pulse

    def __post_init__(self) -> None:
        for name in _PER_PULSE:
            column = np.broadcast_to(getattr(self, name), len(self.flip_deg))
            object.__setattr__(self, name, column.astype(float))

    @property
    def frames(self) -> int:
        return int(np.count_nonzero(self.acquire)) * self.recorded_trains

    def steps(self) -> np.ndarray:
        """Everything that is played, in order, as an array of `STEP`."""
        pulses = np.zeros(len(self.flip_deg), STEP)
        pulses["flip_turns"] = self.flip_deg / 360
        pulses["echo_ms"] = self.te_ms
        pulses["duration_ms"] = self.tr_ms
        pulses["gradient_ms"] = self.spoiler_ms or self.tr_ms - self.te_ms
        pulses["advance_turns"] = (np.roll(self.phase_deg, -1) - self.phase_deg) % 360 / 360
        pulses["receiver_turns"] = self.receiver_offset_deg % 360 / 360
        pulses["frame"] = np.where(self.acquire, 0, -1)

        modules = np.array([_step(module) for module in self.preparations], STEP)
        places = np.array([module.before_pulse for module in self.preparations], int)
        train = np.insert(pulses, places, modules)
        if self.recovery_ms:
            recovery = _step(Preparation("wait", 0, self.recovery_ms))
            train = np.append(train, np.array([recovery], STEP))
        steps = np.tile(train, self.dummy_trains + self.recorded_trains)
        steps["frame"][: len(train) * self.dummy_trains] = -1
        recorded = np.flatnonzero(steps["frame"] == 0)
        steps["frame"][recorded] = np.arange(len(recorded))
        return steps[: recorded[-1] + 1]

    def to_json(self) -> dict[str, Any]:
        stored = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in _PER_PULSE:
            constant = name != "flip_deg" and np.ptp(stored[name]) == 0
            stored[name] = (stored[name][0] if constant else stored[name]).tolist()
        stored["preparations"] = [asdict(module) for module in self.preparations]
        stored["slice_profile"] = [list(position) for position in self.slice_profile]
        return {"model": "bssfp" if stored.pop("balanced") else "fisp", **stored}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Sequence":
        values = dict(stored)
        values["balanced"] = values.pop("model") == "bssfp"
        values["preparations"] = tuple(Preparation(**module) for module in values["preparations"])
        values["slice_profile"] = tuple(map(tuple, values["slice_profile"]))
        return cls(**values)


def _step(module: Preparation) -> tuple[float, ...]:
    return _ACTIONS.get(module.kind, WAIT), -1, 0, module.duration_ms, module.wait_ms, 0, 0, 0
