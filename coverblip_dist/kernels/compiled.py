"""How every numba kernel is compiled."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba

from coverblip_dist.kernels.cache import KernelCache, source_digest


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate as `@kernel` or `@kernel(fastmath=...)`: serial, cached, free of the GIL.

    Threads come from Dask.
    """
    if function is None:
        return partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled = numba.njit(**options)(function)
    # Read now: by the first call, an upgrade may have replaced the files that were imported.
    source_digest(Path(function.__code__.co_filename))
    compiled._cache = KernelCache(function)
    return compiled
