"""The tasks of the Toeplitz operator: making its kernel, and applying it."""

from functools import partial
from itertools import product
from math import prod

import numpy as np

from coverblip_dist.encoding.nufft.gridding import ORDER_BYTES, Gridding
from coverblip_dist.encoding.terms.off_resonance import phase_factor
from coverblip_dist.encoding.toeplitz.embedding import Toeplitz
from coverblip_dist.kernels.complex_vectors import zeros
from coverblip_dist.kernels.vectors import WIDTH
from coverblip_dist.pipelines.encode.shared import EncodingProblem, split, sum_pieces
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.scan import spans


class ToeplitzOperator:
    """AᴴWA as a convolution. A task takes some residue classes and some coils.

    With off-resonance it is a sum of convolutions, each with a kernel and coil maps of its own.
    The kernel lies in shares, `kernel/SEGMENT-CLASS`.
    """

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
        self._segments = problem.deblurring.kernels if problem.deblurring else 1
        self.kernel_bytes = self._segments * toeplitz.classes * toeplitz.share_bytes

        # In 3D coils share their passes over the volume; a 2D image stays in the cache anyway.
        most_coils = -(-scan.coils // len(coils)) if len(scan.matrix) == 3 else 1
        self._coils_at_once = problem.largest(most_coils, self._normal_bytes)
        self.task_bytes = self._normal_bytes(self._coils_at_once)
        spare_bytes = problem.memory_bytes - self.task_bytes
        maps_bytes = self._segments * toeplitz.packed_bytes(scan.coils)
        self._keep_maps = maps_bytes <= spare_bytes // 2
        self._keep_kernel = maps_bytes + self.kernel_bytes <= spare_bytes // 2

        self._gridding = Gridding(toeplitz.padded, scan.shots * scan.samples)
        self._channels = min(
            toeplitz.pairs, self._gridding.channels_within(problem.memory_bytes // 3)
        )
        shots = problem.largest(scan.shots, self._spread_bytes)
        self._shots = -(-scan.shots // -(-scan.shots // shots))
        self._join_bytes = toeplitz.share_bytes + 6 * toeplitz.share_bytes // toeplitz.pairs
        self.least_bytes = max(self.task_bytes, self._spread_bytes(self._shots), self._join_bytes)

    def _normal_bytes(self, coils: int) -> int:
        problem, toeplitz = self._problem, self._toeplitz
        scratch_bytes = 8 * WIDTH * sum(prod(shape) for shape in toeplitz.scratch_shapes(coils))
        packed_bytes = toeplitz.packed_bytes(2 * problem.rank + coils)
        reading_bytes = 2 * max(problem.block_bytes, problem.image_bytes)
        reading_bytes += 3 * problem.image_bytes * bool(problem.deblurring)
        return scratch_bytes + packed_bytes + toeplitz.share_bytes + reading_bytes

    def _spread_bytes(self, shots: int) -> int:
        scan, toeplitz = self._problem.scan, self._toeplitz
        # Zarr holds the chunks that it has read beside the array that it fills.
        per_point = 8 * len(scan.matrix) + ORDER_BYTES + 12
        points_bytes = per_point * (shots + scan.shot_chunk) * scan.samples
        shares_bytes = 2 * toeplitz.share_bytes // toeplitz.pairs + 32 * prod(toeplitz.padded[-2:])
        return self._gridding.grid_bytes(self._channels) + points_bytes + shares_bytes

    def prepare(self, pool: Pool) -> None:
        for segment in range(self._segments):  # in turn, since the parts double a kernel's size
            self._make_kernel(pool, segment)

    def _make_kernel(self, pool: Pool, segment: int) -> None:
        shared, toeplitz = self._problem.shared, self._toeplitz
        missing = [r for r in range(toeplitz.classes) if not shared.has(f"kernel/{segment}-{r}")]
        if not missing:
            return
        parts = shared.child(f"pairs-{segment}")
        pairs = [pair for pair in range(toeplitz.pairs) if not parts.has(f"done/{pair}")]
        # Pairs in one task share the work on each sample, so every slot gets as few tasks as fit.
        rounds = -(-len(pairs) // (self._channels * pool.slots))
        runs = [pairs[part] for part in split(len(pairs), rounds * pool.slots)] if pairs else []
        label = "Making the Toeplitz kernel"
        spread, join = partial(self._spread, parts, segment), partial(self._join, parts, segment)
        pool.map(spread, runs, label=label, task_bytes=self._spread_bytes(self._shots))
        pool.map(join, missing, label=label, task_bytes=self._join_bytes)
        parts.drop()

    def _spread(self, parts: Workspace, segment: int, pairs: list[int]) -> None:
        scan, toeplitz, deblurring = self._problem.scan, self._toeplitz, self._problem.deblurring
        factor = deblurring.kernel_segments().interpolators[segment] if deblurring else 1
        runs = spans(scan.shots, self._shots)
        shots = ((run, scan.trajectory(run), scan.weights(run) * factor) for run in runs)
        spreads = toeplitz.point_spreads(self._gridding, pairs, shots, scan.shot_of_frame)
        for pair, spread in zip(pairs, spreads, strict=True):
            for residue, share in enumerate(toeplitz.pair_shares(spread)):
                parts.put(f"{residue}/{pair}", share)
            parts.note(f"done/{pair}", True)

    def _join(self, parts: Workspace, segment: int, residue: int) -> None:
        shared, name = self._problem.shared, f"kernel/{segment}-{residue}"
        if not shared.has(name):
            pairs = (parts.get(f"{residue}/{pair}") for pair in range(self._toeplitz.pairs))
            put = shared.put_rows if len(self._toeplitz.matrix) == 3 else shared.put  # see slabs.py
            put(name, self._toeplitz.join(pairs))
        parts.drop(str(residue))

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
        for segment, residue in product(
            range(self._segments), range(residues.start, residues.stop)
        ):
            share = self._share(f"kernel/{segment}-{residue}")
            for first in range(own.start, own.stop, self._coils_at_once):
                coils = range(first, min(first + self._coils_at_once, own.stop))
                maps = self._maps(slice_index, coils, segment)
                toeplitz.add_term(total, image, maps, residue, share, scratch)
                del maps
            del share
        del image, scratch
        for block in range(len(blocks)):
            workspace.put(f"{target}/{piece}/{block}", toeplitz.unpack(total, blocks.span(block)))

    def _share(self, name: str) -> np.ndarray:
        read = partial(self._problem.shared.get, name)
        if not self._keep_kernel:
            return read()
        return self._problem.kept(name, read, self._toeplitz.share_bytes)

    def _maps(self, slice_index: int, coils: range, segment: int) -> np.ndarray:
        scan, toeplitz, deblurring = self._problem.scan, self._toeplitz, self._problem.deblurring

        def read() -> np.ndarray:
            packed = toeplitz.packed(len(coils))
            if deblurring:
                time_ms = deblurring.kernel_segments().times_ms[segment]
                phase = phase_factor(deblurring.field_hz(slice_index), time_ms)[..., None]
            for place, coil in enumerate(coils):
                values = scan.coil_maps(slice_index, slice(coil, coil + 1))[0, ..., None]
                values = values * phase if deblurring else values
                toeplitz.pack(packed, slice(0, len(values)), values, place)
            return packed

        if not self._keep_maps:
            return read()
        return self._problem.kept(
            ("maps", slice_index, coils, segment), read, toeplitz.packed_bytes(len(coils))
        )
