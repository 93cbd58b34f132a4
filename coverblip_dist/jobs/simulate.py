"""The `simulate` verb: a scan of a drawn phantom or of the user's maps, with its truth."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from coverblip_dist.encoding.acquisitions import SAMPLINGS, trajectory, trajectory_shape
from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.named import source_files
from coverblip_dist.formats.arrays.npz_writer import Stream, npz_comment
from coverblip_dist.formats.maps.phantom_maps import maps_matrix, read_maps
from coverblip_dist.formats.raw.options import read_matrix
from coverblip_dist.formats.raw.raw_scan import MOST_COILS
from coverblip_dist.formats.sequences.spec import Spec, read_spec
from coverblip_dist.jobs.import_scan import open_or_import_scan, scan_identity
from coverblip_dist.pipelines.prepare.scan import Preparation, prepare
from coverblip_dist.pipelines.prepare.simulation import (
    Acquisition,
    Shots,
    SimulatedScan,
    acquire,
    store_object,
)
from coverblip_dist.runtime.cluster import Cluster
from coverblip_dist.runtime.connect import connect
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.signals.models import PARAMETERS, SequenceModel
from coverblip_dist.signals.phantoms import PHANTOMS, draw_phantom, phantom_geometry
from coverblip_dist.stores.digests import digest, digest_file
from coverblip_dist.stores.exports import export_path, place_npz, require_room
from coverblip_dist.stores.folder import Location
from coverblip_dist.stores.scan import ScanStore
from coverblip_dist.stores.workspace import Workspace
from coverblip_dist.stores.writer import Writer, writing

log = logging.getLogger(__name__)
SCAN, TRUTH = "scan.zarr", "truth.npz"
DEFAULT_MATRIX, SMALLEST_SIDE = (192, 192), 8
NOMINAL = {"b0_hz": 0.0, "b1": 1.0}
VOXEL_BYTES = 100  # the driver's peak while it draws the maps and sorts them into tissues


def simulate(
    spec: Location | Mapping[str, Any],
    folder: Location,
    *,
    phantom: Any = "brain",
    matrix: Any = None,
    sampling: Any = "spiral",
    coils: int = 8,
    snr_db: float = 30.0,
    seed: int = 0,
    estimate_coil_maps: bool = False,
    cluster: Cluster | None = None,
    overwrite: bool = False,
) -> str:
    """Write a simulated `scan.zarr` and its `truth.npz` to a folder; return the scan's location.

    Args:
        spec: a dictionary spec, whose sequence is played.
        folder: on a disk.
        phantom: "brain", "lesions" or "vials"; or a file or mapping of maps: `pd`, `t1_ms`,
            `t2_ms` and any other parameter of the model.
        matrix: two or three sizes. By default that of the maps or of `sampling`, else 192 × 192.
        sampling: "spiral", "radial" or "epi"; or a scan, whose trajectory is taken.
        coils: how many receive coils lie round the object.
        snr_db: the power of all samples over that of the noise; `math.inf` for no noise.
        seed: of the noise.
        estimate_coil_maps: store maps estimated from the scan, not the true ones.
        cluster: where to run.
        overwrite: replace an earlier simulation.
    """
    root = export_path(folder)
    matrix = None if matrix is None else read_matrix(matrix, "--matrix")
    request = _Request(
        read_spec(spec), phantom, matrix, sampling, coils, snr_db, seed, estimate_coil_maps
    )
    recipe = request.recipe()
    truth, stamp = root / TRUTH, digest(recipe)
    _check_truth(truth, stamp, request, overwrite)
    inputs = [*request.spec.files, phantom, sampling]
    with writing(ScanStore, root / SCAN, recipe, overwrite, inputs) as writer:
        if not writer.finished:
            with connect(cluster) as pool:
                maps, attributes = _make(request, writer, pool)
            _place_truth(truth, maps, stamp)
            writer.finish(**attributes)
        elif not truth.exists():
            _place_truth(truth, request.maps(writer.store.matrix), stamp)
    return str(writer.store.folder)


@dataclass(frozen=True)
class _Request:
    spec: Spec
    phantom: Any
    matrix: tuple[int, ...] | None
    sampling: Any
    coils: int
    snr_db: float
    seed: int
    estimate_coil_maps: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.coils, Integral) and 1 <= self.coils <= MOST_COILS):
            raise InputError("--coils", f"{self.coils} is no count", f"give 1 to {MOST_COILS}")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError("--seed", f"{self.seed} is no seed", "give a whole number from 0")
        if not self.snr_db >= -100:
            remedy = "give decibels from -100, or inf for no noise"
            raise InputError("--snr-db", f"{self.snr_db} is out of range", remedy)
        for flag, value, names in (
            ("--phantom", self.phantom, PHANTOMS),
            ("--sampling", self.sampling, SAMPLINGS),
        ):
            is_word = isinstance(value, str) and value.isalpha()
            if is_word and value not in names and not os.path.exists(value):
                raise InputError(
                    flag, f"{value!r} is unknown", f"give {', '.join(names)} or a file"
                )

    @property
    def drawn(self) -> bool:
        return isinstance(self.phantom, str) and self.phantom in PHANTOMS

    @property
    def named_sampling(self) -> bool:
        return isinstance(self.sampling, str) and self.sampling in SAMPLINGS

    def recipe(self) -> dict[str, Any]:
        files = [] if self.drawn else [digest_file(path) for path in source_files(self.phantom)]
        return {
            "sequence": digest([self.spec.model.to_json(), self._constants()]),
            "phantom": self.phantom if self.drawn else digest(files or self.phantom),
            "matrix": self.matrix,
            "sampling": self.sampling if self.named_sampling else scan_identity(self.sampling),
            "coils": int(self.coils),
            "snr_db": float(self.snr_db) if np.isfinite(self.snr_db) else None,
            "seed": int(self.seed),
            "estimate_coil_maps": bool(self.estimate_coil_maps),
        }

    def settle_matrix(self, scan: ScanStore | None) -> tuple[int, ...]:
        """The matrix on which `--matrix`, the maps and the scan to be imitated agree."""
        sources = {
            "--matrix": self.matrix,
            "--phantom": None if self.drawn else maps_matrix(self.phantom),
            "--sampling": None if scan is None else scan.matrix,
        }
        given = {flag: matrix for flag, matrix in sources.items() if matrix}
        if len(set(given.values())) > 1:
            cause = f"their matrices differ: {' and '.join(map(str, given.values()))}"
            raise InputError(" and ".join(given), cause, "give them the same one")
        flag, matrix = next(iter(given.items()), ("--matrix", DEFAULT_MATRIX))
        if min(matrix) < SMALLEST_SIDE:
            remedy = f"use at least {SMALLEST_SIDE} voxels a side, and two sizes for one slice"
            raise InputError(flag, f"the matrix {matrix} is too small", remedy)
        return matrix

    def maps(self, matrix: tuple[int, ...]) -> dict[str, np.ndarray]:
        """(*matrix) `pd`, every parameter of the model, and a drawn phantom's `region`."""
        names = self.spec.grid.names
        if isinstance(self.spec.model, SequenceModel):
            names = tuple(name for name in PARAMETERS if name in (*names, *NOMINAL))
        maps = draw_phantom(self.phantom, matrix) if self.drawn else read_maps(self.phantom, names)
        for name, value in self._constants().items():
            maps.setdefault(name, np.broadcast_to(np.float32(value), matrix))
        if absent := [name for name in self.spec.grid.names if name not in maps]:
            remedy = "give maps that include it, or only one value of it in the spec's grid"
            raise InputError("--phantom", f"it has no map of {absent[0]}", remedy)
        return {name: maps[name] for name in ("pd", "region", *names) if name in maps}

    def _constants(self) -> dict[str, float]:
        """What stands in for a map that the phantom lacks."""
        axes = self.spec.grid.axes
        single = {name: float(axis[0]) for name, axis in axes.items() if len(axis) == 1}
        return {name: value for name, value in NOMINAL.items() if name in axes} | single


