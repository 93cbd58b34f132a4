"""The tasks of the Toeplitz operator: making its kernel, and applying it."""

from functools import partial
from math import prod

import numpy as np

from coverblip_dist.encoding.nufft.gridding import ORDER_BYTES, Grid, Gridding, Points
from coverblip_dist.encoding.toeplitz.embedding import Toeplitz
from coverblip_dist.encoding.toeplitz.lanes import LANES, zeros
from coverblip_dist.pipelines.encode.shared import EncodingProblem, split, split_within, sum_pieces
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.scan import spans
from coverblip_dist.stores.workspace import Workspace


class ToeplitzOperator:
    """AᴴWA as a convolution. A task takes some residue classes and some coils."""

    kind = "Toeplitz"

    def __init__(self, problem: EncodingProblem) -> None:
        scan = problem.scan
        self._problem = problem
        self._toeplitz = toeplitz = Toeplitz(scan.matrix, problem.basis)
        classes = split(toeplitz.classes, problem.tasks)
        coils = split(scan.coils, problem.tasks // len(classes))
        self._parts = [(residues, own) for residues in classes for own in coils]
        self.tasks = len(self._parts)
        self.piece_bytes = self.tasks * problem.field_bytes
        # While a share is joined, its parts are still there.
        self.kernel_bytes = toeplitz.classes * toeplitz.share_bytes

        # In 3D coils share their passes over the volume; a 2D image stays in the cache anyway.
        most_coils = -(-scan.coils // len(coils)) if len(scan.matrix) == 3 else 1
        self._coils_at_once = problem.largest(most_coils, self._normal_bytes)
        self.task_bytes = self._normal_bytes(self._coils_at_once)
        spare_bytes = problem.memory_bytes - self.task_bytes
        maps_bytes = toeplitz.packed_bytes(scan.coils)
        self._keep_maps = maps_bytes <= spare_bytes // 2
        self._keep_kernel = maps_bytes + self.kernel_bytes <= spare_bytes // 2

        self._gridding = Gridding(toeplitz.padded, scan.shots * scan.samples)
        channels = self._gridding.channels_within(problem.memory_bytes // 3)
        self._channels = min(channels, -(-toeplitz.pairs // problem.tasks))
        shots = problem.largest(scan.shots, self._spread_bytes)
        self._shots = -(-scan.shots // -(-scan.shots // shots))
        self._join_bytes = toeplitz.share_bytes + 6 * toeplitz.share_bytes // toeplitz.pairs
        self.least_bytes = max(self.task_bytes, self._spread_bytes(self._shots), self._join_bytes)

    def _normal_bytes(self, coils: int) -> int:
        problem, toeplitz = self._problem, self._toeplitz
        scratch_bytes = 8 * LANES * sum(prod(shape) for shape in toeplitz.scratch_shapes(coils))
        packed_bytes = toeplitz.packed_bytes(2 * problem.rank + coils)
        reading_bytes = 2 * max(problem.block_bytes, problem.image_bytes)
        return scratch_bytes + packed_bytes + toeplitz.share_bytes + reading_bytes

    def _spread_bytes(self, shots: int) -> int:
        scan, toeplitz = self._problem.scan, self._toeplitz
        # Zarr holds the chunks that it has read beside the array that it fills.
        per_point = 8 * len(scan.matrix) + ORDER_BYTES + 12
        points_bytes = per_point * (shots + scan.shot_chunk) * scan.samples
        shares_bytes = 2 * toeplitz.share_bytes // toeplitz.pairs + 32 * prod(toeplitz.padded[-2:])
        return self._gridding.grid_bytes(self._channels) + points_bytes + shares_bytes

    def prepare(self, pool: Pool) -> None:
        shared, toeplitz = self._problem.shared, self._toeplitz
        missing = [r for r in range(toeplitz.classes) if not shared.has(f"kernel/{r}")]
        if not missing:
            return
        pairs = [pair for pair in range(toeplitz.pairs) if not shared.has(f"pairs/done/{pair}")]
        runs = [pairs[part] for part in split_within(len(pairs), self._channels)] if pairs else []
        label = "Making the Toeplitz kernel"
        pool.map(self._spread, runs, label=label, task_bytes=self._spread_bytes(self._shots))
        pool.map(self._join, missing, label=label, task_bytes=self._join_bytes)
        shared.drop("pairs")

    def _spread(self, pairs: list[int]) -> None:
        scan, shared, toeplitz = self._problem.scan, self._problem.shared, self._toeplitz
        factors = np.stack([toeplitz.pair_factors(pair, scan.shot_of_frame) for pair in pairs], 1)
        grid = Grid(self._gridding, len(pairs))
        for shots in spans(scan.shots, self._shots):
            each = np.arange(shots.stop - shots.start)
            points = Points(self._gridding, scan.trajectory(shots), each, span=scan.matrix)
            grid.add(points, scan.weights(shots), factors[shots])
            del points
        for pair, spread in zip(pairs, np.moveaxis(grid.images(), -1, 0), strict=True):
            for residue, share in enumerate(toeplitz.pair_shares(spread)):
                shared.put(f"pairs/{residue}/{pair}", share)
            shared.note(f"pairs/done/{pair}", True)

    def _join(self, residue: int) -> None:
        shared = self._problem.shared
        if not shared.has(f"kernel/{residue}"):
            pairs = (shared.get(f"pairs/{residue}/{pair}") for pair in range(self._toeplitz.pairs))
            shared.put(f"kernel/{residue}", self._toeplitz.join(pairs))
        shared.drop(f"pairs/{residue}")

    def apply(
        self, pool: Pool, slice_index: int, workspace: Workspace, source: str, target: str
    ) -> None:
        task = partial(self._normal, slice_index, workspace, source, target)
        pool.map(task, range(self.tasks), task_bytes=self.task_bytes)

    def gather(self, workspace: Workspace, target: str, block: int) -> np.ndarray:
        return sum_pieces(workspace, target, self.tasks, block)

    def _normal(
        self, slice_index: int, workspace: Workspace, source: str, target: str, piece: int
    ) -> None:
        blocks, toeplitz = self._problem.blocks, self._toeplitz
        residues, own = self._parts[piece]
        image, total = toeplitz.packed(toeplitz.rank), toeplitz.packed(toeplitz.rank)
        for block in range(len(blocks)):
            toeplitz.pack(image, blocks.span(block), workspace.get(f"{source}/{block}"))
        scratch = [zeros(*shape) for shape in toeplitz.scratch_shapes(self._coils_at_once)]
        for residue in range(residues.start, residues.stop):
            share = self._share(residue)
            for first in range(own.start, own.stop, self._coils_at_once):
                coils = range(first, min(first + self._coils_at_once, own.stop))
                toeplitz.add_term(
                    total, image, self._maps(slice_index, coils), residue, share, scratch
                )
            del share
        del image, scratch
        for block in range(len(blocks)):
            workspace.put(f"{target}/{piece}/{block}", toeplitz.unpack(total, blocks.span(block)))

    def _share(self, residue: int) -> np.ndarray:
        read = partial(self._problem.shared.get, f"kernel/{residue}")
        if not self._keep_kernel:
            return read()
        return self._problem.kept(("kernel", residue), read, self._toeplitz.share_bytes)

    def _maps(self, slice_index: int, coils: range) -> np.ndarray:
        scan, toeplitz = self._problem.scan, self._toeplitz

        def read() -> np.ndarray:
            packed = toeplitz.packed(len(coils))
            for place, coil in enumerate(coils):
                values = scan.coil_maps(slice_index, slice(coil, coil + 1))[0, ..., None]
                toeplitz.pack(packed, slice(0, len(values)), values, place)
            return packed

        if not self._keep_maps:
            return read()
        return self._problem.kept(
            ("maps", slice_index, coils), read, toeplitz.packed_bytes(len(coils))
        )
