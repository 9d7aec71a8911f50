"""The f-k spectrum, and filters that choose by apparent velocity or by direction."""

from __future__ import annotations

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.conditioning.kernels import gathers
from daskseis.conditioning.spread import along_spread, even_grid, positions, trace_axis, trace_dim
from daskseis.conditioning.traces import live_in_order
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.kernels.windows import ramp
from daskseis.labels import step
from daskseis.survey import map_traces, sampling, usable

# One velocity for the edge of a fan tapers over this share of its slowness, on each side.
_EDGE = 0.2
_TAPER = 0.1
# Gathers share a wavenumber axis if their spacings differ by no more than a survey's usual error.
_SAME_SPACING = 1.02


@step
def fk_spectrum(
    survey: xr.DataArray,
    *,
    taper: float = _TAPER,
    along: str | None = None,
    spacing: float | None = None,
    taper_fraction: float | None = None,
) -> xr.DataArray:
    """The amplitude of each gather's 2-D Fourier transform, as (..., wavenumber, frequency).

    Wavenumber is in cycles per metre. A wave of apparent velocity v lies on k = f / v, with v positive
    along the line or down the hole. The scale is such that a plane cosine wave of amplitude a peaks at a.

    Parameters
    ----------
    taper_fraction, taper
        Two names for the share of the spread that is tapered at each end, from 0 to 0.5.
    along, spacing
        As in `fk_filter`. All gathers need the same spacing, as they share the wavenumber axis.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, time = np.arange(40) * 5.0, np.arange(250) * 0.004
    >>> wave = np.cos(2 * np.pi * 20 * (time - x[:, None] / 500))
    >>> spectrum = ds.fk_spectrum(ds.from_arrays(wave, dt=0.004, source_x=0, receiver_x=x))
    >>> round(spectrum.sel(frequency=20, method="nearest").idxmax("wavenumber").item(), 3)
    0.04
    """
    _, dt = sampling(survey)
    dim = trace_dim(survey, along, "fk_spectrum")
    taper = arguments.either(("taper", taper), ("taper_fraction", taper_fraction), _TAPER)
    if not 0 <= (taper := arguments.number("taper", taper)) <= 0.5:
        raise DaskseisError(f"taper is a share of the spread, from 0 to 0.5, not {taper:g}.")
    grid = even_grid(survey, dim, spacing, "fk_spectrum")
    spacings = grid.spacing.values[np.isfinite(grid.spacing.values)]
    if not spacings.size:
        raise DaskseisError("fk_spectrum needs a gather with two live traces or more.")
    if spacings.max() > _SAME_SPACING * spacings.min():
        raise DaskseisError(
            f"trace spacing runs from {spacings.min():.4g} to {spacings.max():.4g} m between gathers, which "
            "cannot share a wavenumber axis. Select gathers of one spacing."
        )
    others = [other for other in grid.slot.dims if other != dim]
    width = 2 * max(int(grid.slot.max()) + 1, survey.sizes[dim])
    axes = {
        "wavenumber": scipy.fft.fftshift(scipy.fft.fftfreq(width, np.median(spacings))),
        "frequency": scipy.fft.rfftfreq(survey.sizes["time"], dt),
    }
    data = blocks.map_blocks(
        _spectrum,
        (*others, *axes),
        survey.transpose(*others, dim, "time"),
        grid.slot.transpose(*others, dim),
        name="fk_spectrum",
        sizes={name: values.size for name, values in axes.items()},
        width=width,
        taper=taper,
    )
    coords = {key: c for key, c in survey.coords.variables.items() if not {dim, "time"} & set(c.dims)}
    attrs = {"long_name": "f-k amplitude", "units": survey.attrs.get("units", "1")}
    result = xr.DataArray(data, {**coords, **axes}, (*others, *axes), "fk_amplitude", attrs)
    result["wavenumber"].attrs.update(long_name="wavenumber", units="1/m")
    return result


