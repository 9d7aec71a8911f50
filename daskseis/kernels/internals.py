"""All that daskseis uses of Numba beyond its documented interface. If that changes, kernels still run."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import locket

_IMPORT = re.compile(r"^from daskseis\.((?:\w+\.)?kernels[.\w]*) import (\([^)]*\)|.+)", re.MULTILINE)
_PACKAGE = Path(__file__).parent.parent


@functools.cache
def _digest(source: Path) -> str:
    """A hash of a kernel file and of every kernel file that it imports."""
    text = source.read_text(encoding="utf-8")
    files = []
    for module, names in _IMPORT.findall(text):
        path = _PACKAGE.joinpath(*module.split("."))
        files += [path.with_suffix(".py"), *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
    return hashlib.sha256("".join([text, *(_digest(f) for f in files if f.exists())]).encode()).hexdigest()


@functools.cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache

    class SharedCache(FunctionCache):
        """Numba's cache, mended in three ways.

        It notices changes to helpers in other files. Processes take turns, since two that write together can
        file one's machine code under the other's signature. And trouble with the disk only costs a
        compilation.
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

    for name in ("_index_key", "load_overload", "save_overload"):
        getattr(FunctionCache, name)  # Were one renamed, its mend would be passed over and stale code run.
    return SharedCache


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a compiled function a disk cache, unless no folder is writable or Numba's cache has changed."""
    with contextlib.suppress(Exception):
        compiled._cache = _cache_class()(function)


def without_reference_counts() -> dict[str, Any]:
    """The option of ``njit`` that turns off the counting of references, if Numba still has it."""
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    return {}
