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
from coverblip_dist.stores.base import SCRATCH, WRITABLE, Store, read_attributes
from coverblip_dist.stores.files.digests import digest
from coverblip_dist.stores.files.folder import Folder, Location
from coverblip_dist.stores.recipes import changed_keys
from coverblip_dist.stores.replacing import protect, require_ours, set_aside, take_back, tidy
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

    def catch_up(self) -> None:
        """Learn what a copy of this writer has done in another process."""
        self.store = self.store.open(self.store.folder, unfinished=True)
        self.finished = self.store.complete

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
        tidy(self.store.folder)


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
    afresh, but replaces only a store.
    `inputs` (paths; anything else is ignored) are protected from being overwritten.
    If the input proves bad, a store begun by this call is taken back.
    """
    folder = Folder.at(target)
    recipe = json.loads(json.dumps(recipe))
    protect(folder, inputs)
    store = None if overwrite else _earlier_run(kind, folder, recipe)
    if store is not None and store.complete:
        log.info("%s is already finished", folder)
        with suppress(OSError, RunError):  # a run may have been killed while tidying up
            tidy(folder)
        yield Writer(store)
        return
    if store is None and (suffix := Path(folder.url).suffix.lower()) in FILE_SUFFIXES:
        cause = f"the target is a Zarr store, not a {suffix} file"
        raise InputError(folder, cause, "name it NAME.zarr, then use `export` to get files")
    with locked(folder):
        store = None if overwrite else _earlier_run(kind, folder, recipe)
        fresh = store is None
        if store is None:
            set_aside(folder)
            store = kind(folder, _first_attributes(kind, recipe))
            try:
                store.save_attributes()
            except OSError:  # such as a full disk
                take_back(folder)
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
                take_back(folder)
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


def _earlier_run(kind: type[StoreType], folder: Folder, recipe: dict[str, Any]) -> StoreType | None:
    """The store that the same command began, or None for a free target. Others are refused."""
    remedy = "choose another target, or replace it with --overwrite"
    attributes = read_attributes(folder)
    if attributes is None:
        require_ours(folder)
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
