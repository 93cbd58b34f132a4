"""From projected blocks to a result's maps, its foreground mask, warnings and examples.

Tasks work on one block and return small summaries; the driver combines those. `ranges` is always
the dictionary's {parameter: [lowest, highest]}, in the order of its columns.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coverblip_dist.geometry import Blocks
from coverblip_dist.inputs import Location
from coverblip_dist.kernels.compiled import kernel
from coverblip_dist.pipelines.match.tissues import Tissues
from coverblip_dist.search.projection import Projection
from coverblip_dist.search.scores import read_only
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.result import DEVIATION_SUFFIX, FRACTION_PREFIX, ResultStore
from coverblip_dist.stores.workspace import Workspace

Ranges = Mapping[str, Sequence[float]]

# The histogram spans all of float32, so it needs no knowledge of the data's scale.
BINS_PER_OCTAVE, LOWEST_OCTAVE, OCTAVES = 16, -128, 256
# The foreground starts between these shares of a typical tissue's signal.
LOWEST_LEVEL, HIGHEST_LEVEL = 0.02, 0.1
POOR_FIT = 0.8
WARNING_SHARE = 0.05  # of the foreground
EXAMPLES = 4


def signal_sizes(signal: np.ndarray) -> np.ndarray:
    """(voxel,) float32 norms of (voxel, component) signals, safe at any scale of the data."""
    parts = np.ascontiguousarray(signal, np.complex64).view(np.float32)
    return _row_norms(read_only(parts))


@kernel(fastmath={"reassoc", "contract"})
def _row_norms(rows: np.ndarray) -> np.ndarray:
    norms = np.empty(len(rows), np.float32)
    for row in range(len(rows)):
        total = 0.0
        for column in range(rows.shape[1]):
            total += np.float64(rows[row, column]) ** 2
        norms[row] = np.sqrt(total)
    return norms


def level_histogram(sizes: np.ndarray) -> np.ndarray:
    """Counts of one block's `signal_sizes` on a fixed logarithmic scale; zeros are in bin 0."""
    octaves = np.log2(np.maximum(sizes[np.isfinite(sizes)], 2.0**LOWEST_OCTAVE), dtype=np.float64)
    bins = ((octaves - LOWEST_OCTAVE) * BINS_PER_OCTAVE).astype(np.intp)
    return np.bincount(bins.ravel(), minlength=OCTAVES * BINS_PER_OCTAVE + 1).astype(np.int32)


def foreground_level(histograms: Iterable[np.ndarray]) -> float:
    """The signal size above which a voxel is foreground, from every block's histogram.

    It lies just above the darkest population, which is the background, but never above a tenth
    of typical tissue: in doubt, noise is kept rather than tissue lost.
    """
    counts = sum((part.astype(np.int64) for part in histograms), np.zeros(1, np.int64))
    if not counts[1:].any():
        return 0.0
    sizes = 2.0 ** ((np.arange(len(counts)) + 0.5) / BINS_PER_OCTAVE + LOWEST_OCTAVE)

    def quantile(weights: np.ndarray, share: float) -> float:
        total = np.cumsum(weights)
        return float(sizes[np.searchsorted(total, share * total[-1])])

    # Weighted by size, so that neither a wide background nor a few hot spots decide it.
    tissue = quantile(counts * sizes, 0.5)
    background = quantile(counts * (sizes < 2 * HIGHEST_LEVEL * tissue), 0.5)
    return float(np.clip(4 * background, LOWEST_LEVEL * tissue, HIGHEST_LEVEL * tissue))


def telling_fit(components: float) -> float:
    """The correlation with one atom that complex white noise reaches once in a million voxels."""
    return float(np.sqrt(1 - 1e-6 ** (1 / (components - 1)))) if components > 1 else np.inf


def foreground(sizes: np.ndarray, fit: np.ndarray, level: float, least_fit: float) -> np.ndarray:
    """(voxel,) bool: bright voxels, and dark ones that fit better than noise could."""
    return (sizes > level) | (fit >= least_fit)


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
    result.lay_out_signals(rank, atoms.basis(rank) if atoms.compressed else None)
    if tissues:
        tissues.put(Workspace(result.scratch))
    return tissues.warnings if tissues else []


def write_block(
    result: ResultStore,
    place: tuple[int, int],
    projection: Projection,
    ranges: Ranges,
    mask: np.ndarray,
    voxels: np.ndarray,
    measured: np.ndarray,
) -> None:
    """Write the maps of one slice's block.

    `voxels` are the (voxel, component) signals that gave `projection`, and give the fractions.
    `measured` are those with which the fit compares it.
    """
    maps = block_maps(projection, ranges, mask)
    if "tissues" in result.attributes:
        tissues = Tissues.get(Workspace(result.scratch))
        shares = tissues.fractions(voxels, projection).T
        maps |= {FRACTION_PREFIX + n: share for n, share in zip(tissues.names, shares, strict=True)}
    result.write_block(*place, maps)
    result.write_signals(*place, measured, projection.signal)


