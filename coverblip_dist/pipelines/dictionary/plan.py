"""Before a dictionary is built: its basis, its shards, and what it will cost."""

import logging
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.pipelines.dictionary.sources import BLOCK_BYTES, Box, Source
from coverblip_dist.pipelines.match.matcher import searched_bytes
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.twins import Probes
from coverblip_dist.signals.compression import Compression, Loss, fit_to_energy, normalise
from coverblip_dist.sizes import MIB, format_size
from coverblip_dist.stores.files.folder import Folder

# One tree searches fastest, so a dictionary stays whole up to this size, if memory allows.
WHOLE_BYTES = 768 * MIB
# Choosing among shards takes distances over all frames, which one tree almost never needs.
WHOLE_UNCOMPRESSED_BYTES = 3072 * MIB
SHARD_BYTES = 160 * MIB
MOST_ATOMS = 10**10
MOST_FRAMES = 100_000
SAMPLE_BYTES = 128 * MIB
SAMPLE_ATOMS = (5000, 20_000)  # least and most; a tenth of the dictionary in between
PROBES = 512
_CHECKING_SHARE = 1 / 6  # of the sample
_LEAST_LEVELS = 3  # on each side of a cut where possible, which refinement needs
_FILL = 0.93  # cuts follow a sample, so aim a little below the limit
_TREE_SECONDS = (1.5e-6, 2e-8)  # to build and write a shard: per atom, and per stored number
log = logging.getLogger(__name__)
BASIS_CONVENTIONS = (
    "If coefficients = fingerprints * V, as is usual in MATLAB, set --conjugate-basis. "
    "If time series = basis @ coefficients, set --no-conjugate-basis."
)


class GivenBasis(NamedTuple):
    """A user's (frame, component) basis, and its name for messages."""

    values: np.ndarray
    label: str
    in_doubt: bool = False  # it is complex, and the user has not stated its convention


@dataclass
class DictionaryPlan:
    """boxes: one for each shard, with its count of atoms. seconds: the work on one core."""

    compression: Compression
    loss: Loss
    fitted_atoms: int
    checked_atoms: int
    probes: Probes
    boxes: list[tuple[Box, int]]
    seconds: float

    def summary(self, source: Source, slots: int) -> str:
        rank, shards = self.compression.rank, len(self.boxes)
        size = format_size(source.count * stored_bytes(self.compression, len(source.names)))
        text = (
            f"{source.count:,} atoms of {source.frames} frames at rank {rank} "
            f"({'real' if self.compression.real else 'complex'}): {size} in {shards} "
            f"shard{'s' * (shards > 1)}, roughly {_duration(self.seconds / slots)} to build."
        )
        if self.compression.basis is None:
            return text
        atoms = "all" if self.checked_atoms == source.count else f"{self.checked_atoms:,} other"
        return (
            f"{text} The basis loses {self.loss.mean:.1e} of the energy of {atoms} atoms "
            f"(at worst {self.loss.worst:.1e})."
        )


def make_plan(
    source: Source,
    target: Folder,
    pool: Pool,
    rank: int | str | None,
    energy: float | None,
    basis: GivenBasis | None,
) -> DictionaryPlan:
    """Plan from a sample of the atoms. What cannot fit the disk or the memory is refused."""
    columns = len(source.names)
    smallest = Compression(source.frames if rank == "full" else int(rank or 1), real=True)
    check_disk(source, target, source.count * stored_bytes(smallest, columns))
    unit, table, atom_seconds = unit_sample(source, pool)
    # A sample that is the whole dictionary leaves no other atoms, and needs none.
    whole = len(table) == source.count
    held_out = len(unit) if whole else max(1, int(_CHECKING_SHARE * len(unit)))
    checking = unit[:held_out]
    fitting = unit if whole else unit[min(held_out, len(unit) - 1) :]
    if basis is not None:
        compression = _given(basis, checking, rank)
    elif rank == "full":
        compression = Compression.given(unit, None)
    elif rank is None:
        compression = fit_to_energy(fitting, checking, energy)
    else:
        compression = Compression.fitted(fitting, int(rank))
    start = time.thread_time()
    rows = compression.rows(unit)
    atom_seconds += (time.thread_time() - start) / len(unit)
    atom_seconds += _TREE_SECONDS[0] + _TREE_SECONDS[1] * rows[0].nbytes / 4
    normalise(rows)
    table = table[: len(unit)]
    most = shard_atoms(source.count, compression, columns, pool)
    # Parts wait on disk for their shards, and are deleted as each is done.
    waiting = min(source.count, most * pool.slots)
    check_disk(source, target, (source.count + waiting) * stored_bytes(compression, columns))
    return DictionaryPlan(
        compression,
        compression.loss(checking),
        0 if basis is not None or rank == "full" else len(fitting),
        source.count if whole else held_out,
        Probes(rows[:PROBES].copy(), table[:PROBES].astype(np.float32)),
        cut_into_boxes(source, rows, table, most),
        atom_seconds * source.count,
    )


