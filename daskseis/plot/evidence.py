"""What `find_scatterers` found: the image, and the evidence for each target."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from daskseis import arguments
from daskseis.detection.scan_peaks import POINT
from daskseis.errors import DaskseisError
from daskseis.plot import beams, canvas, gathers
from daskseis.survey import standard
from daskseis.workflows.find import Findings
from daskseis.workflows.find.traces import TraceGeometry, read_along, stations

__all__ = ["detection_limit", "findings", "target"]

_AROUND = 4
"""Wavelengths shown on each side of a target, and periods on each side of its echo."""
_SECTION_TRACES, _FLATTENED_TRACES = 2000, 4000


def findings(found: Findings) -> Figure:
    """Draw the image with its targets numbered, and the reflectors that were taken out of it.

    Each point is shown at whichever of the targets' velocities makes it brightest.
    """
    volume, lines = "y" in found.scan.dims, found.reflectors
    panels = ["bodies", *["plan"] * volume, *["reflectors"] * (len(lines) > 0)]
    figure, axes = _panels(found, panels)
    image = found.reflector_image
    speeds = found.targets["velocity"] if len(found.targets) or image is None else [float(image["velocity"])]
    shown, title = beams.at_velocities(found.scan, speeds)
    beams.beam_map(shown, found.targets, ax=axes["bodies"]).set_title(f"Bodies, {title}")
    if volume:
        beams.beam_map(shown, found.targets, plan=True, ax=axes["plan"]).set_title("From above")
    if image is not None and len(lines):
        ax = beams.beam_map(image, ax=axes["reflectors"])
        ax.set_title(f"Reflectors, at {ax.get_title()}")
        for number, line in enumerate(lines.itertuples(), 1):
            for each in (ax, axes["bodies"]):
                each.plot(
                    [line.x_start, line.x_end],
                    [line.z_start, line.z_end],
                    "--",
                    color="lime",
                    linewidth=0.8,
                    scalex=False,
                    scaley=False,
                )
            middle = ((line.x_start + line.x_end) / 2, (line.z_start + line.z_end) / 2)
            ax.annotate(f"R{number}", middle, xytext=(0, 10), textcoords="offset points", color="lime")
    return figure


def detection_limit(found: Findings) -> Figure:
    """Draw the least strength that would be listed at each place. Where the survey is blind it is grey.

    A volume is shown by its middle section, and from above by the best limit at any depth.
    """
    limit = found.detection_limit.where(np.isfinite(found.detection_limit))
    panels = {"z": limit}
    if "y" in limit.dims:
        panels = {"z": limit.isel(y=limit.sizes["y"] // 2), "y": limit.min("z", keep_attrs=True)}
    figure, axes = _panels(found, list(panels))
    finite = limit.values[limit.notnull().values]
    low, high = np.quantile(finite, [0.005, 0.98]) if finite.size else (1, 1)
    for down, shown in panels.items():
        norm = LogNorm(low, max(high, 3 * low))
        ax = canvas.image(shown, "x", down, axes[down], norm=norm, cmap="viridis_r", colorbar=False)
        ticks = LogLocator(subs=(1, 2, 5))
        bar = figure.colorbar(ax.collections[0], ax=ax, label="strength (m)", ticks=ticks, format="%g")
        bar.minorticks_off()
        ax.scatter(found.targets["x"], found.targets[down], s=260, facecolors="none", edgecolors="red")
        ax.set(facecolor="0.75", title="Detection limit" if down == "z" else "From above")
        ax.ticklabel_format(useOffset=False, style="plain")
    return figure


def _panels(found: Findings, names: list[str]) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure for maps of the scan: one above another if it is wide, and otherwise side by side."""
    wide = np.ptp(found.scan["x"].values) > 2 * np.ptp(found.scan["z"].values)
    size = (11, 3.2 * len(names)) if wide else (6.5 * len(names), 5.5)
    mosaic: Any = [[each] for each in names] if wide else [names]
    return plt.subplot_mosaic(mosaic, figsize=size, layout="constrained")


def target(found: Findings, number: int = 1) -> Figure:
    """Draw the evidence for one target, counted from 1.

    That is its map at its own velocity, its curve on the nearest record, its echo with that curve made flat
    and the shots averaged, and its power against velocity.
    """
    if (number := arguments.whole("number", number)) > len(found.targets):
        raise DaskseisError(f"there is no target {number}: {len(found.targets)} were found.")
    row, ridge = found.targets.iloc[number - 1], found.ridges[number - 1]
    # Beside a crooked line or a contact, a body does not lie where the scan shows it.
    imaged = curve = (
        ridge.reset_index().loc[np.abs(ridge.index - row["velocity"]).argmin(), POINT].to_numpy(float)
    )
    if row.get("cross_line", 0):
        curve = row[["x", "cross_line", "z", "velocity"]].to_numpy(float)
    on_line = "y" not in found.scan.dims
    figure, axes = plt.subplots(1, 4, figsize=(15, 4), width_ratios=(5, 4, 4, 3), layout="constrained")

    reach, place = _AROUND * row["velocity"] * found.period, dict(zip(POINT, imaged, strict=True))
    near = found.scan.sel({axis: slice(place[axis] - reach, place[axis] + reach) for axis in "xz"})
    near = near.sel({name: place[name] for name in ("velocity", "y") if name in near.dims}, method="nearest")
    down, across = np.nan_to_num([row["z_error"], row["x_error"]])
    beams.beam_map(near, ax=axes[0]).errorbar(place["x"], place["z"], down, across, "c+", linewidth=1)

    traces = TraceGeometry.of(found.records, on_line)
    _curve(found.records, traces, curve, found.period, axes[1])
    _flattened(found.records, traces, curve, found.period, axes[2])

    axes[3].plot(ridge.index, ridge["cross_dip_power"], ".-")
    error = np.nan_to_num(row["velocity_error"])
    axes[3].axvspan(row["velocity"] - error, row["velocity"] + error, color="c", alpha=0.3)
    canvas.set_axis(axes[3].xaxis, found.scan["velocity"])
    axes[3].set(ylabel="cross-dip power", ylim=(0, None), title="Focus")
    return figure


