"""The arrays of each kind of store as .npz files hold them, read piece by piece."""

import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from coverblip_dist.formats.arrays.npz_writer import Stream
from coverblip_dist.jobs.exports.poses import pose_arrays
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.stores.scan import ScanStore, spans

if TYPE_CHECKING:
    from coverblip_dist.stores.dictionary import DictionaryStore

log = logging.getLogger(__name__)


def result_arrays(store: ResultStore) -> dict[str, Stream]:
    shape = (store.slices, *store.matrix)
    maps = {
        name: Stream(shape, store.array(name).dtype, store.read_blocks(name))
        for name in store.map_names
    }
    return maps | {f"pose_{name}": Stream.of(rows) for name, rows in pose_arrays(store).items()}


def scan_arrays(store: ScanStore) -> dict[str, Stream]:
    slices = (store.slices,) if store.slices > 1 else ()
    points, axes = (store.frames, store.samples), len(store.matrix)
    kspace = (
        store.kspace(slice_index, frames)
        for slice_index in range(store.slices)
        for frames in spans(store.frames, store.frame_chunk)
    )
    coil_maps = (
        store.coil_maps(slice_index, slice(coil, coil + 1))
        for slice_index in range(store.slices)
        for coil in range(store.coils)
    )
    kspace_shape = (*slices, store.frames, store.coils, store.samples)
    arrays = {
        "kspace": Stream(kspace_shape, np.complex64, kspace),
        "trajectory": Stream((*points, axes), np.float32, by_frame(store, store.trajectory)),
        "weights": Stream(points, np.float32, by_frame(store, store.weights)),
        "coil_maps": Stream((*slices, store.coils, *store.matrix), np.complex64, coil_maps),
        "matrix": Stream.of(np.array(store.matrix)),
    }
    if store.sample_time_ms is not None:
        arrays["sample_time_ms"] = Stream.of(store.sample_time_ms)
    if store.geometry.voxel_mm is not None:
        arrays["fov_mm"] = Stream.of(store.geometry.voxel_mm[:axes] * store.matrix)
    return arrays


def dictionary_arrays(store: "DictionaryStore") -> dict[str, Stream]:
    def fingerprints() -> Iterator[np.ndarray]:
        if store.compressed:
            log.warning(
                "These fingerprints are rebuilt from %d components. A dictionary made with "
                "--rank full keeps them exactly.",
                store.rank,
            )
        for signals, _ in store.fingerprint_blocks():
            yield signals

    def parameter(column: int) -> Iterator[np.ndarray]:
        yield from (table[:, column] for table in store.parameter_blocks())

    arrays = {"fingerprints": Stream((store.atoms, store.frames), np.complex64, fingerprints())}
    for column, name in enumerate(store.parameter_names):
        arrays[name] = Stream((store.atoms,), np.float32, parameter(column))
    return arrays


ARRAYS: dict[str, Callable[[Any], dict[str, Stream]]] = {
    "result": result_arrays,
    "scan": scan_arrays,
    "dictionary": dictionary_arrays,
}


def by_frame(store: ScanStore, read: Callable[[slice], np.ndarray]) -> Iterator[np.ndarray]:
    """Each frame's row of an array that `read` gives by shot."""
    shot_of_frame = store.shot_of_frame
    for frames in spans(store.frames, store.frame_chunk):
        shots, rows = np.unique(shot_of_frame[frames], return_inverse=True)
        runs = np.split(shots, np.flatnonzero(np.diff(shots) > 1) + 1)
        values = np.concatenate([read(slice(int(run[0]), int(run[-1]) + 1)) for run in runs])
        yield from (values[row] for row in rows)
