"""One slice's or volume's images, block by block in a Workspace, as the solver loop needs them.

    b/BLOCK               AᴴWy                                  durable
    balance/BLOCK         1 / the coils' root sum of squares    durable; only if that is not 1
    ATTEMPT/x/BLOCK       an iterate                            durable
    ATTEMPT/atom/BLOCK    its atoms, to start the next search   durable
    ATTEMPT/hx/BLOCK      its product with AᴴWA
    checkpoint            the loop's state, written last

Iterates are the images times the coils' root sum of squares. That gives every voxel the same
noise and the same best step, whatever the scale of the coil maps.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from coverblip_dist.geometry import Blocks
from coverblip_dist.pipelines.encode.encoding import Encoding
from coverblip_dist.pipelines.match.maps import signal_sizes
from coverblip_dist.pipelines.match.matcher import Matcher
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.solver import prior
from coverblip_dist.solver.loop import Iterate, Measurements, State, Trial
from coverblip_dist.solver.sums import Pair, Sums, descend, measure
from coverblip_dist.stores.fields import fixed_values
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.workspace import Workspace

ATTEMPT = "attempt-"
# A voxel whose size is within this many times that of noise gets a short search.
BACKGROUND_NOISES = 1.5
BACKGROUND_EFFORT = 32
# Where the coils are weaker than this share of what is typical, noise is amplified no further.
WEAKEST_SENSITIVITY = 0.02


@dataclass(frozen=True)
class Images:
    """The tasks on one slice's blocks. It is small and goes to workers with each of them.

    shared: the run's workspace, which holds measured B1 and B0 maps if `has_fields`.
    """

    scan: ScanStore
    encoding: Encoding
    matcher: Matcher
    blocks: Blocks
    real_atoms: bool
    shared: Workspace
    has_fields: bool
    workspace: Workspace
    slice_index: int = 0
    balanced: bool = False

    def get(self, name: str, block: int) -> np.ndarray:
        return self.workspace.get(f"{name}/{block}")

    def back_projection(self, block: int) -> np.ndarray:
        return self.balance(self.get("b", block), block)

    def balance(self, values: np.ndarray, block: int) -> np.ndarray:
        """(*block shape, ...) values divided by the coils' root sum of squares."""
        return values * self.get("balance", block)[..., None] if self.balanced else values

    def pair(self, iterate: Iterate | None, block: int) -> Pair | None:
        if iterate is None:
            return None
        name, scale = iterate
        return Pair(self.get(f"{name}/x", block), self.get(f"{name}/hx", block), scale)

    def fixed(self, block: int) -> dict[int, np.ndarray] | None:
        return fixed_values(self.shared, self.slice_index, block) if self.has_fields else None

    def denoised(self, read: Callable[[int], np.ndarray], block: int, noise: float) -> np.ndarray:
        """The prior's result for one block, of the image whose blocks `read` gives."""
        rows = self.blocks.span(block)
        first = max(0, rows.start - prior.HALO_ROWS)
        stop = min(self.blocks.matrix[0], rows.stop + prior.HALO_ROWS)
        pieces = []
        for other in self.blocks.covering(slice(first, stop)):
            start = self.blocks.span(other).start
            pieces.append(read(other)[max(0, first - start) : stop - start])
        return prior.denoise(np.concatenate(pieces), noise, self.real_atoms, first, rows)

    def weigh_coils(self, block: int) -> tuple[float, float, float]:
        """Keep the coils' root sum of squares; return its least, greatest and typical value."""
        energy = np.zeros(self.blocks.shape(block))
        for coil in range(self.scan.coils):
            maps = self.scan.coil_maps(
                self.slice_index, slice(coil, coil + 1), self.blocks.span(block)
            )
            energy += np.square(np.abs(maps[0]), dtype=np.float64)
        sensitivity = np.sqrt(energy)
        self.workspace.put(f"sensitivity/{block}", sensitivity)
        seen = sensitivity[sensitivity > 0]
        typical = np.median(seen) if len(seen) else 0  # a few hot voxels must not set the floor
        return float(sensitivity.min()), float(sensitivity.max()), float(typical)

    def keep_balance(self, typical: float, block: int) -> None:
        sensitivity = self.get("sensitivity", block)
        floor = WEAKEST_SENSITIVITY * typical or 1.0
        balance = np.where(sensitivity > 0, 1 / np.maximum(sensitivity, floor), 0)
        self.workspace.put(f"balance/{block}", balance.astype(np.float32), durable=True)

    def stepped(self, trial: Trial, block: int) -> np.ndarray:
        pairs = self.pair(trial.current, block), self.pair(trial.previous, block)
        return descend(self.back_projection(block), *pairs, trial.momentum, trial.step)

    def keep_stepped(self, name: str, trial: Trial, block: int) -> None:
        self.workspace.put(f"{name}/passing/z/{block}", self.stepped(trial, block))

    def project(self, name: str, trial: Trial, block: int) -> int:
        """Make one block of the attempt `name`; return the distances evaluated."""
        if trial.prior_noise:
            image = self.denoised(partial(self.get, f"{name}/passing/z"), block, trial.prior_noise)
        else:
            image = self.stepped(trial, block)
        voxels = image.reshape(-1, image.shape[-1])
        effort = None
        if trial.spare_background:
            level = BACKGROUND_NOISES * trial.noise * voxels.shape[1] ** 0.5
            effort = np.where(signal_sizes(voxels) < level, BACKGROUND_EFFORT, 0).astype(np.int32)
        found = self.matcher.project(
            voxels,
            start=self.get(f"{trial.current.name}/atom", block) if trial.current else None,
            epsilon=trial.epsilon,
            refine=trial.refine,
            fixed=self.fixed(block),
            effort=effort,
        )
        keep = partial(self.workspace.put, durable=not trial.passing)
        keep(f"{name}/x/{block}", found.signal.reshape(image.shape))
        keep(f"{name}/atom/{block}", found.atom)
        return int(found.evaluations)

    def keep_unbalanced(self, name: str, block: int) -> None:
        image = self.balance(self.get(f"{name}/x", block), block)
        self.workspace.put(f"{name}/passing/image/{block}", image)

    def keep_product(self, name: str, block: int) -> np.ndarray:
        product = self.encoding.gather(self.workspace, f"{name}/passing/pieces", block)
        product = self.balance(product, block)
        self.workspace.put(f"{name}/hx/{block}", product)
        return product

    def restore_product(self, name: str, block: int) -> None:
        self.keep_product(name, block)

    def measure(self, name: str, trial: Trial, block: int) -> Sums:
        attempt = Pair(self.get(f"{name}/x", block), self.keep_product(name, block))
        pairs = self.pair(trial.current, block), self.pair(trial.previous, block)
        return measure(self.back_projection(block), *pairs, trial.momentum, attempt)


