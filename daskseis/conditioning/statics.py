"""Static shifts, and elevation statics to a datum."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry, matching
from daskseis.conditioning.traces import per_trace
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.kernels import shifting
from daskseis.labels import step
from daskseis.survey import DIMS, RECEIVER, SOURCE, drop_added_dims, map_traces, sampling, standard


@step
def shift(survey: xr.DataArray, seconds: ArrayLike | xr.DataArray) -> xr.DataArray:
    """Delay each trace by its own time, to any part of a sample: ``out(t) = in(t - seconds)``.

    A 33-point Kaiser-windowed sinc keeps the error under 3e-4 up to 0.8 of the Nyquist frequency. Shifts by
    whole samples are exact. The time axis stays as it is, zeros come in, and nothing wraps round.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    seconds
        Positive is later. One number, or a DataArray (which may be lazy) with one per shot, receiver or
        trace, matched by label.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[0, 1, 0, 0], [0, 1, 0, 0]], dt=0.002, source_x=0, receiver_x=[0, 5])
    >>> ds.shift(survey, xr.DataArray([-0.002, 0.004], dims="receiver")).values[0]
    array([[1., 0., 0., 0.],
           [0., 0., 0., 1.]], dtype=float32)
    """
    _, dt = sampling(survey)
    delays = per_trace(survey, "seconds", seconds) / dt
    count = survey.sizes["time"]
    if delays.chunks is None:
        _warn_if_lost(delays.values, count, dt)
    return map_traces(_shift, survey, delays, name="shift", dt=None if delays.chunks is None else dt)


def _warn_if_lost(delays: np.ndarray, count: int, dt: float) -> None:
    if (longest := np.abs(delays).max(initial=0)) >= count:
        warn(
            f"a shift of {longest * dt:g} s moves a trace right out of its record of {count * dt:g} s. Give "
            "seconds, not milliseconds."
        )


def _shift(samples: np.ndarray, live: np.ndarray, delays: np.ndarray, *, dt: float | None) -> np.ndarray:
    """`dt` is given where the delays were lazy, and so could not be judged before."""
    delays = np.where(live, delays, 0)
    if not np.isfinite(delays).all():
        raise DaskseisError("seconds is not finite for some live traces. Fill those values, or kill them.")
    if dt is not None:
        _warn_if_lost(delays, samples.shape[-1], dt)
    return shifting.delay(samples, delays)


@step
def elevation_statics(
    survey: xr.DataArray,
    *,
    datum: float,
    velocity: float,
    weathering_velocity: float | None = None,
    weathering_thickness: float | xr.DataArray | None = None,
) -> xr.DataArray:
    """Shift traces as if sources and receivers had stood on a flat datum, for vertical rays.

    Each end of a trace adds ``-(h / weathering_velocity + (elevation - h - datum) / velocity)``, where h is
    the weathered thickness under it. That sum is added to the ``static`` coordinate, and the result has its
    sources and receivers at the datum.

    Parameters
    ----------
    datum
        Elevation in metres, positive upwards: the datum lies at ``z = -datum``.
    velocity
        The replacement velocity in m/s.
    weathering_velocity, weathering_thickness
        A slow layer to strip off, in m/s and metres. The thickness is one number, or a DataArray along
        ``x``, the distance along the line, which is matched on the map if it has ``easting`` and
        ``northing``. It counts from each source and receiver downwards.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> hill = dict(source_x=0, source_z=-110, receiver_x=[0, 50], receiver_z=[-110, -130])
    >>> survey = ds.from_arrays(np.zeros((2, 100)), dt=0.002, **hill)
    >>> ds.elevation_statics(survey, datum=100, velocity=2000).static.values
    array([[-0.01, -0.02]])
    """
    original, survey = survey, standard(survey)
    datum, velocity = arguments.number("datum", datum), arguments.positive("velocity", velocity)
    if (weathering_velocity is None) != (weathering_thickness is None):
        raise DaskseisError("give weathering_velocity and weathering_thickness together, or neither.")
    geometry.require_positions(survey, "elevation_statics")
    for name, speed in (("velocity", velocity), ("weathering_velocity", weathering_velocity)):
        if speed is not None:
            arguments.velocities(name, speed, survey)
    live, line = survey["live"].values, geometry.fit_line(survey)
    weathering_thickness = matching.onto(weathering_thickness, line, "weathering_thickness")
    static = np.zeros(live.shape)
    for names in (SOURCE, RECEIVER):
        x, y, z = (np.broadcast_to(survey[n].values.reshape(len(live), -1), live.shape)[live] for n in names)
        static[live] += (z + datum) / velocity
        if weathering_thickness is not None:
            delay = 1 / arguments.positive("weathering_velocity", weathering_velocity) - 1 / velocity
            static[live] -= delay * _thickness(weathering_thickness, line.along(x, y))
    if np.ptp(z) > np.hypot(np.ptp(x), np.ptp(y)):
        raise DaskseisError(
            "elevation_statics is for surface spreads, but these receivers are in a borehole."
        )
    ground, usual = float(np.median(z)), float(np.median(static[live]))
    if abs(ground - datum) < abs(datum) / 2 and abs(usual) > np.ptp(survey["time"].values) / 4:
        warn(
            f"datum is an elevation, positive upwards, and the ground is at {-ground:.4g} m. A datum of "
            f"{datum:g} m shifts the traces by {usual:.3g} s: check its sign."
        )
    total = xr.Variable(DIMS[:2], static) + survey.coords.variables.get("static", 0)
    result = shift(survey, xr.DataArray(static, dims=DIMS[:2])).assign_coords(
        static=(DIMS[:2], total.values, {"long_name": "static shift", "units": "s"}),
        source_z=xr.full_like(survey["source_z"].variable, -datum),
        receiver_z=xr.full_like(survey["receiver_z"].variable, -datum),
    )
    return drop_added_dims(result, original)


def _thickness(thickness: float | xr.DataArray, x: np.ndarray) -> np.ndarray:
    name = "weathering_thickness"
    if not isinstance(thickness, xr.DataArray) or thickness.ndim == 0:
        known, values = x[:1], np.array([arguments.number(name, thickness)])
    elif thickness.dims == ("x",) and "x" in thickness.coords:
        thickness = thickness.sortby("x")
        known, values = thickness["x"].values, arguments.numbers(name, blocks.in_memory(thickness))
        if max(known[0] - x.min(), x.max() - known[-1]) > 1e-6 * np.ptp(known):
            raise DaskseisError(
                f"{name} covers x from {known[0]:g} to {known[-1]:g} m, but stations lie from {x.min():g} to "
                f"{x.max():g} m. Extend it."
            )
    else:
        raise DaskseisError(f"{name} must be a number or a DataArray along x, not {thickness.dims}.")
    if values.min() < 0:
        raise DaskseisError(f"{name} must be zero or more, not {values.min():g} m.")
    return np.interp(x, known, values)
