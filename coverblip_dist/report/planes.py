"""Which planes of a result the report shows, and which way up."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from coverblip_dist.geometry import Geometry
from coverblip_dist.stores.result import ResultStore

# Together these bound the page: a pixel takes at most 4/3 bytes in it.
MOST_PIXELS = 12_000_000
MOST_PLANES = 128
LONGEST_SIDE = 512


@dataclass(frozen=True)
class Planes:
    """Planes over image axes 0 and 1, counted by slice and then along axis 2 if there is one.

    numbers: the planes shown, out of `total`; depth: planes per slice.
    stride: every stride-th voxel of a plane is shown.
    """

    numbers: np.ndarray
    total: int
    depth: int
    stride: int

    @classmethod
    def choose(cls, store: ResultStore) -> Self:
        depth = math.prod(store.matrix[2:])
        total = store.slices * depth
        stride = math.ceil(max(store.matrix[:2]) / LONGEST_SIDE)
        pixels = math.prod(math.ceil(n / stride) for n in store.matrix[:2]) * len(store.map_names)
        count = max(1, min(total, MOST_PLANES, MOST_PIXELS // pixels))
        return cls(((np.arange(count) + 0.5) * total / count).astype(int), total, depth, stride)

    def labels(self) -> list[str]:
        """Each plane's indices in the maps, counted from 0."""
        if self.depth == 1:
            return [f"Slice {number}" for number in self.numbers]
        if self.depth == self.total:
            return [f"Plane {number} of axis 2" for number in self.numbers]
        return [f"Slab {n // self.depth}, plane {n % self.depth} of axis 2" for n in self.numbers]

    def read(self, store: ResultStore, name: str) -> np.ndarray:
        """(plane, axis 0, axis 1) values of one map, the magnitude if it is complex."""
        stacks = []
        for slice_index in np.unique(self.numbers // self.depth).tolist():
            wanted = self.numbers[self.numbers // self.depth == slice_index] % self.depth
            pieces = []
            for block in range(len(store.blocks)):
                rows = store.blocks.span(block)
                values = store.read(name, (slice_index, rows))
                values = values.reshape(len(values), -1, self.depth)
                first_row = -rows.start % self.stride
                pieces.append(values[first_row :: self.stride, :: self.stride, wanted])
            stacks.append(np.moveaxis(np.concatenate(pieces), -1, 0))
        planes = np.concatenate(stacks)
        return abs(planes) if np.iscomplexobj(planes) else planes


@dataclass(frozen=True)
class View:
    """How a plane is laid on the screen: as radiologists read it, if its orientation is known.

    axes: the image axes that run down and across; steps: -1 where one is reversed.
    top, left: the side of the body at those edges, or "".
    """

    axes: tuple[int, int] = (0, 1)
    steps: tuple[int, int] = (1, 1)
    top: str = ""
    left: str = ""
    voxel_mm: tuple[float, ...] = (1, 1)

    @classmethod
    def of(cls, geometry: Geometry) -> Self:
        if geometry.affine is None:
            spacing = () if geometry.voxel_mm is None else geometry.voxel_mm
            return cls(voxel_mm=(*spacing, 1, 1))
        from nibabel.orientations import io_orientation

        # For each image axis: the nearest of R, A and S, and whether it points that way.
        nearest, sign = io_orientation(geometry.affine)[:2].astype(int).T.tolist()
        down, across = (0, 1) if nearest[0] > nearest[1] else (1, 0)
        return cls(
            (down, across),
            (-sign[down], -sign[across]),
            "RAS"[nearest[down]],
            "RAS"[nearest[across]],
            tuple(np.linalg.norm(geometry.affine[:3, :3], axis=0)),
        )

    def arrange(self, plane: np.ndarray) -> np.ndarray:
        """An (axis 0, axis 1) plane as (screen row, screen column)."""
        return plane.transpose(self.axes)[:: self.steps[0], :: self.steps[1]]

    def aspect(self, matrix: tuple[int, ...]) -> float:
        """Width over height, in millimetres."""
        height, width = ((*matrix, 1)[axis] * self.voxel_mm[axis] for axis in self.axes)
        return float(width / height)
