"""The result store: one (slice, *matrix) array per map, chunked by slice and block."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.geometry import Blocks, Geometry
from coverblip_dist.stores.base import METADATA, SCRATCH, Store

DEVIATION_SUFFIX = "_std"
FIXED_MAPS = {"pd": np.complex64, "fit": np.float32, "mask": np.bool_}


class ResultStore(Store):
    """Maps, and the record of the run that made them.

    `lay_out` sets the attributes slices, matrix, block_rows, parameters and maps. The job adds:

    geometry: `Geometry.to_json()`.
    parameter_ranges: {name: [lowest, highest]} of the dictionary.
    settings: {name: JSON value}; timings: {stage: seconds}; warnings: a list of sentences.
    notes: the sentences of the scan store, on how the raw file was read.
    iterations, projections, distance_evaluations; objective, one value per accepted iteration.
    examples: a list of {slice, voxel, measured, matched, parameters}. The two signals are
        [real parts, imaginary parts] over the frames; parameters is {name: value}.
    """

    KIND = "result"

    def lay_out(
        self, slices: int, blocks: Blocks, parameter_names: Sequence[str], with_deviation: bool
    ) -> None:
        """Declare every map. Only the driver may; repeating it keeps the blocks written."""
        names = list(parameter_names)
        deviations = [name + DEVIATION_SUFFIX for name in names] if with_deviation else []
        dimensions = ["slice", *(f"axis_{axis}" for axis in range(len(blocks.matrix)))]
        # Compared without case, since each map is a folder and some disks ignore case.
        taken = {*FIXED_MAPS, *dimensions, METADATA, SCRATCH, "", ".", ".."}
        for name in (*names, *deviations):
            if name.lower() in taken or "/" in name or "\\" in name:
                cause = f"a map cannot be called {name!r}"
                raise InputError(self.folder, cause, "rename that parameter in the dictionary")
            taken.add(name.lower())
        types = {**dict.fromkeys((*names, *deviations), np.float32), **FIXED_MAPS}
        shape, chunks = (slices, *blocks.matrix), (1, blocks.rows, *blocks.matrix[1:])
        for name, dtype in types.items():
            self.create_array(name, shape, chunks, dtype, dimensions, compress=True)
        self.attributes.update(
            slices=int(slices),
            matrix=list(blocks.matrix),
            block_rows=int(blocks.rows),
            parameters=names,
            maps=list(types),
        )
        self.save_attributes()

    def write_block(self, slice_index: int, block: int, maps: Mapping[str, np.ndarray]) -> None:
        """Write one block of every map; each has the block's shape, or is flat in C order."""
        if set(maps) != set(self.map_names):
            raise ValueError(f"got the maps {sorted(maps)}, not {sorted(self.map_names)}")
        shape, rows = self.blocks.shape(block), self.blocks.span(block)
        for name, values in maps.items():
            self.write(name, (slice_index, rows), np.reshape(values, shape))

    def read_blocks(self, name: str) -> Iterator[np.ndarray]:
        """One map as (rows, *matrix[1:]) pieces, which follow one another in C order."""
        for slice_index in range(self.slices):
            for block in range(len(self.blocks)):
                yield self.read(name, (slice_index, self.blocks.span(block)))

    @property
    def slices(self) -> int:
        return int(self.attributes["slices"])

    @property
    def matrix(self) -> tuple[int, ...]:
        return tuple(self.attributes["matrix"])

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.matrix, self.attributes["block_rows"])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.attributes["parameters"])

    @property
    def map_names(self) -> tuple[str, ...]:
        """The parameters, their standard deviations if any, then pd, fit and mask."""
        return tuple(self.attributes["maps"])

    @property
    def geometry(self) -> Geometry:
        return Geometry.from_json(self.attributes.get("geometry"))

    def describe(self) -> dict[str, Any]:
        """The attributes without the bulky example signals; an unfinished store has fewer."""
        counts = {"iterations": 0, "projections": 0, "distance_evaluations": 0}
        described = {**counts, "objective": [], "warnings": [], **self.attributes}
        hidden = ("examples", "block_rows")
        return {name: value for name, value in described.items() if name not in hidden}
