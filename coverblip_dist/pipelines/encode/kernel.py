"""Making the Toeplitz kernel on a pool, and reading it back. No task holds the whole of it.

Tasks by pair of entries and slab of lags grid the trajectory, and transform each plane. Tasks by
group of places within a plane then transform along the third axis. The shared workspace holds:

    kernel/SEGMENT-GROUPS/CLASS-GROUP    (plane, place, entry, 16), each plane with a checksum
    kernel/SEGMENT                       how many groups there are, noted last

With off-resonance there is a kernel for each time segment.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import prod

import numpy as np

from coverblip_dist.encoding.nufft.gridding import ORDER_BYTES, PHASE_BYTES, Gridding
from coverblip_dist.encoding.toeplitz.embedding import Toeplitz
from coverblip_dist.pipelines.encode.shared import (
    EncodingProblem,
    largest_within,
    split,
    split_within,
)
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.scan import spans

LABEL = "Making the Toeplitz kernel"
FEWEST_LAGS = 8  # in a slab; the window is as wide, so thinner ones would save no memory
REQUESTS_AT_ONCE = 8  # to an object store, where each takes long whatever its size


class Kernel:
    """`least_bytes` is the peak of a task that makes it, and `size_bytes` its own size."""

    def __init__(self, problem: EncodingProblem) -> None:
        scan, room_bytes = problem.scan, problem.set_up_bytes
        self._problem = problem
        self.toeplitz = toeplitz = Toeplitz(scan.matrix, problem.basis)
        self.segments = problem.deblurring.kernels if problem.deblurring else 1
        self._segment_bytes = toeplitz.classes * toeplitz.share_bytes
        self.size_bytes = self.segments * self._segment_bytes

        # Each slab grids every sample again, so they are cut only as thin as the room demands.
        lags = rows = toeplitz.padded[0]
        if len(scan.matrix) == 3:
            rows = largest_within(lags, self._slab_bytes, 2 * room_bytes // 3)
        self._slabs = split_within(lags, max(rows, FEWEST_LAGS))
        self._rows = -(-lags // len(self._slabs))
        gridding = self._gridding(slice(0, self._rows))
        self._channels = min(toeplitz.pairs, gridding.channels_within(room_bytes // 3))
        shots = problem.largest(scan.shots, self._spread_bytes, room_bytes)
        self._shots = -(-scan.shots // -(-scan.shots // shots))

        counts = [n for n in range(1, toeplitz.places + 1) if toeplitz.places % n == 0]
        fitting = (n for n in counts if n >= toeplitz.classes and self._join_bytes(n) <= room_bytes)
        self._groups = next(fitting, counts[-1])
        self.least_bytes = max(self._spread_bytes(self._shots), self._join_bytes(self._groups))

    def make(self, pool: Pool) -> None:
        """An interrupted run's work is kept if it was cut in the same way."""
        shared = self._problem.shared
        for segment in range(self.segments):  # in turn, since the parts double a kernel's size
            if shared.recall(f"kernel/{segment}") is None:
                self._make(pool, segment, shared.child(f"spectra/{segment}"))
                shared.drop(f"spectra/{segment}")

    def planes(self, segment: int, residue: int, planes: slice) -> np.ndarray:
        """Some planes of one class's share."""
        shared, count = self._problem.shared, planes.stop - planes.start
        groups = shared.recall(f"kernel/{segment}", expected=True)
        shape, folder = (count, *self.toeplitz.share_shape[1:]), f"kernel/{segment}-{groups}"
        if groups == 1:
            return shared.get_rows(f"{folder}/{residue}-0", planes).reshape(shape)
        share = np.empty(shape, np.float32)
        parts = np.split(share.reshape(count, -1), groups, axis=1)

        def read(group: int) -> None:
            values = shared.get_rows(f"{folder}/{residue}-{group}", planes)
            parts[group][...] = values.reshape(count, -1)

        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            list((map if shared.folder.local else threads.map)(read, range(groups)))
        return share

    def _gridding(self, lags: slice) -> Gridding:
        scan = self._problem.scan
        return Gridding(self.toeplitz.padded, scan.shots * scan.samples, lags)

    def _slab_bytes(self, rows: int, channels: int = 1) -> int:
        padded = self.toeplitz.padded
        spectra_bytes = 8 * rows * prod(padded[1:]) + 40 * prod(padded[-2:])
        return self._gridding(slice(0, rows)).grid_bytes(channels) + spectra_bytes

    def _spread_bytes(self, shots: int) -> int:
        scan = self._problem.scan
        # Zarr holds the chunks that it has read beside the array that it fills.
        per_point = (
            8 * len(scan.matrix) + ORDER_BYTES + 12 + 2 * PHASE_BYTES * (len(self._slabs) > 1)
        )
        points_bytes = per_point * (shots + scan.shot_chunk) * scan.samples
        return self._slab_bytes(self._rows, self._channels) + points_bytes

    def _join_bytes(self, groups: int) -> int:
        return (self._segment_bytes + 4 * self._segment_bytes // self.toeplitz.pairs) // groups

    def _make(self, pool: Pool, segment: int, spectra: Workspace) -> None:
        shared, slabs = self._problem.shared, range(len(self._slabs))
        spectra = spectra.child(f"{len(slabs)}-{self._groups}")
        written, runs = set(spectra.folder.names()), []
        for slab in slabs:
            pairs = [p for p in range(self.toeplitz.pairs) if f"{slab}-{p}" not in written]
            # Pairs in one task share the work on each sample, so each slot gets few tasks.
            slots = -(-pool.slots // len(slabs))
            rounds = -(-len(pairs) // (self._channels * slots))
            runs += [(slab, pairs[part]) for part in split(len(pairs), rounds * slots) if pairs]
        spread, join = (
            partial(self._spread, spectra, segment),
            partial(self._join, spectra, segment),
        )
        pool.map(spread, runs, label=LABEL, task_bytes=self._spread_bytes(self._shots))
        pool.map(join, range(self._groups), label=LABEL, task_bytes=self._join_bytes(self._groups))
        shared.note(f"kernel/{segment}", self._groups)

    def _spread(self, spectra: Workspace, segment: int, run: tuple[int, list[int]]) -> None:
        scan, toeplitz, deblurring = self._problem.scan, self.toeplitz, self._problem.deblurring
        factor = deblurring.kernel_segments().interpolators[segment] if deblurring else 1
        (slab, pairs), runs = run, spans(scan.shots, self._shots)
        shots = ((some, scan.trajectory(some), scan.weights(some) * factor) for some in runs)
        gridding = self._gridding(self._slabs[slab])
        spreads = toeplitz.point_spreads(gridding, pairs, shots, scan.shot_of_frame)
        for pair, spread in zip(pairs, spreads, strict=True):
            spectra.put_rows(f"{slab}-{pair}", toeplitz.plane_spectra(spread, self._groups))

    def _join(self, spectra: Workspace, segment: int, group: int) -> None:
        kernel = self._problem.shared.child(f"kernel/{segment}-{self._groups}")
        if kernel.has(f"{self.toeplitz.classes - 1}-{group}"):
            return

        def of_pair(pair: int) -> np.ndarray:
            names = (f"{slab}-{pair}" for slab in range(len(self._slabs)))
            return np.concatenate([spectra.get_rows(n, slice(group, group + 1))[0] for n in names])

        shares = self.toeplitz.join(map(of_pair, range(self.toeplitz.pairs)), self._groups)
        for residue, share in enumerate(shares):
            kernel.put_rows(f"{residue}-{group}", share)
