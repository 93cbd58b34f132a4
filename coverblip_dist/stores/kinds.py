"""Opening a store whose kind is not known beforehand."""

from importlib import import_module
from typing import Any

from coverblip_dist.errors import InputError
from coverblip_dist.stores.base import read_attributes
from coverblip_dist.stores.files.folder import Folder, Location

# Each lives in the module named after its kind, which is imported only when it is needed.
CLASSES = {"dictionary": "DictionaryStore", "scan": "ScanStore", "result": "ResultStore"}


def open_store(location: Location, unfinished: bool = False) -> Any:
    """A `DictionaryStore`, `ScanStore` or `ResultStore`; unfinished only if that is allowed."""
    folder = Folder.at(location)
    attributes = read_attributes(folder)
    if attributes is None:
        cause = "is not a coverblip store" if folder.exists() else "does not exist"
        remedy = "give a store that `dictionary`, `import`, `reconstruct` or `match` made"
        raise InputError(folder, cause, remedy)
    kind = attributes["kind"]
    if kind not in CLASSES:
        raise InputError(
            folder, f"holds an unknown kind of store, {kind!r}", "upgrade coverblip-dist"
        )
    module = import_module(f"{__package__}.{kind}")
    return getattr(module, CLASSES[kind]).open(folder, unfinished)
