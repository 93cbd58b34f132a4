"""Solving every slice of a scan by a plan, and summing up the run."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coverblip_dist.pipelines.match.matcher import Matcher
from coverblip_dist.pipelines.reconstruct.finishing import write_maps
from coverblip_dist.pipelines.reconstruct.iteration import SliceImages
from coverblip_dist.pipelines.reconstruct.plan import Plan
from coverblip_dist.pipelines.reconstruct.problem import BlockProblem
from coverblip_dist.runtime.pool import Pool, progress
from coverblip_dist.solver.diagnosis.misfit import Residual
from coverblip_dist.solver.loop import solve
from coverblip_dist.solver.settings import Settings
from coverblip_dist.solver.state import State
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.workspace import Workspace


class Solved(NamedTuple):
    """One finished slice."""

    state: State
    residual: Residual
    timings: dict[str, float]


@dataclass(frozen=True)
class Reconstruction:
    """`images` stands for any slice; `check` raises once another run has taken over."""

    plan: Plan
    images: SliceImages
    settings: Settings
    result: ResultStore
    check: Callable[[], None]
    scans: list[ScanStore]  # of each slice

    def run(self, pool: Pool) -> list[Solved]:
        slices = range(self.images.scan.slices)
        for scan in dict.fromkeys(self.scans):
            self.plan.encoding.for_scan(scan).prepare(pool)
        if self.plan.by_slice:
            task = partial(self._solve_slice, Pool(pool.memory_bytes), False)
            task_bytes = self.plan.held_bytes + self.plan.task_bytes
            return pool.map(task, slices, label="Slices", task_bytes=task_bytes)
        with pool.holding(self.plan.held_bytes):
            return [self._solve_slice(pool, True, index) for index in slices]

    def _solve_slice(self, pool: Pool, show: bool, index: int) -> Solved:
        shared, name = self.images.shared, f"slice-{index}"
        workspace = Workspace(shared.folder.child(name), in_memory=self.plan.held_bytes > 0)
        done = shared.recall(f"{name}-done")
        if done is None or "residual" not in done:
            images = replace(self.images, workspace=workspace, slice_index=index)
            scan = self.scans[index]
            images = replace(images, scan=scan, encoding=images.encoding.for_scan(scan))
            done = _to_json(self._solve(images, pool, show))
            self.check()
            shared.note(f"{name}-done", done)
        workspace.drop()
        return _from_json(done)

    def _solve(self, images: SliceImages, pool: Pool, show: bool) -> Solved:
        label = f"Slice {images.slice_index + 1}" if images.scan.slices > 1 else "Iterations"
        marks = [time.perf_counter()]
        with progress(label if show else None, None) as bar:

            def report(state: State) -> None:
                share = state.misfit / (scan.energy or 1)
                bar.set_postfix_str(f"unexplained {share:.3%}", refresh=False)
                bar.update(len(state.objective) - bar.n)

            problem = BlockProblem(images, pool, self.check, report, show)
            scan, state = problem.start(self.plan.has_holes)
            marks.append(time.perf_counter())
            state = solve(problem, scan, self.settings, state)
            marks.append(time.perf_counter())
        used = images.matcher
        tree = Matcher(
            used.store,
            used.rank,
            real_pd=used.real_pd,
            restricted=images.has_fields,
            memory_bytes=pool.memory_bytes,
        )
        state = write_maps(problem, scan, self.settings, state, tree, self.result)
        assert state.current is not None
        residual = problem.residual(state.current)
        seconds = np.diff([*marks, time.perf_counter()]).tolist()
        timings = dict(zip(("back_projection", "iterations", "maps"), seconds, strict=True))
        return Solved(state, residual, timings)


def convergence(solved: list[Solved]) -> dict[str, Any]:
    """The counts and the objective of all slices; one that ended early keeps its last value."""
    states = [part.state for part in solved]
    iterations = max(len(state.objective) for state in states)
    padded = [np.pad(s.objective, (0, iterations - len(s.objective)), "edge") for s in states]
    return {
        "iterations": iterations,
        "projections": sum(state.projections for state in states),
        "distance_evaluations": sum(state.evaluations for state in states),
        "objective": np.sum(padded, axis=0).tolist(),
    }


def _to_json(solved: Solved) -> dict[str, Any]:
    residual = [np.asarray(part).tolist() for part in solved.residual]
    return {**solved._asdict(), "state": solved.state.to_json(), "residual": residual}


def _from_json(fields: dict[str, Any]) -> Solved:
    by_frame, by_shell, *scalars = fields["residual"]
    residual = Residual(np.array(by_frame), np.array(by_shell), *scalars)
    return Solved(State.from_json(fields["state"]), residual, fields["timings"])
