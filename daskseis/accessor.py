"""The ``.seis`` accessor: ``survey.seis.mute(...)`` is ``daskseis.mute(survey, ...)``."""

from __future__ import annotations

import importlib.util
import inspect
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import MethodType, ModuleType
from typing import Any


def _method(name: str) -> Callable[..., Any] | None:
    """The public function of this name, if its first argument is a labelled array."""
    package = sys.modules["daskseis"]
    function = getattr(package, name) if name in package.__all__ else None
    if not inspect.isfunction(function):
        return None
    first = next(iter(inspect.signature(function).parameters.values()))
    return function if any(kind in str(first.annotation) for kind in ("DataArray", "Dataset")) else None


class SeisAccessor:
    """Every daskseis function that takes a DataArray or Dataset first, as a method."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = _method(name)
        if function is None:
            raise AttributeError(f"daskseis has no function {name!r} that takes a DataArray first.")
        return MethodType(function, self._data)

    def __dir__(self) -> list[str]:
        return [name for name in sys.modules["daskseis"].__all__ if _method(name)]


def _attach(xarray: ModuleType) -> None:
    if not hasattr(xarray.DataArray, "seis"):
        xarray.register_dataarray_accessor("seis")(SeisAccessor)
        xarray.register_dataset_accessor("seis")(SeisAccessor)


class _AttachOnImport:
    """An import hook that adds the accessor once xarray has been imported, and then removes itself."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "xarray" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_attach(module: ModuleType) -> None:
                execute(module)
                _attach(module)
                if self in sys.meta_path:
                    sys.meta_path.remove(self)

            spec.loader.exec_module = execute_and_attach  # type: ignore[method-assign]
        return spec


def register() -> None:
    """Add the accessor without importing xarray, which takes longer than ``daskseis --help`` may."""
    if "xarray" in sys.modules:
        _attach(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _AttachOnImport())
