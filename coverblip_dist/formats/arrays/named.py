"""One way to open named arrays, whichever program saved them.

Axes are in the order that the saving program showed: a MATLAB variable has its MATLAB shape in
every version of the format, and a BART array has 16 axes. A library is imported only when a file
of its kind is opened.
"""

import gzip
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.cfl import cfl_paths, open_cfl
from coverblip_dist.formats.arrays.lazy import Box, LazyArray, binary_array, truncated
from coverblip_dist.formats.arrays.numpy_files import open_npy, open_npz, unpacked

__all__ = [
    "ArrayFile",
    "LazyArray",
    "file_kind",
    "find",
    "open_array",
    "open_arrays",
    "pick",
    "source_files",
    "split_name",
]

ONLY = "data"  # the name of the array in a file that holds just one
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class ArrayFile(dict[str, LazyArray]):
    """The arrays of one file, by name.

    `kind` is npz, npy, mat, hdf5, cfl, nifti, or memory. `chosen` is the NAME of `FILE:NAME`.
    `affine` is a NIfTI file's (4, 4) map from voxels to RAS millimetres, if it states one.
    """

    def __init__(self, source: str, kind: str, files: Sequence[Path], chosen: str | None) -> None:
        super().__init__()
        self.source = source
        self.kind = kind
        self.files = tuple(files)
        self.chosen = chosen
        self.affine: np.ndarray | None = None

    def listing(self) -> str:
        """Names and shapes, for messages."""
        entries = [f"{name} {array.shape}" for name, array in self.items()]
        return ", ".join(entries[:30]) + (", ..." if len(entries) > 30 else "") or "no arrays"


