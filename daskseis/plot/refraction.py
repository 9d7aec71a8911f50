"""Refraction: picks, branches, statics, scans, beams, travel-time curves and depth sections."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from daskseis.errors import DaskseisError
from daskseis.plot import canvas
from daskseis.refraction.breaks import breaks_of
from daskseis.refraction.breaks import first_breaks as pick
from daskseis.refraction.layers.branches import branches_of, surface_spread
from daskseis.refraction.picking.shot_arrival import STATUSES
from daskseis.refraction.tables import break_coordinates, standard_breaks
from daskseis.survey import standard

__all__ = [
    "first_breaks",
    "picks",
    "refraction_beams",
    "refraction_scan",
    "refraction_statics",
    "refractor_depths",
    "refractor_section",
    "refractors",
]

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")


def _colour(layer: int) -> str:
    return _COLOURS[int(layer) % len(_COLOURS)]


def _one_shot(array: xr.DataArray) -> xr.DataArray:
    if array.sizes.get("shot", 1) != 1:
        raise DaskseisError(f"this picture is of one shot, not {array.sizes['shot']}. Select it with sel.")
    return array.squeeze("shot") if "shot" in array.dims else array


def _legend(ax: Axes, **where: str) -> None:
    """A legend with each label once, if there are any."""
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small", **where)  # type: ignore[call-overload]


def _wiggles(
    ax: Axes, traces: np.ndarray, time: np.ndarray, place: np.ndarray, until: np.ndarray, gain: float
) -> None:
    """Traces down to the last of `until`, each scaled to its peak before its own, and clipped."""
    latest = max(until.max(), time[min(1, time.size - 1)])
    shown = (time >= min(-latest / 20, until.min() - latest / 4)) & (time <= latest)
    time, traces = time[shown], np.nan_to_num(traces[:, shown])
    early = np.ma.masked_array(traces, time > np.maximum(until, time[0])[:, np.newaxis])
    level = np.ma.median(early, axis=1, keepdims=True).data
    peak = np.abs(early - level).max(axis=1, keepdims=True).data
    width = (np.ptp(place) or np.abs(place).max() or 1) / place.size
    across = place[:, np.newaxis] + width * np.clip(
        gain * (traces - level) / np.where(peak > 0, peak, 1), -1, 1
    )
    curves = np.stack(np.broadcast_arrays(across, time), axis=-1)
    ax.add_collection(LineCollection(list(curves), colors="0.25", linewidths=0.4))
    ax.autoscale_view()
    ax.set(ylabel="time (s)", ylim=time[[-1, 0]])


def picks(
    survey: xr.DataArray, breaks: xr.Dataset | None = None, *, gain: float = 2, ax: Axes | None = None
) -> Axes:
    """Draw one shot with its picks of `first_breaks`, in bars of two errors.

    Each trace is scaled to its first cycle, times `gain`, and clipped. A mark at the top says why a trace has
    no pick.
    """
    survey = standard(survey)
    _one_shot(survey)
    survey = survey.compute()
    found = breaks_of(survey, pick(survey) if breaks is None else breaks, "plot.picks").isel(shot=0)
    coords, live = break_coordinates(survey), survey["live"].values[0]
    east, north, depth = (np.ptp(coords[f"receiver_{axis}"].values[0, live]) for axis in "xyz")
    if depth > np.hypot(east, north):
        place, name = coords["receiver_z"].values[0], "receiver z (m)"
    elif coords["receiver_along"].isnull().all():
        place, name = survey["receiver"].values, "channel"
    else:
        place, name = coords["receiver_along"].values[0], "distance along the line (m)"
    time, trigger = survey["time"].values, found["trigger_error"].item()
    arrival = found["picked"].values + trigger
    passed, until = np.isfinite(arrival), np.full(place.size, time[-1])
    if passed.any():
        order = np.argsort(place[passed])
        period = np.nan_to_num(found["period"].item(), nan=arrival[passed].max() / 4)
        until = np.interp(place, place[passed][order], arrival[passed][order]) + period
    ax = canvas.axes(ax)
    latest = until[live].max() + (period if passed.any() else 0)
    _wiggles(ax, survey.values[0, live], time, place[live], np.where(passed, until, latest)[live], gain)
    errors = 2 * found["error"].values[passed]
    ax.errorbar(
        place[passed], arrival[passed], errors, fmt=".", color=_colour(1), markersize=4, elinewidth=0.8
    )
    for status in np.unique(found["status"].values[live & ~passed]):
        own = place[live & (found["status"].values == status)]
        colour = (
            _colour(2 + (STATUSES.index(status) if status in STATUSES else 0))
            if status != "no arrival"
            else "0.5"
        )
        ax.plot(
            own,
            np.ones(own.size),
            "v",
            color=colour,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            label=status,
        )
    late = f", trigger error {1000 * trigger:+.3g} ms" if trigger else ""
    ax.set_xlabel(name)
    ax.set_title(
        canvas.literal(f"shot {survey['shot'].item()}: {passed.sum()} of {live.sum()} picked{late}"), pad=9
    )
    _legend(ax, loc="lower left")
    return ax


def refraction_statics(statics: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw `refraction_statics` for sources and receivers: along a line, or over an area as a map."""
    if not isinstance(statics, xr.Dataset) or "receiver_static" not in statics:
        raise DaskseisError("plot.refraction_statics needs the Dataset that refraction_statics returns.")
    ax = canvas.axes(ax, (8, 3.5))
    stations = statics["receiver_static"].to_dataframe().drop_duplicates(["receiver_x", "receiver_y"])
    if statics["receiver_along"].isnull().all():
        dots = ax.scatter(
            stations["receiver_x"], stations["receiver_y"], 12, 1000 * stations["receiver_static"]
        )
        ax.figure.colorbar(dots, ax=ax, label="receiver static (ms)")
        ax.plot(statics["source_x"], statics["source_y"], "k*", label="sources")
        ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    else:
        stations = stations.sort_values("receiver_along")
        ax.plot(stations["receiver_along"], 1000 * stations["receiver_static"], ".-", label="receivers")
        own = statics["source_static"] + statics["trigger_error"]
        ax.plot(statics["source_along"], 1000 * own, "*", color=_colour(1), label="sources")
        ax.set(xlabel="distance along the line (m)", ylabel="static (ms)")
    _legend(ax)
    return ax


