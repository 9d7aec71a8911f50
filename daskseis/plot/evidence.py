"""What `find_scatterers` found: the image, and the evidence for each target."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskseis import arguments
from daskseis.detection.scan_peaks import POINT
from daskseis.errors import DaskseisError
from daskseis.finding import Findings
from daskseis.finding.traces import Traces, nearest_shots, stations
from daskseis.plot import beams, canvas, gathers
from daskseis.survey import standard

__all__ = ["findings", "target"]

_AROUND = 4
"""Wavelengths shown on each side of a target, and periods on each side of its echo."""
_SECTION_TRACES = 2000


def findings(found: Findings) -> Figure:
    """Draw the image with its targets numbered, and the reflectors that were taken out of it.

    Each point is shown at whichever of the targets' velocities makes it brightest.
    """
    volume, lines = "y" in found.scan.dims, found.reflectors
    panels = ["bodies", *["plan"] * volume, *["reflectors"] * (len(lines) > 0)]
    wide = np.ptp(found.scan["x"].values) > 2 * np.ptp(found.scan["z"].values)
    size = (11, 3.2 * len(panels)) if wide else (6.5 * len(panels), 5.5)
    mosaic: Any = [[each] for each in panels] if wide else [panels]
    figure, axes = plt.subplot_mosaic(mosaic, figsize=size, layout="constrained")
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


def target(found: Findings, number: int = 1) -> Figure:
    """Draw the evidence for one target, counted from 1.

    That is its map at its own velocity, its curve on the nearest record, its echo with that curve made flat
    and the shots averaged, and its power against velocity.
    """
    if (number := arguments.whole("number", number)) > len(found.targets):
        raise DaskseisError(f"there is no target {number}: {len(found.targets)} were found.")
    row, ridge = found.targets.iloc[number - 1], found.ridges[number - 1]
    point, on_line = row.reindex(POINT, fill_value=0).to_numpy(float), "y" not in found.scan.dims
    figure, axes = plt.subplots(1, 4, figsize=(15, 4), width_ratios=(5, 4, 4, 3), layout="constrained")

    reach = _AROUND * row["velocity"] * found.period
    near = found.scan.sel({axis: slice(row[axis] - reach, row[axis] + reach) for axis in "xz"})
    ax = beams.beam_map(
        near.sel({name: row[name] for name in ("velocity", "y") if name in near.dims}, method="nearest"),
        ax=axes[0],
    )
    ax.errorbar(
        row["x"], row["z"], np.nan_to_num(row["z_error"]), np.nan_to_num(row["x_error"]), "c+", linewidth=1
    )

    records = found.records.isel(shot=nearest_shots(found.records, point, on_line)).compute()
    _curve(records, point, on_line, found.period, axes[1])
    _flattened(Traces.of(records, on_line), point, found.period, axes[2])

    axes[3].plot(ridge.index, ridge["power"], ".-")
    error = np.nan_to_num(row["velocity_error"])
    axes[3].axvspan(row["velocity"] - error, row["velocity"] + error, color="c", alpha=0.3)
    axes[3].set(xlabel=canvas.label(found.scan["velocity"]), ylabel="power", ylim=(0, None), title="Focus")
    return figure


def _curve(records: xr.DataArray, point: np.ndarray, on_line: bool, period: float, ax: Axes) -> None:
    ends = stations(records, on_line)
    times = sum(np.linalg.norm(end - point[:3], axis=-1) for end in ends) / point[3]
    records = records.assign_coords(echo=(records["live"].dims, np.where(records["live"], times, np.nan)))
    if records.sizes["receiver"] == 1:
        along = xr.Variable("shot", ends[1][:, 0, 0], {"long_name": "x", "units": "m"})
        shown = records.isel(receiver=0).assign_coords(along=along)
        shown = shown.isel(shot=(shown["echo"] < np.nanmin(times) + _AROUND * period).values)
    else:
        shown = records.isel(shot=int(np.nanargmin(records["echo"].min("receiver").values)))
    across = "along" if "along" in shown.coords else "receiver"
    first, last = float(shown["echo"].min()) - _AROUND * period, float(shown["echo"].max()) + _AROUND * period
    gathers.gather(shown.sel(time=slice(first, last)), across=across, ax=ax, colorbar=False)
    for side in (-1, 1):  # Beside the echo, so as not to hide it.
        ax.plot(shown[across], shown["echo"] + side * period, color="c", linewidth=0.8, scaley=False)
    ax.set_title(f"Its echo{', on ' + ax.get_title() if ax.get_title() else ''}")


def _flattened(traces: Traces, point: np.ndarray, period: float, ax: Axes) -> None:
    lags = period * np.linspace(-_AROUND, _AROUND, 16 * _AROUND + 1)
    slopes = traces.bisectors(point)
    mean = slopes.mean(axis=0)
    dip = np.degrees(
        np.angle((slopes[:, 2] + 1j * slopes[:, 0]) / (mean[2] + 1j * mean[0])) + np.arctan2(mean[0], mean[2])
    )
    bins = pd.cut(dip, 40)
    echoes = pd.DataFrame(traces.at(traces.times(point) + lags[:, np.newaxis]).real.T).groupby(
        bins, observed=False
    )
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
