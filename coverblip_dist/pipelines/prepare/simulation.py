"""The k-space of a phantom, computed by the workers and offered to the import as a raw scan.

The object is a sum of images, each with its own time course, so each coil needs one Fourier
transform per course, not per frame. The workspace holds those images (`object/`), the points
of each run of frames (`points/`) and the k-space before noise (`clean/`).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod

import numpy as np

from coverblip_dist.encoding.acquisitions import coil_map
from coverblip_dist.encoding.fourier import Fourier, transform_bytes
from coverblip_dist.errors import InputError
from coverblip_dist.formats.raw.raw_scan import RawScan, ScanOptions
from coverblip_dist.runtime.pool import Pool, progress
from coverblip_dist.runtime.steps import run_step
from coverblip_dist.signals.models import Model
from coverblip_dist.signals.span import Span
from coverblip_dist.sizes import MIB
from coverblip_dist.stores.scan import even_step, spans
from coverblip_dist.stores.workspace import Workspace

RUN_BYTES = 160 * MIB  # one coil's k-space in a task; each task repeats the FFTs
PIECE_BYTES = 2 * MIB  # one coil's k-space in a file
BATCH_BYTES = 32 * MIB  # samples of the time courses that are summed in one product
TISSUE_BLOCK_BYTES = 8 * MIB


@dataclass(frozen=True)
class Shots:
    """points: (shot, sample, axis). of_frame: (frame,). weights: (shot, sample), if known."""

    points: np.ndarray
    of_frame: np.ndarray
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Acquisition:
    """The sizes of a simulated scan, and how its k-space is cut."""

    matrix: tuple[int, ...]
    frames: int
    coils: int
    samples: int

    @property
    def piece_frames(self) -> int:
        return even_step(self.frames, 8 * self.samples, PIECE_BYTES)

    @property
    def runs(self) -> list[slice]:
        """The frames of each task: whole pieces."""
        pieces = -(-self.frames // self.piece_frames)
        step = even_step(pieces, 8 * self.samples * self.piece_frames, RUN_BYTES)
        return spans(self.frames, step * self.piece_frames)

    def task_bytes(self, shots: int) -> int:
        frames = self.runs[0].stop
        points = min(shots, frames) * self.samples
        sampling = transform_bytes(self.matrix, points) + 4 * len(self.matrix) * points
        signals = 8 * frames * self.samples + 8 * points + 2 * BATCH_BYTES
        return sampling + signals + 40 * prod(self.matrix)


class SimulatedScan(RawScan):
    """The k-space that `acquire` left in the workspace, with noise of a standard deviation."""

    def __init__(
        self,
        plan: Acquisition,
        shots: Shots,
        workspace: Workspace,
        deviation: float,
        seed: int,
        with_coil_maps: bool,
    ) -> None:
        super().__init__("the simulated scan", ScanOptions())
        self.matrix, self.slices, self.frames = plan.matrix, 1, plan.frames
        self.coils, self.samples = plan.coils, plan.samples
        self._piece_frames, self._shots, self._workspace = plan.piece_frames, shots, workspace
        self._deviation, self._seed, self._with_coil_maps = deviation, seed, with_coil_maps

    def _read(self, slice_index: int, frames: slice) -> np.ndarray:
        step = self._piece_frames
        starts = range(frames.start - frames.start % step, frames.stop, step)
        kspace = np.empty((frames.stop - frames.start, self.coils, self.samples), np.complex64)
        for coil in range(self.coils):
            pieces = [self._workspace.get(f"clean/{coil}-{start}") for start in starts]
            kspace[:, coil] = np.concatenate(pieces)[frames.start - starts[0] :][: len(kspace)]
        for frame, samples in enumerate(kspace if self._deviation else (), frames.start):
            # A generator per frame, so that the noise does not depend on how frames are read.
            random = np.random.default_rng([self._seed, frame])
            parts = samples.view(np.float32)
            parts += self._deviation * 0.5**0.5 * random.standard_normal(parts.shape, np.float32)
        return kspace

    def trajectory(self, frames: slice) -> np.ndarray:
        return self._shots.points[self._shots.of_frame[frames]]

    def weights(self, frames: slice) -> np.ndarray | None:
        weights = self._shots.weights
        return None if weights is None else weights[self._shots.of_frame[frames]]

    @property
    def has_coil_maps(self) -> bool:
        return self._with_coil_maps

    def coil_maps(self, slice_index: int, coil: int) -> np.ndarray:
        return coil_map(self.matrix, self.coils, coil)


def store_object(
    maps: Mapping[str, np.ndarray], model: Model, workspace: Workspace, driver: Pool
) -> int:
    """Keep the object as time courses with a coefficient for each tissue; return their number.

    `maps` are (*matrix) `pd` and the model's parameters. A tissue is a distinct set of these.
    """
    if (components := workspace.recall("object/components")) is not None:
        return int(components)
    inside = maps["pd"] != 0
    columns = {name: values[inside] for name, values in maps.items() if name != "pd"}
    tissue_of_voxel = np.zeros(np.count_nonzero(inside), np.int64)
    for values in columns.values():
        distinct, index = np.unique(values, return_inverse=True)
        tissue_of_voxel = np.unique(tissue_of_voxel * len(distinct) + index, return_inverse=True)[1]
    # Shuffled, so that the first block shows the span nearly all that it must hold.
    count = int(tissue_of_voxel.max()) + 1
    tissue_of_voxel = np.random.default_rng(0).permutation(count)[tissue_of_voxel]
    examples = np.empty(count, np.int64)
    examples[tissue_of_voxel] = np.arange(len(tissue_of_voxel))

    span, coefficients = Span(model.frames), []
    blocks = spans(count, max(16, TISSUE_BLOCK_BYTES // (16 * model.frames)))
    with progress("Fingerprints", len(blocks)) as bar:
        for block in blocks:
            tissues = {name: values[examples[block]] for name, values in columns.items()}
            coefficients.append(span.add(model.simulate(tissues)))
            needed = span.basis.shape[1] * (8 * count + 32 * model.frames)
            driver.require(needed, "the phantom", f"a table of its {count:,} different tissues")
            bar.update()
    components = span.basis.shape[1]
    if not components:
        raise InputError("the phantom", "it gives no signal", "check its maps and the sequence")
    for component in range(components):
        values = np.zeros(count, np.complex64)
        for block, part in zip(blocks, coefficients, strict=True):
            if component < part.shape[1]:
                values[block] = part[:, component]
        workspace.put(f"object/coefficients-{component}", values)
    tissues_map = np.zeros(inside.shape, np.int32)
    tissues_map[inside] = tissue_of_voxel
    workspace.put("object/tissues", tissues_map)
    workspace.put("object/pd", maps["pd"])
    workspace.put("object/basis", span.basis.astype(np.complex64))
    workspace.note("object/components", components)
    return components


def acquire(plan: Acquisition, shots: Shots, workspace: Workspace, pool: Pool) -> float:
    """Keep the stored object's k-space, and return the mean power of its samples."""
    for run in plan.runs:
        used, shot_of_frame = np.unique(shots.of_frame[run], return_inverse=True)
        workspace.put(f"points/{run.start}", shots.points[used])
        workspace.put(f"points/{run.start}-shots", shot_of_frame)
        if shots.weights is not None:
            workspace.put(f"points/{run.start}-valid", shots.weights[used] > 0)
    tasks = list(product(plan.runs, range(plan.coils)))
    sample, task_bytes = partial(_sample, plan, workspace), plan.task_bytes(len(shots.points))
    outcomes = run_step(pool, workspace, "Simulating k-space", sample, tasks, task_bytes)
    energy, count = np.sum(outcomes, axis=0)
    return float(energy / count)