def refractors(
    survey: xr.DataArray, branches: xr.Dataset | None = None, *, gain: float = 3, ax: Axes | None = None
) -> Axes:
    """Draw the first arrivals of one shot, with the branches of `refractors` over them.

    Each trace is scaled to its peak in the window, times `gain`, and clipped. Doubtful branches are dashed.
    """
    survey, offset = surface_spread(survey, "plot.refractors")
    _one_shot(survey)
    survey = survey.compute()
    found = branches_of(survey, branches, "plot.refractors").isel(shot=0).compute()
    ax = canvas.axes(ax)
    time, live = survey["time"].values, survey["live"].values[0]
    latest = 0.0
    for (side, layer), branch in found.to_dataframe(["side", "layer"]).dropna(subset="velocity").iterrows():
        ends = np.array([branch.min_offset * (layer > 0), branch.max_offset])
        arrival = branch.intercept + branch.get("trigger_error", 0) + ends / branch.velocity
        latest = max(latest, 1.25 * arrival.max() + np.nan_to_num(branch.get("period", 0)))
        doubt = "" if branch.status == "ok" else f" ({branch.status})"
        label = f"side {side}, layer {layer}: {branch.velocity:.0f} m/s{doubt}"
        ax.plot(side * ends, arrival, "--" if doubt else "-", color=_colour(layer), zorder=3, label=label)
    distance = offset.values[0, live]
    _wiggles(ax, survey.values[0, live], time, distance, np.full(distance.size, latest or time[-1]), gain)
    ax.set_xlabel("offset (m)")
    ax.set_title(canvas.literal(f"shot {found['shot'].item()}"))
    _legend(ax, loc="lower left" if distance.mean() > 0 else "lower right")
    return ax


