"""Making a store: start, resume or refuse, with one driver at a time."""

import json
import logging
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Generic, TypeVar

from coverblip_dist.errors import DamagedError, InputError, RunError
from coverblip_dist.stores.base import METADATA, SCRATCH, WRITABLE, Store, read_attributes
from coverblip_dist.stores.digests import digest
from coverblip_dist.stores.folder import Folder, Location
from coverblip_dist.stores.recipes import changed_keys
from coverblip_dist.version import __version__

log = logging.getLogger(__name__)
StoreType = TypeVar("StoreType", bound=Store)
OWNER = f"{SCRATCH}/owner"
# These differ between two runs that make the same content.
INCIDENTAL = {"created", "software", "sources", "timings", "complete", "identity"}
# Whoever types one of these expects a file of that type, or has named an input by mistake.
FILE_SUFFIXES = {".npz", ".npy", ".mat", ".h5", ".mrd", ".dat", ".cfl", ".nii", ".gz", ".toml"}


class Writer(Generic[StoreType]):
    """The driver's right to write a store. `finished` says that nothing is left to do."""

    def __init__(self, store: StoreType) -> None:
        self.store = store
        self.finished = store.complete
        self._token = uuid.uuid4().hex.encode()

    def claim(self) -> None:
        """Take the store over. Object stores have no locks, so the latest driver wins."""
        self.store.folder.write(OWNER, self._token)
        self.store.scratch.write(WRITABLE, b"")

    def check_owner(self) -> None:
        """Stop if another driver took over. Call it before committing or deleting anything."""
        owner = self.store.folder.read(OWNER)
        if owner is None or owner.tobytes() != self._token:
            raise RunError(f"{self.store.folder}: another run took this store over; let it finish.")

    def update(self, **attributes: Any) -> None:
        self.check_owner()
        self.store.attributes.update(attributes)
        self.store.save_attributes()

    def finish(self, **attributes: Any) -> None:
        """Mark the store complete, after all its chunks are written."""
        known = {**self.store.attributes, **attributes}
        identity = digest({name: known[name] for name in known.keys() - INCIDENTAL})
        self.update(**attributes, identity=identity, complete=True)
        self.finished = True
        _tidy(self.store.folder)


@contextmanager
def writing(
    kind: type[StoreType],
    target: Location | Folder,
    recipe: dict[str, Any],
    overwrite: bool = False,
    inputs: Iterable[object] = (),
) -> Iterator[Writer[StoreType]]:
    """Open `target` to be made from `recipe`, the JSON settings and input hashes that define it.

    `stores.recipes` says how to add a setting.
    A store with the same recipe is resumed, or yielded as `finished`; `overwrite` always starts
    afresh. `inputs` (paths; anything else is ignored) are protected from being overwritten.
    If the input proves bad, a store begun by this call is taken back.
    """
    folder = Folder.at(target)
    recipe = json.loads(json.dumps(recipe))
    _protect(folder, inputs)
    store = None if overwrite else _earlier_run(kind, folder, recipe)
    if store is not None and store.complete:
        log.info("%s is already finished", folder)
        with suppress(OSError, RunError):  # a run may have been killed while tidying up
            _tidy(folder)
        yield Writer(store)
        return
    if store is None and (suffix := Path(folder.url).suffix.lower()) in FILE_SUFFIXES:
        cause = f"the target is a Zarr store, not a {suffix} file"
        raise InputError(folder, cause, "name it NAME.zarr, then use `export` to get files")
    with locked(folder):
        store = None if overwrite else _earlier_run(kind, folder, recipe)
        fresh = store is None
        if store is None:
            _set_aside(folder)
            store = kind(folder, _first_attributes(kind, recipe))
            try:
                store.save_attributes()
            except OSError:  # such as a full disk
                _take_back(folder)
                raise
        else:
            log.info("Resuming %s", folder)
        writer = Writer(store)
        if not writer.finished:
            writer.claim()
        try:
            yield writer
        except (InputError, OSError) as error:
            if not writer.finished and isinstance(error, DamagedError | FileNotFoundError):
                writer.check_owner()  # another driver's tidying looks like damage
            elif fresh and not writer.finished and isinstance(error, InputError):
                writer.check_owner()
                _take_back(folder)
            raise


def _first_attributes(kind: type[Store], recipe: dict[str, Any]) -> dict[str, Any]:
    return {
        "kind": kind.KIND,
        "format_version": kind.FORMAT_VERSION,
        "complete": False,
        "recipe": recipe,
        "software": f"coverblip-dist {__version__}",
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
    }


