"""Files that another host has just written.

A client of NFS remembers that a file was absent, by default for up to a minute (`acdirmax`).
Listing the folder usually makes it ask the server again.
"""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from coverblip_dist.stores.files.folder import Folder

Value = TypeVar("Value")

FIRST_PAUSE_S, PATIENCE_S = 0.02, 65.0
NETWORK_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "beegfs", "ceph", "panfs", "fuse.")


def once_visible(
    file: Folder, read: Callable[[], Value | None], expected: bool = True
) -> Value | None:
    """What `read` gives once it sees `file`, or None. Only a network disk is asked again.

    A file that is `expected` is waited for; any other gets one more look.
    """
    value = read()
    if value is not None or not (file.local and on_network(file.url)):
        return value
    deadline, pause_s = time.monotonic() + PATIENCE_S * expected, FIRST_PAUSE_S
    while True:
        _list_nearest_folder(Path(file.url))
        if (value := read()) is not None or time.monotonic() >= deadline:
            return value
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 2.0)


def is_visible(file: Folder, expected: bool = True) -> bool:
    """Whether `file` exists, with the patience of `once_visible`."""
    return bool(once_visible(file, lambda: file.exists() or None, expected))


def on_network(path: str) -> bool:
    real = Path(os.path.realpath(path))
    systems = _file_systems()
    system = next((systems[str(p)] for p in (real, *real.parents) if str(p) in systems), "")
    return system.startswith(NETWORK_SYSTEMS)


@cache
def _file_systems() -> dict[str, str]:
    import psutil

    return {mount.mountpoint: mount.fstype for mount in psutil.disk_partitions(all=True)}


def _list_nearest_folder(file: Path) -> None:
    """The file's folder may be new too."""
    for folder in file.parents:
        with suppress(OSError), os.scandir(folder) as entries:
            next(entries, None)
            return
