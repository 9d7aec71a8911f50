"""Pictures of array layouts, their responses, and plane-wave beams."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from daskseis import arguments, arrays
from daskseis.arrays.layouts import by_name, elements
from daskseis.arrays.responses import common_nyquist
from daskseis.errors import DaskseisError
from daskseis.plot import canvas

__all__ = ["array_comparison", "array_layout", "array_response", "plane_wave_beam", "plane_wave_power"]


def array_layout(receivers: Any, ax: Axes | None = None) -> Axes:
    """Draw a map of a layout, as `daskseis.arrays.response` takes it. A dot's area shows its weight."""
    points, weights = elements(receivers)
    ax = canvas.axes(ax, (5, 5))
    area = np.clip(600 / len(points), 2, 16) * np.abs(weights) / np.abs(weights).max()
    ax.scatter(points[:, 0], points[:, 1], s=area, c=np.where(weights < 0, "tab:red", "black"), linewidths=0)
    ax.set(xlabel="x (m)", ylabel="y (m)")
    ax.set_aspect("equal", "datalim")
    return ax


def array_response(
    response: xr.Dataset,
    ax: Axes | None = None,
    *,
    part: Literal["power", "amplitude", "phase"] = "power",
    decibels: float = 40,
    label: str | None = None,
) -> Axes:
    """Draw the result of `daskseis.arrays.response`: a curve for a line, and a map for an area.

    Power is shown over a range of `decibels`. Pass the same `ax` and a `label` to compare curves.
    """
    arguments.choice("part", part, ("power", "amplitude", "phase"))
    if not isinstance(response, xr.Dataset) or part not in response:
        raise DaskseisError("array_response draws the Dataset that daskseis.arrays.response returns.")
    shown, floor = response[part].squeeze(), -arguments.positive("decibels", decibels)
    limits = {"power": (floor, 0), "amplitude": (0, 1), "phase": (-180, 180)}[part]
    if part == "power":
        shown = shown.copy(data=10 * np.log10(np.maximum(shown.values, 1e-30))).assign_attrs(units="dB")
    if shown.ndim == 2:
        colours = "twilight" if part == "phase" else "magma"
        ax = canvas.image(
            shown, "kx", "ky", canvas.axes(ax, (6, 5)), vmin=limits[0], vmax=limits[1], cmap=colours
        )
        ax.set_aspect("equal")
        return ax
    if shown.ndim == 0:
        raise DaskseisError("the response has one wavenumber, which makes no picture. Ask for several.")
    ax, wavenumber = canvas.axes(ax, (7, 4)), shown[shown.dims[0]]
    ax.plot(wavenumber, shown, lw=1, label=label and canvas.literal(label))
    margin = (limits[1] - limits[0]) / 25
    ax.set(xlabel=canvas.label(wavenumber), ylabel=canvas.label(shown))
    ax.set_ylim(limits[0] - margin, limits[1] + margin)
    if label:
        ax.legend()
    return ax


