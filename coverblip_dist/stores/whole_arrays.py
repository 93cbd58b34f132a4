"""Zarr arrays that are only ever written and read whole, without Zarr's copies.

They are ordinary arrays to any Zarr reader: uncompressed chunks of rows, each followed by its
CRC-32C. Reading a chunk straight into its place keeps a shard's peak memory at its own size.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import google_crc32c
import numpy as np

from coverblip_dist.errors import DamagedError
from coverblip_dist.sizes import MIB
from coverblip_dist.stores.base import METADATA
from coverblip_dist.stores.files.folder import Folder
from coverblip_dist.stores.files.visibility import once_visible

CHUNK_BYTES = 16 * MIB
CACHE_LINE_BYTES = 64
REMEDY = "restore it from a copy, or make the dictionary again with --overwrite"

Layout = dict[str, list]
"""For each array of a group: its data type, shape, rows per chunk and the chunks' checksums."""


def write_group(folder: Folder, arrays: Mapping[str, np.ndarray]) -> Layout:
    """Write a Zarr group, and return what `read_array` needs to know about it."""
    folder.write(METADATA, json.dumps({"zarr_format": 3, "node_type": "group"}).encode())
    return {name: write_array(folder, name, array) for name, array in arrays.items()}


def write_array(folder: Folder, name: str, array: np.ndarray) -> list:
    """Write an array of one or more axes, and return its entry for a `Layout`."""
    from coverblip_dist.stores.files import chunks

    array = np.ascontiguousarray(array)
    rows = max(1, math.ceil(len(array) / max(1, math.ceil(array.nbytes / CHUNK_BYTES))))
    chunks.create(
        folder, name, array.shape, (rows, *array.shape[1:]), array.dtype, None, None, False
    )
    checksums = []
    for index, chunk in enumerate(_chunks(array, rows)):
        padding = bytes(rows * array[0].nbytes - len(chunk))
        checksums.append(google_crc32c.extend(google_crc32c.value(chunk), padding))
        trailer = checksums[-1].to_bytes(4, "little")
        folder.write(_key(name, index, array.ndim), chunk.data, padding, trailer)
    return [array.dtype.str, list(array.shape), rows, checksums]


def read_array(folder: Folder, name: str, entry: list) -> np.ndarray:
    """Read an array. Its chunks must be the very ones that `write_array` described."""
    dtype, shape, rows, checksums = entry
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + CACHE_LINE_BYTES, np.uint8)
    start = -room.ctypes.data % CACHE_LINE_BYTES
    array = room[start : start + size].view(dtype).reshape(shape)
    for index, (chunk, checksum) in enumerate(zip(_chunks(array, rows), checksums, strict=True)):
        key = _key(name, index, array.ndim)
        rest = once_visible(folder.child(key), partial(_read_into, folder, key, chunk))
        if rest is None:
            raise DamagedError(folder.child(key), "this chunk is missing", REMEDY)
        found = google_crc32c.extend(google_crc32c.value(chunk), rest[:-4])
        if found != checksum or rest[-4:] != checksum.to_bytes(4, "little"):
            raise DamagedError(folder.child(key), "this chunk is damaged", REMEDY)
    return array


def _chunks(array: np.ndarray, rows: int) -> list[np.ndarray]:
    """Views of the bytes of each chunk."""
    starts = range(0, len(array) if array.size else 0, rows)
    return [array[start : start + rows].reshape(-1).view(np.uint8) for start in starts]


def _key(name: str, index: int, axes: int) -> str:
    return f"{name}/c/{index}" + "/0" * (axes - 1)


def _read_into(folder: Folder, key: str, chunk: np.ndarray) -> bytes | None:
    """Fill `chunk` from the start of a file. Return the rest, or None without such a file."""
    if folder.local:
        with suppress(FileNotFoundError), open(folder.child(key).url, "rb") as file:
            file.readinto(chunk.data)
            return file.read()
        return None
    content = folder.read(key)
    if content is None:
        return None
    chunk[: len(content)] = content[: len(chunk)]
    return content[len(chunk) :].tobytes()
