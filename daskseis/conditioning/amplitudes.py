"""Amplitude recovery and equalisation."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.conditioning.traces import velocity_function, window_seconds
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.kernels.windows import running_sum
from daskseis.labels import step
from daskseis.survey import DIMS, map_traces, sampling


@step
def agc(
    survey: xr.DataArray, window: float | None = None, *, window_length: float | None = None
) -> xr.DataArray:
    """Automatic gain control: divide each sample by the RMS of the `window_length` seconds centred on it.

    Near the ends of a trace, or of its top or bottom mute, the window holds only the samples that are there.
    Muted samples stay zero. Works on a survey, gathers or a section. `window` is another name for the length.

    Examples
    --------
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[0, 0, 8, -8, 8, -8]], dt=0.1, source_x=0, receiver_x=0)
    >>> ds.agc(survey, 0.2).values.ravel()
    array([ 0.,  0.,  1., -1.,  1., -1.], dtype=float32)
    """
    _, dt = sampling(survey)
    if (window := arguments.either(("window", window), ("window_length", window_length))) is None:
        raise DaskseisError("agc needs window_length, in seconds.")
    window = window_seconds("window", window, survey)
    if window < 2 * dt * (1 - 1e-6):
        raise DaskseisError(f"window is {window:g} s, but must span two sample intervals, {2 * dt:g} s.")
    reach = int(min(window / dt / 2 + 0.5 - 1e-6, survey.sizes["time"]))
    return map_traces(_agc, survey, name="agc", reach=reach).assign_attrs(units="1")


def _agc(samples: np.ndarray, live: np.ndarray, *, reach: int) -> np.ndarray:
    rows = samples.reshape(-1, samples.shape[-1])
    result = np.empty_like(rows)
    index = np.arange(rows.shape[-1])
    for start in range(0, len(rows), 32):
        batch = rows[start : start + 32]
        first, last = _unmuted(batch)
        count = np.minimum(index + reach, last) - np.maximum(index - reach, first) + 1
        rms = np.sqrt(running_sum(np.square(batch, dtype=np.float64), reach, reach) / np.maximum(count, 1))
        # What lies below the rounding error of the trace's peak is not signal, and is not raised in full.
        floor = np.maximum(1e-7 * rms.max(axis=-1, keepdims=True), 1e-300)
        result[start : start + 32] = batch / np.maximum(rms, floor)
    return result.reshape(samples.shape)


def _unmuted(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices (..., 1) of the first and last sample that is not zero."""
    there = samples != 0
    last = samples.shape[-1] - 1 - there[..., ::-1].argmax(axis=-1, keepdims=True)
    return there.argmax(axis=-1, keepdims=True), last


@step
def gain(
    survey: xr.DataArray,
    *,
    power: float | None = None,
    velocity: float | xr.DataArray | None = None,
    db_per_second: float = 0,
) -> xr.DataArray:
    """Recover true amplitudes: multiply by ``t^power * (v(t) / v(0))^2 * 10^(db_per_second * t / 20)``.

    Before the shot, t counts as zero.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    power
        1 undoes spherical spreading at constant velocity, and 2 allows roughly for absorption too. The
        default is 1 with `velocity`, 0 with `db_per_second` alone, and otherwise 2.
    velocity
        RMS velocity as a DataArray along ``time``, for the spreading in layered ground.
    db_per_second
        Makes up for absorption.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> ds.gain(ds.from_arrays(np.ones((1, 4)), dt=0.5, source_x=0, receiver_x=0), power=2).values.ravel()
    array([0.  , 0.25, 1.  , 2.25], dtype=float32)
    """
    sampling(survey)
    decay = arguments.number("db_per_second", db_per_second)
    if power is None:
        power = 1 if velocity is not None else 0 if decay else 2
    power = arguments.number("power", power)
    time = np.maximum(survey["time"].values, 0)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        factor = np.where((time > 0) | (power == 0), time**power, 0) * 10 ** (decay * time / 20)
    if velocity is not None:
        speeds = velocity_function(survey, velocity)
        if isinstance(velocity, xr.DataArray) and velocity.ndim:
            factor *= (speeds / blocks.in_memory(velocity.sortby("time"))[0]) ** 2
    return _scaled(survey, factor, "gain")


