"""Refraction: records with their branches, scans, beams, travel-time curves and depth sections."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from daskseis.errors import DaskseisError
from daskseis.plot import canvas
from daskseis.refraction.branches import branches_of, surface_spread
from daskseis.refraction.breaks import standard_breaks

__all__ = [
    "first_breaks",
    "refraction_beams",
    "refraction_scan",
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
        arrival = branch.intercept + ends / branch.velocity
        latest = max(latest, 1.25 * arrival.max() + np.nan_to_num(branch.get("period", 0)))
        doubt = "" if branch.status == "ok" else f" ({branch.status})"
        label = f"side {side}, layer {layer}: {branch.velocity:.0f} m/s{doubt}"
        ax.plot(side * ends, arrival, "--" if doubt else "-", color=_colour(layer), zorder=3, label=label)
    shown = (time >= -0.05 * (latest or time[-1])) & (time <= (latest or time[-1]))
    traces = np.nan_to_num(survey.values[0, live][:, shown])
    traces = traces - np.median(traces, axis=1, keepdims=True)
    traces /= np.maximum(np.abs(traces).max(axis=1, keepdims=True), 1e-30)
    distance = offset.values[0, live]
    width = (np.ptp(distance) or np.abs(distance).max()) / distance.size
    for position, trace in zip(distance, np.clip(gain * traces, -1, 1), strict=True):
        ax.plot(position + width * trace, time[shown], color="0.25", linewidth=0.4)
    ax.set(xlabel="offset (m)", ylabel="time (s)", ylim=time[shown][[-1, 0]])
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
    areal = bool(breaks["receiver_along"].isnull().all())
    x = (abs(breaks["offset"]) if areal else breaks["receiver_along"]).values
    ax = canvas.axes(ax)
    curves = [
        np.c_[row, time][row.argsort()] for row, time in zip(x, breaks["predicted"].values, strict=True)
    ]
    ax.add_collection(LineCollection(curves, colors="0.5", linewidths=0.6, label="predicted"))
    layers, picked = breaks["layer"].values, breaks["picked"].values
    for layer in np.unique(layers[np.isfinite(picked)]):
        own = layers == layer
        ax.plot(x[own], picked[own], ".", color=_colour(layer), markersize=3, label=f"layer {layer:.0f}")
    ax.autoscale_view()
    ax.set(xlabel="offset (m)" if areal else "distance along the line (m)", ylabel="first break (s)")
    ax.yaxis.set_inverted(True)
    _legend(ax, loc="lower center")
    return ax


def refractor_section(section: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a `refractor_section`: each layer's top, in a band of two standard errors."""
    if not isinstance(section, xr.Dataset) or "z" not in section or set(section.dims) != {"layer", "x"}:
        raise DaskseisError("plot.refractor_section needs the (layer, x) Dataset of refractor_section.")
    section = section.compute().sortby("x")
    ax = canvas.axes(ax, (8, 3.5))
    for layer in section["layer"].values:
        top = section.sel(layer=layer)
        if top["z"].notnull().any():
            label = f"{top['velocity'].item():.0f} ± {top['velocity_error'].item():.0f} m/s"
            ax.plot(top["x"], top["z"], color=_colour(layer), label=label)
            band = 2 * top["depth_error"]
            ax.fill_between(top["x"], top["z"] - band, top["z"] + band, color=_colour(layer), alpha=0.2, lw=0)
    ax.set(xlabel="distance along the line (m)", ylabel="depth z (m)")
    ax.yaxis.set_inverted(True)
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
