"""The empty survey that gives a modelled record its geometry and sampling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.survey import DIMS, RECEIVER, SOURCE, assemble, drop_added_dims, standard

# Shots with fewer traces than this share a task, or a zero-offset section would be all overhead.
_FEWEST_TRACES = 128


@step
def acquisition(
    *,
    source_x: ArrayLike,
    receiver_x: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    dt: float,
    duration: float,
    t0: float = 0,
    source_y: ArrayLike = 0,
    receiver_y: ArrayLike = 0,
    source_z: ArrayLike = 0,
    receiver_z: ArrayLike = 0,
) -> xr.DataArray:
    """A lazy survey of zeros, to be given to the functions that model records.

    Any other survey serves as well, since those functions take only its geometry, sampling and dead traces.

    Parameters
    ----------
    source_x, source_y, source_z
        Metres, one value or one per shot; z points down.
    receiver_x, receiver_y, receiver_z
        Metres: one value, one per receiver, or (shot, receiver).
    offset
        In place of `receiver_x`, for a spread that moves with the shot: receiver x less source x.
        ``offset=0`` makes a zero-offset section.
    dt, duration, t0
        Samples run from `t0` to ``t0 + duration``, `dt` seconds apart.

    Examples
    --------
    >>> import daskseis as ds
    >>> empty = ds.modelling.acquisition(source_x=[0, 600], receiver_x=range(300), dt=0.001, duration=0.5)
    >>> dict(empty.sizes)
    {'shot': 2, 'receiver': 300, 'time': 501}
    """
    dt, duration = arguments.positive("dt", dt), arguments.positive("duration", duration)
    if not dt <= duration <= 1e8 * dt:
        raise DaskseisError(f"duration is {duration:g} and dt is {dt:g}. Both are in seconds.")
    if (receiver_x is None) == (offset is None):
        raise DaskseisError("give either receiver_x, for a fixed spread, or offset, for one that moves.")
    sources = _together(1, source_x=source_x, source_y=source_y, source_z=source_z)
    along = {"receiver_x": receiver_x} if offset is None else {"offset": offset}
    receivers = _together(2, **along, receiver_y=receiver_y, receiver_z=receiver_z)
    shots, count = sources[0].size, receivers[0].shape[1]
    if len(receivers[0]) not in (1, shots):
        raise DaskseisError(f"the receivers have shape {receivers[0].shape}, but there are {shots} shots.")
    if offset is not None:
        receivers[0] = receivers[0] + sources[0][:, np.newaxis]
    time = arguments.number("t0", t0) + dt * np.arange(int(duration / dt + 1e-6) + 1)
    traces = max(1, blocks.block_bytes() // (4 * time.size))
    chunks = (max(1, min(_FEWEST_TRACES, traces) // count), traces, -1)
    zeros = da.zeros((shots, count, time.size), dtype=np.float32, chunks=chunks)
    positions = [*sources, *(np.broadcast_to(values, (shots, count)).copy() for values in receivers)]
    return assemble(zeros, time=time, **dict(zip(SOURCE + RECEIVER, positions, strict=True)))


def _together(ndim: int, **named: Any) -> list[np.ndarray]:
    arrays = {name: np.array(arguments.numbers(name, values), ndmin=ndim) for name, values in named.items()}
    try:
        if all(array.ndim == ndim for array in arrays.values()):
            return [array.copy() for array in np.broadcast_arrays(*arrays.values())]
    except ValueError:
        pass
    shapes = ", ".join(f"{name} {np.shape(values)}" for name, values in named.items())
    raise DaskseisError(f"the positions do not fit together: {shapes}. Give one value, or one per station.")


def positions(survey: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Sources (shot, 3) and receivers (shot, receiver, 3) of a standard survey, as x, y and z."""
    sources, receivers = (np.stack([survey[name].values for name in end], -1) for end in (SOURCE, RECEIVER))
    return sources, receivers


def placed(survey: xr.DataArray) -> xr.DataArray:
    """The standard survey, refused if a live trace has no position."""
    survey = standard(survey)
    geometry.require_positions(survey, "modelling")
    return survey


def record(
    kernel: Callable[..., np.ndarray],
    survey: xr.DataArray,
    *,
    name: str,
    **parameters: Any,
) -> xr.DataArray:
    """A survey like `survey`, filled by ``kernel(sources, receivers, live, **parameters)``.

    The samples of `survey` are never read.
    """
    full = placed(survey)
    sources, receivers = positions(full)
    traces = max(1, blocks.block_bytes() // (4 * full.sizes["time"]))
    chunks: dict[str, Any] = {"shot": max(1, traces // full.sizes["receiver"]), "receiver": traces}
    if full.chunks:
        chunks = dict(zip(DIMS[:2], full.chunks, strict=False))
    live = full["live"].variable
    data = blocks.map_blocks(
        kernel,
        DIMS,
        xr.Variable(("shot", "axis"), sources),
        xr.Variable(("shot", "receiver", "axis"), receivers),
        live.chunk(chunks) if blocks.is_lazy(full) else live,
        name=name,
        sizes={"time": full.sizes["time"]},
        chunks=chunks,
        **parameters,
    )
    return labelled(data, survey)


def labelled(data: Any, survey: xr.DataArray, components: list[str] | None = None) -> xr.DataArray:
    """Modelled samples under the coordinates of `survey`, after a leading axis if there are `components`."""
    coords = {name: each for name, each in standard(survey).coords.variables.items() if name != "component"}
    dims: tuple[str, ...] = DIMS
    if components:
        coords, dims = coords | {"component": xr.Variable("component", components)}, ("component", *DIMS)
    attrs = {"long_name": "amplitude", "units": "1"}
    return drop_added_dims(xr.DataArray(data, coords, dims, "amplitude", attrs), survey)
