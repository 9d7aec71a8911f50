"""Beam maps, and the targets in them."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from daskseis import units
from daskseis.beamforming import best_velocity
from daskseis.beamforming.acquisition import AcquisitionGeometry
from daskseis.errors import DaskseisError
from daskseis.plot import canvas

__all__ = ["beam_map", "beam_profile", "power_against_velocity", "sweep"]

_NUMBERED, _CURVES = 30, 5
_MOST_CELLS = 700
"""Along either side of a picture. A finer map is shown by the highest value in each block of cells."""


def _nearest(scan: xr.DataArray, target: pd.Series, keep: str) -> xr.DataArray:
    """The scan at a target, in every dimension that the target has except those named in `keep`."""
    dims = [dim for dim in scan.dims if dim in target and dim not in keep.split()]
    return scan.sel({dim: target[dim] for dim in dims}, method="nearest")


def _peak(scan: xr.DataArray) -> pd.Series:
    index = np.unravel_index(int(abs(scan).fillna(0).data.argmax()), scan.shape)
    return pd.Series({dim: scan[dim].values[i] for dim, i in zip(scan.dims, index, strict=True)})


def _power(scan: xr.DataArray | xr.Dataset) -> xr.DataArray:
    return scan["power"] if isinstance(scan, xr.Dataset) else scan


def beam_map(
    scan: xr.DataArray | xr.Dataset,
    targets: pd.DataFrame | None = None,
    *,
    plan: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw power against x and depth, with the `targets` from `detect` ringed and numbered.

    A sweep is shown at each point's best velocity; select one velocity to see its map, on which only the
    targets that it shows at half their power or more are ringed. A volume is shown by
    its highest power along y or, with `plan`, along z. `style` goes to Matplotlib's ``pcolormesh``.
    """
    power = _power(scan)
    down, hidden = ("y", "z") if plan else ("z", "y")
    if not {"x", down} <= set(power.dims):
        raise DaskseisError(f"this map needs x and {down} axes, but the scan has {power.dims}.")
    title = units.speed(float(power["velocity"])) if power.coords.get("velocity", power).ndim == 0 else ""
    if "velocity" in power.dims or isinstance(scan, xr.Dataset):
        title = "best velocity at each point"
        power = best_velocity(power)["power"] if "velocity" in power.dims else power
    power = _thinned(
        power.max(hidden, keep_attrs=True) if hidden in power.dims else power, ("x", down)
    ).compute()
    signed = bool((power < 0).any())
    if not signed and not {"norm", "vmin", "vmax"} & set(style):
        style["norm"] = PowerNorm(0.5, vmin=0)  # Colour follows amplitude, so that weak bodies show too.
    ax = canvas.image(power, "x", down, ax, signed=signed, **style)
    ax.set_title(title)
    ax.ticklabel_format(useOffset=False, style="plain")
    if 1 / 3 < np.ptp(power["x"].values) / max(np.ptp(power[down].values), 1e-300) < 3:
        ax.set_aspect("equal")
    if targets is not None:
        targets = targets.set_axis(range(1, len(targets) + 1))
        if "velocity" in targets and "power" in targets and power.coords.get("velocity", power).ndim == 0:
            there = power.sel(
                {axis: xr.Variable("target", targets[axis]) for axis in ("x", down)}, method="nearest"
            )
            targets = targets[np.abs(there.values) >= targets["power"] / 2]
        ax.scatter(targets["x"], targets[down], s=260, facecolors="none", edgecolors="cyan", linewidths=1)
        for number, *place in targets[["x", down]].head(_NUMBERED).itertuples():
            ax.annotate(str(number), tuple(place), xytext=(8, 8), textcoords="offset points", color="cyan")
    return ax