def _spectrum(block: np.ndarray, slot: np.ndarray, *, width: int, taper: float) -> np.ndarray:
    samples, live = usable(block, slot >= 0)
    count = samples.shape[-1]
    result = np.zeros((*live.shape[:-1], width, count // 2 + 1), np.float32)
    for index in np.ndindex(live.shape[:-1]):
        if (place := slot[index][live[index]]).size:
            inside = np.minimum(place - place.min(), place.max() - place) + 0.5
            weight = ramp(inside, taper * (np.ptp(place) + 1))
            row = np.zeros(result.shape[-2:], np.complex64)
            row[place] = scipy.fft.rfft(samples[index][live[index]] * weight[:, np.newaxis])
            amplitude = np.abs(scipy.fft.ifft(row, axis=0, norm="forward"))
            result[index] = scipy.fft.fftshift(amplitude, axes=0) * (2 / (count * weight.sum()))
    return result


@step
def fk_filter(
    survey: xr.DataArray,
    min_velocity: ArrayLike | None = None,
    max_velocity: ArrayLike | None = None,
    *,
    reject: bool = False,
    along: str | None = None,
    spacing: float | None = None,
) -> xr.DataArray:
    """Keep a fan of apparent velocities, ``min_velocity < |f / k| < max_velocity``, in each gather.

    The gather is padded in space and time, against wrap-round. Dead traces and skipped stations are
    predicted from their neighbours while it is filtered, and stay dead. What is spatially aliased (above
    ``velocity / (2 * spacing)`` hertz) appears at another velocity, and no fan can remove it. An offset or
    a drift under a trace counts as slower than any wave.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    min_velocity, max_velocity
        The edges of the fan in m/s; give either or both. The response is one half at an edge, and tapers
        over 20% of its slowness on each side. A pair, such as ``(800, 1200)``, gives the ends of the taper.
    reject
        Remove the fan and keep the rest, which shows what the filter would take away.
    along
        The dimension to filter across. The default is ``receiver``, or the traces of a section or of
        midpoint gathers. ``"shot"`` filters each channel across shots.
    spacing
        Metres between traces, which are then taken in order. By default positions come from the geometry,
        and must lie within a fifth of a spacing of an even row.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> x, time = np.arange(64) * 5.0, np.arange(400) * 0.004
    >>> ground_roll = np.cos(2 * np.pi * 15 * (time - x[:, None] / 400))
    >>> survey = ds.from_arrays(ground_roll, dt=0.004, source_x=0, receiver_x=x)
    >>> bool(abs(ds.fk_filter(survey, min_velocity=1000))[0, 32, 200] < 0.01)
    True
    """
    _, dt = sampling(survey)
    if min_velocity is None and max_velocity is None:
        raise DaskseisError("give min_velocity, max_velocity or both, in m/s. fk_spectrum helps to choose.")
    slow, fast = _edge("min_velocity", min_velocity, survey), _edge("max_velocity", max_velocity, survey)
    if slow and fast and sum(fast) >= sum(slow):
        raise DaskseisError(f"min_velocity {min_velocity!r} must be below max_velocity {max_velocity!r}.")
    dim = trace_dim(survey, along, "fk_filter")
    grid = even_grid(survey, dim, spacing, "fk_filter")
    return map_traces(
        gathers.each_gather,
        survey,
        grid.slot,
        grid.spacing,
        name="fk_filter",
        whole=[dim],
        axis=trace_axis(survey, dim),
        function=gathers.on_grid,
        work=gathers.fan,
        steady=float((slow is None) != bool(reject)),
        dt=dt,
        slow=slow,
        fast=fast,
        reject=bool(reject),
    )


def _edge(name: str, velocity: ArrayLike | None, survey: xr.DataArray) -> tuple[float, float] | None:
    """The lower and upper slowness of a taper."""
    if velocity is None:
        return None
    speeds = arguments.numbers(name, velocity).ravel()
    if speeds.size > 2 or speeds.min() <= 0:
        raise DaskseisError(f"{name} must be one or two speeds above zero, not {velocity!r}.")
    arguments.velocities(name, speeds, survey)
    widening = _EDGE if speeds.size == 1 else 0
    return float((1 - widening) / speeds.max()), float((1 + widening) / speeds.min())


@step
def separate_waves(survey: xr.DataArray, keep: str, *, spacing: float | None = None) -> xr.DataArray:
    """Keep the waves that cross the spread in one direction: one half of the f-k plane.

    The two directions add up to the input. What arrives everywhere at once is shared equally between them.

    Parameters
    ----------
    keep
        ``"down"`` or ``"up"`` in a borehole; ``"forward"`` (towards greater x) or ``"backward"`` on a line.
    spacing
        As in `fk_filter`. Later traces then count as further down, or forward.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> z, time = np.arange(64) * 10.0, np.arange(400) * 0.002
    >>> rising = np.cos(2 * np.pi * 40 * (time + z[:, None] / 3000))
    >>> survey = ds.from_arrays(rising, dt=0.002, source_x=0, receiver_x=0, receiver_z=z)
    >>> bool(abs(ds.separate_waves(survey, "down"))[0, 32, 200] < 0.02)
    True
    """
    arguments.choice("keep", keep, ("down", "up", "forward", "backward"))
    dim = trace_dim(survey, None, "separate_waves")
    grid = even_grid(survey, dim, spacing, "separate_waves")
    axis = trace_axis(survey, dim)
    if spacing is None and dim in ("shot", "receiver"):
        live = np.moveaxis(live_in_order(survey).values, axis, -1)
        points = np.moveaxis(positions(survey, dim), axis, -2)
        for index in np.ndindex(live.shape[:-1]):
            if live[index].sum() > 1 and along_spread(points[index][live[index]])[1] != (
                keep in ("up", "down")
            ):
                lie, words = (
                    ("along a line", "forward or backward")
                    if keep in ("up", "down")
                    else ("down a hole", "up or down")
                )
                raise DaskseisError(f"keep is {keep!r}, but the receivers lie {lie}. Keep {words}.")
    return map_traces(
        gathers.each_gather,
        survey,
        grid.slot,
        name="separate_waves",
        whole=[dim],
        axis=axis,
        function=gathers.on_grid,
        work=gathers.one_way,
        steady=0.5,
        sign=1 if keep in ("down", "forward") else -1,
    )
