"""From the numbers that a file calls a trajectory to cycles per field of view."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from coverblip_dist.errors import InputError

GRID_UNIT = "cycles/fov"
ENCODED_UNIT = "cycles/encoded-fov"
COMMON_UNITS = (GRID_UNIT, ENCODED_UNIT, "cycles/pixel", "radians/pixel", "cycles/m")
UNIT_MM = {"cycles/m": 1e3, "cycles/cm": 10.0, "cycles/mm": 1.0, "radians/m": 2e3 * np.pi}
UNITS = tuple(dict.fromkeys([*COMMON_UNITS, *UNIT_MM]))

# Shares of the way from the centre of k-space to its edge.
AT_EDGE = 0.97
PLAUSIBLE = 0.5
OVERSHOOT = 0.01  # measured trajectories pass the edge a little


@dataclass(frozen=True)
class Extent:
    """The lowest and highest value in each column of a trajectory."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def survey(cls, pieces: Iterable[np.ndarray], source: str) -> "Extent":
        """Of (..., column) pieces, which must be finite."""
        lows, highs = [], []
        for piece in pieces:
            columns = np.moveaxis(piece, -1, 0)
            lows.append([column.min() for column in columns])
            highs.append([column.max() for column in columns])
        if not np.isfinite([lows, highs]).all():
            raise InputError(
                source,
                "the trajectory holds NaN or infinite values",
                "Give a finite position for every sample.",
            )
        return cls(np.min(lows, axis=0).astype(float), np.max(highs, axis=0).astype(float))

    @property
    def largest(self) -> np.ndarray:
        return np.maximum(-self.low, self.high)


@dataclass(frozen=True)
class Space:
    """What gives a trajectory's numbers their meaning; each has one value per axis.

    `pixels` is how many of the acquisition's pixels span the field of view, if not `matrix`.
    `encoded_fov_mm` is the field of view with its oversampling.
    """

    matrix: Sequence[int]
    fov_mm: Sequence[float] | None = None
    pixels: Sequence[float] | None = None
    encoded_fov_mm: Sequence[float] | None = None

    def scales(self) -> dict[str, np.ndarray]:
        """The factors to cycles per field of view, of each unit for which they are known."""
        axes = len(self.matrix)
        pixels = np.array(self.pixels or self.matrix, float)[:axes]
        scales = {
            GRID_UNIT: np.ones(axes),
            "cycles/pixel": pixels,
            "radians/pixel": pixels / (2 * np.pi),
        }
        if self.fov_mm is not None:
            fov_mm = np.array(self.fov_mm)[:axes]
            scales |= {unit: fov_mm / length_mm for unit, length_mm in UNIT_MM.items()}
            if self.encoded_fov_mm is not None:
                scales[ENCODED_UNIT] = fov_mm / self.encoded_fov_mm[:axes]
        return scales


