"""The k-space that an image predicts, beside the measured one, a run of frames at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from coverblip_dist.pipelines.encode.direct import Transform
from coverblip_dist.pipelines.encode.shared import EncodingProblem, split_within
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.stores.scan import spans
from coverblip_dist.stores.workspace import Workspace

Summary = TypeVar("Summary")
# The measured k-space, the predicted one, and one more of their size for whoever compares them.
KSPACE_COPIES = 3


class Comparison(NamedTuple):
    """A run of frames. Its arrays belong to whoever receives it.

    measured, predicted: y and Ax, (frame, coil, sample) complex64, without weights.
    points: (shot, sample, axis) in cycles per field of view. weights: (shot, sample).
    shot_of_frame: (frame,) indices into those two, which hold this run's shots alone.
    """

    frames: slice
    measured: np.ndarray
    predicted: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    shot_of_frame: np.ndarray


class Prediction:
    """Ax. A task takes a run of frames with all their coils."""

    def __init__(self, problem: EncodingProblem) -> None:
        self._problem = problem
        fitting = max(1, problem.memory_bytes // 4 // problem.image_bytes)
        self._components = split_within(problem.rank, fitting)
        rank = -(-problem.rank // len(self._components))
        held_bytes = rank * problem.image_bytes + problem.block_bytes
        self._transform = Transform(problem, rank, problem.scan.coils, held_bytes, KSPACE_COPIES)
        self.task_bytes = self._transform.task_bytes

    def compare(
        self,
        pool: Pool,
        slice_index: int,
        workspace: Workspace,
        source: str,
        summarise: Callable[[Comparison], Summary],
        frames: Sequence[slice] | None,
    ) -> list[Summary]:
        """See `Encoding.compare`."""
        count, longest = self._problem.scan.frames, self._transform.frames
        # Each run repeats the FFTs, so there are no more than the memory and the pool call for.
        wanted = spans(count, -(-count // pool.slots)) if frames is None else frames
        runs = [
            slice(whole.start + part.start, whole.start + part.stop)
            for whole in wanted
            for part in split_within(whole.stop - whole.start, longest)
        ]
        task = partial(self._compare, slice_index, workspace, source, summarise)
        return pool.map(task, runs, label="Predicting k-space", task_bytes=self.task_bytes)

    def _compare(
        self,
        slice_index: int,
        workspace: Workspace,
        source: str,
        summarise: Callable[[Comparison], Summary],
        run: slice,
    ) -> Summary:
        problem, scan = self._problem, self._problem.scan
        frames = problem.frames(run, problem.basis)
        predicted = np.zeros((run.stop - run.start, scan.coils, scan.samples), np.complex64)
        for group in self._components:
            part = frames._replace(basis=frames.basis[:, group])
            if not part.basis.any():
                continue
            field = problem.read_field(workspace, source, group)
            sampling = self._transform.sampling(part, slice_index)
            for coil in range(scan.coils):
                coil_map = scan.coil_maps(slice_index, slice(coil, coil + 1))[0]
                predicted[:, coil] += sampling.forward(field, coil_map)
            del field, sampling
        return summarise(Comparison(run, scan.kspace(slice_index, run), predicted, *frames[:3]))
