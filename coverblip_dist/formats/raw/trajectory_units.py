"""From the numbers that a file calls a trajectory to cycles per field of view."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from coverblip_dist.errors import InputError

GRID_UNIT = "cycles/fov"
ENCODED_UNIT = "cycles/encoded-fov"
PIXEL_UNITS = ("cycles/pixel", "radians/pixel")
COMMON_UNITS = (GRID_UNIT, ENCODED_UNIT, *PIXEL_UNITS, "cycles/m")
UNIT_MM = {"cycles/m": 1e3, "cycles/cm": 10.0, "cycles/mm": 1.0, "radians/m": 2e3 * np.pi}
UNITS = tuple(dict.fromkeys([*COMMON_UNITS, *UNIT_MM]))
ORDINALS = ("first", "second", "third", "fourth")

# Shares of the way from the centre of k-space to its edge.
AT_EDGE = 0.97
PLAUSIBLE = 0.5
OVERSHOOT = 0.01  # measured trajectories pass the edge a little
ROUNDING = 1e-3  # what rounded gradients leave on an idle axis, as a share of a played one


@dataclass(frozen=True)
class Extent:
    """The lowest and highest value in each column of a trajectory.

    `stepwise`: the last column changes between readouts only, as kz does and weights do not.
    """

    low: np.ndarray
    high: np.ndarray
    stepwise: bool = False

    @classmethod
    def survey(cls, pieces: Iterable[np.ndarray], source: str) -> "Extent":
        """Of (..., column) pieces, which must be finite."""
        lows, highs, changes = [], [], []
        for piece in pieces:
            columns = np.moveaxis(piece, -1, 0)
            lows.append([column.min() for column in columns])
            highs.append([column.max() for column in columns])
            with np.errstate(invalid="ignore"):
                steps = np.abs(np.diff(columns[-1].ravel(), prepend=columns[-1].flat[0]))
                changes.append(np.mean(steps > 1e-6 * (highs[-1][-1] - lows[-1][-1])))
        if not np.isfinite([lows, highs]).all():
            raise InputError(
                source,
                "the trajectory holds NaN or infinite values",
                "Give a finite position for every sample.",
            )
        low, high = np.min(lows, axis=0).astype(float), np.max(highs, axis=0).astype(float)
        return cls(low, high, bool(np.mean(changes) < 0.05))

    @property
    def largest(self) -> np.ndarray:
        return np.maximum(-self.low, self.high)

    @property
    def idle_axis(self) -> int | None:
        """The one of three columns along which nothing is encoded, if the trajectory is flat."""
        if len(self.low) < 3:
            return None
        ranges = self.high - self.low
        allowed = ROUNDING * ranges[:2].max()  # the third column may hold weights of any size
        # Weights of up to 1 are small beside coordinates in cycles per metre.
        like_weights = self.may_hold_weights and ranges[-1] >= 0.5 and not self.stepwise
        if ranges[2] <= allowed and not (like_weights and len(ranges) == 3):
            return 2
        return next((axis for axis in (0, 1) if ranges[axis] <= allowed), None)

    def columns(self, axes: int) -> list[int]:
        """Those that belong to the axes of the image."""
        idle = self.idle_axis if axes == 2 else None
        return [column for column in range(len(self.low)) if column != idle][:axes]

    @property
    def may_hold_weights(self) -> bool:
        """Whether the last column is never negative, but for rounding."""
        return bool(self.low[-1] >= -1e-6 * self.high[-1])


@dataclass(frozen=True)
class Space:
    """What gives a trajectory's numbers their meaning; each has one value per axis.

    `stated` is the file's own matrix, which the user may have replaced by `matrix`.
    `pixels` is how many of the acquisition's pixels span the field of view, if not `stated`.
    `encoded_fov_mm` is the field of view with its oversampling.
    """

    matrix: Sequence[int]
    fov_mm: Sequence[float] | None = None
    pixels: Sequence[float] | None = None
    encoded_fov_mm: Sequence[float] | None = None
    stated: Sequence[int] | None = None

    def scales(self) -> dict[str, np.ndarray]:
        """The factors to cycles per field of view, of each unit for which they are known."""
        axes = len(self.matrix)
        pixels = np.array(self.pixels or self.stated or self.matrix, float)[:axes]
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
        self._columns = extent.columns(self._axes)
        self.has_weights = self._read_extra_columns(extent)
        self._largest = extent.largest[self._columns]
        self._edge = np.array(space.matrix) / 2
        self._scales = space.scales()
        self._found = " and ".join(
            f"{extent.low[column]:.6g} to {extent.high[column]:.6g}" for column in self._columns
        )
        if unit is not None:
            unit = self._known(unit)
            if unit in PIXEL_UNITS and not self._fits(unit, self._edge):
                self._scales = Space(space.matrix).scales()  # the file's matrix must be wrong
        elif prescribes:
            unit = GRID_UNIT
            is_small = (
                self._largest.max() < 1.01 * np.pi and self._reach(unit, self._edge) < PLAUSIBLE
            )
            if is_small and np.abs(self._largest - self._largest.round()).max() > 1e-4:
                raise self._refusal(unit, "covers only the centre of k-space")
        else:
            unit = self._infer(space.stated or space.matrix)
            self.notes.append(
                f"The trajectory spans {self._found}, so its unit was taken as {unit} "
                f"(--trajectory-unit)."
            )
        if not self._fits(unit, self._edge):
            raise self._refusal(unit, "is out of range")
        self._scale = self._scales[unit]
        if unit in PIXEL_UNITS and tuple(space.stated or space.matrix) != tuple(space.matrix):
            pixels = " × ".join(f"{size:g}" for size in self._scales[PIXEL_UNITS[0]])
            self.notes.append(
                f"The file's matrix is not --matrix. In {unit}, the field of view was taken to "
                f"have {pixels} pixels; if it has not, the maps have the wrong size."
            )

    def points(self, stored: np.ndarray) -> np.ndarray:
        """(..., column) as stored, to (..., axis) float32 cycles per field of view."""
        points = stored[..., self._columns]
        if (self._scale != 1).any():
            points = points * self._scale
        return np.ascontiguousarray(points, np.float32)

    def weights(self, stored: np.ndarray) -> np.ndarray:
        return np.maximum(stored[..., -1], 0).astype(np.float32)

    def _read_extra_columns(self, extent: Extent) -> bool:
        """Account for the columns beyond the image's axes; True if the last holds weights."""
        columns = len(extent.low)
        extra = [column for column in range(columns) if column not in self._columns]
        if self._axes == 2 and (idle := extent.idle_axis) is not None:
            extra.remove(idle)
            self.notes.append(
                f"The trajectory's {ORDINALS[idle]} column holds zeros, or next to no change, and "
                "was dropped." + " The other two are the axes of the image." * (idle < 2)
            )
        if not extra and columns >= self._axes:
            return False
        if len(extra) == 1:
            column = f"The trajectory's {ORDINALS[extra[0]]} column"
            if extent.high[-1] - extent.low[-1] <= 1e-9 * extent.largest.max():
                self.notes.append(f"{column} holds zeros, or never changes, and was dropped.")
                return False
            if extent.may_hold_weights and not (extent.stepwise and columns == 3):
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

    def _reach(self, unit: str, edge: np.ndarray) -> float:
        return float((self._largest * self._scales[unit] / edge).max())

    def _at_edge(self, unit: str, edge: np.ndarray) -> bool:
        return bool(self._reach(unit, edge) >= min(AT_EDGE, 1 - 1 / edge.max()))

    def _fits(self, unit: str, edge: np.ndarray) -> bool:
        limit = edge + np.maximum(0.5, OVERSHOOT * edge)
        return bool((self._largest * self._scales[unit] <= limit).all())

    def _plausible(self, edge: np.ndarray) -> list[str]:
        units = [
            u for u in self._scales if self._fits(u, edge) and self._reach(u, edge) >= PLAUSIBLE
        ]
        return [unit for unit in units if unit != ENCODED_UNIT or GRID_UNIT not in units]

    def _agree(self, units: list[str]) -> bool:
        return all(np.allclose(self._scales[u], self._scales[units[0]], rtol=1e-4) for u in units)

    def _infer(self, stated: Sequence[int]) -> str:
        """The unit goes by the file's matrix, since asking for finer voxels changes no sample.

        The user's matrix counts only if the trajectory fills it, as when it corrects the file's.
        """
        units = [self._only_unit(np.array(stated) / 2)]
        if (unit := self._only_unit(self._edge)) and self._at_edge(unit, self._edge):
            units.append(unit)
        if (found := [unit for unit in units if unit]) and self._agree(found):
            return found[0]
        unclear = found or self._plausible(self._edge)
        problem = "is in an unclear unit" if unclear else "is out of range"
        raise self._refusal(GRID_UNIT, problem, found)

    def _only_unit(self, edge: np.ndarray) -> str | None:
        plausible = self._plausible(edge)
        at_edge = [unit for unit in plausible if self._at_edge(unit, edge)]
        common = [unit for unit in plausible if unit in COMMON_UNITS]
        candidates = [unit for unit in at_edge if unit in common] or common + at_edge
        if GRID_UNIT in common and "cycles/m" in common:  # with a field of view near one metre
            candidates = common
        if not candidates or not self._agree(candidates):
            return None
        unit = candidates[0]
        # A short trajectory may be a full one in a physical unit, unless that was ruled out.
        ruled_out = "cycles/m" in self._scales and unit not in UNIT_MM
        return unit if unit in at_edge or unit == GRID_UNIT or ruled_out else None

    def _refusal(self, unit: str, problem: str, rivals: Sequence[str] = ()) -> InputError:
        expected = " and ".join(f"±{edge:.6g}" for edge in self._edge / self._scales[unit])
        fitting = " or ".join(rivals or self._plausible(self._edge))
        hint = f"{fitting} would fit" if fitting else f"one of {', '.join(UNITS)}"
        return InputError(
            self._source,
            f"the trajectory {problem}: it spans {self._found}, where the matrix "
            f"{' × '.join(f'{2 * edge:g}' for edge in self._edge)} expects {expected} in {unit}",
            f"Set --trajectory-unit ({hint}), or correct the matrix with --matrix.",
        )
