"""A scan's off-resonance map and its time segments, where the tasks of a run find them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coverblip_dist.encoding.terms.off_resonance import Precession, TimeSegments, fit_segments
from coverblip_dist.geometry import Blocks
from coverblip_dist.stores.files.digests import digest
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.scan import ScanStore

KINDS = ("forward", "normal")


@dataclass(frozen=True)
class Deblurring:
    """A small handle, which goes to workers.

    segments: how many A takes. kernels: how many AᴴWA takes as a convolution.
    identity: a hash of the field and the samples' times. range_hz: the least and the greatest.
    """

    workspace: Workspace
    blocks: Blocks
    segments: int
    kernels: int
    identity: str
    range_hz: tuple[float, float]
    negated: bool = False

    @classmethod
    def prepare(
        cls,
        scan: ScanStore,
        workspace: Workspace,
        sample: Callable[[int, slice], np.ndarray],
        check: Callable[[tuple[float, float], np.ndarray], None],
    ) -> Self:
        """Keep the field and fit its segments, unless an interrupted run did.

        `sample(slice, rows)` gives finite hertz on those rows of the scan's grid. `check` is
        told their range and the samples' times before the fit.
        """
        blocks, time_ms = scan.map_blocks, scan.sample_time_ms
        assert time_ms is not None
        summary = workspace.recall("summary")
        if summary is None:
            digests, low, high = [digest(time_ms)], np.inf, -np.inf
            for index, block in np.ndindex(scan.slices, len(blocks)):
                values = sample(index, blocks.span(block))
                workspace.put(f"field/{index}/{block}", values.astype(np.float32), durable=True)
                digests.append(digest(values))
                low, high = min(low, float(values.min())), max(high, float(values.max()))
            check((low, high), time_ms)

            def read_fields() -> Iterator[np.ndarray]:
                return (_read(workspace, blocks, index) for index in range(scan.slices))

            fitted = fit_segments(read_fields, time_ms)
            for kind, segments in zip(KINDS, fitted, strict=True):
                for name, array in segments._asdict().items():
                    workspace.put(f"{kind}/{name}", array, durable=True)
            summary = [
                *(len(segments.times_ms) for segments in fitted),
                digest(digests),
                (low, high),
            ]
            workspace.note("summary", summary)
        return cls(workspace, blocks, *summary)

    def opposite(self) -> Self:
        """The same for the field of the other sign."""
        low, high = self.range_hz
        identity = digest([self.identity, "negated"])
        return replace(self, negated=not self.negated, range_hz=(-high, -low), identity=identity)

    def field_hz(self, slice_index: int, rows: slice | None = None) -> np.ndarray:
        """(row, ...) float32; all rows by default."""
        values = _read(self.workspace, self.blocks, slice_index, rows)
        return -values if self.negated else values

    def precession(self, slice_index: int, rows: slice | None = None) -> Precession:
        """What A needs."""
        return Precession(self.field_hz(slice_index, rows), self._segments("forward"))

    def kernel_segments(self) -> TimeSegments:
        """What AᴴWA needs: kernel l has the weights times interpolator l, and is applied with
        the coil maps times the phase at time l.
        """
        return self._segments("normal")

    def _segments(self, kind: str) -> TimeSegments:
        times_ms, factors = (self.workspace.get(f"{kind}/{n}") for n in TimeSegments._fields)
        return TimeSegments(times_ms, factors.conj() if self.negated else factors)


def _read(
    workspace: Workspace, blocks: Blocks, slice_index: int, rows: slice | None = None
) -> np.ndarray:
    rows = rows or slice(0, blocks.matrix[0])
    covering = blocks.covering(rows)
    values = np.concatenate([workspace.get(f"field/{slice_index}/{block}") for block in covering])
    first = blocks.span(covering[0]).start
    return values[rows.start - first : rows.stop - first]
