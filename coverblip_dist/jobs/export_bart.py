"""Scans and bases in BART's layout, ready for `bart pics`.

BART's arrays are column-major, so its (sample, coil, frame, slice) lies on disk as our
(slice, frame, coil, sample) does.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from coverblip_dist.formats.cfl import (
    COIL,
    COMPONENT,
    DIMENSIONS,
    FRAME,
    SLICE,
    VALUE,
    write_cfl,
    write_cfl_blocks,
)
from coverblip_dist.jobs.export_arrays import by_frame, scan_arrays
from coverblip_dist.stores.exports import require_room
from coverblip_dist.stores.scan import ScanStore, spans

if TYPE_CHECKING:
    from coverblip_dist.stores.dictionary import DictionaryStore

Files = dict[str, tuple[list[int], Iterable[np.ndarray]]]


def write_basis(store: "DictionaryStore", folder: Path) -> None:
    basis = store.basis()
    np.save(folder / "basis.npy", basis)
    write_cfl(folder / "basis", basis.reshape(_sizes((), {FRAME: len(basis), COMPONENT: -1})))


def write_scan(store: ScanStore, folder: Path) -> None:
    """Write kspace, weights, coil_maps and, unless the scan is Cartesian, trajectory.

    BART multiplies the residual by its weights before squaring, so it gets the square roots.
    """
    files = _cartesian(store) if store.cartesian else _non_cartesian(store)
    coil_maps = (maps[0] for maps in scan_arrays(store)["coil_maps"].pieces)
    files["coil_maps"] = _sizes(store.matrix, {COIL: store.coils, SLICE: store.slices}), coil_maps
    require_room(folder, sum(math.prod(sizes) for sizes, _ in files.values()) * VALUE.itemsize)
    for name, (sizes, blocks) in files.items():
        write_cfl_blocks(folder / name, sizes, blocks)


def _non_cartesian(store: ScanStore) -> Files:
    arrays = scan_arrays(store)
    frames, spare_axes = {FRAME: store.frames}, 3 - len(store.matrix)
    return {
        "kspace": (
            _sizes((1, store.samples), {**frames, COIL: store.coils, SLICE: store.slices}),
            (block.T for block in arrays["kspace"].pieces),
        ),
        "trajectory": (
            _sizes((3, store.samples), frames),
            (np.pad(points.T, ((0, spare_axes), (0, 0))) for points in arrays["trajectory"].pieces),
        ),
        "weights": (_sizes((1, store.samples), frames), map(np.sqrt, arrays["weights"].pieces)),
    }


def _cartesian(store: ScanStore) -> Files:
    frames = {FRAME: store.frames}
    weights = (np.sqrt(_on_grid(store, *frame)) for frame in _sampling(store))
    return {
        "kspace": (
            _sizes(store.matrix, {**frames, COIL: store.coils, SLICE: store.slices}),
            _gridded_kspace(store),
        ),
        "weights": (_sizes(store.matrix, frames), weights),
    }


def _gridded_kspace(store: ScanStore) -> Iterator[np.ndarray]:
    """One grid per coil, frame and slice. A point that a frame repeats gets the weighted mean."""
    for slice_index in range(store.slices):
        chunks = spans(store.frames, store.frame_chunk)
        frames = (frame for chunk in chunks for frame in store.kspace(slice_index, chunk))
        for coils, (cells, weights) in zip(frames, _sampling(store), strict=True):
            totals = _on_grid(store, cells, weights)[cells]
            shares = np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)
            for samples in coils:
                yield _on_grid(store, cells, shares * samples)


def _sampling(store: ScanStore) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
    """Each frame's grid indices and weights. The centre of k-space is at N // 2."""
    matrix = np.array(store.matrix)
    trajectory, weights = by_frame(store, store.trajectory), by_frame(store, store.weights)
    for points, frame_weights in zip(trajectory, weights, strict=True):
        yield tuple(((np.rint(points).astype(int) + matrix // 2) % matrix).T), frame_weights


def _on_grid(store: ScanStore, cells: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    grid = np.zeros(store.matrix, values.dtype, order="F")
    np.add.at(grid, cells, values)
    return grid


def _sizes(leading: Sequence[int], others: dict[int, int]) -> list[int]:
    return [*leading, *(others.get(axis, 1) for axis in range(len(leading), DIMENSIONS))]
