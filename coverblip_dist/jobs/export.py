"""Stores as other programs' files."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

from coverblip_dist.errors import InputError
from coverblip_dist.jobs.export_arrays import ARRAYS
from coverblip_dist.jobs.export_bart import write_basis, write_scan
from coverblip_dist.jobs.result import Result
from coverblip_dist.stores.digests import digest
from coverblip_dist.stores.exports import Part, export_path, place_npz, place_part
from coverblip_dist.stores.folder import Location
from coverblip_dist.stores.kinds import open_store
from coverblip_dist.stores.result import ResultStore

log = logging.getLogger(__name__)
# Whoever types one of these expects a file of that type, not a folder of that name.
OTHER_FILES = {
    *(".nii", ".gz", ".cfl", ".hdr", ".npy", ".mat", ".h5", ".hdf5", ".mrd", ".dcm"),
    *(".html", ".png", ".pdf", ".csv", ".json", ".zip", ".zarr"),
}


def export(
    store: Location,
    target: Location,
    *,
    subject: str | None = None,
    session: str | None = None,
    overwrite: bool = False,
) -> str:
    """Write a store as files, and return the target's absolute path.

    A target that ends in `.npz` takes the arrays of any store. Any other target is a folder: a
    result becomes a BIDS derivative with an HTML report, a scan becomes BART files, and a
    dictionary gives its basis. Repeating a finished export does nothing.

    Args:
        store: the path or URL of a finished store, or a `Result`.
        target: a path on a disk.
        subject, session: BIDS labels for a result; the subject is "01" unless given. Results
            with different labels can share a folder.
        overwrite: replace the file, or this export's files in the folder.
    """
    path = export_path(target)
    if path.suffix.lower() in OTHER_FILES:
        cause = f"there is no export to a {path.suffix} file"
        remedy = "name a .npz file, or a folder for NIfTI maps, the report or BART files"
        raise InputError(path, cause, remedy)
    opened = open_store(store)
    as_npz = path.suffix.lower() == ".npz"
    if (subject is not None or session is not None) and (as_npz or opened.KIND != "result"):
        cause = "only a result that goes to a folder has a subject and a session"
        raise InputError(path, cause, "leave out --subject and --session")
    stamp = digest(opened.identity)
    if as_npz:
        place_npz(path, ARRAYS[opened.KIND](opened), stamp, overwrite)
    elif opened.KIND == "result":
        place_part(path, _maps_part(opened, stamp, subject, session), overwrite)
    else:
        write: Any = write_scan if opened.KIND == "scan" else write_basis
        place_part(path, Part("bart", opened.KIND, stamp, partial(write, opened)), overwrite)
    log.info("The %s is in %s", opened.KIND, path)
    return str(path)


def _maps_part(store: ResultStore, stamp: str, subject: str | None, session: str | None) -> Part:
    from coverblip_dist.formats.bids import DATASET_FILES, Subject, write_derivative

    labels = Subject(
        "01" if subject is None else subject.removeprefix("sub-"),
        session and session.removeprefix("ses-"),
    )

    def write(folder: Path) -> None:
        from coverblip_dist.report.page import render_report

        if store.geometry.affine is None:
            log.warning("The source gave no orientation: left and right in the maps are unknown.")
        settings = store.attributes.get("settings") or {}
        write_derivative(folder, labels, Result(store.folder), store.geometry, settings)
        page = render_report(store, labels.prefix)
        (folder / f"{labels.prefix}_report.html").write_text(page, encoding="utf-8")

    return Part("bids", labels.prefix, stamp, write, DATASET_FILES)
