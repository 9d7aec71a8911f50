"""Top, bottom and air-blast mutes."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.conditioning.traces import duration, offsets, per_trace
from daskseis.errors import DaskseisError, warn
from daskseis.kernels.windows import ramp
from daskseis.labels import step
from daskseis.survey import live_traces, map_traces, sampling

_TAPER_SAMPLES = 10


@step
def mute(
    survey: xr.DataArray,
    *,
    velocity: float,
    delay: float | xr.DataArray = 0,
    taper: float | None = None,
    side: str = "top",
    taper_length: float | None = None,
) -> xr.DataArray:
    """Zero everything before the time ``delay + distance / velocity``, and taper after it.

    Parameters
    ----------
    survey
        A survey, gathers or a section. Distance is the straight line from source to receiver.
    velocity
        Metres per second. ``numpy.inf`` mutes at `delay` alone, and needs no geometry.
    delay
        Seconds: one number, or a DataArray with one per shot, receiver or trace, such as first-break picks.
    taper_length, taper
        Two names for the length of the raised-cosine taper, in seconds. The default is ten samples.
    side
        ``"bottom"`` zeroes everything after the line instead, and tapers before it.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.ones((2, 6)), dt=0.01, source_x=0, receiver_x=[10, 30])
    >>> ds.mute(survey, velocity=1000, taper_length=0.02).values[0].round(2)
    array([[0. , 0. , 0.5, 1. , 1. , 1. ],
           [0. , 0. , 0. , 0. , 0.5, 1. ]], dtype=float32)
    """
    t0, dt = sampling(survey)
    arguments.choice("side", side, ("top", "bottom"))
    taper = arguments.either(("taper", taper), ("taper_length", taper_length))
    taper = duration("taper", taper, _TAPER_SAMPLES * dt, survey)
    line = delays = per_trace(survey, "delay", delay)
    if sloping := not (isinstance(velocity, float | np.floating) and velocity == np.inf):
        line = line + offsets(survey, "mute") / arguments.positive("velocity", velocity)
    end = t0 + (survey.sizes["time"] - 1) * dt
    lost = (line > end) if side == "top" else (line < t0)
    if line.chunks is None and (live := live_traces(survey)).any() and (lost | ~live).all():
        warn(f"the mute removes the whole record, {t0:g} to {end:g} s. Units are m/s and seconds.")
    else:
        with arguments.as_warning():
            if sloping:
                arguments.velocities("velocity", velocity, survey)
            if delays.chunks is None:
                arguments.seconds("delay", delays.values.flat[np.abs(delays.values).argmax()], survey)
    return map_traces(
        _mute,
        survey,
        (line - t0) / dt,
        name="mute",
        taper=taper / dt,
        top=side == "top",
        lazy=line.chunks is not None,
    )


def _mute(
    samples: np.ndarray, live: np.ndarray, line: np.ndarray, *, taper: float, top: bool, lazy: bool
) -> np.ndarray:
    line = np.where(live, line, 0)
    if not np.isfinite(line).all():
        raise DaskseisError(
            "delay is not finite for some live traces. Fill those values, or kill the traces."
        )
    if lazy and live.any() and (line[live] > samples.shape[-1]).all():
        warn("the mute lies after the end of the record. Units are m/s and seconds.")
    beyond = np.arange(samples.shape[-1]) - line.round(9)[..., np.newaxis]
    return samples * ramp(beyond if top else -beyond, taper)


@step
def mute_air_blast(
    survey: xr.DataArray,
    *,
    velocity: ArrayLike = (320, 340),
    length: float | None = None,
    taper: float | None = None,
    taper_length: float | None = None,
) -> xr.DataArray:
    """Zero the wedge in which sound arrives through the air, and taper on either side of it.

    The wedge runs from ``distance / fastest`` to ``distance / slowest + length``.

    Parameters
    ----------
    velocity
        The slowest and fastest speed, or one speed, in m/s. Other speeds cut out any other linear event.
    length
        How long the blast rings, in seconds. The default is twenty samples.
    taper_length, taper
        Two names for the length of each taper, in seconds. The default is ten samples.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.ones((1, 8)), dt=0.1, source_x=0, receiver_x=99)
    >>> ds.mute_air_blast(survey, length=0.1, taper_length=0).values.ravel()
    array([1., 1., 1., 0., 0., 1., 1., 1.], dtype=float32)
    """
    t0, dt = sampling(survey)
    speeds = arguments.numbers("velocity", velocity).ravel()
    if speeds.size > 2 or speeds.min() <= 0:
        raise DaskseisError(f"velocity must be one or two speeds above zero, not {velocity!r}.")
    length = duration("length", length, 2 * _TAPER_SAMPLES * dt, survey)
    taper = arguments.either(("taper", taper), ("taper_length", taper_length))
    taper = duration("taper", taper, _TAPER_SAMPLES * dt, survey)
    arguments.velocities("velocity", speeds, survey, each=True)
    distance = offsets(survey, "mute_air_blast")
    start, end = (distance / speeds.max() - t0) / dt, (distance / speeds.min() + length - t0) / dt
    return map_traces(_mute_between, survey, start, end, name="mute_air_blast", taper=taper / dt)


def _mute_between(
    samples: np.ndarray, live: np.ndarray, start: np.ndarray, end: np.ndarray, *, taper: float
) -> np.ndarray:
    index = np.arange(samples.shape[-1])
    return samples * ramp(np.maximum(start[..., np.newaxis] - index, index - end[..., np.newaxis]), taper)
