"""The `regions` verb: the maps' statistics in each region of a label image."""

import csv
import io
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.named import source_files
from coverblip_dist.formats.maps.labels import read_labels
from coverblip_dist.formats.tables import as_text_cell
from coverblip_dist.formats.tissue_tables import read_reference
from coverblip_dist.inputs import ArraySource, Location
from coverblip_dist.stores.exports import export_target, place_files
from coverblip_dist.stores.result import ResultStore
from coverblip_dist.urls import resolve

log = logging.getLogger(__name__)
Row = dict[str, int | float | str]


def regions(
    result: Location,
    labels: ArraySource,
    table: Location,
    *,
    reference: Location | None = None,
    overwrite: bool = False,
) -> list[dict[str, int | float | str]]:
    """Write a CSV table with a row for each region, and return its rows.

    The columns are `label`, `voxels`, and for each map `<map>_mean`, `<map>_median` and
    `<map>_std`, the sample standard deviation. `pd` counts by its magnitude. What cannot be
    computed is NaN, and empty in the file.

    Args:
        result: a result store, or a `Result`.
        labels: whole numbers, 0 outside every region: an array of the maps' shape, a file that
            holds one, or a NIfTI file on any grid.
        table: the .csv file to write.
        reference: a table of `label` and true values, such as `t1_ms`. It adds the columns
            `<map>_reference`, `<map>_bias` and `<map>_bias_percent`, and beside the table a .png
            file with the identity and Bland-Altman plots.
        overwrite: replace those files.
    """
    path = Path(export_target(table).url)
    if path.suffix.lower() != ".csv":
        raise InputError(path, "the table is a CSV file", "give it the ending .csv")
    store = ResultStore.open(result)
    names = [name for name in store.map_names if name != "mask"]
    known, titles = ({}, {}) if reference is None else read_reference(Path(reference), names)
    image, present = read_labels(labels, (store.slices, *store.matrix), store.geometry)
    rows = _statistics(store, names, image, present, titles)

    files = {}
    if reference is not None:
        from coverblip_dist.report.agreement import agreement_plots

        files[path.with_suffix(".png")] = agreement_plots(_compare(rows, names, known, reference))
    files[path] = _as_csv(rows)
    place_files(
        files, overwrite, [*source_files(labels), *([Path(reference)] if reference else [])]
    )
    for warning in store.attributes.get("warnings") or ():
        log.warning("The result says: %s", warning)
    log.info("Wrote %s", " and ".join(map(resolve, reversed(files))))
    return rows


def _statistics(
    store: ResultStore,
    names: Sequence[str],
    image: np.ndarray,
    present: np.ndarray,
    titles: Mapping[int, str],
) -> list[Row]:
    inside = np.flatnonzero(image)
    inside = inside[np.argsort(image.flat[inside], kind="stable")]
    groups = np.split(inside, np.searchsorted(image.flat[inside], present[1:]))
    rows: list[Row] = [
        {
            "label": label,
            **({"name": titles.get(label, "")} if titles else {}),
            "voxels": len(group),
        }
        for label, group in zip(present.tolist(), groups, strict=True)
    ]
    for name in names:
        values = store.read(name).ravel()
        values = abs(values) if np.iscomplexobj(values) else values
        for row, group in zip(rows, groups, strict=True):
            sample = values[group].astype(float)
            sample = sample[np.isfinite(sample)]
            row[f"{name}_mean"] = float(sample.mean()) if len(sample) else np.nan
            row[f"{name}_median"] = float(np.median(sample)) if len(sample) else np.nan
            row[f"{name}_std"] = float(sample.std(ddof=1)) if len(sample) > 1 else np.nan

    mask = store.read("mask").ravel()
    _warn("cover no voxel's centre", [row["label"] for row in rows if not row["voxels"]])
    outside = [row["label"] for row, g in zip(rows, groups, strict=True) if not mask[g].all()]
    _warn("reach into the background, whose values count unless they are NaN", outside)
    return rows


def _compare(
    rows: list[Row],
    names: Sequence[str],
    known: Mapping[int, Mapping[str, float]],
    source: Location,
) -> dict[str, np.ndarray]:
    """Add the bias to the rows. Returns for each map (region, 3): reference, mean and spread."""
    _warn(
        "of the reference are not in the labels", sorted(known.keys() - {r["label"] for r in rows})
    )
    compared = {}
    for name in (name for name in names if any(name in values for values in known.values())):
        points = []
        for row in rows:
            true, mean = known.get(int(row["label"]), {}).get(name, np.nan), row[f"{name}_mean"]
            bias = float(mean) - true
            row[f"{name}_reference"], row[f"{name}_bias"] = true, bias
            row[f"{name}_bias_percent"] = 100 * bias / abs(true) if true else np.nan
            if np.isfinite(bias):
                points.append((true, mean, row[f"{name}_std"]))
        if points:
            compared[name] = np.array(points, float)
    if not compared:
        cause = "it gives no value for any region that the maps cover"
        raise InputError(source, cause, "number its rows as the label image does")
    return compared


def _warn(what: str, labels: Sequence[object]) -> None:
    if labels:
        listed = ", ".join(map(str, labels[:12])) + (", ..." if len(labels) > 12 else "")
        log.warning("These regions %s: %s", what, listed)


def _as_csv(rows: Sequence[Row]) -> bytes:
    def cell(value: int | float | str) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.7g}"
        return as_text_cell(value) if isinstance(value, str) else str(value)

    stream = io.StringIO()
    csv.writer(stream).writerows(map(cell, line) for line in (rows[0], *map(dict.values, rows)))
    text = stream.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
