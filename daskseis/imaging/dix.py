"""From RMS velocity in time to interval velocity in depth."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.imaging.fields import between_midpoints
from daskseis.labels import step


@step
def interval_velocity(
    velocity: xr.DataArray,
    *,
    z: ArrayLike,
    x: ArrayLike | None = None,
    limits: tuple[float, float] | None = None,
) -> xr.DataArray:
    """Convert RMS velocities to a velocity model (x, z), by Dix's (1955) formula and vertical rays.

    Between two-way times t1 and t2 lies a layer ``v (t2 - t1) / 2`` thick, with::

        v^2 = (t2 v_rms(t2)^2 - t1 v_rms(t1)^2) / (t2 - t1)

    The first layer starts at time zero, at the midpoint's ``z`` if it has one. The first and last layers run
    on above and below.

    Parameters
    ----------
    velocity
        RMS velocity in m/s along (cmp, time), or along time alone. Times need not be evenly spaced.
    z, x
        The model's axes in metres. Unset, x is ``cmp``. Beyond the first and last midpoints their velocities
        hold, so that a model for `migrate_depth` can reach the ends of the spread.
    limits
        Lowest and highest interval velocity; others are clipped. Without limits, an RMS velocity that falls
        too fast for any real layer is an error.

    Examples
    --------
    >>> rms = xr.DataArray([2000, 6.5e6**0.5], coords={"time": [0.5, 1.0]})
    >>> interval_velocity(rms, z=[250, 750]).values
    array([2000., 3000.], dtype=float32)
    """
    if (
        not isinstance(velocity, xr.DataArray)
        or "time" not in velocity.indexes
        or {*velocity.dims} - {"cmp", "time"}
    ):
        found = velocity.dims if isinstance(velocity, xr.DataArray) else type(velocity).__name__
        raise DaskseisError(
            f"velocity must be a DataArray with coordinates (cmp, time) or (time), not {found}."
        )
    depths, time = arguments.axis("z", z), arguments.axis("time", velocity["time"].values)
    if time.max() <= 0:
        raise DaskseisError(f"velocity needs times above zero, but they end at {time.max():g} s.")
    bounds = None if limits is None else arguments.numbers("limits", limits)
    if bounds is not None and (bounds.shape != (2,) or not 0 < bounds[0] < bounds[1]):
        raise DaskseisError(f"limits must be (lowest, highest) in m/s, above zero, not {limits!r}.")
    lateral = "cmp" in velocity.dims
    places = arguments.axis("cmp", velocity["cmp"].values) if lateral else np.zeros(1)
    top = blocks.in_memory(velocity["z"]) * np.ones(places.size) if "z" in velocity.coords else 0 * places
    if np.ptp(top) > 0.7 * np.ptp(places):
        raise DaskseisError("these midpoints run down a borehole, so their times are not vertical times.")
    wanted = places if x is None else arguments.axis("x", x)
    order, later = np.argsort(places), np.sort(time[time > 0])
    field = velocity.variable.set_dims({"cmp": 1} | dict(velocity.sizes)).transpose("cmp", "time")
    chunks = blocks.even_chunks(wanted.size, blocks.block_bytes() / (8 * max(time.size, depths.size)))
    data = blocks.map_blocks(
        _dix,
        ("x", "z"),
        xr.Variable(("x", "time"), between_midpoints(field.data, places, time, wanted, later, chunks)),
        xr.Variable("x", wanted),
        xr.Variable("x", np.interp(wanted, places[order], top[order])),
        xr.Variable("time", later),
        xr.Variable("z", depths),
        name="interval_velocity",
        limits=bounds,
    )
    attrs = {"long_name": "interval velocity", "units": "m/s"}
    model = xr.DataArray(data, {"x": wanted, "z": depths}, ("x", "z"), "velocity", attrs)
    return model if lateral or x is not None else model.isel(x=0, drop=True)


def _dix(
    rms: np.ndarray,
    x: np.ndarray,
    top: np.ndarray,
    time: np.ndarray,
    z: np.ndarray,
    *,
    limits: np.ndarray | None,
) -> np.ndarray:
    intervals = np.diff(time, prepend=0)
    squares = np.diff(time * rms**2, prepend=0) / intervals
    if limits is not None:
        squares = np.clip(squares, *limits**2)
    elif squares.min() <= 0:
        column, layer = np.argwhere(squares <= 0)[0]
        raise DaskseisError(
            f"the RMS velocity falls too fast for any real layer at x {x[column]:g} m, {time[layer]:g} s. "
            "Smooth it, or pass limits=(lowest, highest)."
        )
    layers = np.sqrt(squares)
    bases = top[:, np.newaxis] + np.cumsum(layers * intervals / 2, axis=1)
    return np.array(
        [v[np.searchsorted(base[:-1], z)] for v, base in zip(layers, bases, strict=True)], np.float32
    )
