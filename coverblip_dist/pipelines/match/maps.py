"""From projected blocks to a result's maps, its foreground mask and its warnings.

A job calls `lay_out`, then `write_block` in its tasks, then `finish`. In between, each block
leaves in the result's scratch what the mask and the warnings need. `ranges` is always the
dictionary's {parameter: [lowest, highest]}, in the order of its columns.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from coverblip_dist.geometry import Blocks
from coverblip_dist.inputs import Location
from coverblip_dist.pipelines.match.tissues import Tissues
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.search.projection import Projection
from coverblip_dist.solver import mask as masking
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.files.workspace import Workspace
from coverblip_dist.stores.result import DEVIATION_SUFFIX, FRACTION_PREFIX, ResultStore

Ranges = Mapping[str, Sequence[float]]
Place = tuple[int, int]  # slice and block

POOR_FIT = 0.8
WARNING_SHARE = 0.05  # of the foreground


def lay_out(
    result: ResultStore,
    slices: int,
    blocks: Blocks,
    atoms: DictionaryStore,
    rank: int,
    tissues_file: Location | None,
    with_deviation: bool = True,
) -> list[str]:
    """Make a result ready for `write_block`. Returns warnings about the tissues."""
    tissues = None if tissues_file is None else Tissues.read(Path(tissues_file), atoms, rank)
    names = tissues.names if tissues else ()
    result.lay_out(slices, blocks, atoms.parameter_names, with_deviation, names)
    result.attributes["parameter_ranges"] = {
        name: atoms.parameter_ranges[name] for name in atoms.parameter_names
    }
    result.lay_out_signals(rank, atoms.basis(rank) if atoms.compressed else None)
    if tissues:
        tissues.put(Workspace(result.scratch))
    return tissues.warnings if tissues else []


def write_block(
    result: ResultStore,
    place: Place,
    projection: Projection,
    candidates: np.ndarray,
    voxels: np.ndarray,
    measured: np.ndarray,
    fixed: Mapping[int, np.ndarray] | None = None,
) -> None:
    """Write one block of every map.

    Args:
        candidates: (voxel,) those that stand above the noise, for `finish` to clean.
        voxels: the (voxel, component) signals that gave `projection`; they give the fractions.
        measured: the signals with which the fit compares it.
        fixed: (voxel,) measured values by parameter column, NaN where there is none.
    """
    ranges = result.attributes["parameter_ranges"]
    maps = _block_maps(projection, ranges, candidates)
    if "tissues" in result.attributes:
        tissues = Tissues.get(Workspace(result.scratch))
        shares = tissues.fractions(voxels, projection).T
        maps |= {FRACTION_PREFIX + n: share for n, share in zip(tissues.names, shares, strict=True)}
    result.write_block(*place, maps)
    result.write_signals(*place, measured, projection.signal)
    kept = _kept(result, place)
    kept.put("sizes", masking.signal_sizes(projection.signal))
    kept.put("flags", np.packbits([maps["mask"], *_doubts(projection, ranges, fixed)], axis=0))


def finish(result: ResultStore, pool: Pool, least_fit: float = 1.0) -> list[str]:
    """Clean the mask, and return the warnings about the maps within it.

    `least_fit` is a fit that shows signal, however far below that of typical tissue it is.
    """
    blocks, slices = range(len(result.blocks)), range(result.slices)
    # Each task takes whole planes: a 2D slice, or one block of a volume.
    groups = [list(blocks)] if len(result.matrix) == 2 else [[block] for block in blocks]
    tasks = [[(index, block) for block in group] for index in slices for group in groups]
    voxel_bytes = 60 + 6 * len(result.parameter_names)
    task_bytes = voxel_bytes * len(groups[0]) * prod(result.blocks.shape(0))
    surveys = pool.map(partial(_survey, result), tasks, task_bytes=task_bytes)
    counts, fits, sizes = (np.sum(parts, axis=0) for parts in zip(*surveys, strict=True))
    if not sizes:
        return ["No voxel holds any signal."]
    good_fit = min(least_fit, masking.GOOD_FIT * fits / sizes)
    clean = partial(_clean, result, masking.typical_size(counts), good_fit)
    total, poor, *others = np.sum(pool.map(clean, tasks, task_bytes=task_bytes), axis=0)
    shares = np.reshape(others, (3, -1)) / max(total, 1)
    return _warnings(poor / max(total, 1), shares, result.attributes["parameter_ranges"])


def _block_maps(projection: Projection, ranges: Ranges, mask: np.ndarray) -> dict[str, np.ndarray]:
    """One block's flat maps. The mask blanks none of the others."""
    estimated = projection.atom >= 0
    maps = {
        "pd": np.where(estimated, projection.pd, np.complex64(complex(np.nan, np.nan))),
        "fit": np.where(estimated, projection.fit, np.float32(np.nan)),
        "mask": np.ravel(mask) & estimated,
    }
    for column, (name, (low, high)) in enumerate(ranges.items()):
        maps[name] = projection.parameters[:, column]
        if projection.deviation is not None:
            # No estimate within the range can spread more; it also stands for "not known".
            capped = np.fmin(projection.deviation[:, column], np.float32((high - low) / 2))
            maps[name + DEVIATION_SUFFIX] = np.where(estimated, capped, np.float32(np.nan))
    return maps