def split_name(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file and the variable of `FILE:NAME`. A file whose own name has a colon wins."""
    text = os.fspath(source)
    file, _, name = text.rpartition(":")
    if name and not os.path.exists(text) and os.path.isfile(file):
        return Path(file), name
    return Path(text), None


def source_files(source: Any) -> tuple[Path, ...]:
    """The files that opening `source` reads: two for BART, none for arrays in memory."""
    if not isinstance(source, str | os.PathLike):
        return ()
    path, _ = split_name(source)
    return cfl_paths(path) if file_kind(path) == "cfl" else (path,)


def file_kind(path: Path) -> str | None:
    """npz, npy, mat, mat73, hdf5, cfl or nifti, by the first bytes if they tell; else None."""
    if path.suffix in (".cfl", ".hdr") or (
        not os.path.exists(path) and os.path.exists(f"{path}.cfl")
    ):
        return "cfl"
    try:
        with path.open("rb") as stream:
            start = stream.read(520)
    except OSError as error:
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(str(path), str(cause), "Give the path of a readable file.") from None
    if start.startswith(b"MATLAB"):
        return "mat73" if start.startswith(b"MATLAB 7.3") else "mat"
    for signature, kind in ((b"PK", "npz"), (b"\x93NUMPY", "npy"), (HDF5_SIGNATURE, "hdf5")):
        if start.startswith(signature):
            return kind
    if start[512:] == HDF5_SIGNATURE:
        return "hdf5"
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    by_suffix = {"nii": "nifti", "h5": "hdf5", "mrd": "hdf5"}
    return suffix if suffix in ("npz", "npy", "mat", "hdf5") else by_suffix.get(suffix)


@contextmanager
def open_arrays(source: Any, label: str = "the arrays given") -> Iterator[ArrayFile]:
    """Open a path, `FILE:NAME`, a mapping of arrays or one array, reading no values yet.

    `label` stands for the file's name in messages about arrays in memory.
    """
    if not isinstance(source, str | os.PathLike):
        arrays = ArrayFile(label, "memory", (), None)
        if isinstance(source, Mapping):
            for name, values in source.items():
                if values is not None:
                    arrays[str(name)] = LazyArray.wrap(f"{label}: {name}", values)
        else:
            arrays[ONLY] = LazyArray.wrap(label, source)
        yield arrays
        return
    path, chosen = split_name(source)
    kind = file_kind(path)
    if kind is None:
        raise InputError(
            str(path),
            "it is not a file of arrays",
            "Give a .npz, .npy, .mat, HDF5, BART .cfl or NIfTI file.",
        )
    arrays = ArrayFile(str(path), kind.removesuffix("73"), source_files(path), chosen)
    with ExitStack() as stack:
        if kind == "npz":
            arrays.update(open_npz(path, stack))
        elif kind == "npy":
            arrays[ONLY] = open_npy(path, stack)
        elif kind == "cfl":
            arrays[ONLY] = open_cfl(path, stack)
        elif kind == "nifti":
            arrays[ONLY], arrays.affine = _open_nifti(path, stack)
        elif kind == "mat":
            from coverblip_dist.formats.arrays.matlab import open_matlab

            arrays.update(open_matlab(path))
        else:
            from coverblip_dist.formats.arrays.hdf5 import open_hdf5

            arrays.update(open_hdf5(path, stack, matlab=kind == "mat73"))
        yield arrays


def find(arrays: ArrayFile, names: Sequence[str]) -> LazyArray | None:
    """The array with one of these names, or None.

    The first name, spelt exactly, wins. Otherwise case, underscores and any enclosing group or
    structure are ignored, and more than one match is refused.
    """
    if names and names[0] in arrays:
        return _numeric(arrays[names[0]])
    wanted = {_plain(name) for name in names}
    found = [name for name in arrays if _plain(name) in wanted]
    if len(found) > 1:
        raise InputError(
            arrays.source,
            f"{' and '.join(found)} could each be the {names[0]}",
            f"Name one, as in {arrays.source}:{found[0]}, or keep only one in the file.",
        )
    return _numeric(arrays[found[0]]) if found else None


def pick(arrays: ArrayFile, names: Sequence[str] | str = ()) -> LazyArray:
    """The array named by `FILE:NAME`, else the one with one of `names`, else the only one."""
    names = [names] if isinstance(names, str) else names
    if arrays.chosen is not None:
        for name in (arrays.chosen, arrays.chosen.lstrip("/"), arrays.chosen.replace("/", ".")):
            if name in arrays:
                return _numeric(arrays[name])
        names = [arrays.chosen]
    elif (found := find(arrays, names)) is not None:
        return found
    elif len(arrays) == 1:
        return _numeric(next(iter(arrays.values())))
    missing = f"it has no array named {names[0]}" if names else "it is unclear which array is meant"
    raise InputError(
        arrays.source,
        f"{missing}; it holds {arrays.listing()}",
        "Use that name." if arrays.kind == "memory" else f"Name one as {arrays.source}:NAME.",
    )


@contextmanager
def open_array(
    source: Any, names: Sequence[str] | str = (), label: str = "the array given"
) -> Iterator[LazyArray]:
    """`open_arrays` and `pick` in one step."""
    with open_arrays(source, label) as arrays:
        yield pick(arrays, names)


def _plain(name: str) -> str:
    return re.split(r"[./]", name)[-1].replace("_", "").lower()


def _numeric(array: LazyArray) -> LazyArray:
    if array.dtype.kind not in "biufc":
        held = "Python objects, which are never loaded" if array.dtype.hasobject else array.dtype
        raise InputError(array.source, f"it holds {held}", "Save it as an array of numbers.")
    return array


def _open_nifti(path: Path, stack: ExitStack) -> tuple[LazyArray, np.ndarray | None]:
    """nibabel reads the header; the values are read here, so a .nii.gz is unpacked only once."""
    import nibabel

    try:
        image: Any = nibabel.load(path)
        header, proxy = image.header, image.dataobj
        unit_mm = {"meter": 1e3, "micron": 1e-3}.get(header.get_xyzt_units()[0], 1.0)
    except Exception as error:  # nibabel reports a damaged file through many exception types
        raise truncated(path, error) from error

    def locate() -> tuple[Any, int]:
        if path.suffix.lower() != ".gz":
            return stack.enter_context(path.open("rb")), proxy.offset
        try:
            with gzip.open(path) as packed:
                return unpacked(path, packed, stack), proxy.offset  # type: ignore[arg-type]
        except (OSError, EOFError, zlib.error) as error:
            raise truncated(path, error) from error

    stored = binary_array(str(path), proxy.shape, proxy.dtype, True, locate)
    affine = None
    if header["sform_code"] or header["qform_code"]:
        affine = np.diag([unit_mm, unit_mm, unit_mm, 1.0]) @ image.affine
    if (proxy.slope, proxy.inter) == (1, 0):
        return stored, affine
    dtype = np.result_type(stored.dtype, np.float32)

    def scaled(box: Box) -> np.ndarray:
        return stored[box].astype(dtype) * proxy.slope + proxy.inter

    return LazyArray(str(path), stored.shape, dtype, scaled), affine
