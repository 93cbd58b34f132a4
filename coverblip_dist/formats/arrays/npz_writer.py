"""Writing .npz files piece by piece, so that no array has to fit in memory."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np


class Stream(NamedTuple):
    """An array as pieces that follow one another in C order. They are read only once."""

    shape: tuple[int, ...]
    dtype: Any
    pieces: Iterable[np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        return cls(array.shape, array.dtype, [array])

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def write_npz(path: Path, arrays: Mapping[str, Stream], comment: str = "") -> None:
    """Write the arrays in order, uncompressed. NumPy ignores the zip file's `comment`."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = comment.encode()
        for name, array in arrays.items():
            header = {
                "descr": np.dtype(array.dtype).str,
                "fortran_order": False,
                "shape": tuple(map(int, array.shape)),
            }
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                written = 0
                for piece in array.pieces:
                    flat = np.ascontiguousarray(piece, array.dtype).reshape(-1)
                    written += member.write(flat.view(np.uint8).data)
            if written != array.size_bytes:
                raise ValueError(f"{written} bytes do not make {name} of shape {array.shape}")


def npz_comment(file: Path | IO[bytes]) -> str | None:
    """The comment of an intact .npz file; None for anything else."""
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.comment and archive.testzip() is None:
                return archive.comment.decode()
    except (OSError, ValueError, RuntimeError, zipfile.BadZipFile):
        pass
    return None
