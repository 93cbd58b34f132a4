"""Which planes of a result the report shows, and which way up.

A result is seen as one volume, whose third axis runs through each slice's or slab's planes.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from coverblip_dist.formats.maps.nifti_writer import reading_order, stacks
from coverblip_dist.stores.result import ResultStore

MOST_VALUES = 10_000_000  # bounds the page: a value takes about 2.5 bytes in it
FEWEST_STACKED = 16  # slices, for them to be cut across


@dataclass(frozen=True)
class View:
    """Parallel planes on the screen: as radiologists read them, if their orientation is known.

    Attributes:
        axes: the volume's axes that run down, across, and through the planes.
        indices: along each of those, the voxels shown, in the screen's order.
        top, left: the side of the body at those edges, or "".
        aspect: width over height, in millimetres.
    """

    axes: tuple[int, int, int]
    indices: tuple[np.ndarray, np.ndarray, np.ndarray]
    top: str
    left: str
    aspect: float

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """(plane, screen row, screen column) of a volume."""
        rows, columns, planes = self.indices
        return volume.transpose(self.axes[2], *self.axes[:2])[np.ix_(planes, rows, columns)]


@dataclass(frozen=True)
class Volume:
    """order: the slices along the third axis. depth: the planes in each."""

    shape: tuple[int, int, int]
    order: tuple[int, ...]
    depth: int
    affine: np.ndarray
    oriented: bool
    solid: bool

    @classmethod
    def of(cls, store: ResultStore) -> Self:
        first, *others = stacks(store.geometry, store.slices, store.matrix)
        depth = math.prod(store.matrix[2:])
        return cls(
            (store.matrix[0], store.matrix[1], store.slices * depth),
            tuple(range(store.slices)) if others else first.slices,
            depth,
            first.affine,
            oriented=store.geometry.affine is not None,
            solid=depth > 1 or (store.slices >= FEWEST_STACKED and not others),
        )

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """A (slice, *matrix) map as the volume."""
        ordered = values if len(values) == 1 else values[list(self.order)]
        return np.moveaxis(ordered, 0, 2).reshape(self.shape)

    def places(self, voxels: np.ndarray) -> np.ndarray:
        """(voxel, 3) indices in the volume, from rows of a slice and indices in the matrix."""
        third = np.argsort(self.order)[voxels[:, 0]] * self.depth + voxels[:, 3:].sum(axis=1)
        return np.column_stack([voxels[:, 1:3], third])

    def is_too_large(self, maps: int) -> bool:
        """Whether the page cannot hold every plane of that many maps."""
        return math.prod(self.shape) * maps * (3 if self.solid else 1) > MOST_VALUES

    def views(self, mask: np.ndarray, maps: int) -> list[View]:
        """All planes if there is room; else some of the foreground's, whose background is free."""
        normals = (2, 1, 0) if self.solid else (2,)
        room, views = MOST_VALUES / maps / len(normals), []
        for normal in normals:
            planes = np.arange(self.shape[normal])
            pixels, stride = mask.size // len(planes), 1
            if self.is_too_large(maps):
                counts = mask.sum(axis=tuple({0, 1, 2} - {normal}))
                planes = np.flatnonzero(counts) if counts.any() else planes
                each = max(counts[planes].mean(), pixels / 4)
                count, stride = min(len(planes), int(room / each)), math.ceil((each / room) ** 0.5)
                # An odd number, so that the middle plane is among them.
                count = count if count == len(planes) else max(1, count - 1 + count % 2)
                planes = planes[((np.arange(count) + 0.5) * len(planes) / count).astype(int)]
            views.append(self._view(normal, planes, stride))
        return views

    def _view(self, normal: int, planes: np.ndarray, stride: int) -> View:
        import nibabel

        within = [axis for axis in range(3) if axis != normal]
        order, steps, sides = (0, 1), (1, 1), ["", "", ""]
        if self.oriented:
            order, steps = reading_order(self.affine[:, [*within, normal, 3]])
            sides = ["RAS"[int(axis)] for axis in nibabel.io_orientation(self.affine)[:, 0]]
        down, across = (within[index] for index in order)
        rows, columns = (
            np.arange(0, self.shape[axis], stride)[::step]
            for axis, step in zip((down, across), steps, strict=True)
        )
        lengths = np.linalg.norm(self.affine[:3, :3], axis=0) * self.shape
        aspect = float(lengths[across] / lengths[down])
        axes, indices = (down, across, normal), (rows, columns, planes)
        return View(axes, indices, sides[down], sides[across], aspect)