def _check_truth(truth: Path, stamp: str, request: _Request, overwrite: bool) -> None:
    if truth.parent.exists() and not truth.parent.is_dir():
        raise InputError(truth.parent, "is a file, and a simulation is a folder", "choose another")
    if not truth.exists():
        return
    if not request.drawn and any(map(truth.samefile, source_files(request.phantom))):
        raise InputError(truth, "writing here would replace the phantom", "choose a new folder")
    if truth.is_dir() or not (overwrite or (npz_comment(truth) or "").endswith(stamp)):
        remedy = "choose another folder, or replace it with --overwrite"
        raise InputError(truth, "already exists and is not from this simulation", remedy)


def _make(
    request: _Request, writer: Writer[ScanStore], pool: Pool
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Write the scan's arrays. Returns the true maps and the attributes to finish it with."""
    workspace = Workspace(writer.store.scratch).child("simulation")
    driver = pool if pool.in_process else Pool(pool.memory_bytes)
    model, other = request.spec.model, None
    if not request.named_sampling:
        place = workspace.folder.child("sampling.zarr")
        other = open_or_import_scan(request.sampling, place, pool, model.frames)
    matrix = request.settle_matrix(other)
    if other is None:
        count, samples = trajectory_shape(request.sampling, matrix, model.frames)
    else:
        count, samples = other.shots, other.samples
    plan = Acquisition(matrix, model.frames, request.coils, samples)
    held_bytes = 16 * count * samples + 24 * prod(matrix)  # the trajectory and the maps
    work_bytes = max(VOXEL_BYTES * prod(matrix), 12 * count * samples)
    driver.require(held_bytes + work_bytes, "the simulation", "its object with its trajectory")
    pool.require(
        held_bytes * pool.in_process + plan.task_bytes(count), "the simulation", "one task"
    )
    if not writer.store.declared_sampling:  # k-space is kept twice for a while, once without noise
        kspace_bytes = 8 * plan.frames * plan.coils * samples
        require_room(Path(writer.store.folder.url), 2 * kspace_bytes + 2 * held_bytes)

    maps = request.maps(matrix)
    if other is None:
        points = trajectory(request.sampling, matrix, model.frames)
        shots = Shots(points, np.arange(model.frames) % count)
    else:
        shots = Shots(other.trajectory(), other.shot_of_frame, other.weights())
    with driver.holding(held_bytes):
        tissue_maps = {name: values for name, values in maps.items() if name != "region"}
        components = store_object(tissue_maps, model, workspace, driver)
        log.info("Simulating %d coils and %d time courses", plan.coils, components)
        power = acquire(plan, shots, workspace, pool)
        deviation = power**0.5 * 10 ** (-request.snr_db / 20)
        true_maps = not request.estimate_coil_maps
        raw = SimulatedScan(plan, shots, workspace, deviation, request.seed, true_maps)
        if request.drawn:
            raw.geometry = phantom_geometry(matrix)
        raw.notes.append(f"Simulated, with noise of standard deviation {deviation:.4g}.")
        settings = Preparation(virtual_coils=plan.coils, decouple=False)
        attributes = prepare(raw, writer, pool, settings)
    for warning in attributes["warnings"]:
        log.warning("%s", warning)
    return maps, attributes


def _place_truth(truth: Path, maps: Mapping[str, np.ndarray], stamp: str) -> None:
    """In the layout of an exported result, (slice, *matrix)."""
    arrays = {"b0_hz": np.broadcast_to(np.float32(0), maps["pd"].shape), **maps}
    streams = {name: Stream((1, *a.shape), a.dtype, a) for name, a in arrays.items()}
    place_npz(truth, streams, stamp, overwrite=True)