def array_comparison(
    layouts: Mapping[str, Any] | Iterable[str], *, max_wavenumber: float | None = None, **errors: Any
) -> Figure:
    """Draw layouts, as `daskseis.arrays.compare` takes them, each beside its response.

    `errors` go to `daskseis.arrays.response`: ``position_error``, ``gain_error``, ``draws`` and ``seed``.
    """
    named = by_name(layouts)
    limit = common_nyquist(named.values(), max_wavenumber)
    columns = min(len(named), 2)
    rows = -(-len(named) // columns)
    figure = plt.figure(figsize=(7 * columns, 3 * rows), layout="constrained")
    for number, (name, receivers) in enumerate(named.items()):
        left, right = (figure.add_subplot(rows, 2 * columns, 2 * number + side) for side in (1, 2))
        extent = np.ptp(elements(receivers)[0], axis=0)
        half = int(np.clip(6 * limit * extent.max(), 100, 400 if extent[1] else 4000))
        k = np.linspace(-limit, limit, 2 * half + 1)
        array_layout(receivers, left).set_title(canvas.literal(name))
        array_response(arrays.response(receivers, k, k if extent[1] else None, **errors), right, decibels=30)
        right.locator_params(nbins=4)
        if extent[1]:
            right.add_patch(Circle((0, 0), limit, fill=False, color="white", lw=0.5, ls=":"))
    return figure


def _one_shot(result: xr.DataArray, expected: str) -> xr.DataArray:
    if not isinstance(result, xr.DataArray) or "velocity" not in result.coords:
        raise DaskseisError(f"this draws the result of daskseis.{expected}, which has a velocity.")
    if result.sizes.get("shot", 1) > 1:
        raise DaskseisError(
            f"the picture shows one shot, not {result.sizes['shot']}. Select or average them."
        )
    result = result.squeeze()
    if result.ndim not in (1, 2):
        raise DaskseisError(f"a picture has one or two axes, but the result has {result.dims}. Use sel.")
    return result.sortby(list(result.dims)).compute()


def plane_wave_power(power: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw one shot of `daskseis.plane_wave_power`, and mark its peaks.

    Over frequency it is a dispersion image, in which each frequency is scaled to its own peak. Over velocity
    and azimuth it is a compass rose, unless `ax` is given and is not polar.
    """
    power = _one_shot(power, "plane_wave_power")
    if power.ndim == 1:
        ax, axis = canvas.axes(ax, (7, 4)), power[power.dims[0]]
        ax.plot(axis, power, "-o", markevery=[int(np.argmax(power.values))])
        ax.set(xlabel=canvas.label(axis), ylabel=canvas.label(power))
    elif "frequency" in power.dims:
        other = next(str(dim) for dim in power.dims if dim != "frequency")
        peak = power.max(other)
        scaled = (power / peak.where(peak > 0)).assign_attrs(
            long_name="share of each frequency's peak", units="1"
        )
        ax = canvas.image(scaled, "frequency", other, ax, vmin=0, vmax=1)
        ax.plot(power["frequency"], power.idxmax(other).where(peak > 0), ".", color="cyan", ms=3)
    elif ax is not None and ax.name != "polar":
        canvas.image(power, "azimuth", "velocity", ax)
    else:
        ax = _rose(power.transpose("velocity", "azimuth"), ax)
    return ax


def _rose(power: xr.DataArray, given: Axes | None) -> Axes:
    ax: Any = given or plt.subplots(figsize=(6, 5), subplot_kw={"polar": True}, layout="constrained")[1]
    angle, velocity = np.radians(power["azimuth"].values), power["velocity"].values
    ax.set(theta_zero_location="N", theta_direction=-1)
    mesh = ax.pcolormesh(angle, velocity, power.values, shading="nearest", cmap="magma", rasterized=True)
    row, column = np.unravel_index(power.values.argmax(), power.shape)
    ax.plot(angle[column], velocity[row], "+", color="cyan")
    ax.set_title(f"{velocity[row]:.4g} m/s towards {np.degrees(angle[column]):.4g} degrees")
    ax.tick_params(axis="y", labelcolor="0.7", labelsize=8)
    ax.grid(alpha=0.25)
    ax.figure.colorbar(mesh, ax=ax, label=canvas.label(power))
    return ax


def plane_wave_beam(beam: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw one shot of `daskseis.plane_wave_beam`: a trace, or a panel over velocity or azimuth."""
    beam = _one_shot(beam, "plane_wave_beam")
    if "time" not in beam.dims:
        raise DaskseisError("the beam has no time axis. For power, use plot.plane_wave_power.")
    if beam.ndim == 2:
        return canvas.image(beam, next(str(d) for d in beam.dims if d != "time"), "time", ax, signed=True)
    ax = canvas.axes(ax, (8, 3))
    ax.plot(beam["time"], beam, color="black", lw=1)
    ax.set(xlabel=canvas.label(beam["time"]), ylabel=canvas.label(beam))
    return ax
