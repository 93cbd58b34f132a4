"""Signal models: what turns tissue parameters into fingerprints."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.signals.grid import Grid
from coverblip_dist.signals.sequence import Sequence

# What the built-in simulators understand, in the order that grids keep.
PARAMETERS = (
    "t1_ms",
    "t2_ms",
    "b0_hz",
    "b1",
    "inversion_efficiency",
    "diffusion_um2_per_ms",
    "t1rho_ms",
)


class Model(Protocol):
    @property
    def frames(self) -> int: ...

    def simulate(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """(atom, frame) complex64 fingerprints of one (atom,) array per parameter."""

    def to_json(self) -> dict[str, Any]:
        """Everything that determines the fingerprints."""


@dataclass(frozen=True)
class SequenceModel:
    """FISP by extended phase graphs, or balanced SSFP by the Bloch equations."""

    sequence: Sequence

    @property
    def frames(self) -> int:
        return self.sequence.frames

    def simulate(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        from coverblip_dist.signals.simulation import simulate  # reading a spec needs no numba

        unknown = sorted(parameters.keys() - set(PARAMETERS))
        if unknown or not all(np.all(np.greater(parameters.get(n, 0), 0)) for n in PARAMETERS[:2]):
            raise InputError(
                "the tissue parameters",
                f"{unknown[0]} is not simulated" if unknown else "T1 and T2 must be above 0",
                f"give t1_ms and t2_ms, and any of {', '.join(PARAMETERS[2:])}",
            )
        return simulate(self.sequence, self._steps, parameters)

    def to_json(self) -> dict[str, Any]:
        return self.sequence.to_json()

    @cached_property
    def _steps(self) -> np.ndarray:
        return self.sequence.steps()


@dataclass(frozen=True)
class CustomModel:
    """A user's function from named (atom,) arrays to (atom, frame) fingerprints.

    A function cannot be stored. It is known by `digest`, the hash of its answers for a sample of
    the grid, so that a changed function is not taken for the one that made a dictionary.
    """

    function: Callable[..., Any]
    frames: int
    digest: str

    @classmethod
    def probed(cls, function: Callable[..., Any], grid: Grid) -> "CustomModel":
        sample = dict(zip(grid.names, grid.sample(64).T, strict=True))
        signals = _call(function, sample, None)
        return cls(function, signals.shape[1], hashlib.sha256(signals.tobytes()).hexdigest())

    def simulate(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        return _call(self.function, parameters, self.frames)

    def to_json(self) -> dict[str, Any]:
        return {
            "model": "custom",
            "function": _name(self.function),
            "frames": self.frames,
            "digest": self.digest,
        }


def model_from_json(stored: Mapping[str, Any], source: object = "the dictionary") -> Model:
    """The model that `to_json` described."""
    if stored["model"] == "custom":
        raise InputError(
            source,
            f"it was simulated by the Python function {stored['function']}, which is not stored",
            "from Python, give a spec whose model is that function",
        )
    return SequenceModel(Sequence.from_json(stored))


def _name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _call(
    function: Callable[..., Any], parameters: Mapping[str, np.ndarray], frames: int | None
) -> np.ndarray:
    columns = {name: np.array(values, float) for name, values in parameters.items()}
    atoms = len(next(iter(columns.values())))
    if not atoms:
        return np.empty((0, frames or 0), np.complex64)
    signals = np.ascontiguousarray(function(**columns), np.complex64)
    source = f"the model {_name(function)}"
    if signals.shape != (atoms, frames or signals.shape[-1]) or not signals.size:
        raise InputError(
            source,
            f"it returned the shape {signals.shape} for {atoms} atoms",
            "return an array (atom, frame), with the same frames in every call",
        )
    bad = np.flatnonzero(~np.isfinite(signals).all(axis=1))
    if len(bad):
        where = ", ".join(f"{name} = {values[bad[0]]:g}" for name, values in parameters.items())
        raise InputError(
            source, f"it returned NaN or infinity for {where}", "mend it, or narrow the grid"
        )
    return signals
