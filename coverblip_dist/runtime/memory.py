"""One process's memory: what its tasks hold, and what it keeps loaded between tasks."""

import ctypes
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from coverblip_dist.sizes import MIB

Value = TypeVar("Value")

_changed = threading.Condition()
_loading: dict[Hashable, threading.Lock] = {}
_kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_running: list[int] = []
_budget_bytes = 2**30


def cached(key: Hashable, load: Callable[[], Value], size_bytes: int = 0) -> Value:
    """Load a value once per process, and keep it while memory allows.

    Values count by their `nbytes`; the least recently used go first. `size_bytes`, where the
    size is known beforehand, makes room before loading. The key must identify the content.
    """
    with _changed:
        lock = _loading.setdefault(key, threading.Lock())
    with lock:
        with _changed:
            if key in _kept:
                _kept.move_to_end(key)
                return _kept[key][0]  # type: ignore[no-any-return]
            _evict(size_bytes)
        value = load()
        size_bytes = int(getattr(value, "nbytes", size_bytes))
        with _changed:
            _evict(size_bytes)
            _kept[key] = value, size_bytes
        return value


def is_cached(key: Hashable) -> bool:
    with _changed:
        return key in _kept


@contextmanager
def reserved(task_bytes: int, budget_bytes: int, wait: bool = True) -> Iterator[None]:
    """Wait until a task fits beside the running ones. A task alone always runs."""
    global _budget_bytes
    with _changed:
        _budget_bytes = budget_bytes
        if wait:
            _changed.wait_for(lambda: not _running or _used_bytes() + task_bytes <= budget_bytes)
        _evict(task_bytes)
        _running.append(task_bytes)
    try:
        yield
    finally:
        with _changed:
            _running.remove(task_bytes)
            _changed.notify_all()


def tune_allocator() -> None:
    """Have glibc reuse small freed arrays, and hand large ones back at once.

    Its default keeps memory that these accounts count as free, and the setting that Dask gives
    its workers has every temporary array faulted in anew.
    """
    trim_threshold, mmap_threshold = -1, -3  # glibc's numbers for these settings
    with suppress(OSError, AttributeError, TypeError):
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 4 * MIB)
        libc.mallopt(trim_threshold, 32 * MIB)


def forget() -> None:
    """Free all that is kept."""
    with _changed:
        _kept.clear()
        _loading.clear()


def _used_bytes() -> int:
    return sum(_running) + sum(size for _, size in _kept.values())


def _evict(wanted_bytes: int) -> None:
    while _kept and _used_bytes() + wanted_bytes > _budget_bytes:
        _kept.popitem(last=False)
