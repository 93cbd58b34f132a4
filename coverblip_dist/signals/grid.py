"""A grid of tissue parameters, held as its axes so that it is never expanded in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """Every combination of the axes' values is an atom, less those with T2 above T1.

    `axes` maps each parameter's name to its values, which are sorted and made distinct.
    """

    axes: dict[str, np.ndarray]
    allow_t2_above_t1: bool = False

    def __post_init__(self) -> None:
        axes = {name: np.unique(np.asarray(axis, float)) for name, axis in self.axes.items()}
        object.__setattr__(self, "axes", axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.to_json() == other.to_json()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def count(self) -> int:
        """The number of atoms."""
        if not self._constrained:
            return prod(self.shape)
        return int(self._t2_counts().sum()) * prod(len(self.axes[name]) for name in self._others)

    def box(self, ranges: tuple[slice, ...]) -> "Grid":
        """The part of the grid that one slice per axis selects."""
        parts = zip(self.axes.items(), ranges, strict=True)
        return Grid({name: axis[part] for (name, axis), part in parts}, self.allow_t2_above_t1)

    def table(self) -> np.ndarray:
        """(atom, parameter) values of all atoms, the last axis changing fastest."""
        columns = np.meshgrid(*self.axes.values(), indexing="ij", copy=False)
        table = np.stack(columns, axis=-1).reshape(-1, len(columns))
        if not self._constrained:
            return table
        return table[table[:, self.names.index("t2_ms")] <= table[:, self.names.index("t1_ms")]]

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """(atom, parameter) values of `count` distinct atoms, or all, in random order."""
        drawn = np.random.default_rng(seed).choice(self.count, min(count, self.count), False)
        indices = {}
        for name in self._others if self._constrained else self.names:
            drawn, indices[name] = np.divmod(drawn, len(self.axes[name]))
        if self._constrained:
            counts = self._t2_counts()
            ends = np.cumsum(counts)
            indices["t1_ms"] = np.searchsorted(ends, drawn, side="right")
            indices["t2_ms"] = drawn - (ends - counts)[indices["t1_ms"]]
        return np.stack([axis[indices[name]] for name, axis in self.axes.items()], axis=-1)

    def to_json(self) -> dict[str, Any]:
        # The names are listed apart, because JSON does not promise to keep the order of keys.
        return {
            "names": list(self.names),
            "axes": {name: axis.tolist() for name, axis in self.axes.items()},
            "allow_t2_above_t1": self.allow_t2_above_t1,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Grid":
        axes = {name: stored["axes"][name] for name in stored["names"]}
        return cls(axes, stored["allow_t2_above_t1"])

    @property
    def _constrained(self) -> bool:
        return not self.allow_t2_above_t1 and {"t1_ms", "t2_ms"} <= self.axes.keys()

    @property
    def _others(self) -> list[str]:
        return [name for name in self.axes if name not in ("t1_ms", "t2_ms")]

    def _t2_counts(self) -> np.ndarray:
        """How many T2 values each T1 admits."""
        return np.searchsorted(self.axes["t2_ms"], self.axes["t1_ms"], side="right")