def _curve(records: xr.DataArray, traces: TraceGeometry, point: np.ndarray, period: float, ax: Axes) -> None:
    times = np.full(traces.live.shape, np.nan)
    times[traces.live] = traces.times(point)
    records = records.assign_coords(echo=(records["live"].dims, times))
    if records.sizes["receiver"] == 1:
        along = xr.Variable("shot", traces.receivers[:, 0], {"long_name": "x", "units": "m"})
        shown = records.isel(receiver=0, shot=traces.shot).assign_coords(along=along)
        shown = shown.isel(shot=(shown["echo"] < np.nanmin(times) + _AROUND * period).values)
    else:
        shown = records.isel(shot=traces.shot[traces.times(point).argmin()])
    across = "along" if "along" in shown.coords else "receiver"
    first, last = float(shown["echo"].min()) - _AROUND * period, float(shown["echo"].max()) + _AROUND * period
    gathers.gather(shown.sel(time=slice(first, last)), across=across, ax=ax, colorbar=False)
    for side in (-1, 1):  # Beside the echo, so as not to hide it.
        ax.plot(shown[across], shown["echo"] + side * period, color="c", linewidth=0.8, scaley=False)
    ax.set_title(f"Its echo{', on ' + ax.get_title() if ax.get_title() else ''}")


def _flattened(
    records: xr.DataArray, traces: TraceGeometry, point: np.ndarray, period: float, ax: Axes
) -> None:
    lags = period * np.linspace(-_AROUND, _AROUND, 16 * _AROUND + 1)
    if not (rows := traces.seeing(point, _FLATTENED_TRACES)).size:
        return
    turns = np.exp(1j * traces.dips(point, rows))
    bins = pd.cut(np.degrees(np.angle(turns / turns.mean()) + np.angle(turns.mean())), 40)
    (values,) = read_along(records, [(traces.index[rows], traces.times(point, rows) + lags[:, np.newaxis])])
    echoes = pd.DataFrame(values.real.T).groupby(bins, observed=False)
    coords = {
        "dip": xr.Variable(
            "dip", bins.categories.mid, {"long_name": "dip that the traces image", "units": "degrees"}
        ),
        "lag": lags,
    }
    image = xr.DataArray(
        echoes.sum().to_numpy() / np.sqrt(np.maximum(echoes.size().to_numpy(), 1))[:, np.newaxis], coords
    )
    canvas.image(image, "dip", "lag", ax, signed=True, colorbar=False).set_title("All shots, made flat")


def records(raw: xr.DataArray, found: Findings) -> Figure:
    """One shot, or a section, before and after it was prepared."""
    figure, axes = plt.subplots(1, 2, figsize=(13, 5), sharex=True, layout="constrained")
    live = np.flatnonzero(found.records["live"].values.any(axis=1))
    section = found.records.sizes["receiver"] == 1
    shots = live[:: live.size // _SECTION_TRACES + 1] if section else live[live.size // 2]
    for ax, each, title in zip(
        axes, (standard(raw), found.records), ("As recorded", "As swept"), strict=True
    ):
        shown = each.isel(shot=shots).compute()
        gathers.gather(shown - shown.median("time"), clip=97, ax=ax, colorbar=False)
        ax.set_title(f"{title}{', ' + ax.get_title() if ax.get_title() else ''}")
    return figure


def statics(found: Findings) -> Figure:
    """The shift of each trace, at its receiver."""
    assert found.statics is not None
    live, on_line = found.records["live"].values, "y" not in found.scan.dims
    every = slice(None, None, int(live.sum()) // 20_000 + 1)
    places, seconds = (
        stations(found.records, on_line)[1][live][every],
        1000 * found.statics.values[live][every],
    )
    ax = canvas.axes(None, (11, 3) if on_line else (7, 5.5))
    if on_line:
        shot = np.broadcast_to(found.records["shot"].values[:, np.newaxis], live.shape)[live][every]
        ax.figure.colorbar(ax.scatter(places[:, 0], seconds, 4, shot), label="shot")
        ax.set(xlabel="receiver x (m)", ylabel="static (ms)")
    else:
        means = pd.Series(seconds).groupby([places[:, 0], places[:, 1]]).mean()
        x, y = np.transpose(means.index.tolist())
        ax.figure.colorbar(ax.scatter(x, y, 30, means), label="mean static (ms)")
        ax.set(xlabel="receiver x (m)", ylabel="receiver y (m)", aspect="equal")
    return ax.get_figure(root=True)  # type: ignore[return-value]
