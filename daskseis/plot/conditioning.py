"""Pictures for choosing and checking conditioning steps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskseis import conditioning
from daskseis.conditioning.kernels.screening import FAULTS
from daskseis.errors import DaskseisError
from daskseis.geometry import fit_line
from daskseis.plot import canvas
from daskseis.survey import live_traces, sampling, standard

__all__ = ["before_after", "fk_spectrum", "spectrum", "static_shifts", "trace_flags"]


def _one_gather(array: xr.DataArray) -> tuple[xr.DataArray, str]:
    """A (trace, time) array in memory, and the name of its trace dimension."""
    sampling(array)
    dims = [str(dim) for dim in array.dims if dim != "time" and array.sizes[dim] > 1]
    if len(dims) != 1:
        raise DaskseisError(
            f"the picture shows one gather, but the data has {dict(array.sizes)}. Select one."
        )
    array = array.squeeze([dim for dim in array.dims if dim not in (dims[0], "time")])
    return array.compute(), dims[0]


def before_after(
    before: xr.DataArray, after: xr.DataArray, *, difference: bool = True, clip: float = 98
) -> Figure:
    """Draw one gather before and after a step, and what the step took away, on one grey scale.

    Signal that shows in the third panel was lost. With ``difference=False`` there are two panels, each on
    its own scale, which suits gains, shifts and resampling. Scales end at the `clip` percentile.
    """
    (before, dim), (after, _) = _one_gather(before), _one_gather(after)
    panels = {"before": before, "after": after}
    scale = {}
    if difference:
        if dict(before.sizes) != dict(after.sizes) or not np.allclose(before["time"], after["time"], atol=0):
            raise DaskseisError("the two have different traces or times. Pass difference=False.")
        panels["removed"] = before - after.variable
        shown = np.abs(before.values[np.isfinite(before.values) & (before.values != 0)])
        limit = np.percentile(shown, clip) if shown.size else 1
        scale = {"vmin": -limit, "vmax": limit}
    figure, axes = plt.subplots(
        1, len(panels), figsize=(4.2 * len(panels), 5), sharey=True, layout="constrained"
    )
    for ax, (title, panel) in zip(axes, panels.items(), strict=True):
        canvas.image(panel, dim, "time", ax, signed=True, clip=clip, colorbar=False, **scale)
        ax.set_title(title)
        ax.label_outer()
    return figure


def spectrum(survey: xr.DataArray, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw the mean amplitude spectrum of the live traces, in decibels below its peak.

    Pass the same `ax` and a `label` to compare several. All the traces are read, so select a few shots.
    """
    _, dt = sampling(survey)
    traces = survey.transpose(*live_traces(survey).dims, "time").fillna(0).values[live_traces(survey).values]
    if not traces.any():
        raise DaskseisError("there is no spectrum to draw: every trace is dead or zero.")
    power = (np.abs(scipy.fft.rfft(traces.astype(np.float64))) ** 2).mean(axis=0)
    ax = canvas.axes(ax, (7, 4))
    decibels = 10 * np.log10(np.maximum(power / power.max(), 1e-30))
    ax.plot(scipy.fft.rfftfreq(traces.shape[-1], dt), decibels, lw=1, label=label and canvas.literal(label))
    ax.set(xlabel="frequency (Hz)", ylabel="amplitude (dB)", ylim=(-80, 3), xlim=(0, None))
    if label:
        ax.legend()
    return ax


def fk_spectrum(
    survey: xr.DataArray,
    ax: Axes | None = None,
    *,
    velocity: float | Sequence[float] = (),
    decibels: float = 60,
) -> Axes:
    """Draw one gather's f-k spectrum, over a range of `decibels`, with a line for each `velocity` in m/s.

    `survey` is the gather, or the result of `daskseis.fk_spectrum`.
    """
    amplitude = survey if "wavenumber" in survey.dims else conditioning.fk_spectrum(_one_gather(survey)[0])
    if np.prod(amplitude.shape) != amplitude.sizes["wavenumber"] * amplitude.sizes["frequency"]:
        raise DaskseisError(
            f"the picture shows one gather, but there are {dict(amplitude.sizes)}. Select one."
        )
    amplitude = amplitude.compute()
    ratio = np.maximum(amplitude.values / (amplitude.values.max() or 1), 1e-15)
    level = amplitude.copy(data=20 * np.log10(ratio)).assign_attrs(units="dB")
    ax = canvas.image(level, "wavenumber", "frequency", ax, vmin=-decibels, vmax=0)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    edge = float(np.abs(amplitude["wavenumber"]).max())
    for speed, dashes in zip(np.atleast_1d(velocity), itertools.cycle(["-", "--", ":", "-."])):
        ax.plot(
            [-edge, 0, edge],
            np.abs(speed) * np.array([edge, 0, edge]),
            dashes,
            color="cyan",
            lw=1,
            label=f"{speed:g} m/s",
        )
    if np.size(velocity):
        ax.legend(loc="upper right")
    return ax


def trace_flags(flags: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the result of `daskseis.bad_traces`. A bad channel is a column, and a bad record a row."""
    flags = flags.compute()
    ax = canvas.axes(ax)
    *rows, across = [dim for dim in flags["bad"].dims if flags.sizes[dim] > 1] or flags["bad"].dims
    for name, marker in zip(FAULTS, "sv^xo", strict=True):
        found, x, y = xr.broadcast(flags[name], flags[across], flags[rows[0]] if rows else xr.DataArray(0))
        marked = found.values
        ax.plot(x.values[marked], y.values[marked], marker, ms=4, label=f"{name} ({marked.sum()})")
    ax.update_datalim([(x.min(), y.min()), (x.max(), y.max())])
    ax.set_xlabel(canvas.label(flags[across]))
    if rows:
        ax.set_ylabel(canvas.label(flags[rows[0]]))
    else:
        ax.set_yticks([])
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(FAULTS), frameon=False)
    return ax


def static_shifts(survey: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw the shifts that `daskseis.elevation_statics` applied, in seconds, against receiver position."""
    if "static" not in survey.coords:
        raise DaskseisError("the survey has no 'static' coordinate. Pass the result of elevation_statics.")
    survey = standard(survey)
    x = fit_line(survey).along(survey["receiver_x"].values, survey["receiver_y"].values)
    static = survey["static"].broadcast_like(survey["live"]).transpose("shot", "receiver")
    ax = canvas.axes(ax, (8, 4))
    ax.plot(x.T, static.where(survey["live"]).values.T, ".-", ms=2, lw=0.6)
    ax.set(
        xlabel="receiver along the line (m)",
        ylabel=canvas.label(survey["static"]),
        title="one curve per shot",
    )
    return ax
