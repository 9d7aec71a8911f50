"""How kernels are compiled: serial, without the GIL, and with a disk cache that is safe to share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from daskseis.kernels import allocator, internals

# Everything in fast maths except the promise of no NaN or infinity, so that tests for those still work.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

allocator.keep_small_buffers()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It is never parallel: Dask owns the cores."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    internals.keep_on_disk(compiled, function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Like `inline`, for the innermost loops: it counts no references to its arrays, and so cannot make any.

    Numba otherwise leaves atomic counts around branches in a helper, which can cost more than its work.
    """
    options = internals.without_reference_counts()
    return numba.njit(forceinline=True, **_OPTIONS, **options)(function)
