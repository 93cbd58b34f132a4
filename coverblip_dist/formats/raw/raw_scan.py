"""What every reader of raw scans offers, and the options that steer the readers."""

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.named import LazyArray, source_files, split_name
from coverblip_dist.geometry import Geometry
from coverblip_dist.sizes import GIB, MIB, format_size

BATCH_BYTES = 16 * MIB
MOST_COILS = 256
LONGEST_SIDE = 2048
MOST_VOXELS = 512**3
MOST_FRAME_BYTES = 2 * GIB
SIDE_FILES = ("trajectory", "coil_maps", "noise")


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What a user may add to a raw file. docs/scans.md explains each option.

    `trajectory`, `coil_maps` and `noise` are paths, `FILE:NAME` or arrays.
    """

    trajectory: Any = None
    trajectory_unit: str | None = None
    rotation_deg: float | None = None
    frame_counter: str | None = None
    frames: int | None = None
    axes: Any = None
    matrix: Any = None
    fov_mm: Any = None
    conjugate: bool = False
    coil_maps: Any = None
    noise: Any = None

    def __post_init__(self) -> None:
        if self.matrix is not None:
            object.__setattr__(self, "matrix", read_matrix(self.matrix, "--matrix"))
        if self.fov_mm is not None:
            object.__setattr__(self, "fov_mm", read_lengths(self.fov_mm, "--fov-mm"))
        if self.axes is not None:
            text = self.axes if isinstance(self.axes, str) else ",".join(self.axes)
            names = re.findall(r"\w+", text.lower())
            object.__setattr__(self, "axes", tuple(name.removesuffix("s") for name in names))
        if self.rotation_deg is not None:
            if not math.isfinite(self.rotation_deg):
                raise InputError("--rotation-deg", "it is not finite", "Give an angle in degrees.")
            object.__setattr__(self, "rotation_deg", float(self.rotation_deg))
        if self.frames is not None:
            if not self.frames >= 1 or self.frames % 1:
                raise InputError("--frames", f"{self.frames} is no count", "Give 1 or more.")
            object.__setattr__(self, "frames", int(self.frames))

    def files(self) -> list[Path]:
        """The side files, in a fixed order."""
        return [file for name in SIDE_FILES for file in source_files(getattr(self, name))]

    def recipe(self) -> dict[str, Any]:
        """The options that are set. Arrays stay arrays; of `FILE:NAME`, only NAME is kept."""
        recipe: dict[str, Any] = {}
        for name, value in vars(self).items():
            if name in SIDE_FILES and isinstance(value, str | os.PathLike):
                recipe[name] = {"variable": split_name(value)[1]}
            elif value is not None and value is not False:
                recipe[name] = list(value) if isinstance(value, tuple) else value
        return recipe


class RawScan(ABC):
    """A scan that is still in its file, read a few frames at a time.

    All slices share one trajectory. Frames with fewer than `samples` samples are padded with
    zeros. `notes` are sentences on the choices made in reading; they name no file and no person.
    `warnings` are like them, but tell how the maps may be wrong.
    `noise_covariance` is E[n nᴴ], (coil, coil), at the data's dwell time.
    """

    matrix: tuple[int, ...]
    slices: int
    frames: int
    coils: int
    samples: int

    def __init__(self, source: str, options: ScanOptions) -> None:
        self.source = source
        self.options = options
        self.geometry = Geometry()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.noise_covariance: np.ndarray | None = None
        self.dwell_us = 0.0  # 0 if unknown
        self.given_coil_maps: LazyArray | None = None  # (slice, coil, *matrix)

    def kspace(self, slice_index: int, frames: slice) -> np.ndarray:
        """(frame, coil, sample) complex64. It may be a view of the user's array: do not write."""
        wanted = range(self.frames)[frames]
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._read(slice_index, slice(wanted.start, wanted.stop))
            values = np.ascontiguousarray(values, np.complex64)
        if not np.isfinite(values.view(np.float32)).all():
            frame, coil, sample = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                self.source,
                f"k-space holds NaN or infinite samples, first in slice {slice_index}, "
                f"frame {wanted[frame]}, coil {coil}, sample {sample} (counted from 0)",
                "Export the raw data again, or leave those samples out.",
            )
        return values.conj() if self.options.conjugate else values

    @abstractmethod
    def _read(self, slice_index: int, frames: slice) -> np.ndarray:
        """(frame, coil, sample) as stored."""

    @abstractmethod
    def trajectory(self, frames: slice) -> np.ndarray:
        """(frame, sample, axis) float32, in cycles per field of view of `matrix`."""

    def valid(self, frames: slice) -> np.ndarray | None:
        """(frame, sample) False on padding, or None if the scan has no padding."""
        return None

    def weights(self, frames: slice) -> np.ndarray | None:
        """(frame, sample) float32 density weights, or None if the file has none."""
        return None

    @property
    def has_coil_maps(self) -> bool:
        return self.given_coil_maps is not None

    def coil_maps(self, slice_index: int, coil: int) -> np.ndarray:
        """One coil's given sensitivity, (*matrix) complex64."""
        assert self.given_coil_maps is not None
        values = np.ascontiguousarray(self.given_coil_maps[slice_index, coil], np.complex64)
        if not np.isfinite(values).all():
            raise InputError(
                self.given_coil_maps.source,
                f"the map of coil {coil} holds NaN or infinite values",
                "Set the maps to 0 where they are unknown.",
            )
        return values

    def check_size(self) -> None:
        """Refuse what is beyond the limits, before any of it is read."""
        read_matrix(self.matrix, self.source)
        if self.coils > MOST_COILS:
            raise InputError(
                self.source,
                f"it would have {self.coils} coils, and the limit is {MOST_COILS}",
                "Check the order of its axes, and set --axes.",
            )
        if (size := 8 * self.coils * self.samples) > MOST_FRAME_BYTES:
            raise InputError(
                self.source,
                f"one frame takes {format_size(size)}; the limit is "
                f"{format_size(MOST_FRAME_BYTES)}",
                "Check how the frames are counted (--frames, --frame-counter or --axes).",
            )