def block_task_bytes(blocks: Blocks, matcher: Matcher) -> int:
    """The peak memory of any task on one block."""
    voxels = prod(blocks.shape(0))
    halo_voxels = 2 * prior.HALO_ROWS * prod(blocks.matrix[1:])
    return matcher.task_bytes(voxels) + 8 * matcher.rank * (6 * voxels + 3 * halo_voxels)


class BlockProblem:
    """The solver's `Problem`: it runs the tasks of `Images` on a pool.

    `check` is called before anything is committed or deleted, and raises if the run lost its
    right to write. `report` hears of each accepted iteration.
    """

    def __init__(
        self,
        images: Images,
        pool: Pool,
        check: Callable[[], None],
        report: Callable[[State], None],
        show_progress: bool,
    ) -> None:
        self._show_progress = show_progress
        self.images, self._pool, self._check, self._report = images, pool, check, report
        self._workspace = images.workspace
        self._kept: set[str] = set()

    def start(self) -> tuple[Measurements, State]:
        """Read the scan once, or take up what an interrupted run left."""
        setup = self._workspace.recall("setup")
        if setup is None:
            setup = self._set_up()
            self._workspace.note("setup", setup)
        self.images = images = replace(self.images, balanced=setup["balanced"])
        gain, noise, weight_sum = images.encoding.moments()
        measurements = Measurements(
            energy=setup["energy"],
            weight_sum=weight_sum * images.scan.coils,
            gain=float(gain.diagonal().real.mean()),
            noise_gain=float(noise.diagonal().real.mean()),
            voxels=prod(images.blocks.matrix),
            rank=len(gain),
        )
        saved = self._workspace.recall("checkpoint")
        state = State() if saved is None else State.from_json(saved)
        self._kept = {name for name in self._workspace.folder.names() if name.startswith(ATTEMPT)}
        self._check()
        self._keep_only(state)
        for name in self._kept:
            self._multiply(name, partial(images.restore_product, name))
        return measurements, state

    def each_block(self, task: Callable[[int], Any], label: str | None = None) -> list[Any]:
        blocks, matcher = self.images.blocks, self.images.matcher
        task_bytes = block_task_bytes(blocks, matcher)
        label = label if self._show_progress else None
        return self._pool.map(task, range(len(blocks)), task_bytes=task_bytes, label=label)

    def attempt(self, trial: Trial) -> tuple[str, Sums, int]:
        # A fresh name each time, so that no stray task of an earlier run can write into it.
        name, images = ATTEMPT + uuid.uuid4().hex[:12], self.images
        self._kept.add(name)
        if trial.prior_noise:  # each block then needs rows of its neighbours
            self.each_block(partial(images.keep_stepped, name, trial))
        evaluations = sum(self.each_block(partial(images.project, name, trial), "Searching"))
        self._workspace.drop(f"{name}/passing")
        sums = self._multiply(name, partial(images.measure, name, trial))
        return name, Sums.total(sums), evaluations

    def discard(self, name: str) -> None:
        self._kept.remove(name)
        self._workspace.drop(name)

    def checkpoint(self, state: State) -> None:
        self._check()
        self._workspace.note("checkpoint", state.to_json())
        self._keep_only(state)
        self._report(state)

    def _set_up(self) -> dict[str, Any]:
        images = self.images
        energy = images.encoding.back_project(self._pool, images.slice_index, self._workspace, "b")
        strengths = np.array(self.each_block(images.weigh_coils))
        balanced = bool(np.abs(strengths - 1).max() > 1e-3)
        if balanced:
            self.each_block(partial(images.keep_balance, float(strengths[:, 2].max())))
        self._workspace.drop("sensitivity")
        return {"energy": float(energy), "balanced": balanced}

    def _multiply(self, name: str, gather: Callable[[int], Any]) -> list[Any]:
        images, source = self.images, f"{name}/x"
        if images.balanced:
            self.each_block(partial(images.keep_unbalanced, name))
            source = f"{name}/passing/image"
        pieces = f"{name}/passing/pieces"
        images.encoding.apply(self._pool, images.slice_index, self._workspace, source, pieces)
        outcomes = self.each_block(gather)
        self._workspace.drop(f"{name}/passing")
        return outcomes

    def _keep_only(self, state: State) -> None:
        for name in self._kept - {it.name for it in (state.current, state.previous) if it}:
            self.discard(name)