@step
def time_variant_gain(survey: xr.DataArray, factors: Mapping[float, float]) -> xr.DataArray:
    """Scale traces by `factors`, which maps times in seconds to multipliers.

    The multiplier changes linearly between those times, and beyond them the nearest one holds.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.ones((1, 4)), dt=0.5, source_x=0, receiver_x=0)
    >>> ds.time_variant_gain(survey, {0: 1, 1: 5}).values.ravel()
    array([1., 3., 5., 5.], dtype=float32)
    """
    sampling(survey)
    if not isinstance(factors, Mapping):
        raise DaskseisError(f"factors must map times to multipliers, as {{0: 1, 2: 10}}, not {factors!r}.")
    times = arguments.axis("the times in factors", list(factors))
    values = np.array([arguments.number("each factor", value) for value in factors.values()])
    rank = np.argsort(times)
    arguments.times("a time in factors", times, survey)
    return _scaled(survey, np.interp(survey["time"].values, times[rank], values[rank]), "time_variant_gain")


def _scaled(survey: xr.DataArray, factor: np.ndarray, name: str) -> xr.DataArray:
    if not 1e-25 < np.abs(factor).max() < 1e25:
        raise DaskseisError(
            f"the largest factor of {name} is {np.abs(factor).max():g}, which float32 samples cannot carry. "
            "Times are in seconds."
        )
    return map_traces(_multiply, survey, name=name, factor=factor.astype(np.float32))


def _multiply(samples: np.ndarray, live: np.ndarray, *, factor: np.ndarray) -> np.ndarray:
    return samples * factor


@step
def balance(
    survey: xr.DataArray,
    *,
    window: tuple[float, float] | None = None,
    by: str = "trace",
    time_range: tuple[float, float] | None = None,
) -> xr.DataArray:
    """Scale each trace, or each whole shot, to an RMS of one. Muted samples do not count.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    time_range, window
        Two names for the first and last time, in seconds, over which the RMS is measured. The default is the
        whole trace. A trace with nothing in the window is measured over its whole length.
    by
        ``"shot"`` evens out the strength of the shots and keeps amplitudes within each.

    Examples
    --------
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[2, -2], [0, 50]], dt=1, source_x=0, receiver_x=[0, 5])
    >>> ds.balance(survey).values[0]
    array([[ 1., -1.],
           [ 0.,  1.]], dtype=float32)
    """
    _, dt = sampling(survey)
    arguments.choice("by", by, ("trace", "shot"))
    if by == "shot" and not set(survey.dims) <= set(DIMS):
        raise DaskseisError(f'by="shot" needs a survey, not dims {survey.dims}. Balance before sorting.')
    time = survey["time"].values
    window = arguments.either(("window", window), ("time_range", time_range))
    ends = time[[0, -1]] if window is None else arguments.numbers("window", window)
    inside = ends.shape == (2,) and (time >= ends[0] - 1e-6 * dt) & (time <= ends[1] + 1e-6 * dt)
    if not np.any(inside):
        raise DaskseisError(
            f"window must be a first and a last time within {time[0]:g} to {time[-1]:g} s, not {window!r}."
        )
    arguments.times("the end of window", ends, survey)
    together = by == "shot" and "receiver" in survey.dims
    whole = ["receiver"] if together else []
    result = map_traces(_balance, survey, name="balance", whole=whole, inside=inside, together=together)
    return result.assign_attrs(units="1")


def _balance(samples: np.ndarray, live: np.ndarray, *, inside: np.ndarray, together: bool) -> np.ndarray:
    first, last = _unmuted(samples)
    index = np.arange(samples.shape[-1])
    counted = (index >= first) & (index <= last) & samples.any(axis=-1, keepdims=True)
    squares, axes = np.square(samples, dtype=np.float64), (-2, -1) if together else -1

    def rms(used: np.ndarray) -> np.ndarray:
        return np.sqrt(
            squares.sum(axes, keepdims=True, where=used) / np.maximum(used.sum(axes, keepdims=True), 1)
        )

    level = rms(counted & inside)
    if not level.all():
        level = np.where(level > 0, level, rms(counted))
    return samples / np.where(level > 0, level, 1)
