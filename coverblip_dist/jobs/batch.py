"""The job `batch`: many scans with one dictionary, on one pool."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

from coverblip_dist.errors import InputError, RunError, without_credentials
from coverblip_dist.formats.batches import Entry, read_batch, summary_csv
from coverblip_dist.formats.raw.options import ScanOptions
from coverblip_dist.inputs import DictionarySource, OptionValue
from coverblip_dist.jobs.dictionary import dictionary as make_dictionary
from coverblip_dist.jobs.reconstruct import Request
from coverblip_dist.jobs.result import Result
from coverblip_dist.pipelines.prepare.scan import Preparation
from coverblip_dist.runtime.cluster import Cluster
from coverblip_dist.runtime.connect import connect
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.solver.settings import Settings
from coverblip_dist.stores.base import is_store
from coverblip_dist.stores.dictionary import DictionaryStore
from coverblip_dist.stores.folder import Folder, Location

log = logging.getLogger(__name__)
SUMMARY = "summary.csv"
SUMMARY_COLUMNS = ("name", "status", "result", "iterations", "seconds", "warnings", "error")
OPTIONS = (
    *("rank", "b1_map", "b0_map", "b1_nominal"),
    *(field.name for group in (Settings, ScanOptions, Preparation) for field in fields(group)),
)


def batch(
    table: Location,
    dictionary: DictionarySource,
    folder: Location,
    *,
    cluster: Cluster | None = None,
    overwrite: bool = False,
    **options: OptionValue,
) -> dict[str, Result]:
    """Reconstruct every scan in a table, and return the results by name.

    A scan that fails does not stop the others. Once all were tried, any failure raises:
    `InputError` if only inputs were at fault, otherwise `RunError`.

    Args:
        table: a CSV file with the column `scan`, and optionally `name`, `coil_maps`,
            `trajectory`, `noise`, `b1_map` and `b0_map`. Its paths are relative to it.
        dictionary: a store, or a source that is built once, as `folder`/dictionary.zarr.
        folder: a path or a URL, for each NAME.zarr and for summary.csv.
        cluster: where to run.
        overwrite: make every result afresh. Otherwise finished ones are skipped.
        options: those of `reconstruct`, for every scan. A file in the table takes precedence.
    """
    if unknown := options.keys() - OPTIONS:
        raise TypeError(f"batch() got an unexpected keyword argument {min(unknown)!r}")
    place = Folder.at(folder)
    entries, warnings = read_batch(Path(table), (*OPTIONS, "dictionary"))
    for warning in warnings:
        log.warning("%s: %s.", table, warning)
    shared = Request.of(None, dictionary, **options)
    _check_folder(place)
    if not is_store(dictionary):
        target = place.child("dictionary.zarr").url
        make_dictionary(dictionary, target, rank=shared.rank, cluster=cluster, overwrite=overwrite)
        shared = replace(shared, dictionary=target)
    DictionaryStore.open(shared.dictionary).checked_rank(shared.rank)

    blank = dict.fromkeys(SUMMARY_COLUMNS, "")
    rows = [{**blank, "name": entry.name, "status": "waiting"} for entry in entries]
    results, input_faults = {}, []
    place.write(SUMMARY, summary_csv(rows))
    with ExitStack() as stack:
        pool = _pool_on_demand(stack, cluster)
        for number, (entry, row) in enumerate(zip(entries, rows, strict=True), 1):
            log.info("Scan %d of %d: %s", number, len(entries), entry.name)
            request = Request.of(entry.scan, shared.dictionary, **{**options, **entry.files})
            try:
                results[entry.name] = _reconstruct(entry, request, place, pool, overwrite)
                row.update(_outcome(results[entry.name]))
            except _NoPool as failure:
                raise failure.args[0] from None
            except Exception as error:  # whatever one scan does, the others get their turn
                row.update(status="failed", error=_message(error))
                log.warning("%s failed. %s", entry.name, row["error"])
                input_faults.append(isinstance(error, InputError))
            place.write(SUMMARY, summary_csv(rows))

    if input_faults:
        cause = f"{len(input_faults)} of {len(entries)} scans failed; see {place.child(SUMMARY)}"
        remedy = "Mend them and run again, without --overwrite: finished ones are skipped."
        if all(input_faults):
            raise InputError(table, cause, remedy)
        raise RunError(f"{table}: {cause}. {remedy}")
    log.info("Every scan is finished; see %s", place.child(SUMMARY))
    return results


class _NoPool(Exception):
    """Carries the error of machines that cannot be had, which ends the whole batch."""


def _pool_on_demand(stack: ExitStack, cluster: Cluster | None) -> Callable[[], Pool]:
    """A finished batch should neither start workers nor wait for them."""

    @cache
    def pool() -> Pool:
        try:
            return stack.enter_context(connect(cluster))
        except Exception as error:
            raise _NoPool(error) from None

    return pool


def _check_folder(place: Folder) -> None:
    if place.local and Path(place.url).is_file():
        raise InputError(place, "is a file", "give a folder for the results")
    if place.exists("zarr.json"):
        raise InputError(place, "is a store", "give a folder for the results")
    earlier = place.read(SUMMARY)
    header = summary_csv([dict.fromkeys(SUMMARY_COLUMNS)]).splitlines()[0]
    if earlier is not None and not earlier.tobytes().startswith(header):
        remedy = "move it away, or choose another folder"
        raise InputError(place.child(SUMMARY), "exists and is not as a batch wrote it", remedy)


def _reconstruct(
    entry: Entry, request: Request, place: Folder, pool: Callable[[], Pool], overwrite: bool
) -> Result:
    target = place.child(f"{entry.name}.zarr")
    with request.writing(target.url, overwrite) as writer:
        if not writer.finished:
            request.run(writer, pool())
    return Result(target)


def _outcome(result: Result) -> dict[str, Any]:
    facts = result.info
    return {
        "status": "finished",
        "result": result.location,
        "iterations": facts["iterations"],
        "seconds": round(facts["timings"]["total"], 1),
        "warnings": " ".join(facts["warnings"]),
    }


def _message(error: Exception) -> str:
    expected = isinstance(error, InputError | RunError)
    return without_credentials(str(error) if expected else f"{type(error).__name__}: {error}")
