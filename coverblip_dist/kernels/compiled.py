"""How every numba kernel is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate as `@kernel` or `@kernel(fastmath=...)`: serial, cached, free of the GIL.

    Threads come from Dask. numba's cache does not notice an edit to a callee in another file:
    touch the caller's file too.
    """
    if function is None:
        return partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(**options)(function)