def batches(count: int, item_bytes: int) -> Iterator[slice]:
    """Consecutive runs of `count` items, each of about BATCH_BYTES or of one item."""
    step = max(1, BATCH_BYTES // max(1, item_bytes))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def read_lengths(value: Any, source: str) -> tuple[float, ...]:
    """One to three positive numbers, from numbers or from text such as "220,220" or "64x64"."""
    if isinstance(value, str):
        value = re.split(r"[\s,xX×]+", value.strip(" ()[]"))
    try:
        if getattr(value, "size", 0) > 3 or np.iscomplexobj(value):
            raise ValueError
        lengths = np.asarray(value, float).ravel()
    except (ValueError, TypeError):
        lengths = np.empty(0)
    if not 1 <= lengths.size <= 3 or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(
            source, "it is not one to three positive numbers", "Give one per axis, like 224,224."
        )
    return tuple(lengths.tolist())


def read_matrix(value: Any, source: str) -> tuple[int, ...]:
    """Two or three sizes within the limits; one size stands for a square."""
    sizes = read_lengths(value, source)
    sizes = sizes * 2 if len(sizes) == 1 else sizes
    text = " × ".join(f"{size:g}" for size in sizes)
    if any(size % 1 for size in sizes):
        raise InputError(source, f"the matrix {text} is not whole", "Give counts of voxels.")
    if max(sizes) > LONGEST_SIDE or math.prod(sizes) > MOST_VOXELS:
        raise InputError(
            source,
            f"the matrix {text} is beyond the limit of {LONGEST_SIDE} a side and 512³ in all",
            "Give a smaller matrix.",
        )
    return tuple(int(size) for size in sizes)
