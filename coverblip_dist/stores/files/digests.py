"""Content hashes, which tell a rerun of a command from a run on other inputs."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.stores.files.folder import Location
from coverblip_dist.urls import local_file


def digest_file(path: Location) -> str:
    try:
        with local_file(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "check the path") from None


def digest(value: Any) -> str:
    """The hash of JSON values, arrays and mappings of them."""
    text = json.dumps(value, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Path):
        return str(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise InputError(type(value).__name__, "is not an array of numbers", "pass numeric arrays")
    content = hashlib.sha256()
    for piece in array if array.ndim > 1 else [array]:  # a strided array is copied piece by piece
        content.update(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
    return [array.dtype.str, array.shape, content.hexdigest()]
