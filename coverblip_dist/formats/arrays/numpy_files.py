"""NumPy's .npy and .npz files, read in parts and never unpickled."""

import io
import math
import shutil
import struct
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.arrays.lazy import PIECE_BYTES, LazyArray, binary_array, truncated

ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)


def open_npy(path: Path, stack: ExitStack) -> LazyArray:
    """The array in a .npy file, which stays open until `stack` closes."""
    stream = stack.enter_context(path.open("rb"))
    return _array(str(path), stream, path.stat().st_size, lambda: (stream, 0))


def open_npz(path: Path, stack: ExitStack) -> dict[str, LazyArray]:
    """The arrays in a .npz file. Each one's checksum is verified when it is first read."""
    arrays = {}
    try:
        archive = stack.enter_context(zipfile.ZipFile(path))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                locate = partial(_locate_member, path, archive, member, stack)
                with archive.open(member) as stream:
                    arrays[name] = _array(f"{path}:{name}", stream, member.file_size, locate)
    except ZIP_ERRORS as error:
        raise truncated(path, error) from error
    return arrays


def unpacked(source: object, packed: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """A seekable copy of a compressed stream: in memory if small, else in a temporary file."""
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(PIECE_BYTES))  # noqa: SIM115
    try:
        shutil.copyfileobj(packed, copy, 2**20)
    except OSError as error:
        if error.errno is None:  # a decompressor's complaint, not the disk's
            raise
        raise InputError(
            str(source),
            f"it could not be unpacked into {tempfile.gettempdir()} ({error.strerror})",
            "Set TMPDIR to a folder with more room, or save the file uncompressed.",
        ) from error
    return copy


def _locate_member(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, stack: ExitStack
) -> tuple[IO[bytes], int]:
    try:
        with archive.open(member) as packed:
            if member.compress_type != zipfile.ZIP_STORED:
                return unpacked(path, packed, stack), 0
            while packed.read(2**20):  # zipfile compares the checksum on reaching the end
                pass
    except ZIP_ERRORS as error:
        raise truncated(path, error) from error
    stream = stack.enter_context(path.open("rb"))
    stream.seek(member.header_offset + 26)  # the lengths of the name and of the extra field
    return stream, member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))


def _array(
    source: str, stream: IO[bytes], size: int, locate: Callable[[], tuple[IO[bytes], int]]
) -> LazyArray:
    header = io.BytesIO(stream.read(2**14))
    try:
        if np.lib.format.read_magic(header) == (1, 0):
            shape, column_major, dtype = np.lib.format.read_array_header_1_0(header)
        else:
            shape, column_major, dtype = np.lib.format.read_array_header_2_0(header)
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise truncated(source, error) from error
    if not dtype.hasobject and header.tell() + math.prod(shape) * dtype.itemsize > size:
        raise truncated(source, f"{size} bytes cannot hold an array of shape {shape}")

    def locate_values() -> tuple[IO[bytes], int]:
        if dtype.hasobject:
            raise InputError(
                source,
                "it holds pickled Python objects, which are never loaded",
                "Save it as an array of numbers.",
            )
        values, start = locate()
        return values, start + header.tell()

    return binary_array(source, shape, dtype, column_major, locate_values)
