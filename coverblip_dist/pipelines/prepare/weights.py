"""Density weights of a stored trajectory, computed in slabs of k-space along axis 0.

A sample's weight depends on its neighbours only, so each slab is solved alone, with a margin.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from coverblip_dist.encoding.calibration.density import MARGIN, density_bytes, density_weights
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.runtime.steps import run_step
from coverblip_dist.sizes import MIB
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.scan import ScanStore, spans

SLAB_SAMPLES = 1_500_000
SLAB_BYTES = 336 * MIB
THINNEST_SLAB = 4


@dataclass(frozen=True)
class _Slab:
    """`rows` rows of k-space from `start`; the row of a sample is its rounded k along axis 0."""

    start: int
    rows: int
    margin: int

    def covered(self, size: int) -> np.ndarray:
        """The rows whose samples take part: the slab's own and its margins."""
        count = min(size, self.rows + 2 * self.margin)
        return np.asarray((self.start - self.margin + np.arange(count)) % size)

    def matrix(self, whole: tuple[int, ...]) -> tuple[int, ...]:
        """The slab's own grid, with a gap that keeps its two ends from meeting."""
        return (min(whole[0], self.rows + 3 * self.margin), *whole[1:])


def mark_padding(workspace: Workspace, shots: slice, valid: np.ndarray) -> None:
    """Say which (shot, sample) of one chunk of shots are real. By default all are."""
    workspace.put(f"valid/{shots.start}", valid)


def compute_weights(scan: ScanStore, workspace: Workspace, pool: Pool) -> None:
    """Fill the store's weights from its trajectory."""
    chunks = spans(scan.shots, scan.shot_chunk)
    chunk_bytes = 64 * scan.shot_chunk * scan.samples
    count = partial(_count_rows, scan, workspace)
    counts = np.sum(run_step(pool, workspace, "Counting samples", count, chunks, chunk_bytes), 0)
    slabs = _cut(scan.matrix, counts, 0 if scan.cartesian else MARGIN)
    task_bytes = chunk_bytes + max(_slab_bytes(scan.matrix, counts, slab) for slab in slabs)
    weigh = partial(_weigh_slab, scan, workspace)
    run_step(pool, workspace, "Density weights", weigh, slabs, task_bytes)
    gather = partial(_gather, scan, workspace, slabs)
    run_step(pool, workspace, "Storing weights", gather, chunks, chunk_bytes)


def _cut(matrix: tuple[int, ...], counts: np.ndarray, margin: int) -> list[_Slab]:
    """Slabs that depend on the trajectory alone, so that the weights do too."""

    def fits(slab: _Slab) -> bool:
        samples = counts[slab.start : slab.start + slab.rows].sum()
        return bool(samples <= SLAB_SAMPLES and _slab_bytes(matrix, counts, slab) <= SLAB_BYTES)

    slabs, start = [], 0
    while start < matrix[0]:
        rows = min(THINNEST_SLAB, matrix[0] - start)
        while start + rows < matrix[0] and fits(_Slab(start, rows + 1, margin)):
            rows += 1
        slabs.append(_Slab(start, rows, margin))
        start += rows
    return slabs


def _slab_bytes(matrix: tuple[int, ...], counts: np.ndarray, slab: _Slab) -> int:
    return density_bytes(slab.matrix(matrix), int(counts[slab.covered(matrix[0])].sum()))


def _read(scan: ScanStore, workspace: Workspace, shots: slice) -> tuple[np.ndarray, np.ndarray]:
    """A chunk's points (sample, axis) and their rows; padding lies one past the last row."""
    points = scan.trajectory(shots).reshape(-1, len(scan.matrix))
    rows = np.rint(points[:, 0]).astype(np.int32) % scan.matrix[0]
    if workspace.has(f"valid/{shots.start}"):
        rows[~workspace.get(f"valid/{shots.start}").ravel()] = scan.matrix[0]
    return points, rows


def _count_rows(scan: ScanStore, workspace: Workspace, shots: slice) -> list[int]:
    _, rows = _read(scan, workspace, shots)
    return list(np.bincount(rows, minlength=scan.matrix[0] + 1)[:-1].tolist())


def _weigh_slab(scan: ScanStore, workspace: Workspace, slab: _Slab) -> None:
    covered = slab.covered(scan.matrix[0])
    local_row = np.full(scan.matrix[0] + 1, -1, np.int32)
    local_row[covered] = np.arange(len(covered))
    frames_of_shot = np.bincount(scan.shot_of_frame).astype(np.float32)
    chunks = spans(scan.shots, scan.shot_chunk)
    points, repeats, owned = [], [], []
    for shots in chunks:
        chunk_points, rows = _read(scan, workspace, shots)
        near = np.flatnonzero(local_row[rows] >= 0)
        taken, rows = chunk_points.take(near, axis=0), rows[near]
        taken[:, 0] += local_row[rows] - np.rint(taken[:, 0])
        points.append(taken)
        repeats.append(frames_of_shot[shots][near // scan.samples])
        owned.append((rows >= slab.start) & (rows < slab.start + slab.rows))
    weights = density_weights(
        slab.matrix(scan.matrix), np.concatenate(points), np.concatenate(repeats), scan.cartesian
    )
    pieces = np.split(weights, np.cumsum([len(own) for own in owned])[:-1])
    for shots, piece, own in zip(chunks, pieces, owned, strict=True):
        workspace.put(f"weights/{slab.start}-{shots.start}", piece[own])


def _gather(scan: ScanStore, workspace: Workspace, slabs: list[_Slab], shots: slice) -> None:
    _, rows = _read(scan, workspace, shots)
    weights = np.zeros(len(rows), np.float32)
    for slab in slabs:
        own = (rows >= slab.start) & (rows < slab.start + slab.rows)
        weights[own] = workspace.get(f"weights/{slab.start}-{shots.start}")
    scan.write_weights(shots, weights.reshape(-1, scan.samples))
