"""RF pulses with a shape, and how they turn the magnetisation if it does not relax."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

REFOCUSED_PER_M = 25.0  # less dephasing than this (1/8 cycle over 5 mm) spoils nothing


@dataclass(frozen=True)
class PulseShape:
    """A pulse as equal steps, each a rotation about a transverse axis (Pauly et al., 1991).

    real, imag: (step,) the rotation about x and y at nominal B1, in turns.
    step_ms: 0 for a pulse that is taken as instantaneous.
    moments: (step,) the slice gradient's area since the pulse's centre, in cycles per mm.
        Empty for a pulse that selects no slice.
    locks: whether it is a spin lock, during which T1ρ holds along x.
    """

    real: tuple[float, ...]
    imag: tuple[float, ...]
    step_ms: float
    moments: tuple[float, ...] = ()
    locks: bool = False

    @classmethod
    def of(
        cls, turns: np.ndarray, step_ms: float, moments: ArrayLike = (), locks: bool = False
    ) -> Self:
        """Rounded, so that a sequence has the same identity on every machine."""
        real, imag, areas = (
            tuple((np.round(part, 8) + 0.0).tolist())
            for part in (turns.real, turns.imag, np.asarray(moments, float))
        )
        return cls(real, imag, round(step_ms, 9), areas, locks)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        real, imag, moments = (tuple(stored[name]) for name in ("real", "imag", "moments"))
        return cls(real, imag, stored["step_ms"], moments, stored["locks"])

    def turns(self, position_mm: ArrayLike = 0.0) -> np.ndarray:
        """(step, *position) complex rotations, as spins see them that the gradient turns."""
        moments = np.array(self.moments or np.zeros(len(self.real)))
        phases = np.exp(-2j * np.pi * np.multiply.outer(moments, position_mm))
        return np.asarray((phases.T * (np.array(self.real) + 1j * np.array(self.imag))).T)


class PlayedPulse(NamedTuple):
    """One pulse of a preparation, and the gap that follows it.

    shape: an index into the sequence's shapes.
    crusher: the gradient area along x, y and z up to the next pulse, in cycles per metre.
    """

    shape: int
    phase_deg: float
    gap_ms: float = 0.0
    crusher: tuple[int, ...] = (0, 0, 0)


def cayley_klein(turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters a and b of the rotations `turns` (step, ...) in succession.

    From equilibrium they give Mz = |a|² - |b|² and Mx + i My = 2 conj(a) b.
    """
    size = np.abs(turns)
    cosines, sines = np.cos(np.pi * size), -1j * np.pi * np.sinc(size) * turns
    a, b = np.ones(turns.shape[1:], complex), np.zeros(turns.shape[1:], complex)
    for cos, sin in zip(cosines, sines, strict=True):
        a, b = cos * a - sin.conj() * b, sin * a + cos * b
    return a, b


def remaining_mz(turns: np.ndarray) -> float:
    """What the rotations `turns` (step,) leave of an Mz of 1."""
    return float(1 - 2 * abs(cayley_klein(turns)[1]) ** 2)
