"""RMS velocities as users give them, brought onto the midpoints and times of the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, sorting
from daskseis.lines import Path
from daskseis.survey import live_traces

RmsVelocity = float | Mapping[float, float] | xr.DataArray


def velocity_field(velocity: RmsVelocity, data: xr.DataArray) -> xr.Variable:
    """`velocity` as float64 on the (cmp, time) of `data`, or on (time) alone. It stays lazy if it is lazy."""
    time = data["time"].values.astype(np.float64)
    if isinstance(velocity, Mapping):
        times = arguments.axis("the times in velocity", list(velocity))
        values = _checked(arguments.numbers("velocity", list(velocity.values())))
        return xr.Variable("time", np.interp(time, np.sort(times), values[np.argsort(times)]))
    if not isinstance(velocity, xr.DataArray):
        values = arguments.numbers("velocity", velocity)
        if values.size > 1 and values.shape != time.shape:
            raise DaskseisError(
                f"velocity has {values.size} values but no labels. Give one number, {{time: velocity}}, or a "
                "DataArray along time or (cmp, time)."
            )
        return xr.Variable("time", _checked(values.ravel()) * np.ones(time.size))
    if not set(velocity.dims) <= {"cmp", "time"}:
        hint = " Depth models are for migrate_depth." if "z" in velocity.dims else ""
        raise DaskseisError(f"velocity must be an RMS field along (cmp, time), not {velocity.dims}.{hint}")
    if not blocks.is_lazy(velocity):
        _checked(velocity.values)

    known = _axis(velocity, data, "time", time[time >= 0]) if "time" in velocity.dims else time[:1]
    field = velocity.variable.set_dims({"cmp": 1, "time": 1} | dict(velocity.sizes)).transpose("cmp", "time")
    if "cmp" not in velocity.dims:
        return xr.Variable(
            "time", between_midpoints(field.data, np.zeros(1), known, np.zeros(1), time, (1,))[0]
        )
    wanted = _midpoints_on(velocity, data)
    used = live_traces(data).transpose("cmp", ...).values.reshape(wanted.size, -1).any(axis=1)
    places = _axis(velocity, data, "cmp", wanted[used])
    chunks = data.variable.chunksizes.get("cmp", wanted.shape)
    return xr.Variable(("cmp", "time"), between_midpoints(field.data, places, known, wanted, time, chunks))


def _midpoints_on(velocity: xr.DataArray, data: xr.DataArray) -> np.ndarray:
    """The data's midpoints as the field measures them.

    A line on the map is measured from its own start, which moves when shots are left out or a stack is read
    back from SEG-Y. So where both say where they lie, they are matched by that.
    """
    own = data["cmp"].values.astype(np.float64)
    names = ("easting", "northing")
    if not all(n in a.coords and a[n].dims == ("cmp",) for a in (velocity, data) for n in (*names, "cmp")):
        return own
    known, order = np.unique(velocity["cmp"].values, return_index=True)
    line, points = (np.stack([blocks.in_memory(a[n]) for n in names], axis=1) for a in (velocity, data))
    if known.size < 2 or not (np.hypot(*np.diff(line[order], axis=0).T) > 0.7 * np.diff(known)).all():
        return own  # A borehole.
    path = Path(line[order])
    along = path.project(points)[0]
    moved = along + np.interp(along, path.distances, known - path.distances) - own
    return own + np.median(moved) if np.ptp(moved) < 0.01 * np.ptp(known) else own + moved


def between_midpoints(
    field: Any,
    places: np.ndarray,
    known: np.ndarray,
    cmp: np.ndarray,
    time: np.ndarray,
    chunks: tuple[int, ...],
) -> Any:
    """A bare array of velocities on (`places`, `known` times), interpolated to (`cmp`, `time`).

    Each block waits only for the velocities beside it, so that picking and stacking can stream.
    """
    order = np.argsort(places)
    position = np.interp(cmp, places[order], np.arange(order.size))
    rows = order[np.stack([np.floor(position), np.ceil(position)], axis=1).astype(int)]
    return blocks.map_blocks(
        _interpolate,
        ("cmp", "time"),
        xr.Variable(("cmp", "side", "known"), sorting.take_traces(field, rows, chunks, name="velocity_rows")),
        xr.Variable("cmp", position % 1),
        xr.Variable("known", known),
        xr.Variable("time", time),
        name="velocity_field",
        dtype=np.float64,
    )


def _checked(values: np.ndarray) -> np.ndarray:
    if (lowest := arguments.numbers("velocity", values).min()) <= 0:
        raise DaskseisError(f"velocity must be above zero, but holds {lowest:g} m/s.")
    return values


def _axis(velocity: xr.DataArray, data: xr.DataArray, dim: str, needed: np.ndarray) -> np.ndarray:
    """The field's labels along `dim`. They may stop one step short of what is needed, but no more."""
    if dim not in velocity.coords:
        if velocity.sizes[dim] != data.sizes[dim]:
            raise DaskseisError(
                f"velocity has no {dim} coordinate, and is not as long as the data. Label it."
            )
        return data[dim].values.astype(np.float64)
    known = arguments.axis(f"the {dim} of velocity", velocity[dim].values)
    if needed.size:
        step = np.diff(np.sort(known)).max(initial=0)
        slack = min(step, 0.25 * np.ptp(needed)) + 1e-6 * step
        if needed.min() < known.min() - slack or needed.max() > known.max() + slack:
            units = "s" if dim == "time" else "m"
            raise DaskseisError(
                f"velocity covers {dim} {known.min():g} to {known.max():g} {units}, but the data run from "
                f"{needed.min():g} to {needed.max():g} {units}. Select less data, or hold the end values: "
                f"velocity.reindex({dim}=data.{dim}, method='nearest')."
            )
    return known


def _interpolate(pairs: np.ndarray, share: np.ndarray, known: np.ndarray, time: np.ndarray) -> np.ndarray:
    order = np.argsort(known)
    left, right = _checked(pairs).astype(np.float64)[..., order].transpose(1, 0, 2)
    return np.array([np.interp(time, known[order], row) for row in left + share[:, None] * (right - left)])