def _doubts(
    projection: Projection, ranges: Ranges, fixed: Mapping[int, np.ndarray] | None
) -> np.ndarray:
    """(3 × parameter, voxel): fitted to the lowest value, to the highest, without neighbours."""
    low, high = np.array(list(ranges.values()), np.float32).T
    fitted = np.tile(low < high, (len(projection.atom), 1))
    for column, measured in (fixed or {}).items():
        fitted[:, column] &= np.isnan(measured)
    ends = [np.isclose(projection.parameters, end, rtol=1e-5, atol=0) for end in (low, high)]
    unresolved = projection.deviation is not None and np.isnan(projection.deviation)
    return np.concatenate([(fitted & doubt).T for doubt in (*ends, unresolved)])


def _kept(result: ResultStore, place: Place) -> Workspace:
    return Workspace(result.scratch.child("foreground/{}-{}".format(*place)))


def _read(result: ResultStore, places: Sequence[Place]) -> tuple[np.ndarray, ...]:
    """(voxel,) sizes and fits, and (flag, voxel) the candidates followed by `_doubts`."""
    sizes, flags = (
        np.concatenate([_kept(result, place).get(name) for place in places], axis=-1)
        for name in ("sizes", "flags")
    )
    flags = np.unpackbits(flags, axis=0, count=1 + 3 * len(result.parameter_names)).view(bool)
    return np.nan_to_num(sizes), result.read("fit", _rows(result, places)).ravel(), flags


def _rows(result: ResultStore, places: Sequence[Place]) -> tuple[int, slice]:
    first, last = (result.blocks.span(places[end][1]) for end in (0, -1))
    return places[0][0], slice(first.start, last.stop)


def _survey(result: ResultStore, places: Sequence[Place]) -> tuple[np.ndarray, float, float]:
    """The candidates' histogram; then their summed fits, weighted by size, and sizes."""
    sizes, fit, flags = _read(result, places)
    sizes, fit = sizes[flags[0]].astype(float), fit[flags[0]]
    return masking.level_histogram(sizes), float(sizes @ fit), float(sizes.sum())


def _clean(
    result: ResultStore, typical: float, good_fit: float, places: Sequence[Place]
) -> list[int]:
    """Write the mask. Returns how many voxels it has, how many fit poorly, and each doubt's."""
    sizes, fit, flags = _read(result, places)
    planes = (part.reshape(-1, *result.matrix[-2:]) for part in (flags[0], sizes, fit))
    clean = partial(masking.clean, typical=typical, good_fit=good_fit)
    mask = np.ravel(list(map(clean, *planes)))
    mask &= np.isfinite(fit)
    result.write("mask", _rows(result, places), mask.reshape(-1, *result.matrix[1:]))
    return [int(np.sum(mask & flag)) for flag in (mask, fit < POOR_FIT, *flags[1:])]


def _warnings(poor: float, shares: np.ndarray, ranges: Ranges) -> list[str]:
    """From the foreground's share of poor fits, and (3, parameter) those of `_doubts`."""
    warnings = []
    if poor > 0.5:
        warnings.append(
            f"{100 * poor:.0f} % of the foreground correlates with its match by less than "
            f"{POOR_FIT}. Unless the data are very noisy or aliased, the dictionary does not "
            "describe them: check the schedule, the order of the frames and the sign convention."
        )
    on_edge, unresolved = shares[:2].T, shares[2]
    for column, (name, ends) in enumerate(ranges.items()):
        for word, end, share in zip(("lowest", "highest"), ends, on_edge[column], strict=True):
            if share > WARNING_SHARE:
                warnings.append(
                    f"{100 * share:.0f} % of the foreground lies on the edge of the grid, at its "
                    f"{word} {name} ({end:g}). Widen the grid if true values may lie "
                    "beyond it; otherwise check the model, the schedule and the frames' order."
                )
        if unresolved[column] > WARNING_SHARE:
            warnings.append(
                f"In {100 * unresolved[column]:.0f} % of the foreground the dictionary has no "
                f"usable neighbours along {name}. There its values are those of the grid, and "
                "its standard deviation is given as half its range."
            )
    return warnings
