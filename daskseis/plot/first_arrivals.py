"""Pictures of a first-arrival tomogram: its velocities, its rays and its fit."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from daskseis.errors import DaskseisError
from daskseis.plot import canvas

__all__ = ["first_arrival_misfit", "ray_coverage", "tomogram", "tomogram_summary"]

_UNITS = (("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9))


def _checked(model: xr.Dataset) -> xr.Dataset:
    names = ("velocity", "coverage", "picked", "predicted", "surface", "source_along", "receiver_along")
    if not isinstance(model, xr.Dataset) or any(name not in model.variables for name in names):
        raise DaskseisError("this plot needs the whole Dataset from first_arrival_tomography.")
    return model.compute()


def _upright(model: xr.Dataset) -> bool:
    return bool(np.ptp(model["z"].values) > np.ptp(model["x"].values))


def _finite(array: xr.DataArray) -> np.ndarray:
    return array.values[np.isfinite(array.values)]


def _section(model: xr.Dataset, values: xr.DataArray, ax: Axes | None, **style: Any) -> Axes:
    """`values` against elevation, down to the last lit cell, with the ground and the stations."""
    ax = canvas.axes(ax, (5, 7) if _upright(model) else (10, 4))
    x, elevation = model["x"].values, -model["z"].values
    shown = values.where(model["coverage"] > 0).transpose("z", "x").values
    mesh = ax.pcolormesh(x, elevation, shown, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=canvas.label(values))
    ax.plot(x, -model["surface"].values, color="black", linewidth=1)
    used = model["picked"].notnull()
    for end, mark in (
        ("receiver", {"marker": "v", "ms": 3, "c": "black"}),
        ("source", {"marker": "*", "ms": 8, "c": "red"}),
    ):
        places = [
            model[f"{end}_{axis}"].where(used).transpose(*used.dims).values[used.values]
            for axis in ("along", "z")
        ]
        along, z = np.unique(places, axis=1)
        ax.plot(along, -z, linestyle="", clip_on=False, **mark)  # type: ignore[arg-type]
    lowest = elevation[np.isfinite(shown).any(axis=1)].min(initial=elevation[1])
    margin = (elevation[0] - lowest) / 20
    ax.set(xlabel="x (m)", ylabel="elevation (m)", ylim=(lowest - margin, elevation[0] + margin))
    if _upright(model):
        ax.set_aspect("equal")
    return ax


def tomogram(model: xr.Dataset, ax: Axes | None = None, **style: Any) -> Axes:
    """Velocity against elevation, blank where no ray passes. `style` goes to ``pcolormesh``."""
    model = _checked(model)
    low, high = np.quantile(_finite(model["velocity"]), (1 / 200, 199 / 200))
    limits = {} if "norm" in style else {"vmin": low, "vmax": high}
    return _section(model, model["velocity"], ax, **{"cmap": "viridis"} | limits | style)


def ray_coverage(model: xr.Dataset, ax: Axes | None = None) -> Axes:
    """How many rays pass through each cell. Velocity is better known where many do, in several directions."""
    model = _checked(model)
    return _section(model, model["coverage"], ax, cmap="cividis", norm=LogNorm())


def first_arrival_misfit(model: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each pick less its time through the model, at the places of its source and receiver.

    A row of one colour is a shot with a timing error, and a column is a misplaced or delayed receiver.
    """
    model = _checked(model)
    residual = model["picked"] - model["predicted"]
    used, rms = np.isfinite(residual.values), float(np.sqrt((residual**2).mean()))
    unit, factor = next((each for each in _UNITS if float(model["picked"].max()) * each[1] >= 5), _UNITS[-1])
    ax, places = canvas.axes(ax), {}
    for end in ("receiver", "source"):
        along, z = (model[f"{end}_{axis}"].broadcast_like(residual).values[used] for axis in ("along", "z"))
        places[f"{end} elevation (m)" if np.ptp(z) > np.ptp(along) else f"{end} x (m)"] = (
            -z if np.ptp(z) > np.ptp(along) else along
        )
    limit = float(np.quantile(np.abs(residual.values[used]), 49 / 50)) * factor or 1.0
    size = float(np.clip(300 / max(used.shape), 3, 8)) ** 2
    across, up = places.values()
    dots = ax.scatter(
        across,
        up,
        size,
        residual.values[used] * factor,
        marker="s",
        cmap="coolwarm",
        vmin=-limit,
        vmax=limit,
        lw=0,
    )
    ax.figure.colorbar(dots, ax=ax, label=f"picked - predicted ({unit})", extend="both")
    title = f"{used.sum()} picks, RMS misfit {rms * factor:.2g} {unit}"
    ax.set(title=title, **dict(zip(("xlabel", "ylabel"), places, strict=True)))
    return ax


def tomogram_summary(model: xr.Dataset) -> Figure:
    """`tomogram`, `ray_coverage` and `first_arrival_misfit` together."""
    model = _checked(model)
    if _upright(model):
        figure, axes = plt.subplots(1, 3, figsize=(13, 6), width_ratios=(1, 1, 2), layout="constrained")
    else:
        figure, axes = plt.subplots(3, 1, figsize=(10, 9), layout="constrained")
    for draw, ax in zip((tomogram, ray_coverage, first_arrival_misfit), axes, strict=True):
        draw(model, ax)
    return figure