def _holds_something(folder: Folder) -> bool:
    names = folder.names()
    if not names:
        return os.path.isfile(folder.url) if folder.local else folder.exists()
    return not all(map(_is_partial_metadata, names))


def _is_partial_metadata(name: str) -> bool:
    """Whether a file was left by a run that was killed while it wrote the metadata."""
    return name.startswith(METADATA) and name.endswith(".partial")


def _earlier_run(kind: type[StoreType], folder: Folder, recipe: dict[str, Any]) -> StoreType | None:
    """The store that the same command began, or None for a free target. Others are refused."""
    remedy = "choose another target, or replace it with --overwrite"
    attributes = read_attributes(folder)
    if attributes is None:
        if _holds_something(folder):
            raise InputError(folder, "already exists and is not a coverblip store", remedy)
        return None
    if attributes["kind"] != kind.KIND:
        raise InputError(folder, f"already holds a {attributes['kind']}", remedy)
    if changed := changed_keys(attributes["recipe"], recipe):
        state = "a finished" if attributes["complete"] else "an unfinished"
        cause = f"holds {state} {kind.KIND} made from other inputs ({', '.join(changed)} changed)"
        raise InputError(folder, cause, remedy)
    if not attributes["complete"] and attributes["software"] != f"coverblip-dist {__version__}":
        cause = f"was begun by {attributes['software']}, whose intermediate files may differ"
        raise InputError(folder, cause, "finish it with that release, or use --overwrite")
    return kind.open(folder, unfinished=True)


def _protect(folder: Folder, inputs: Iterable[object]) -> None:
    def resolved(place: Folder) -> str:
        return (os.path.realpath(place.url) if place.local else place.url).rstrip("/") + "/"

    if folder.url.startswith("s3://") and "/" not in folder.url.removeprefix("s3://"):
        raise InputError(folder, "is a whole bucket", f"give a name in it, like {folder}/name.zarr")
    sources = [Folder.at(item) for item in inputs if isinstance(item, str | os.PathLike | Folder)]
    for source in (*sources, Folder.at(Path.cwd()), Folder.at(Path.home())):
        if resolved(source).startswith(resolved(folder)):
            raise InputError(folder, f"writing here would replace {source}", "choose a new folder")
    for source in sources:
        if resolved(folder).startswith(resolved(source)):
            raise InputError(folder, f"lies inside the input {source}", "choose a new folder")


@contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Hold a lock that the system frees when the process dies, so a rerun never waits."""
    if not folder.local or os.name != "posix":
        yield
        return
    import fcntl

    path = Path(folder.url)
    lock = path.with_name(f".{path.name}.lock")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = lock.open("a")
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        cause = f"cannot be written ({error.strerror})"
        raise InputError(folder, cause, "choose another place") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not (lock.exists() and os.path.samestat(lock.stat(), os.fstat(file.fileno()))):
                raise BlockingIOError  # its holder deleted it just now, and others may lock anew
        except BlockingIOError:
            remedy = "wait for it, or choose another target"
            raise InputError(folder, "another run is writing this store", remedy) from None
        except OSError:
            pass  # some cluster file systems have no locks; the owner token still guards
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)


def _replaced(folder: Folder) -> Folder:
    path = Path(folder.url)
    return Folder(str(path.with_name(f".{path.name}.replaced")))


def _set_aside(folder: Folder) -> None:
    """Clear the target. On a disk the old content is kept until the new store is finished."""
    if not _holds_something(folder):
        return
    with suppress(DamagedError):
        if folder.local and (read_attributes(folder) or {}).get("complete"):
            _delete(_replaced(folder))  # older still, and left by a killed run
    if folder.local and not _replaced(folder).exists():
        os.rename(folder.url, _replaced(folder).url)
    else:
        _delete(folder)


def _delete(folder: Folder) -> None:
    if not os.path.islink(folder.url):  # of a link, only the link goes
        folder.remove(METADATA)  # first, so that a half-deleted store never looks whole
    folder.remove()


def _tidy(folder: Folder) -> None:
    """Delete all that a finished store no longer needs."""
    if folder.local:
        _delete(_replaced(folder))
        for name in filter(_is_partial_metadata, folder.names()):
            folder.remove(name)
    folder.remove(SCRATCH)


def _take_back(folder: Folder) -> None:
    _delete(folder)
    if folder.local and _replaced(folder).exists():
        os.rename(_replaced(folder).url, folder.url)
