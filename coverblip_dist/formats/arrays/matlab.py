"""MATLAB files up to v7. The format cannot be read in parts: a variable is loaded when used."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from coverblip_dist.formats.arrays.lazy import LazyArray, truncated

NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def open_matlab(path: Path) -> dict[str, LazyArray]:
    """Every numeric variable, and the numeric fields of structures as `struct.field`."""
    arrays = {}
    for name, shape, kind in _call(scipy.io.whosmat, path):
        if kind == "struct":
            for field, values in _fields(name, _load(path, name)):
                arrays[field] = LazyArray.wrap(f"{path}:{field}", values)
        elif kind.startswith(NUMERIC_CLASSES) and not name.startswith("__"):
            arrays[name] = _variable(path, name, shape)
    return arrays


def _variable(path: Path, name: str, shape: tuple[int, ...]) -> LazyArray:
    values = cache(lambda: _widened(_load(path, name)))
    return LazyArray(f"{path}:{name}", shape, lambda: values().dtype, lambda box: values()[box])


def _fields(name: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(values, np.ndarray):
        return
    if values.dtype.kind in "biufc":
        yield name, _widened(values)
    elif values.size == 1:
        for field in values.dtype.names or ():
            yield from _fields(f"{name}.{field}", values[field].item())


def _widened(values: np.ndarray) -> np.ndarray:
    """MATLAB stores whole-numbered doubles as small integers, on which arithmetic would wrap."""
    return values.astype(np.float64) if values.dtype.kind in "iu" else values


def _load(path: Path, name: str) -> np.ndarray:
    return _call(scipy.io.loadmat, path, variable_names=[name])[name]


def _call(reader: Any, path: Path, **options: Any) -> Any:
    try:
        return reader(str(path), appendmat=False, **options)
    except MemoryError:
        raise
    except Exception as error:  # SciPy reports a damaged file through many exception types
        raise truncated(path, error) from error
