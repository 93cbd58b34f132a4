"""Clearing a target for a new store. Only what is provably one of our stores is ever deleted."""

import json
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from coverblip_dist.errors import DamagedError, InputError, RunError
from coverblip_dist.stores.base import METADATA, SCRATCH, read_attributes
from coverblip_dist.stores.files.folder import Folder

log = logging.getLogger(__name__)
LITTER = (".DS_Store", "._", "Thumbs.db", "desktop.ini", ".nfs")  # that systems leave in folders


def protect(folder: Folder, inputs: Iterable[object]) -> None:
    """Refuse a whole bucket, and a target that overlaps an input or holds the working folder."""
    if not folder.local and "/" not in folder.url.partition("://")[2]:
        raise InputError(folder, "is a whole bucket", f"give a name in it, like {folder}/name.zarr")
    sources = [Folder.at(item) for item in inputs if isinstance(item, str | os.PathLike | Folder)]
    for source in (*sources, Folder.at(Path.cwd()), Folder.at(Path.home())):
        if lies_in(source, folder):
            raise InputError(folder, f"writing here would replace {source}", "choose a new folder")
    for source in sources:
        if lies_in(folder, source):
            raise InputError(folder, f"lies inside the input {source}", "choose a new folder")


def lies_in(inner: Folder, outer: Folder) -> bool:
    """Whether one place is the other or is inside it, however either is spelt."""
    if not (inner.local and outer.local):
        return f"{inner}/".startswith(f"{outer}/")
    path = Path(os.path.realpath(inner.url))
    # By identity too, since a disk may ignore case or be mounted twice.
    for place in (path, *path.parents):
        with suppress(OSError):
            if place.samefile(outer.url):
                return True
    return path.is_relative_to(os.path.realpath(outer.url))


def holds_something(folder: Folder) -> bool:
    names = folder.names()
    if not names:
        return folder.is_file()
    if not (folder.local or METADATA in names or folder.holds_files()):
        return False
    return not all(_is_partial_metadata(name) or name.startswith(LITTER) for name in names)


def _is_partial_metadata(name: str) -> bool:
    """Whether a file was left by a run that was killed while it wrote the metadata."""
    return name.startswith(METADATA) and name.endswith(".partial")


def require_ours(folder: Folder) -> None:
    """Refuse a target that holds anything but a store that this program wrote."""
    if not holds_something(folder):
        return
    try:
        attributes = read_attributes(folder)
    except DamagedError:
        attributes = {}  # ours, if all else in it looks so
    if attributes is None:
        cause = "already exists and is not a coverblip store, so --overwrite does not replace it"
        raise InputError(folder, cause, "choose another target, or move or delete it yourself")
    for name in folder.names():
        if name not in attributes.get("maps", ()) and not _is_ours(folder, name):
            cause = f"holds {name}, which is no part of the store and would be lost"
            raise InputError(folder, cause, "move that out, or choose another target")


def _is_ours(folder: Folder, name: str) -> bool:
    if name in (METADATA, SCRATCH) or name.startswith(LITTER) or _is_partial_metadata(name):
        return True
    if "." in name or folder.child(name).is_file():
        return False
    inside = folder.child(name).names()  # an array or a group, perhaps half made or half deleted
    return (
        METADATA in inside
        or name == "shards"
        or all(n == "c" or _is_partial_metadata(n) for n in inside)
    )


def _replaced(folder: Folder) -> Folder:
    path = Path(folder.url)
    return Folder(str(path.with_name(f".{path.name}.replaced")))


def set_aside(folder: Folder) -> None:
    """Clear the target. On a disk the old store is kept until the new one is finished."""
    if not holds_something(folder):
        return
    require_ours(folder)
    if not folder.local:
        _delete(folder)
        return
    require_ours(_replaced(folder))
    with suppress(DamagedError):
        if (read_attributes(folder) or {}).get("complete"):
            _delete(_replaced(folder))  # older still, and left by a killed run
    if _replaced(folder).exists():
        _delete(folder)
    else:
        os.rename(folder.url, _replaced(folder).url)


def _delete(folder: Folder) -> None:
    """Whenever this stops, what is left is still known as ours, and never looks whole."""
    if not (folder.local and os.path.islink(folder.url)):  # of a link, only the link goes
        folder.require_deleting()
        with suppress(DamagedError):
            if (attributes := read_attributes(folder)) is not None:
                attributes |= {"complete": False, "recipe": {"being deleted": True}}
                group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
                with suppress(OSError):  # a full disk must not keep it from being freed
                    folder.write(METADATA, json.dumps(group).encode())
        for name in set(folder.names()) - {METADATA}:
            folder.remove(name, surely=True)
    folder.remove(surely=True)


def tidy(folder: Folder) -> None:
    """Delete all that a finished store no longer needs."""
    if folder.local:
        with suppress(InputError):
            require_ours(_replaced(folder))
            try:
                _delete(_replaced(folder))
            except RunError as error:  # the new store is whole all the same
                log.warning("%s", error)
        for name in filter(_is_partial_metadata, folder.names()):
            folder.remove(name)
    folder.remove(SCRATCH)


def take_back(folder: Folder) -> None:
    """Undo the start of a store."""
    if not folder.local:
        with suppress(RunError):  # the fault that led here is the one to tell
            _delete(folder)
        return
    _delete(folder)
    if _replaced(folder).exists():
        os.rename(_replaced(folder).url, folder.url)
