"""Pictures of midpoint bins, velocity analysis, statics, sections and image gathers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from daskseis import arguments, matching
from daskseis.errors import DaskseisError
from daskseis.imaging.dix import ERROR
from daskseis.imaging.dix_inversion import UNCONSTRAINED
from daskseis.imaging.gathers import per_trace, standard_gathers
from daskseis.plot import canvas

__all__ = [
    "fold_profile",
    "image_gathers",
    "midpoint_map",
    "section",
    "semblance_panel",
    "station_statics",
    "velocity_field",
]

# No more than this many traces, samples or dots are drawn; a screen would not show them.
_MOST_DRAWN = 4000
_MOST_DOTS = 100_000


def _two_axes(array: xr.DataArray, what: str) -> tuple[xr.DataArray, str, str]:
    """A (cmp, time) or (x, z) array, thinned for drawing, and the names of its axes."""
    for across, down in (("cmp", "time"), ("x", "z")):
        if isinstance(array, xr.DataArray) and {across, down} <= set(array.dims):
            thinned = array.thin({dim: -(-array.sizes[dim] // _MOST_DRAWN) for dim in (across, down)})
            return thinned.sortby([across, down]), across, down
    found = array.dims if isinstance(array, xr.DataArray) else type(array).__name__
    raise DaskseisError(f"{what} is a DataArray with dims (cmp, time) or (x, z), not {found}.")


def section(image: xr.DataArray, ax: Axes | None = None, *, clip: float = 99, **style: Any) -> Axes:
    """Draw a stack, a time migration or a depth image. Offset classes are averaged.

    The grey scale ends at the `clip` percentile; `style` goes to Matplotlib's ``pcolormesh``.
    """
    image, across, down = _two_axes(image, "a section")
    image = image.mean("offset", keep_attrs=True) if "offset" in image.dims else image
    return canvas.image(image, across, down, ax, signed=True, clip=clip, **style)


def velocity_field(velocity: xr.DataArray, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw RMS velocities (cmp, time) or a velocity model (x, z), with contours.

    Where its ``velocity_error`` is above 15% of the velocity, the field is hatched: the picks say little
    there.
    """
    velocity, across, down = _two_axes(velocity, "a velocity field")
    velocity = velocity.compute()
    ax = canvas.image(velocity, across, down, ax, **{"cmap": "YlGnBu", **style})
    if velocity.ndim == 2 and min(velocity.shape) > 1 and velocity.max() > 1.001 * velocity.min():
        values = velocity.transpose(down, across).values
        lines = ax.contour(velocity[across], velocity[down], values, 8, colors="0.2", linewidths=0.5)
        ax.clabel(lines, fontsize=7)
    if ERROR in velocity.coords and velocity.ndim == 2 and min(velocity.shape) > 1:
        _hatch(
            velocity[ERROR].variable / velocity.variable > UNCONSTRAINED, velocity[across], velocity[down], ax
        )
    return ax


def _hatch(where: xr.Variable, across: xr.DataArray, down: xr.DataArray, ax: Axes) -> None:
    if where.any():
        values = where.transpose(*down.dims, *across.dims).values
        ax.contourf(across, down, values, [0.5, 1.5], colors="white", alpha=0.45, hatches=["//"])
        mark = Patch(facecolor="white", hatch="//", label=f"error above {UNCONSTRAINED:.0%}")
        ax.legend(handles=[mark], loc="lower right", fontsize="small")


def semblance_panel(
    semblance: xr.DataArray,
    picks: xr.DataArray | None = None,
    ax: Axes | None = None,
    *,
    cmp: float | None = None,
) -> Axes:
    """Draw the semblance at the midpoint nearest to `cmp` (by default the middle one), with `picks`."""
    if not isinstance(semblance, xr.DataArray) or not {"velocity", "time"} <= set(semblance.dims):
        raise DaskseisError("semblance_panel draws a (cmp, velocity, time) scan. Make one with semblance.")
    if "cmp" in semblance.dims:
        places = semblance["cmp"].values
        wanted = np.median(places) if cmp is None else arguments.number("cmp", cmp)
        semblance = semblance.isel(cmp=np.abs(places - wanted).argmin())
    ax = canvas.image(semblance.sortby("velocity"), "velocity", "time", canvas.axes(ax, (5, 6)), vmin=0)
    place = float(semblance["cmp"]) if "cmp" in semblance.coords else 0.0
    if picks is not None:
        picks = matching.onto(picks, semblance, "picks").compute()
        picks = picks.isel(cmp=np.abs(picks["cmp"].values - place).argmin()) if "cmp" in picks.dims else picks
        ax.autoscale(False)
        ax.plot(picks.values, picks["time"].values, color="cyan", label="picked")
        if ERROR in picks.coords:
            edges = (picks.values + side * picks[ERROR].values for side in (-1, 1))
            ax.fill_betweenx(
                picks["time"].values, *edges, color="cyan", alpha=0.25, lw=0, label="standard error"
            )
        ax.legend(loc="lower left")
    ax.set_title(f"cmp {place:g} m" if "cmp" in semblance.coords else "")
    return ax