class Conversion:
    """Checks a trajectory of this extent against the matrix, and converts pieces of it.

    `unit` is the user's. If it is None and the format `prescribes` cycles per field of view,
    the range must agree with that; otherwise the range must single out one unit.
    """

    def __init__(
        self, extent: Extent, space: Space, unit: str | None, prescribes: bool, source: str
    ) -> None:
        self.notes: list[str] = []
        self._source = source
        self._axes = len(space.matrix)
        self.has_weights = self._read_extra_column(extent)
        self._largest = extent.largest[: self._axes]
        self._edge = np.array(space.matrix) / 2
        self._scales = space.scales()
        self._found = " and ".join(
            f"{extent.low[axis]:.6g} to {extent.high[axis]:.6g}" for axis in range(self._axes)
        )
        if unit is not None:
            unit = self._known(unit)
        elif prescribes:
            unit = GRID_UNIT
            is_small = self._largest.max() < 1.01 * np.pi and self._reach(unit) < PLAUSIBLE
            if is_small and (self._largest % 1).any():
                raise self._refusal(unit, "covers only the centre of k-space")
        else:
            unit = self._infer()
            self.notes.append(
                f"The trajectory spans {self._found}, so its unit was taken as {unit} "
                f"(--trajectory-unit)."
            )
        if not self._fits(unit):
            raise self._refusal(unit, "is out of range")
        self._scale = self._scales[unit]

    def points(self, stored: np.ndarray) -> np.ndarray:
        """(..., column) as stored, to (..., axis) float32 cycles per field of view."""
        points = stored[..., : self._axes]
        if (self._scale != 1).any():
            points = points * self._scale
        return np.ascontiguousarray(points, np.float32)

    def weights(self, stored: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(stored[..., self._axes], np.float32)

    def _read_extra_column(self, extent: Extent) -> bool:
        columns, low, high = len(extent.low), extent.low[-1], extent.high[-1]
        if columns == self._axes:
            return False
        if columns == self._axes + 1:
            column = f"The trajectory's {'third' if columns == 3 else 'fourth'} column"
            if max(-low, high) <= 1e-6 * extent.largest.max() and (low < 0 or high == 0):
                self.notes.append(f"{column} holds zeros and was dropped.")
                return False
            if low >= 0:
                self.notes.append(f"{column} is never negative and was taken as density weights.")
                return True
        raise InputError(
            self._source,
            f"the trajectory has {columns} columns, but the matrix has {self._axes} axes",
            "Give one column per axis (a further one may hold zeros or weights), or set --matrix.",
        )

    def _known(self, unit: str) -> str:
        unit = unit.lower()
        if unit not in UNITS:
            raise InputError(
                "--trajectory-unit", f"{unit!r} is unknown", f"Use one of {', '.join(UNITS)}."
            )
        if unit not in self._scales:
            raise InputError(
                self._source,
                f"a trajectory in {unit} needs that field of view, which the file does not give",
                "Set --fov-mm." if unit in UNIT_MM else f"Use {GRID_UNIT}.",
            )
        return unit

    def _reach(self, unit: str) -> float:
        return float((self._largest * self._scales[unit] / self._edge).max())

    def _fits(self, unit: str) -> bool:
        limit = self._edge + np.maximum(0.5, OVERSHOOT * self._edge)
        return bool((self._largest * self._scales[unit] <= limit).all())

    def _plausible(self) -> list[str]:
        units = [u for u in self._scales if self._fits(u) and self._reach(u) >= PLAUSIBLE]
        return [unit for unit in units if unit != ENCODED_UNIT or GRID_UNIT not in units]

    def _infer(self) -> str:
        plausible = self._plausible()
        threshold = min(AT_EDGE, 1 - 1 / self._edge.max())
        at_edge = [unit for unit in plausible if self._reach(unit) >= threshold]
        common = [unit for unit in plausible if unit in COMMON_UNITS]
        candidates = [unit for unit in at_edge if unit in common] or common + at_edge
        if GRID_UNIT in common and "cycles/m" in common:  # with a field of view near one metre
            candidates = common
        if candidates:
            unit = candidates[0]
            scale = self._scales[unit]
            agreed = all(np.allclose(self._scales[u], scale, rtol=1e-4) for u in candidates)
            # A short trajectory may be a full one in a physical unit, unless that was ruled out.
            ruled_out = "cycles/m" in self._scales and unit not in UNIT_MM
            if agreed and (unit in at_edge or unit == GRID_UNIT or ruled_out):
                return unit
        raise self._refusal(GRID_UNIT, "is in an unclear unit" if plausible else "is out of range")

    def _refusal(self, unit: str, problem: str) -> InputError:
        expected = " and ".join(f"±{edge:.6g}" for edge in self._edge / self._scales[unit])
        fitting = " or ".join(self._plausible())
        hint = f"{fitting} would fit" if fitting else f"one of {', '.join(UNITS)}"
        return InputError(
            self._source,
            f"the trajectory {problem}: it spans {self._found}, where the matrix "
            f"{' × '.join(f'{2 * edge:g}' for edge in self._edge)} expects {expected} in {unit}",
            f"Set --trajectory-unit ({hint}), or correct the matrix with --matrix.",
        )