def _thinned(power: xr.DataArray, axes: tuple[str, str]) -> xr.DataArray:
    sizes = {axis: every for axis in axes if (every := -(-power.sizes[axis] // _MOST_CELLS)) > 1}
    if not sizes:
        return power
    blocks = power.coarsen(sizes, boundary="trim")
    high, low = blocks.max(keep_attrs=True), blocks.min()  # type: ignore[attr-defined]
    return high.where(high >= -low, low)


def at_velocities(scan: xr.DataArray, speeds: Any) -> tuple[xr.DataArray, str]:
    """The highest power at each point among the maps nearest to `speeds`, or among all; and words for
    that."""
    if len(speeds):
        scan = scan.sel(
            velocity=np.unique(scan["velocity"].sel(velocity=np.asarray(speeds), method="nearest"))
        )
    low, high = scan["velocity"].values.min(), scan["velocity"].values.max()
    words = f"the best of {units.speed(low).split()[0]} to " if low < high else ""
    return scan.max("velocity", keep_attrs=True), f"at {words}{units.speed(high)}"


def beam_profile(
    scan: xr.DataArray | xr.Dataset,
    target: pd.Series | None = None,
    *,
    along: str = "x",
    ax: Axes | None = None,
) -> Axes:
    """Draw power `along` x, y or z through a `target` (a row from `detect`), or through the highest peak."""
    power = _power(scan)
    if along not in power.dims:
        raise DaskseisError(f"along must be one of the scan's axes {power.dims}, not {along!r}.")
    target = _peak(power) if target is None else target
    profile = _nearest(power, target, along).squeeze().compute()
    if profile.ndim != 1:
        raise DaskseisError(f"a profile has one axis, but {profile.dims} are left. Select with sel.")
    ax = canvas.axes(ax, (7, 4))
    level = float(profile.sel({along: target[along]}, method="nearest")) / 4
    if along == "z":
        ax.plot(profile, profile[along])
        ax.axvline(level, color="0.6", linestyle=":")
        ax.set(xlabel=canvas.label(profile), ylabel=canvas.label(profile[along]))
        ax.yaxis.set_inverted(True)
    else:
        ax.plot(profile[along], profile)
        ax.axhline(level, color="0.6", linestyle=":")
        ax.set(xlabel=canvas.label(profile[along]), ylabel=canvas.label(profile))
    if np.isfinite(width := target.get(f"width_{along}", np.nan)):
        ax.set_title(f"{width:.3g} m wide at a quarter of the peak")
    return ax


def power_against_velocity(
    scan: xr.DataArray, targets: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the highest power at each velocity: near each of the first five `targets`, or anywhere.

    A target's image moves deeper at a faster velocity, and the curve follows it.
    """
    if "velocity" not in scan.dims:
        raise DaskseisError(f"the scan has no velocity axis, only {scan.dims}. Sweep a list of velocities.")
    ax = canvas.axes(ax, (7, 4))
    others = [dim for dim in scan.dims if dim != "velocity"]
    if targets is None or targets.empty:
        ax.plot(scan["velocity"], scan.max(others), ".-")
    else:
        for number, (_, target) in enumerate(targets.head(_CURVES).iterrows(), 1):
            ax.plot(scan["velocity"], _along_ridge(scan, target), ".-", label=f"target {number}")
        ax.legend(fontsize="small")
    canvas.set_axis(ax.xaxis, scan["velocity"])
    ax.set_ylabel(canvas.label(scan))
    return ax


def _along_ridge(scan: xr.DataArray, target: pd.Series) -> xr.DataArray:
    """Per velocity, the highest power at the target or where that velocity would put its echo's depth."""
    datum = summed.origin[2] if (summed := AcquisitionGeometry.of(scan)) else 0
    moved = datum + (target["z"] - datum) * scan["velocity"] / target["velocity"]
    reach = {axis: np.nan_to_num(target[f"width_{axis}"]) / 2 for axis in "xyz" if axis in scan.dims}
    near = {axis: abs(scan[axis] - target[axis]) <= reach[axis] for axis in reach}
    depths = near.pop("z") | (abs(scan["z"] - moved) <= reach["z"])
    box = scan.isel({axis: inside.values for axis, inside in near.items()})
    return box.where(depths).max([dim for dim in scan.dims if dim != "velocity"])


def sweep(scan: xr.DataArray | xr.Dataset, targets: pd.DataFrame) -> Figure:
    """A summary: the map at the targets' velocities, the first one's profile, and power against velocity."""
    power = _power(scan)
    swept = power.sizes.get("velocity", 1) > 1
    panels: Any = [
        ["map", "profile"],
        ["plan" if "y" in power.dims else "map", "velocity" if swept else "depth"],
    ]
    figure, axes = plt.subplot_mosaic(panels, figsize=(13, 6.5), width_ratios=(3, 2), layout="constrained")
    first = _peak(power) if targets.empty else targets.iloc[0]
    shown, title = scan, None
    if "velocity" in power.dims:
        shown, title = at_velocities(power, targets["velocity"] if len(targets) else [first["velocity"]])
    beam_map(shown, targets, ax=axes["map"]).set(**{"title": title} if title else {})
    if "plan" in axes:
        beam_map(shown, targets, plan=True, ax=axes["plan"])
    beam_profile(scan, first, ax=axes["profile"])
    if swept:
        power_against_velocity(power, targets, ax=axes["velocity"])
    else:
        beam_profile(scan, first, along="z", ax=axes["depth"])
    if targets.empty:
        figure.suptitle("No significant target; shown at the highest peak")
    return figure
