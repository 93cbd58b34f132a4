"""The tasks of the Toeplitz operator on a team of workers, none of which holds a whole image.

Each thread of the team has a *part*: a slab of the image and of the coil maps, and some planes of
the kernel. Neither maps nor kernel ever move. An application takes one or more rounds, each for as
many residue classes as memory allows. In a round the parts send each other pieces of planes,
convolve them, and send them back: 32 · voxels · rank · coils bytes in all rounds together.

The tasks change what they find in the workspace, so they need a pool that runs none twice.
"""

from functools import partial
from math import prod

import numpy as np

from coverblip_dist.encoding.terms.off_resonance import phase_factor
from coverblip_dist.encoding.toeplitz.embedding import Toeplitz
from coverblip_dist.encoding.toeplitz.slabs import Slabs
from coverblip_dist.pipelines.encode.shared import EncodingProblem, split
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.sizes import MIB
from coverblip_dist.stores.files.workspace import Workspace

# A part's planes, the pieces that it was sent, and those that are coming back to it.
ROUND_COPIES = 3
ROUND_BYTES = 256 * MIB  # for one part; larger rounds would save few tasks
MAPS = "slab-maps"


class SlabOperator:
    """AᴴWA for `pool`, within `room_bytes` of each process. `ToeplitzOperator` made the kernel.

    `piece_bytes` is all that the parts keep in the workspace together.
    """

    kind = "Toeplitz, in slabs"

    def __init__(self, problem: EncodingProblem, pool: Pool, room_bytes: int) -> None:
        scan, toeplitz = problem.scan, Toeplitz(problem.scan.matrix, problem.basis)
        self._problem, self._slabs = problem, Slabs(toeplitz, scan.coils)
        self._lines = split(scan.matrix[1], pool.slots)
        self.tasks = len(self._lines)
        self._segments = problem.deblurring.kernels if problem.deblurring else 1
        self.kernel_bytes = self._segments * toeplitz.classes * toeplitz.share_bytes
        self._dealt = False

        # What the fullest process has of everything that is cut into slabs.
        threads = -(-self.tasks // pool.processes)
        share = threads * -(-scan.matrix[1] // self.tasks) / scan.matrix[1]
        slabs_bytes = toeplitz.packed_bytes(3 * problem.rank + self._segments * scan.coils)
        class_bytes = self._slabs.class_planes * self._slabs.plane_bytes
        self.task_bytes = self.least_bytes = (
            2 * self._slabs.plane_kernel_bytes
            + self._slabs.plane_bytes
            + (problem.field_bytes + 3 * problem.image_bytes) // self.tasks
            + 24 * prod(scan.map_blocks.shape(0))
        )
        room_bytes -= int(share * slabs_bytes) + threads * self.task_bytes
        classes = toeplitz.classes  # a power of two
        round_room_bytes = max(room_bytes - self.kernel_bytes // pool.processes, room_bytes // 4)
        while classes > 1 and (
            share * ROUND_COPIES * classes * class_bytes > round_room_bytes
            or classes * class_bytes > ROUND_BYTES * self.tasks
        ):
            classes //= 2
        self._rounds = [
            (segment, range(first, first + classes))
            for segment in range(self._segments)
            for first in range(0, toeplitz.classes, classes)
        ]
        self._planes = split(classes * self._slabs.class_planes, self.tasks)
        round_bytes = ROUND_COPIES * classes * class_bytes
        self.piece_bytes = int(pool.processes * share * (slabs_bytes + round_bytes))
        # The kernel of the first rounds stays loaded; a cache too small for all would keep none.
        planes = threads * max(part.stop - part.start for part in self._planes)
        spare_bytes = room_bytes - int(share * round_bytes)
        self._kept_rounds = spare_bytes // (planes * self._slabs.plane_kernel_bytes)

    def prepare(self, pool: Pool) -> None:
        """The kernel is there already."""

    def apply(
        self, pool: Pool, slice_index: int, workspace: Workspace, source: str, target: str
    ) -> None:
        each = partial(pool.map, items=range(self.tasks), task_bytes=self.task_bytes)
        if not self._dealt:
            maps = workspace.child(MAPS).cut_into(self.tasks)
            chunks = range(len(self._problem.scan.map_blocks) * self._problem.scan.coils)
            pool.map(partial(self._deal, slice_index, maps), chunks, task_bytes=self.task_bytes)
            each(partial(self._pack_maps, maps))
            self._dealt = True
        for turn in range(len(self._rounds) + 1):
            each(partial(self._transform, workspace, source, target, turn))
            if turn < len(self._rounds):
                each(partial(self._convolve, workspace.child(target).cut_into(self.tasks), turn))

    def gather(self, workspace: Workspace, target: str, block: int) -> np.ndarray:
        names = [f"{target}/{part}/{block}" for part in range(self.tasks)]
        return np.concatenate(workspace.get_all(names), axis=1)

    def _deal(self, slice_index: int, maps: Workspace, chunk: int) -> None:
        """Read one chunk of the coil maps, and send each part its lines."""
        scan, deblurring = self._problem.scan, self._problem.deblurring
        block, coil = divmod(chunk, scan.coils)
        rows = scan.map_blocks.span(block)
        values = {str(coil): scan.coil_maps(slice_index, slice(coil, coil + 1), rows)[0]}
        if deblurring and coil == 0:
            values["field"] = deblurring.field_hz(slice_index, rows)
        maps.put_all(
            {
                f"{name}/{block}/{part}": whole[:, lines].copy()
                for name, whole in values.items()
                for part, lines in enumerate(self._lines)
            }
        )

    def _pack_maps(self, maps: Workspace, part: int) -> None:
        scan, deblurring, lines = self._problem.scan, self._problem.deblurring, self._lines[part]

        def dealt(name: object) -> np.ndarray:
            blocks = range(len(scan.map_blocks))
            return np.concatenate([maps.take(f"{name}/{block}/{part}") for block in blocks])

        width = lines.stop - lines.start
        packed = [self._slabs.zeros(width, scan.coils) for _ in range(self._segments)]
        if deblurring:
            field_hz, times_ms = dealt("field"), deblurring.kernel_segments().times_ms
        for coil in range(scan.coils):
            values = dealt(coil)
            for segment, slab in enumerate(packed):
                turned = (
                    values * phase_factor(field_hz, times_ms[segment]) if deblurring else values
                )
                self._slabs.pack(slab, 0, turned[..., None], coil)
        maps.put_all({f"packed/{segment}/{part}": slab for segment, slab in enumerate(packed)})

    def _transform(
        self, workspace: Workspace, source: str, target: str, turn: int, part: int
    ) -> None:
        """Add what came back from the round before `turn`, and send the planes of that round."""
        slabs, blocks, lines = self._slabs, self._problem.blocks, self._lines[part]
        own, maps = (workspace.child(name).cut_into(self.tasks) for name in (target, MAPS))
        if turn == 0:
            width, rank = lines.stop - lines.start, self._problem.rank
            image, total = slabs.zeros(width, rank), slabs.zeros(width, rank)
            names = [f"{source}/{block}" for block in range(len(blocks))]
            for block, values in enumerate(workspace.get_all(names, (slice(None), lines))):
                slabs.pack(image, blocks.span(block).start, values)
            planes = slabs.room_for_planes(len(self._rounds[0][1]), width)
        else:
            image, total, planes = (own.take(f"{n}/{part}") for n in ("image", "total", "planes"))
            for other, some in enumerate(self._planes):
                planes[some] = own.take(f"back/{other}/{part}")
            segment, residues = self._rounds[turn - 1]
            slabs.add_from_planes(planes, total, maps.get(f"packed/{segment}/{part}"), residues)
        if turn == len(self._rounds):
            del image, planes
            sums = (slabs.unpack(total, blocks.span(block)) for block in range(len(blocks)))
            workspace.put_all({f"{target}/{part}/{b}": values for b, values in enumerate(sums)})
            return
        segment, residues = self._rounds[turn]
        slabs.to_planes(planes, image, maps.get(f"packed/{segment}/{part}"), residues)
        kept = {f"image/{part}": image, f"total/{part}": total, f"planes/{part}": planes}
        sent = {f"sent/{part}/{other}": planes[some] for other, some in enumerate(self._planes)}
        own.put_all(kept | sent)

    def _convolve(self, own: Workspace, turn: int, part: int) -> None:
        if part >= len(self._planes):
            return
        slabs, (segment, residues), some = self._slabs, self._rounds[turn], self._planes[part]
        pieces, scratch = [own.take(f"sent/{o}/{part}") for o in range(self.tasks)], slabs.scratch()
        for place, plane in enumerate(range(some.start, some.stop)):
            step, row = divmod(plane, slabs.class_planes)
            name = f"kernel/{segment}-{residues[step]}"
            read = partial(self._problem.shared.get_row, name, row)
            keep = turn < self._kept_rounds
            kernel = (
                self._problem.kept((name, row), read, slabs.plane_kernel_bytes) if keep else read()
            )
            slabs.convolve([piece[place] for piece in pieces], kernel, scratch)
        own.put_all({f"back/{part}/{other}": piece for other, piece in enumerate(pieces)})
