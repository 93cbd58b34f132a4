"""How every numba kernel is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate as `@kernel` or `@kernel(fastmath=...)`: serial, cached, free of the GIL.

    Threads come from Dask. Keep kernels that call each other in one file, because numba's
    cache does not notice an edit to a callee in another.
    """
    if function is None:
        return partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(**options)(function)