def fold_profile(gathers: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw the fold of each bin, from gathers or their stack."""
    if "fold" not in getattr(gathers, "coords", ()) or gathers["fold"].dims != ("cmp",):
        raise DaskseisError("fold_profile needs a fold along cmp. Pass the result of cmp_gathers or stack.")
    ax = canvas.axes(ax, (8, 3))
    fold = gathers["fold"].sortby("cmp")
    ax.fill_between(fold["cmp"].values, fold.values, step="mid", color="C0", alpha=0.6, lw=0)
    ax.set(xlabel=canvas.label(fold["cmp"]), ylabel="fold", ylim=(0, 1.1 * max(fold.values.max(), 1)))
    ax.margins(x=0)
    return ax


def midpoint_map(gathers: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw sources, receivers and midpoints on the map, with the line of the bins' centres."""
    gathers = standard_gathers(gathers, "midpoint_map", offsets=False)
    if "source_x" not in gathers.coords:
        raise DaskseisError("midpoint_map needs the traces' positions. Pass the result of cmp_gathers.")
    live = gathers["live"].values
    sources, receivers = (
        np.stack([per_trace(gathers, f"{end}_{axis}")[live] for axis in "xy"])
        for end in ("source", "receiver")
    )
    ax = canvas.axes(ax)
    midpoints = (sources + receivers)[:, :: 1 + live.sum() // _MOST_DOTS] / 2
    ax.plot(*midpoints, ".", color="0.65", ms=2, label="midpoints", rasterized=True)
    ax.plot(*np.unique(receivers, axis=1), "v", color="C0", ms=3, label="receivers", rasterized=True)
    ax.plot(*np.unique(sources, axis=1), "*", color="C3", ms=5, label="sources")
    east = gathers.coords.get("easting", gathers["cmp"]).values
    ax.plot(east, gathers["northing"].values if "northing" in gathers.coords else 0 * east, "k", label="bins")
    ax.set(xlabel="easting (m)", ylabel="northing (m)")
    ax.set_aspect("equal", "datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.legend()
    return ax


def station_statics(statics: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the corrections from `residual_statics`, against whichever of x, y and z the stations follow."""
    if not isinstance(statics, xr.Dataset) or not {"source_static", "receiver_static"} <= set(statics):
        raise DaskseisError("station_statics draws the Dataset that residual_statics gives.")
    statics = statics[["source_static", "receiver_static"]].compute()
    axis = max("xyz", key=lambda name: np.ptp(statics[f"receiver_{name}"].values))
    ax = canvas.axes(ax, (8, 3.5))
    for end, marker, colour in (("receiver", "v", "C0"), ("source", "*", "C3")):
        values = statics[f"{end}_static"].sortby(f"{end}_{axis}")
        ax.plot(values[f"{end}_{axis}"], values, marker=marker, color=colour, ms=4, lw=0.5, label=f"{end}s")
    ax.set(xlabel=f"{axis} (m)", ylabel="correction (s)")
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    ax.legend()
    return ax


def image_gathers(
    gathers: xr.DataArray, ax: Axes | None = None, *, x: ArrayLike | None = None, clip: float = 99
) -> Axes:
    """Draw common-image gathers side by side, with offset growing to the right in each.

    Events are flat where the velocity is right. They curve up where it is too low, and down where too high.

    Parameters
    ----------
    gathers
        (offset, x, z), from `migrate_depth` with ``offset=``.
    x
        The places to show; the nearest columns are taken. By default, up to eight across the image.
    clip
        The percentile at which the grey scale ends.
    """
    if not isinstance(gathers, xr.DataArray) or not {"offset", "z"} <= set(gathers.dims) <= {
        "offset",
        "x",
        "z",
    }:
        raise DaskseisError("image gathers have dims (offset, x, z). Pass offset= to migrate_depth.")
    gathers = gathers if "x" in gathers.dims else gathers.expand_dims("x")
    places = gathers["x"].values
    if x is not None:
        columns = np.abs(places - arguments.axis("x", x)[:, np.newaxis]).argmin(axis=1)
    else:
        columns = np.arange(places.size) if places.size <= 8 else places.size * np.arange(1, 9) // 9
    shown = gathers.isel(x=columns).sortby(["offset", "z"]).transpose("x", "offset", "z")
    count, offsets = shown.sizes["offset"], shown["offset"].values
    coords = {"trace": np.arange(columns.size * count), "z": shown["z"].variable}
    strip = xr.DataArray(shown.values.reshape(-1, shown.sizes["z"]), coords, attrs=gathers.attrs)
    ax = canvas.image(strip, "trace", "z", ax, signed=True, clip=clip, colorbar=False)
    for edge in range(1, columns.size):
        ax.axvline(edge * count - 0.5, color="white", lw=2)
    ax.set_xticks(count * np.arange(columns.size) + (count - 1) / 2, [f"{at:g}" for at in places[columns]])
    ax.set_xlabel(f"x (m); in each gather, offsets from {offsets[0]:g} to {offsets[-1]:g} m")
    return ax
