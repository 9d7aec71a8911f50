"""Traces against time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from daskseis.errors import DaskseisError
from daskseis.plot import canvas

__all__ = ["gather"]


def gather(
    traces: xr.DataArray, *, across: str | None = None, clip: float = 99, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw one shot, one CMP gather, a section, or the `apex_power` of any of them.

    Parameters
    ----------
    across
        The coordinate for the horizontal axis. By default it is a position or offset that orders the traces,
        or else their number.
    clip
        The percentile at which the colour scale ends.
    style
        Passed to Matplotlib's ``pcolormesh``.
    """
    traces = traces.squeeze([dim for dim, size in traces.sizes.items() if size == 1])
    others = [str(dim) for dim in traces.dims if dim != "time"]
    if len(others) != 1 or "time" not in traces.dims:
        hint = f" Select one, as in .isel({others[0]}=0)." if len(others) > 1 else ""
        raise DaskseisError(f"a gather has time and one more axis, not {dict(traces.sizes)}.{hint}")
    if across is not None and across not in traces.coords:
        raise DaskseisError(f"across must be one of the coordinates {list(traces.coords)}, not {across!r}.")
    traces = traces.compute()
    across = across or _ordering(traces, others[0])
    if across in traces.coords:
        traces = traces.isel({others[0]: traces[across].notnull()}).sortby(across)
    signed = bool((traces < 0).any())
    ax = canvas.image(traces, across, "time", ax, signed=signed, clip=clip if signed else 100, **style)
    for name in ("shot", "cmp"):
        if name in traces.coords and traces[name].ndim == 0:
            ax.set_title(canvas.literal(f"{name} {traces[name].item()}"))
    return ax


def _ordering(traces: xr.DataArray, dim: str) -> str:
    """The coordinate along which the traces advance furthest, never turning back."""
    if dim == "cmp":
        return dim
    extents = {}
    for name in ("offset", "receiver_x", "receiver_y", "receiver_z"):
        if name in traces.coords and traces[name].dims == (dim,):
            steps = np.diff(traces[name].dropna(dim).values)
            if steps.size and ((steps > 0).all() or (steps < 0).all()):
                extents[name] = abs(steps.sum())
    return max(extents, key=extents.__getitem__, default=dim)
