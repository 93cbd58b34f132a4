"""Machine code on disk, named by everything that it was made from.

numba's own cache notices only the file of the function itself, so old callees would keep running
after an edit or an upgrade. It also numbers its files through an index, which two machines that
share a home folder can write at once. Here a file's name is a hash of the sources, the argument
types, the compiler and the processor, and there is no index.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rf"from {PACKAGE.name}\.([\w.]+) import (\([^)]*\)|.*)")


class KernelCache(caching.NullCache):
    """Stands in for the cache of one numba function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._file_name(signature, target_context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    payload = pickle.loads(content[32:])
                    return compiler.CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses hold in this process only
            return
        name, payload = self._file_name(signature, compiled.codegen), compiled._reduce()
        content = serialize.dumps(payload)
        for folder in cache_folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                partial = folder / f"{uuid.uuid4().hex}.partial"
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(folder / name)
                return

    def _file_name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        key = (
            source_digest(Path(function.__code__.co_filename)),
            (function.__module__, function.__qualname__, function.__code__.co_firstlineno),
            [serialize.dumps(cell.cell_contents) for cell in function.__closure__ or ()],
            [_spelt(argument) for argument in signature],
            codegen.magic_tuple(),  # the system, the processor and its instructions
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            (numba.config.BOUNDSCHECK, str(numba.config.OPT)),
        )
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"


def cache_folders() -> list[Path]:
    """Where machine code is looked for. It is written to the first folder that allows it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / PACKAGE.name]
    return [PACKAGE / "__pycache__" / "kernels", _user_cache() / PACKAGE.name]


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.environ.get(variable):
            return Path(os.environ[variable])
    return Path(os.path.expanduser("~/.cache"))


@cache
def source_digest(file: Path) -> str:
    """A hash of a module and of all of this package that it imports, however indirectly."""
    found, waiting = set(), [file]
    while waiting:
        if (next_file := waiting.pop()) not in found:
            found.add(next_file)
            waiting += _read(next_file)[1]
    return hashlib.sha256(b"".join(sorted(_read(each)[0] for each in found))).hexdigest()


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A module's hash, and the files of this package that it imports."""
    text, imported = file.read_text(encoding="utf-8"), []
    for module, names in _IMPORT.findall(text):
        stem = PACKAGE.joinpath(*module.split("."))
        imported += [
            stem.with_suffix(".py"),
            *(stem / f"{n}.py" for n in re.findall(r"\w+", names)),
        ]
    return hashlib.sha256(text.encode()).digest(), [path for path in imported if path.is_file()]


def _spelt(argument: Any) -> str:
    """A numba type in full: a named tuple's own name leaves out its module and its fields."""
    if isinstance(argument, numba.types.BaseNamedTuple):
        kind = argument.instance_class
        return f"{kind.__module__}.{kind.__name__}{kind._fields}{[*map(_spelt, argument)]}"
    return str(argument)
