"""Putting exported files in place: whole or not at all, and never over anything unasked.

An export is named by a stamp, the hash of its store and its options. Finding the same stamp at
the target means that the work is done.
"""

import json
import logging
import os
import shutil
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.npz_writer import Stream, npz_comment, write_npz
from coverblip_dist.sizes import format_size
from coverblip_dist.stores.base import METADATA
from coverblip_dist.stores.digests import digest_file
from coverblip_dist.stores.folder import Folder, Location
from coverblip_dist.stores.writer import locked as locked

log = logging.getLogger(__name__)
RECORDS = ".coverblip"
REMEDY = "choose another target, or replace it with --overwrite"


def export_path(target: Location) -> Path:
    """The absolute path of a target, which must lie on a disk and outside any store."""
    folder = Folder.at(target)
    if not folder.local:
        raise InputError(folder, "these files cannot go to a URL", "write to a disk, then upload")
    real = Path(os.path.realpath(folder.url))
    if any(os.path.isfile(place / METADATA) for place in (real, *real.parents)):
        raise InputError(folder, "lies inside a Zarr store", "choose a place outside it")
    return Path(folder.url)


def require_room(target: Path, size_bytes: int) -> None:
    free_bytes = Folder.at(target).free_bytes()
    if free_bytes is not None and size_bytes > free_bytes:
        cause = f"needs {format_size(size_bytes)}, and the disk has {format_size(free_bytes)} free"
        raise InputError(target, cause, "make room, or choose another disk")


def place_npz(target: Path, arrays: Mapping[str, Stream], stamp: str, overwrite: bool) -> None:
    """Write a .npz file, which carries its stamp as the archive's comment."""
    comment = f"coverblip export {stamp}"
    if target.is_dir():
        raise InputError(target, "is a folder", "choose another name for the file")
    if not overwrite and npz_comment(target) == comment:
        log.info("%s is already finished", target)
        return
    with locked(Folder.at(target)):
        if target.exists() and not overwrite:
            raise InputError(target, "already exists and is not this export", REMEDY)
        require_room(target, sum(array.size_bytes for array in arrays.values()))
        partial = target.with_name(f".{target.name}.partial")
        try:
            write_npz(partial, arrays, comment)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def place_files(files: Mapping[Path, bytes], overwrite: bool, inputs: Collection[Path]) -> None:
    """Write small files. If one of them holds anything else, none is written."""
    for path, content in files.items():
        if path.is_dir() or (path.exists() and any(map(path.samefile, inputs))):
            cause = "is a folder" if path.is_dir() else "is an input of this command"
            raise InputError(path, cause, "choose another name")
        if path.exists() and not overwrite and path.read_bytes() != content:
            raise InputError(path, "already exists and holds something else", REMEDY)
    for path, content in files.items():
        if overwrite or not path.exists():
            with locked(Folder.at(path)):
                Folder.at(path.parent).write(path.name, content)


@dataclass(frozen=True)
class Part:
    """One export among those that may share a folder, such as one subject of a dataset.

    layout: only parts of one layout share a folder. name: unique within the folder.
    write: puts the part's files into the empty folder that it is given.
    shared: files that all parts have in common, which are written only where absent.
    """

    layout: str
    name: str
    stamp: str
    write: Callable[[Path], None]
    shared: Collection[str] = ()


def place_part(target: Path, part: Part, overwrite: bool) -> None:
    """Add a part to a folder. `overwrite` replaces that part's files and leaves all others."""
    record = target / RECORDS / f"{part.layout}-{part.name}.json"
    if target.exists() and not target.is_dir():
        raise InputError(target, "is a file, and this export is a folder", "choose another name")
    if not overwrite and _is_finished(target, part, _read_record(record)):
        log.info("%s is already finished", target)
        return
    fresh = not target.exists()
    staging = record.with_suffix(".partial")
    try:
        with locked(Folder.at(staging)):
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir(parents=True)
            try:
                part.write(staging)
                _move_in(staging, target, part, record, overwrite)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
    finally:
        with suppress(OSError):  # these are empty only if the export failed
            record.parent.rmdir()
            if fresh:
                target.rmdir()


def _read_record(record: Path) -> dict[str, Any]:
    """The stamp of a part and the hashes of its files; neither if there is no valid record."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads(record.read_text(encoding="utf-8"))
        return {"stamp": content["stamp"], "files": dict(content["files"])}
    return {"stamp": None, "files": {}}


def _is_finished(target: Path, part: Part, earlier: Mapping[str, Any]) -> bool:
    """Whether the part is in place. A target that holds anything else is refused."""
    if earlier["stamp"] is None:
        visible = [name for name in Folder.at(target).names() if not name.startswith(".")]
        if visible and not any((target / RECORDS).glob(f"{part.layout}-*.json")):
            remedy = "choose an empty folder, or write into this one with --overwrite"
            raise InputError(target, "already holds other files", remedy)
        return False
    if earlier["stamp"] != part.stamp:
        raise InputError(target, f"already holds another export of {part.name}", REMEDY)
    for name, content in earlier["files"].items():
        if (target / name).is_file() and digest_file(target / name) != content:
            raise InputError(target / name, "was changed after it was exported", REMEDY)
    return all((target / name).is_file() for name in (*earlier["files"], *part.shared))


def _move_in(staging: Path, target: Path, part: Part, record: Path, overwrite: bool) -> None:
    paths = sorted(path for path in staging.rglob("*") if path.is_file())
    names = [path.relative_to(staging).as_posix() for path in paths]
    files = {name: digest_file(staging / name) for name in names if name not in part.shared}
    earlier = _read_record(record)["files"]
    for name in files.keys() - earlier.keys():
        if (target / name).exists() and not overwrite:
            raise InputError(target / name, "already exists and is not from this export", REMEDY)
    # Old files go first and the record next, so that no interruption leaves a mixture of two
    # exports, and a rerun knows which files are its own.
    for name in earlier:
        if Path(os.path.realpath(target / name)).is_relative_to(os.path.realpath(target)):
            (target / name).unlink(missing_ok=True)
    content = json.dumps({"stamp": part.stamp, "files": files}, indent=1)
    Folder.at(record.parent).write(record.name, content.encode())
    for name in names:
        if name in files or not (target / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / name).replace(target / name)
