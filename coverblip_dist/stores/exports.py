"""Putting exported files in place: whole or not at all, and never over anything unasked.

An export is named by a stamp, the hash of its store and its options. Finding the same stamp at
the target means that the work is done.
"""

import fnmatch
import hashlib
import json
import logging
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.npz_writer import Stream, npz_comment, write_npz
from coverblip_dist.sizes import format_size
from coverblip_dist.stores.base import METADATA
from coverblip_dist.stores.files.digests import digest_file
from coverblip_dist.stores.files.folder import Folder, Location
from coverblip_dist.stores.replacing import lies_in
from coverblip_dist.stores.writer import locked
from coverblip_dist.urls import is_url

log = logging.getLogger(__name__)
RECORDS = ".coverblip"
REMEDY = "choose another target, or replace it with --overwrite"


def export_target(target: Location) -> Folder:
    """A place on a disk or in an object store, which must lie outside any store."""
    folder = Folder.at(target)
    if folder.local:
        real = Path(os.path.realpath(folder.url))
        around = [Folder(str(place)) for place in (real, *real.parents)]
    else:
        parts = folder.url.split("/")
        around = [Folder("/".join(parts[:count])) for count in range(3, len(parts) + 1)]
    if any(place.child(METADATA).is_file() for place in around):
        raise InputError(folder, "lies inside a Zarr store", "choose a place outside it")
    return folder


def export_path(target: Location) -> Path:
    """Likewise, for files that must lie on a disk."""
    if is_url(target):
        raise InputError(target, "these files cannot go to a URL", "write to a disk, then upload")
    return Path(export_target(target).url)


def require_room(target: Path, size_bytes: int) -> None:
    free_bytes = Folder.at(target).free_bytes()
    if free_bytes is not None and size_bytes > free_bytes:
        cause = f"needs {format_size(size_bytes)}, and the disk has {format_size(free_bytes)} free"
        raise InputError(target, cause, "make room, or choose another disk")


def place_npz(
    target: Location | Folder, arrays: Mapping[str, Stream], stamp: str, overwrite: bool
) -> None:
    """Write a .npz file, which carries its stamp as the archive's comment."""
    target, comment = Folder.at(target), f"coverblip export {stamp}"
    if _is_folder(target):
        raise InputError(target, "is a folder", "choose another name for the file")
    if not overwrite and target.is_file():
        with target.reading() as file:
            if npz_comment(file) == comment:
                log.info("%s is already finished", target)
                return
    with locked(target), _staging(target) as partial:
        if target.exists() and not overwrite:
            raise InputError(target, "already exists and is not this export", REMEDY)
        require_room(partial, sum(array.size_bytes for array in arrays.values()))
        write_npz(partial, arrays, comment)
        target.take("", partial)


def place_files(files: Mapping[Path, bytes], overwrite: bool, inputs: Collection[Path]) -> None:
    """Write small files. If one of them holds anything else, none is written."""
    places = {Folder.at(path): content for path, content in files.items()}
    for place, content in places.items():
        if _is_folder(place):
            raise InputError(place, "is a folder", "choose another name")
        if any(lies_in(Folder.at(source), place) for source in inputs):
            raise InputError(place, "is an input of this command", "choose another name")
        if not overwrite and (held := place.read("")) is not None and held.tobytes() != content:
            raise InputError(place, "already exists and holds something else", REMEDY)
    for place, content in places.items():
        if overwrite or not place.exists():
            with locked(place):
                place.write("", content)


def _is_folder(place: Folder) -> bool:
    return place.exists() and not place.is_file()


def _digest(place: Folder) -> str:
    with place.reading() as file:
        return str(hashlib.file_digest(file, "sha256").hexdigest())  # type: ignore[call-overload]


@contextmanager
def _staging(place: Folder) -> Iterator[Path]:
    """A free path for what will go to `place`: beside it on a disk, and otherwise in TMPDIR."""
    if not place.local:
        with TemporaryDirectory(prefix="coverblip-") as folder:
            yield Path(folder, "export")
        return
    path = Path(place.url)
    partial = Folder.at(path.with_name(f".{path.name}.partial"))
    partial.remove()
    try:
        yield Path(partial.url)
    finally:
        partial.remove()


@dataclass(frozen=True)
class ExportPart:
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


def place_part(target: Location | Folder, part: ExportPart, overwrite: bool) -> None:
    """Add a part to a folder. `overwrite` replaces that part's files and leaves all others."""
    target = Folder.at(target)
    record = target.child(f"{RECORDS}/{part.layout}-{part.name}.json")
    if target.is_file():
        raise InputError(target, "is a file, and this export is a folder", "choose another name")
    if not overwrite and _is_finished(target, part, _read_record(record)):
        log.info("%s is already finished", target)
        return
    fresh = not target.exists()
    try:
        with locked(record), _staging(record) as staging:
            staging.mkdir(parents=True)
            part.write(staging)
            _move_in(staging, target, part, record, overwrite)
    finally:
        with suppress(OSError):  # these are empty only if the export failed
            if target.local:
                os.rmdir(target.child(RECORDS).url)
            if target.local and fresh:
                os.rmdir(target.url)


def _read_record(record: Folder) -> dict[str, Any]:
    """The stamp of a part and the hashes of its files; neither if there is no valid record."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (raw := record.read("")) is not None:
            content = json.loads(raw.tobytes())
            return {"stamp": content["stamp"], "files": dict(content["files"])}
    return {"stamp": None, "files": {}}


def _is_finished(target: Folder, part: ExportPart, earlier: Mapping[str, Any]) -> bool:
    """Whether the part is in place. A target that holds anything else is refused."""
    if earlier["stamp"] is None:
        visible = [name for name in target.names() if not name.startswith(".")]
        if visible and not fnmatch.filter(target.child(RECORDS).names(), f"{part.layout}-*.json"):
            remedy = "choose an empty folder, or write into this one with --overwrite"
            raise InputError(target, "already holds other files", remedy)
        return False
    if earlier["stamp"] != part.stamp:
        raise InputError(target, f"already holds another export of {part.name}", REMEDY)
    for name, content in earlier["files"].items():
        if target.child(name).is_file() and _digest(target.child(name)) != content:
            raise InputError(target.child(name), "was changed after it was exported", REMEDY)
    return all(target.child(name).is_file() for name in (*earlier["files"], *part.shared))


def _move_in(
    staging: Path, target: Folder, part: ExportPart, record: Folder, overwrite: bool
) -> None:
    paths = sorted(path for path in staging.rglob("*") if path.is_file())
    names = [path.relative_to(staging).as_posix() for path in paths]
    files = {name: digest_file(staging / name) for name in names if name not in part.shared}
    earlier = _read_record(record)["files"]
    for name in files.keys() - earlier.keys():
        if target.exists(name) and not overwrite:
            cause = "already exists and is not from this export"
            raise InputError(target.child(name), cause, REMEDY)
    # Old files go first and the record next, so that no interruption leaves a mixture of two
    # exports, and a rerun knows which files are its own.
    for name in earlier:
        old = Folder.at(target.child(name).url)
        if lies_in(old, target) and old.is_file():
            old.remove(surely=True)
    record.write("", json.dumps({"stamp": part.stamp, "files": files}, indent=1).encode())
    for name in names:
        if name in files or not target.exists(name):
            target.take(name, staging / name)
