"""Pictures of virtual sources, and of surveys planned for them."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from daskseis.errors import DaskseisError
from daskseis.plot import canvas
from daskseis.survey import standard

__all__ = ["correlation_gather", "stationary_fold", "stationary_rays", "virtual_shots"]


def correlation_gather(gather: xr.DataArray, *, clip: float = 99.5) -> Figure:
    """Draw the result of `daskseis.correlation_gather`, with its sum over shots beside it."""
    if set(gather.dims) != {"shot", "lag"}:
        raise DaskseisError(f"a correlation gather has dims (shot, lag), not {gather.dims}.")
    gather = gather.compute()
    across = _changing(gather, "shot", ("source_x", "source_y", "source_z"))
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(8, 5), sharey=True, width_ratios=(5, 1), layout="constrained"
    )
    canvas.image(gather.sortby(across), across, "lag", left, signed=True, clip=clip, colorbar=False)
    total, lag = gather.sum("shot").values, gather["lag"].values
    right.plot(total, lag, "k", lw=0.8)
    right.fill_betweenx(lag, total, where=total > 0, color="k", interpolate=True, lw=0)
    right.set(title="sum", xticks=[])
    if {"virtual_source", "receiver"} <= set(gather.coords):
        left.set_title(
            f"virtual source {gather['virtual_source'].item()}, receiver {gather['receiver'].item()}"
        )
    return figure


def _changing(array: xr.DataArray, dim: str, names: tuple[str, ...]) -> str:
    """The position that changes most along `dim` and never repeats, or else `dim` itself."""
    known = {name: array[name].values for name in names if name in array.coords}
    widest = max(known, key=lambda name: np.nan_to_num(np.ptp(known[name])), default=None)
    distinct = (
        widest and np.isfinite(known[widest]).all() and np.unique(known[widest]).size == array.sizes[dim]
    )
    return widest if widest and distinct else dim


def virtual_shots(virtual: xr.DataArray, *, count: int = 3, clip: float = 98) -> Figure:
    """Draw `count` records from along the result of `daskseis.virtual_sources`. A star marks each source."""
    virtual = standard(virtual)
    usable = np.flatnonzero(virtual["live"].values.any(axis=1))
    if count < 1 or not usable.size:
        raise DaskseisError("there is nothing to draw: count must be one or more, and some trace live.")
    count = min(count, usable.size)
    chosen = virtual.isel(shot=usable[((np.arange(count) + 0.5) * usable.size / count).astype(int)]).compute()
    figure, axes = plt.subplots(
        1, count, figsize=(4 * count, 5), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, record in zip(axes.flat, chosen, strict=True):
        across = _changing(record, "receiver", ("receiver_x", "receiver_y", "receiver_z"))
        canvas.image(record.sortby(across), across, "time", ax, signed=True, clip=clip, colorbar=False)
        place = record["shot" if across == "receiver" else across.replace("receiver", "source")].item()
        ax.plot(place, record["time"].values[0], "r*", ms=12, clip_on=False)
        ax.set_title(f"virtual source {record['shot'].item()}", pad=10)
        ax.label_outer()
    return figure


def _check_rays(rays: xr.Dataset) -> None:
    if not isinstance(rays, xr.Dataset) or "served" not in rays:
        raise DaskseisError("pass the Dataset that daskseis.stationary_phase returns.")


def stationary_rays(rays: xr.Dataset, ax: Axes | None = None, *, count: int = 25) -> Axes:
    """Draw `count` of the served rays from `daskseis.stationary_phase`, and the lit part of the reflector."""
    _check_rays(rays)
    ax = canvas.axes(ax, (7, 6))
    source, receiver = np.nonzero(rays["served"].values)
    shot, x, z = (
        rays[name].values[source, receiver] for name in ("source_x", "reflection_x", "reflection_z")
    )
    zero = np.zeros(shot.size)
    a, b = rays["virtual_source_z"].values[source], rays["receiver_z"].values[receiver]
    paths = np.stack([np.c_[shot, zero], np.c_[zero, a], np.c_[x, z], np.c_[zero, b]], axis=1)
    paths = paths[np.argsort(z, kind="stable")[np.linspace(0, z.size - 1, min(count, z.size)).astype(int)]]
    ax.add_collection(
        LineCollection(list(paths[:, :2]), colors="0.65", lw=0.7, label="cancelled by correlation")
    )
    ax.add_collection(LineCollection(list(paths[:, 1:]), colors="C0", lw=0.7, label="virtual reflection"))
    ax.plot(*paths[:, 0].T, "r*", label="stationary shot")
    ax.plot(np.zeros(rays.sizes["receiver_z"]), rays["receiver_z"], "k.", ms=3, label="receivers")
    ax.plot(x, z, ".", color="C1", ms=4, label="lit reflector")
    ax.set(xlabel="x (m)", ylabel="depth z (m)", aspect="equal")
    ax.yaxis.set_inverted(True)
    ax.legend(loc="best", fontsize="small")
    return ax


def stationary_fold(rays: xr.Dataset, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw fold against depth from `daskseis.stationary_phase`. Pass one `ax` and a `label` to compare."""
    _check_rays(rays)
    ax = canvas.axes(ax, (4.5, 6))
    ax.plot(rays["fold"], rays["z"], lw=1.2, label=label and canvas.literal(label))
    ax.set(xlabel="fold", ylabel="depth of the reflection point (m)")
    ax.yaxis.set_inverted(True)
    if label:
        ax.legend()
    return ax