def unit_sample(source: Source, pool: Pool) -> tuple[np.ndarray, np.ndarray, float]:
    """Random unit atoms without the zero ones, the table with those last, and an atom's time."""
    if source.frames > MOST_FRAMES:
        cause = f"has {source.frames:,} frames; the limit is {MOST_FRAMES:,}"
        raise InputError(source.label, cause, "check which axis holds the frames")
    pool.require(BLOCK_BYTES + 16 * MIB, source.label, "a block of fingerprints")
    room = min(SAMPLE_BYTES, pool.memory_bytes // 4) // (8 * source.frames)
    count = min(room, int(np.clip(source.count // 10, *SAMPLE_ATOMS)))
    unit, table, atom_seconds = source.sample(count, pool)
    normalise(unit)
    nonzero = unit.any(axis=1)
    if not nonzero.any():
        remedy = "check the flip angles and B1 of a spec, or the array and --select of a file"
        raise InputError(source.label, f"all {len(unit)} fingerprints tried are zero", remedy)
    if not nonzero.all():
        unit, table = unit[nonzero], np.concatenate([table[nonzero], table[~nonzero]])
    return unit, table, atom_seconds


def stored_bytes(compression: Compression, parameters: int) -> int:
    """The size of one atom on disk."""
    return 4 * (compression.rank * (1 if compression.real else 2) + parameters + 4)


def building_bytes(atoms: int, compression: Compression, parameters: int) -> int:
    """The peak memory of the task that builds a shard."""
    tree_bytes = AtomSet.build_bytes(atoms, compression.rank, not compression.real, parameters)
    return tree_bytes + BLOCK_BYTES


def shard_atoms(atoms: int, compression: Compression, columns: int, pool: Pool) -> int:
    """The most atoms in one shard. The pool has a say only where its memory is short."""
    many = 2**16
    searched = searched_bytes(many, compression.rank, not compression.real, columns) / many
    building = (building_bytes(many, compression, columns) - BLOCK_BYTES) / many
    buildable = max(1, int(0.9 * (pool.memory_bytes - BLOCK_BYTES) / building))
    whole_bytes = WHOLE_UNCOMPRESSED_BYTES if compression.basis is None else WHOLE_BYTES
    if atoms <= min(min(whole_bytes, 0.95 * pool.memory_bytes) / searched, buildable):
        return atoms
    # A search of shards that do not all fit holds two at once, and the voxels.
    return max(1, min(int(min(SHARD_BYTES, pool.memory_bytes / 3) / searched), buildable))


def check_disk(source: Source, target: Folder, needed_bytes: int) -> None:
    free = target.free_bytes()
    if free is not None and needed_bytes > free:
        raise InputError(
            source.label,
            f"{source.count:,} atoms need at least {format_size(needed_bytes)} of disk, "
            f"and {format_size(free)} are free at {target}",
            "use a coarser grid, a lower --rank or a larger disk",
        )
    if source.count > MOST_ATOMS:
        cause = f"has {source.count:,} atoms; the limit is {MOST_ATOMS:,}"
        raise InputError(source.label, cause, "use a coarser grid")


def cut_into_boxes(
    source: Source, rows: np.ndarray, table: np.ndarray, most_atoms: int
) -> list[tuple[Box, int]]:
    """Boxes of at most `most_atoms`, cut where the sampled unit `rows` differ most in signal."""
    levels = source.levels
    places = np.column_stack([np.searchsorted(*pair) for pair in zip(levels, table.T, strict=True)])
    leading = np.ascontiguousarray(rows[:, :32])

    def cut(box: Box, members: np.ndarray) -> list[tuple[Box, int]]:
        count, lengths = source.count_in(box), np.diff(box)[:, 0]
        if count <= most_atoms or lengths.max() == 1:
            return [(box, count)] if count else []
        pieces = math.ceil(count / (_FILL * most_atoms))
        options = []
        for axis in np.flatnonzero(lengths >= min(2 * _LEAST_LEVELS, lengths.max())).tolist():
            (start, stop), margin = box[axis], min(_LEAST_LEVELS, lengths[axis] // 2)
            among = places[members, axis] if len(members) >= 16 else np.arange(start, stop)
            at = np.quantile(among + 0.5, pieces // 2 / pieces)
            at = int(np.clip(round(at), start + margin, stop - margin))
            below = places[members, axis] < at
            contrast = _contrast(leading[members[below]], leading[members[~below]])
            options.append((contrast, lengths[axis], axis, at))
        _, _, axis, at = max(options)
        below = places[members, axis] < at
        return [
            *cut([*box[:axis], [box[axis][0], at], *box[axis + 1 :]], members[below]),
            *cut([*box[:axis], [at, box[axis][1]], *box[axis + 1 :]], members[~below]),
        ]

    return cut([[0, len(values)] for values in levels], np.arange(len(rows)))


def _contrast(first: np.ndarray, second: np.ndarray) -> float:
    """How much two sets of unit atoms differ, whatever their phases; less for uneven sets."""
    if not len(first) or not len(second):
        return 0.0
    moments = [atoms.T @ atoms.conj() / len(atoms) for atoms in (first, second)]
    evenness = len(first) * len(second) / (len(first) + len(second)) ** 2
    return float(np.linalg.norm(moments[0] - moments[1]) ** 2 * evenness)


def _given(basis: GivenBasis, unit: np.ndarray, rank: int | str | None) -> Compression:
    values = basis.values if rank is None else basis.values[:, : int(rank)]
    compression = Compression.given(unit, values)
    lost, conjugated = compression.loss(unit).mean, Compression(len(values), values.conj())
    if lost > 1e-4 and conjugated.loss(unit).mean < lost / 4:
        raise InputError(
            basis.label,
            f"this basis loses {lost:.2g} of the atoms' energy, and its complex conjugate far less",
            BASIS_CONVENTIONS,
        )
    if basis.in_doubt and conjugated.loss(unit).mean < 4 * lost + 1e-4:
        log.warning(
            "%s: this basis and its complex conjugate fit the atoms alike, but only one fits "
            "coefficient images. It was not conjugated. %s",
            basis.label,
            BASIS_CONVENTIONS,
        )
    if lost > 0.9:
        cause = f"this basis loses {lost:.0%} of the atoms' energy"
        raise InputError(basis.label, cause, "give the basis of this sequence, or leave it out")
    return compression


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{math.ceil(seconds)} s"
