"""How kernels are compiled: serial, without the GIL, and with a disk cache that is safe to share."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import locket
import numba
from numba.core.caching import FunctionCache

from daskseis.kernels import allocator

# Everything in fast maths except the promise of no NaN or infinity, so that tests for those still work.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
_IMPORT = re.compile(r"^from daskseis\.kernels(?:\.(\w+) import| import ([\w, ]+))", re.MULTILINE)

allocator.keep_small_buffers()


@functools.cache
def _digest(source: Path) -> str:
    """A hash of a kernel file and of every kernel file that it imports."""
    text = source.read_text(encoding="utf-8")
    names = [name for found in _IMPORT.findall(text) for name in re.findall(r"\w+", " ".join(found))]
    files = [Path(__file__).with_name(f"{name}.py") for name in names]
    return hashlib.sha256("".join([text, *(_digest(f) for f in files if f.exists())]).encode()).hexdigest()


class _SharedCache(FunctionCache):
    """Numba's cache, mended in three ways.

    It notices changes to helpers in other files. Processes take turns, since two that write together can
    file one's machine code under the other's signature. And trouble with the disk only costs a compilation.
    """

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _digest(Path(self._py_func.__code__.co_filename))

    def _lock(self) -> Any:
        Path(self.cache_path).mkdir(parents=True, exist_ok=True)
        return locket.lock_file(str(Path(self.cache_path) / "daskseis.lock"), timeout=30)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception), self._lock():
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception), self._lock():
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. It is never parallel: Dask owns the cores."""
    compiled: Any = numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
        compiled._cache = _SharedCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it."""
    return numba.njit(nogil=True, fastmath=_FAST, error_model="numpy", forceinline=True)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Like `inline`, for the innermost loops: it counts no references to its arrays, and so cannot make any.

    Numba otherwise leaves atomic counts around branches in a helper, which can cost more than its work.
    """
    options: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy", "forceinline": True, "_nrt": False}
    return numba.njit(nogil=True, **options)(function)
