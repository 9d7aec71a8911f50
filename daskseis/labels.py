"""Units, long names and the history of results."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.lines import LINE

_KNOWN = {
    "shot": ("field record number", "1"),
    "receiver": ("channel number", "1"),
    "time": ("time", "s"),
    "lag": ("lag", "s"),
    "frequency": ("frequency", "Hz"),
    "velocity": ("velocity", "m/s"),
    "azimuth": ("azimuth", "degrees"),
    "offset": ("offset", "m"),
    "cmp": ("midpoint", "m"),
    "x": ("x", "m"),
    "y": ("y", "m"),
    "z": ("depth z", "m"),
    "easting": ("easting", "m"),
    "northing": ("northing", "m"),
    "live": ("trace is live", "1"),
    **{f"{end}_{axis}": (f"{end} {axis}", "m") for end in ("source", "receiver") for axis in "xyz"},
}

# Attributes that pass from step to step, as long as the result has one of these coordinates.
_CARRIED = {
    LINE: {"receiver_x", "cmp"},
    "wave": {"receiver_x", "cmp"},
    "antenna_frequency": {"receiver_x", "cmp"},
    "crs": {"receiver_x", "source_x", "cmp", "x"},
}


def attributes(name: str) -> dict[str, str]:
    """`long_name` and `units` of a standard coordinate; empty for any other name."""
    return dict(zip(("long_name", "units"), _KNOWN.get(name, ()), strict=False))


def steps(array: xr.DataArray | xr.Dataset) -> list[tuple[str, str]]:
    """Return the function name and the arguments, as text, of each step that `step` recorded."""
    calls = (line.partition("(") for line in str(array.attrs.get("history", "")).splitlines())
    return [(name, given.removesuffix(")")) for name, _, given in calls]


def has_step(array: xr.DataArray | xr.Dataset, *names: str) -> bool:
    """Return whether an array has been through a step with one of these names."""
    return any(name in names for name, _ in steps(array))


def _brief(value: Any) -> str:
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, xr.DataArray | xr.Dataset) and value.sizes:
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    if isinstance(value, np.ndarray | list | tuple | range):
        if isinstance(value, np.ndarray) and value.ndim != 1:
            return _brief(value.item()) if value.ndim == 0 else f"<array {value.shape}>"
        if len(value) > 8:
            return f"[{_brief(value[0])} .. {_brief(value[-1])}; {len(value)} values]"
        return f"[{', '.join(map(_brief, value))}]"
    if value is None or isinstance(value, str | int | float | dict):
        return repr(value)
    return repr(str(value)) if hasattr(value, "__fspath__") else f"<{type(value).__name__}>"


def _placed(result: Any, first: Any) -> Any:
    """`result` with the ``easting`` and ``northing`` of `first`, if it has the same x and has lost them."""
    names = ("easting", "northing")
    if first is None or "x" not in result.indexes or "x" not in first.indexes or names[0] in result.coords:
        return result
    if not all(name in first.coords and first[name].dims == ("x",) for name in names):
        return result
    if not first.indexes["x"].is_unique or not result.indexes["x"].isin(first.indexes["x"]).all():
        return result
    return result.assign_coords({name: first[name].sel(x=result["x"].values).variable for name in names})


def step[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make `function` add a line to its result's ``history``, and label the standard coordinates.

    The history continues that of the first argument, so steps called inside a step leave no line. A result
    that has stations or midpoints also remembers that argument's line on the map, and one on its x
    keeps its ``easting`` and ``northing``. Arguments that are annotated ``bool`` go through `arguments.flag`.
    """
    signature = inspect.signature(function)
    flags = [
        name for name, each in signature.parameters.items() if each.annotation in ("bool", "bool | None")
    ]

    @functools.wraps(function)
    def recorded(*args: P.args, **kwargs: P.kwargs) -> R:
        for name, value in [*zip(signature.parameters, args, strict=False), *kwargs.items()]:
            if name in flags and value is not None:
                arguments.flag(name, value)
        result = function(*args, **kwargs)
        if not isinstance(result, xr.DataArray | xr.Dataset):
            return result
        given = list(signature.bind(*args, **kwargs).arguments.items())
        first = given.pop(0)[1] if given and isinstance(given[0][1], xr.DataArray | xr.Dataset) else None
        before = {} if first is None else first.attrs
        lines = str(before.get("history", "")).splitlines()
        lines.append(f"{function.__name__}({', '.join(f'{key}={_brief(value)}' for key, value in given)})")
        labelled = _placed(result.assign_attrs(history="\n".join(lines)), first)
        for name, needs in _CARRIED.items():
            if name in before and needs & set(labelled.coords):
                labelled.attrs.setdefault(name, before[name])
        for name, coordinate in labelled.coords.items():
            coordinate.variable.attrs = attributes(str(name)) | coordinate.attrs
        return labelled  # type: ignore[return-value]

    return recorded