def block_maps(projection: Projection, ranges: Ranges, mask: np.ndarray) -> dict[str, np.ndarray]:
    """One block's flat maps for `ResultStore.write_block`. The mask blanks none of the others."""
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


class Example(NamedTuple):
    """One voxel for the report; `measured` and `matched` are (component,) complex."""

    slice_index: int
    voxel: tuple[int, ...]
    measured: np.ndarray
    matched: np.ndarray
    parameters: np.ndarray


class MapSummary(NamedTuple):
    """Counts over one block's foreground.

    Attributes:
        voxels: the size of that foreground.
        poor_fits: voxels that correlate with their match by less than POOR_FIT.
        on_edge: (parameter, 2), voxels fitted to the lowest and to the highest value.
        unresolved: (parameter,), voxels whose atom has no usable neighbour along that axis.
        examples: voxels of typical brightness and fit.
    """

    voxels: int
    poor_fits: int
    on_edge: np.ndarray
    unresolved: np.ndarray
    examples: list[Example]


def summarise_block(
    projection: Projection,
    voxels: np.ndarray,
    mask: np.ndarray,
    ranges: Ranges,
    blocks: Blocks,
    slice_index: int,
    block: int,
    fixed: Mapping[int, np.ndarray] | None = None,
) -> MapSummary:
    """Summarise a block whose (voxel, component) `voxels` gave `projection`."""
    inside = np.flatnonzero(np.ravel(mask) & (projection.atom >= 0))
    ends = np.array(list(ranges.values()), np.float32).reshape(-1, 2)
    fitted = np.tile(ends[:, 0] < ends[:, 1], (len(inside), 1))
    for column, measured in (fixed or {}).items():
        fitted[:, column] &= np.isnan(measured[inside])
    at_end = np.isclose(projection.parameters[inside, :, None], ends, rtol=1e-5, atol=0)
    unresolved = np.zeros(len(ends), np.int64)
    if projection.deviation is not None:
        unresolved = (fitted & np.isnan(projection.deviation[inside])).sum(axis=0)
    examples = []
    for chosen in _typical_voxels(projection, inside):
        row, *others = map(int, np.unravel_index(chosen, blocks.shape(block)))
        parts = (voxels, projection.signal, projection.parameters)
        place = (row + blocks.span(block).start, *others)
        examples.append(Example(slice_index, place, *(part[chosen].copy() for part in parts)))
    poor_fits = int((projection.fit[inside] < POOR_FIT).sum())
    on_edge = (at_end & fitted[:, :, None]).sum(axis=0)
    return MapSummary(len(inside), poor_fits, on_edge, unresolved, examples)


def _typical_voxels(projection: Projection, inside: np.ndarray) -> list[int]:
    """The median fit among the darker and among the brighter half: typical, not flattering."""
    by_density = inside[np.argsort(np.abs(projection.pd[inside]), kind="stable")]
    halves = [half for half in np.array_split(by_density, 2) if len(half)]
    return [int(half[np.argsort(projection.fit[half])[len(half) // 2]]) for half in halves]


def result_attributes(
    summaries: Iterable[MapSummary], basis: np.ndarray | None, ranges: Ranges
) -> dict[str, Any]:
    """The result's `warnings` and `examples`. `basis` is (frame, component); None for identity."""
    summaries = list(summaries)
    fullest = sorted(summaries, key=lambda summary: -summary.voxels)
    examples = [example for summary in fullest for example in summary.examples][:EXAMPLES]

    def parts(coefficients: np.ndarray) -> list[list[float]]:
        series = coefficients if basis is None else basis @ coefficients
        return [[float(f"{value:.5g}") for value in part] for part in (series.real, series.imag)]

    return {
        "warnings": _warnings(summaries, ranges),
        "examples": [
            {
                "slice": int(example.slice_index),
                "voxel": list(example.voxel),
                "measured": parts(example.measured),
                "matched": parts(example.matched),
                "parameters": dict(zip(ranges, example.parameters.tolist(), strict=True)),
            }
            for example in examples
        ],
    }


def _warnings(summaries: list[MapSummary], ranges: Ranges) -> list[str]:
    total = sum(summary.voxels for summary in summaries)
    if not total:
        return ["No voxel holds any signal."]
    warnings = []
    poor = sum(summary.poor_fits for summary in summaries) / total
    if poor > 0.5:
        warnings.append(
            f"{100 * poor:.0f} % of the foreground correlates with its match by less than "
            f"{POOR_FIT}. Unless the data are very noisy or aliased, the dictionary does not "
            "describe them: check the schedule, the order of the frames and the sign convention."
        )
    on_edge = np.sum([summary.on_edge for summary in summaries], axis=0) / total
    unresolved = np.sum([summary.unresolved for summary in summaries], axis=0) / total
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
