"""RMS velocities as users give them, brought onto the midpoints and times of the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, matching
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, sorting
from daskseis.survey import live_traces

RmsVelocity = float | Mapping[float, float] | xr.DataArray

# A field serves on another datum while that moves time zero by under this share of the record, which
# changes RMS velocities by less than picks can tell.
_OTHER_DATUM = 0.03


def velocity_field(velocity: RmsVelocity, data: xr.DataArray) -> xr.Variable:
    """`velocity` as float64 on the (cmp, time) of `data`, or on (time) alone. It stays lazy if it is lazy."""
    time = data["time"].values.astype(np.float64)
    if isinstance(velocity, Mapping):
        times = arguments.axis("the times in velocity", list(velocity))
        values = arguments.velocities("velocity", list(velocity.values()), data, each=True)
        arguments.times("a time in velocity", times, data)
        return xr.Variable("time", np.interp(time, np.sort(times), values[np.argsort(times)]))
    if not isinstance(velocity, xr.DataArray):
        values = arguments.numbers("velocity", velocity)
        if values.size > 1 and values.shape != time.shape:
            raise DaskseisError(
                f"velocity has {values.size} values but no labels. Give one number, {{time: velocity}}, or a "
                "DataArray along time or (cmp, time)."
            )
        return xr.Variable(
            "time", arguments.velocities("velocity", values.ravel(), data, each=True) * np.ones(time.size)
        )
    if not set(velocity.dims) <= {"cmp", "time"}:
        hint = " Depth models are for migrate_depth." if "z" in velocity.dims else ""
        raise DaskseisError(f"velocity must be an RMS field along (cmp, time), not {velocity.dims}.{hint}")
    velocity = matching.onto(velocity, data, "velocity")
    if "time" in velocity.indexes:
        arguments.times("a time of velocity", velocity["time"].values, data)
    limits: dict[str, Any] = {"reach": arguments.Reach.of(data), "lift": _lift(velocity, data)}
    if blocks.is_lazy(velocity) and velocity.ndim:
        judged = blocks.map_blocks(
            _judged, velocity.dims, velocity, name="check_velocity", dtype=velocity.dtype, **limits
        )
        velocity = velocity.copy(data=judged)
    else:
        _judged(velocity.values, **limits)

    known = _axis(velocity, data, "time", time[time >= 0]) if "time" in velocity.dims else time[:1]
    field = velocity.variable.set_dims({"cmp": 1, "time": 1} | dict(velocity.sizes)).transpose("cmp", "time")
    if "cmp" not in velocity.dims:
        return xr.Variable(
            "time", between_midpoints(field.data, np.zeros(1), known, np.zeros(1), time, (1,))[0]
        )
    wanted = data["cmp"].values.astype(np.float64)
    used = live_traces(data).transpose("cmp", ...).values.reshape(wanted.size, -1).any(axis=1)
    places = _axis(velocity, data, "cmp", wanted[used])
    chunks = data.variable.chunksizes.get("cmp", wanted.shape)
    return xr.Variable(("cmp", "time"), between_midpoints(field.data, places, known, wanted, time, chunks))


def _lift(velocity: xr.DataArray, data: xr.DataArray) -> float:
    """How far the data's time zero usually lies above the field's; zero where either does not say."""
    if "cmp" not in velocity.indexes or "time" not in velocity.dims or "z" not in velocity.coords:
        return 0.0
    if not {"z", "source_z"} & set(data.coords) or matching.is_steep(data):
        return 0.0
    order = np.argsort(velocity["cmp"].values)
    theirs = np.interp(data["cmp"].values, velocity["cmp"].values[order], matching.datum(velocity)[order])
    lift = theirs - matching.datum(data)
    return float(np.nanmedian(lift)) if np.isfinite(lift).any() else 0.0


def _judged(values: np.ndarray, *, reach: arguments.Reach, lift: float) -> np.ndarray:
    if not values.size:
        return values
    reach.require("velocity", slowest := float(_checked(values).min()))
    if 2 * abs(lift) / slowest > _OTHER_DATUM * reach.length:
        raise DaskseisError(
            f"velocity counts its times from another datum: the data's lies {abs(lift):.4g} m "
            f"{'higher' if lift > 0 else 'lower'}. Pick velocities after the same statics or, to use them as "
            "they are, give velocity.drop_vars('z')."
        )
    return values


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
        slack = min(step, np.ptp(needed) / 4) + 1e-6 * step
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