def _sample(plan: Acquisition, workspace: Workspace, task: tuple[slice, int]) -> list[float]:
    """One coil's k-space in a run of frames. Returns its energy and its number of samples."""
    run, coil = task
    fourier = Fourier(
        plan.matrix, workspace.get(f"points/{run.start}").reshape(-1, len(plan.matrix))
    )
    shot_of_frame = workspace.get(f"points/{run.start}-shots")
    basis, tissues = workspace.get("object/basis")[run], workspace.get("object/tissues")
    seen = coil_map(plan.matrix, plan.coils, coil)
    seen *= workspace.get("object/pd")

    def transformed(component: int) -> np.ndarray:
        image = workspace.get(f"object/coefficients-{component}")[tissues]
        image *= seen
        return fourier.forward(image).reshape(-1, plan.samples)

    kspace = np.zeros((len(basis), plan.samples), np.complex64)
    for batch in spans(basis.shape[1], max(1, BATCH_BYTES // (8 * fourier.samples))):
        values = [transformed(component) for component in range(batch.start, batch.stop)]
        for shot in range(len(values[0])):
            frames = np.flatnonzero(shot_of_frame == shot)
            kspace[frames] += np.dot(basis[frames, batch], [rows[shot] for rows in values])
        del values  # before the next batch is made

    count = kspace.size
    if workspace.has(f"points/{run.start}-valid"):  # padding must not count as signal
        valid = workspace.get(f"points/{run.start}-valid")[shot_of_frame]
        kspace *= valid
        count = int(valid.sum())
    for piece in spans(len(kspace), plan.piece_frames):
        workspace.put(f"clean/{coil}-{run.start + piece.start}", kspace[piece])
    return [float(np.vecdot(kspace, kspace).real.sum(dtype=float)), count]