def refraction_scan(scan: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw the `refraction_scan` of one shot and side, with a cross on its peak.

    A side without traces is left out, so an end shot needs no side selected.
    """
    scan = _one_shot(scan).compute()
    scan = scan.dropna("side", how="all") if "side" in scan.dims else scan
    if not scan.notnull().any():
        raise DaskseisError("the scan is empty: that side of the shot has fewer than three traces.")
    ax = canvas.image(scan, "velocity", "intercept", ax)
    peak = scan.isel(scan.argmax(...))  # type: ignore[arg-type]
    ax.plot(peak["velocity"], peak["intercept"], "+", color="cyan", markersize=12)
    ax.set_title(f"peak at {peak['velocity'].item():.0f} m/s and {1e3 * peak['intercept'].item():.3g} ms")
    ax.yaxis.set_inverted(True)
    return ax


def refraction_beams(beams: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw the `refraction_beams` of one shot, each scaled to its peak, with a mark at its intercept."""
    beams = _one_shot(beams).compute()
    beams = beams.expand_dims([dim for dim in ("side", "layer") if dim not in beams.dims])
    rows = beams.stack(row=("side", "layer")).dropna("row", how="all")
    if not rows.size:
        raise DaskseisError("there are no beams, as no branch was found. See the branches' status.")
    latest = float(rows["intercept"].max())
    rows = rows.sel(time=slice(-latest / 2, 4 * latest)) if latest > 0 else rows
    ax = canvas.axes(ax, (8, 3.5))
    for level in range(rows.sizes["row"]):
        beam = rows.isel(row=level)
        ax.plot(beam["time"], level - 0.45 * beam / abs(beam).max(), color=_colour(beam["layer"].item()))
        ax.vlines(beam["intercept"].item(), level - 0.45, level + 0.45, "k", linestyles=":")
    ax.set_yticks(range(rows.sizes["row"]), [f"side {s}, layer {n}" for s, n in rows["row"].values])
    ax.set_xlabel("time less offset / velocity (s)")
    ax.yaxis.set_inverted(True)
    return ax


def first_breaks(breaks: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the travel-time curves of `first_breaks`: predictions as lines, and picks as dots by layer."""
    breaks = standard_breaks(breaks, "plot.first_breaks").compute()
    along = breaks["receiver_along"]
    areal = not float(along.max() - along.min()) > float(
        breaks["receiver_z"].max() - breaks["receiver_z"].min()
    )
    x = (abs(breaks["offset"]) if areal else breaks["receiver_along"]).values
    ax = canvas.axes(ax)
    curves = [
        np.c_[row, time][row.argsort()] for row, time in zip(x, breaks["predicted"].values, strict=True)
    ]
    ax.add_collection(
        LineCollection(
            curves, colors="0.5", linewidths=0.6, label="predicted" if breaks["predicted"].count() else None
        )
    )
    layers, picked = breaks["layer"].values, breaks["picked"].values
    ax.plot(x[np.isnan(layers)], picked[np.isnan(layers)], ".", color="0.3", markersize=3)
    for layer in np.unique(layers[np.isfinite(picked + layers)]):
        own = layers == layer
        ax.plot(x[own], picked[own], ".", color=_colour(layer), markersize=3, label=f"layer {layer:.0f}")
    ax.autoscale_view()
    ax.set(xlabel="offset (m)" if areal else "distance along the line (m)", ylabel="first break (s)")
    ax.yaxis.set_inverted(True)
    _legend(ax, loc="lower center")
    return ax


def refractor_section(section: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a `refractor_section`: each layer's top, in a band of two standard errors.

    It is drawn against elevation, or against depth if the ground is level at zero.
    """
    if not isinstance(section, xr.Dataset) or "z" not in section or set(section.dims) != {"layer", "x"}:
        raise DaskseisError("plot.refractor_section needs the (layer, x) Dataset of refractor_section.")
    section = section.compute().sortby("x")
    ax = canvas.axes(ax, (8, 3.5))
    level = not section["z"].isel(layer=0).any()
    section["z"] = section["z"] * (1 if level else -1)
    for layer in section["layer"].values:
        top = section.sel(layer=layer)
        if top["z"].notnull().any():
            label = f"{top['velocity'].item():.0f} ± {top['velocity_error'].item():.0f} m/s"
            ax.plot(top["x"], top["z"], color=_colour(layer), label=label)
            band = 2 * top["depth_error"]
            ax.fill_between(top["x"], top["z"] - band, top["z"] + band, color=_colour(layer), alpha=0.2, lw=0)
    ax.set(xlabel="distance along the line (m)", ylabel="depth (m)" if level else "elevation (m)")
    ax.yaxis.set_inverted(level)
    _legend(ax)
    return ax


def refractor_depths(layers: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the depths under each shot, from `layer_thickness` or `dipping_refractors`, with two errors."""
    if not isinstance(layers, xr.Dataset) or "depth" not in layers or "shot" not in layers.coords:
        raise DaskseisError("plot.refractor_depths needs a result of layer_thickness or dipping_refractors.")
    table = layers.expand_dims([dim for dim in ("shot", "layer") if dim not in layers.dims]).to_dataframe()
    table = table.reset_index().dropna(subset="depth")
    across = "x" if table["x"].notna().all() else "shot"
    ax = canvas.axes(ax, (8, 3.5))
    for layer, rows in table.groupby("layer"):
        style: dict[str, Any] = {
            "fmt": "o-" if "dip" in layers else "o",
            "markersize": 4,
            "label": f"top of layer {layer}",
        }
        ax.errorbar(rows[across], rows["depth"], 2 * rows["depth_error"], color=_colour(layer), **style)
    ax.set(xlabel="distance along the line (m)" if across == "x" else "shot", ylabel="depth (m)")
    ax.yaxis.set_inverted(True)
    _legend(ax)
    return ax
