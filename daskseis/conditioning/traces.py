"""Values that belong to each trace of a survey, of gathers or of a section."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, matching
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.survey import DIMS, RECEIVER, SOURCE, labelled, live_traces, sampling, standard

# A window may be this many records long, to take in all of one. In milliseconds it is far longer still.
_LONGEST_WINDOW = 4


def live_in_order(array: xr.DataArray) -> xr.Variable:
    """``live`` with its dims in the order in which `map_traces` hands blocks to a kernel."""
    sampling(array)
    return live_traces(array).transpose(*(dim for dim in DIMS[:2] if dim in array.dims), ...)


def per_trace(
    array: xr.DataArray, name: str, value: ArrayLike | xr.DataArray, *, finite: bool = True
) -> xr.Variable:
    """`value` for every trace of `array`, as float64. It stays lazy if it is lazy.

    A DataArray is matched by its labels, to dimensions or to coordinates (such as ``shot`` on midpoint
    gathers). What is in memory must be `finite` on live traces, and is set to zero on dead ones.
    """
    live, value = live_in_order(array), labelled(value)
    if isinstance(value, xr.DataArray):
        values = _by_label(array, name, matching.onto(value, array, name), live)
        if value.dtype.kind == "f":
            _compare_sources(array, name, value, live)
    else:
        try:
            plain = np.broadcast_to(np.asarray(value, np.float64), live.shape)
        except TypeError, ValueError:
            raise DaskseisError(
                f"{name} must be a number, or one number per trace of {dict(live.sizes)}. "
                "To give one per shot or receiver, use a DataArray with that dimension."
            ) from None
        values = xr.Variable(live.dims, plain)
    values = values.astype(np.float64).set_dims(live.sizes).transpose(*live.dims)
    if blocks.is_lazy(values):
        return values
    if finite and (gaps := live.values & ~np.isfinite(values.values)).any():
        raise DaskseisError(
            f"{name} is not finite for {gaps.sum()} live traces. Fill those values, or kill the traces."
        )
    return xr.Variable(live.dims, np.where(live.values, values.values, 0))


def _by_label(array: xr.DataArray, name: str, value: xr.DataArray, live: xr.Variable) -> xr.Variable:
    places = {}
    for dim in value.dims:
        labels = dict(array.coords).get(dim)
        if dim in live.dims and (labels is None or dim not in value.indexes):
            if value.sizes[dim] != live.sizes[dim]:
                raise DaskseisError(
                    f"{name} has {value.sizes[dim]} values along {dim!r}, but the data has {live.sizes[dim]}."
                )
            continue
        if labels is None or dim not in value.indexes or "time" in labels.dims:
            raise DaskseisError(f"{name} has dims {value.dims}, but may only depend on {live.dims}.")
        wanted, index = blocks.in_memory(labels), value.indexes[dim]
        if labels.dims == (dim,) and np.array_equal(wanted, index):
            continue
        if not index.is_unique:
            raise DaskseisError(f"{name} repeats some {dim} labels. Give each once.")
        found = xr.Variable(labels.dims, index.get_indexer(wanted.ravel()).reshape(wanted.shape))
        if (lacking := (found < 0) & live).any():
            first = labels.variable.set_dims(lacking.sizes).values[lacking.values].flat[0]
            raise DaskseisError(f"{name} has no value for {dim} {first}. Give one for every live trace.")
        places[dim] = found
    return value.variable.isel(places)


def _on_traces(values: xr.DataArray | xr.Variable, live: xr.Variable) -> np.ndarray:
    """Values in memory, in the shape of `live`."""
    return (
        xr.Variable(values.dims, blocks.in_memory(values)).set_dims(live.sizes).transpose(*live.dims).values
    )


def _compare_sources(array: xr.DataArray, name: str, value: xr.DataArray, live: xr.Variable) -> None:
    """Warn of values that were measured on other shots which happen to have the same numbers."""
    names = SOURCE[:2]
    if not all(n in value.coords and value[n].dims == ("shot",) and n in array.coords for n in names):
        return
    moved = []
    for n in names:
        theirs = value[n].copy(data=blocks.in_memory(value[n])).reset_coords(drop=True)
        moved.append(_on_traces(_by_label(array, name, theirs, live), live) - _on_traces(array[n], live))
    apart = np.hypot(moved[0], moved[1])[live.values]
    if apart.size and (usual := np.median(apart)) > arguments.Reach.of(array).distance > 0:
        warn(
            f"{name} is matched by shot number, but its shots lie {usual:.4g} m from those of the data. "
            "Check that it belongs to this line."
        )


def offsets(array: xr.DataArray, purpose: str) -> xr.Variable:
    """Straight distance from source to receiver for every trace; zero on a section.

    Gathers that have lost their positions give their ``offset``.
    """
    live = live_in_order(array)
    if "cmp" in array.coords or "cmp" in array.dims:
        if all(name in array.coords for name in (*SOURCE, *RECEIVER)):
            ends = [[_on_traces(array[name], live) for name in names] for names in (SOURCE, RECEIVER)]
            distance = np.linalg.norm(np.subtract(ends[1], ends[0]), axis=0)
            if np.isfinite(distance[live.values]).all():
                return xr.Variable(live.dims, np.where(live.values, distance, 0))
        known = "offset" in array.coords
        return abs(per_trace(array, "offset", array["offset"].compute() if known else 0))
    survey = standard(array)
    if live.values.any():
        geometry.require_positions(survey, purpose)
    distance = geometry.distance(survey).values.reshape(live.shape)
    return xr.Variable(live.dims, np.where(live.values, distance, 0))


def duration(name: str, value: float | None, default: float, array: xr.DataArray) -> float:
    """A length of time in seconds, from zero to the length of the record."""
    if value is None:
        return default
    if (seconds := arguments.number(name, value)) < 0:
        raise DaskseisError(f"{name} must be zero or more seconds, not {seconds:g}.")
    return arguments.seconds(name, seconds, array)


def window_seconds(name: str, value: float, array: xr.DataArray) -> float:
    """The length of a window, which may be longer than the record, but hardly many times as long."""
    length = arguments.positive(name, value)
    with arguments.as_warning():
        arguments.seconds(name, length, array, records=_LONGEST_WINDOW)
    return length


def velocity_function(array: xr.DataArray, velocity: float | xr.DataArray) -> np.ndarray:
    """One velocity, or a DataArray along time, at each time of `array`. Its end values hold beyond it."""
    if not isinstance(velocity, xr.DataArray) or velocity.ndim == 0:
        return np.full(array.sizes["time"], arguments.positive("velocity", velocity))
    if velocity.dims != ("time",) or "time" not in velocity.coords:
        raise DaskseisError(
            f"velocity must be a number or a DataArray with a time coordinate alone, not {velocity.dims}. "
            "Average it over its other dimensions."
        )
    velocity = velocity.sortby("time")
    times, values = velocity["time"].values, arguments.numbers("velocity", blocks.in_memory(velocity))
    arguments.positive("velocity", values.min())
    wanted = array["time"].values
    if times.size > 1 and (times[0] > wanted[-1] or times[-1] < wanted[0]):
        raise DaskseisError(
            f"velocity covers {times[0]:g} to {times[-1]:g} s, but the data {wanted[0]:g} to "
            f"{wanted[-1]:g} s. Give its times in seconds."
        )
    arguments.times("a time of velocity", times, array)
    return np.interp(wanted, times, values)
