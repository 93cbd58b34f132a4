"""HDF5 files, including MATLAB's v7.3, read in parts."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coverblip_dist.formats.arrays.lazy import Box, LazyArray, truncated

HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError)
COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def open_file(path: Path, stack: ExitStack) -> h5py.File:
    """The file, open for reading until `stack` closes."""
    try:
        return stack.enter_context(h5py.File(path, "r"))
    except HDF5_ERRORS as error:
        raise truncated(path, error) from error


def open_hdf5(path: Path, stack: ExitStack, matlab: bool) -> dict[str, LazyArray]:
    """Every numeric data set, as `group/name`; in a MATLAB file, as `struct.field`."""
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if item.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in item.attrs:
            return
        if item.dtype.kind in "biufc" or _complex_fields(item.dtype):
            name = name.replace("/", ".") if matlab else name
            array = _array(f"{path}:{name}", item)
            # MATLAB writes column-major, so HDF5 shows its axes reversed.
            arrays[name] = array.T if matlab or "MATLAB_class" in item.attrs else array

    try:
        open_file(path, stack).visititems(visit)
    except HDF5_ERRORS as error:
        raise truncated(path, error) from error
    return arrays


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in COMPLEX_FIELDS:
        if set(names) == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def _array(source: str, dataset: h5py.Dataset) -> LazyArray:
    fields = _complex_fields(dataset.dtype)
    dtype = np.result_type(dataset.dtype[fields[0]], np.complex64) if fields else dataset.dtype

    def read(box: Box) -> np.ndarray:
        try:
            stored = np.asarray(dataset[box])
        except HDF5_ERRORS as error:
            raise truncated(source, error) from error
        if fields is None:
            return stored
        values = np.empty(stored.shape, dtype)
        values.real, values.imag = stored[fields[0]], stored[fields[1]]
        return values

    return LazyArray(source, dataset.shape, dtype, read)
