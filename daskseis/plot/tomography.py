"""Pictures of CRS attributes, picks and tomographic models."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from daskseis.errors import DaskseisError
from daskseis.plot import canvas
from daskseis.plot.imaging import image_gathers
from daskseis.tomography.flatness import gather_flatness
from daskseis.tomography.inversion import TRUSTED
from daskseis.tomography.picking import stacking_velocity

__all__ = ["crs_attributes", "event_picks", "flat_gathers", "model_rays", "tomography_misfit"]


def _holding(result: xr.Dataset, names: tuple[str, ...], maker: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or any(name not in result for name in names):
        raise DaskseisError(f"this plot needs the whole Dataset from {maker}, with {', '.join(names)}.")
    return result[list(names)].compute()


def crs_attributes(crs: xr.Dataset, *, min_coherence: float | None = None) -> Figure:
    """The CRS stack, its coherence and its attributes, which are blank where there is no event.

    That is below `min_coherence`; by default, a third of the coherence of the best events. The last panel is
    R_NIP / R_N: 0 on a plane, and 1 on a diffraction.
    """
    crs = _holding(crs, ("stack", "coherence", "angle", "r_nip", "k_n"), "crs_stack")
    least = float(crs["coherence"].quantile(0.99)) / 3 if min_coherence is None else min_coherence
    events = crs.where(crs["coherence"] > least)
    ratio = (events["r_nip"] * events["k_n"]).assign_attrs(long_name="R_NIP / R_N", units="1")
    steepest = max(float(abs(events["angle"]).fillna(0).quantile(0.999)), 1)
    figure, axes = plt.subplots(2, 3, figsize=(14, 7.5), sharex=True, sharey=True, layout="constrained")
    panels = (
        (crs["stack"], {"signed": True, "clip": 99}),
        (crs["coherence"], {"vmin": 0}),
        (events["angle"], {"cmap": "coolwarm", "vmin": -steepest, "vmax": steepest}),
        (events["r_nip"], {"cmap": "viridis", "clip": 98}),
        (events["k_n"], {"cmap": "coolwarm", "signed": True, "clip": 95}),
        (ratio, {"cmap": "coolwarm", "vmin": -1.5, "vmax": 1.5}),
    )
    for ax, (section, style) in zip(axes.flat, panels, strict=True):
        canvas.image(section, "cmp", "time", ax, **style)  # type: ignore[arg-type]
        ax.label_outer()
    return figure


def event_picks(crs: xr.Dataset, picks: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Picks on the CRS stack, as strokes along their dip coloured by stacking velocity."""
    crs = _holding(crs, ("stack",), "crs_stack")
    if missing := [name for name in ("cmp", "t0", "angle", "r_nip") if name not in picks]:
        raise DaskseisError(
            f"the picks have no {', '.join(missing)}. This plot needs those from pick_events."
        )
    if "v0" not in crs.attrs:
        raise DaskseisError("the Dataset has lost its attribute v0. Restore it with assign_attrs(v0=...).")
    ax = canvas.image(crs["stack"], "cmp", "time", ax, signed=True, clip=99, colorbar=False)
    v0, angle = crs.attrs["v0"], np.radians(picks["angle"].to_numpy())
    places = np.unique(picks["cmp"])
    reach = 0.4 * (np.median(np.diff(places)) if places.size > 1 else np.ptp(crs["cmp"].values) / 50)
    centres = picks[["cmp", "t0"]].to_numpy()
    stroke = reach * np.stack([np.ones(angle.size), 2 * np.sin(angle) / v0], axis=1)
    strokes = LineCollection(
        list(np.stack([centres - stroke, centres + stroke], axis=1)), cmap="plasma", lw=3
    )
    strokes.set_array(stacking_velocity(picks, v0))
    ax.add_collection(strokes, autolim=False)
    ax.figure.colorbar(strokes, ax=ax, label="stacking velocity (m/s)")
    ax.set_title(f"{len(picks)} picks")
    return ax


def model_rays(model: xr.Dataset, ax: Axes | None = None, *, rays: int = 40) -> Axes:
    """A `stereotomography` model with `rays` of its ray pairs, and every scattering point.

    The model is pale where no ray passes. Red crosses are picks that were treated as outliers.
    """
    model = _holding(model, ("velocity", "coverage", "weight", "ray_x", "ray_z"), "stereotomography")
    ax = canvas.image(model["velocity"], "x", "z", ax, cmap="viridis")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    unseen = model["coverage"].where(model["coverage"] == 0)
    canvas.image(unseen, "x", "z", ax, colorbar=False, cmap="binary", vmin=0, vmax=1, alpha=0.55)
    paths = np.stack([model[name].transpose("pick", "ray", "node").values for name in ("ray_x", "ray_z")], -1)
    kept = model["weight"].values > TRUSTED
    shown = np.random.default_rng(0).permutation(paths[kept])[: max(rays, 0)].reshape(-1, *paths.shape[2:])
    ax.add_collection(LineCollection(list(shown), colors="white", linewidths=0.5, alpha=0.7))
    ax.plot(*paths[kept, 0, 0].T, ".", color="black", markersize=2)
    ax.plot(*paths[~kept, 0, 0].T, "x", color="red", markersize=4)
    ax.set(**limits, title="" if model.attrs.get("converged", 1) else "not converged")
    return ax


def tomography_misfit(model: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The misfit at each iteration of `stereotomography`. Dotted lines mark each change to finer cells."""
    model = _holding(model, ("misfit", "cell_size"), "stereotomography")
    ax = canvas.axes(ax, (6, 4))
    iteration, size = model["iteration"].values, model["cell_size"].values
    ax.semilogy(iteration, model["misfit"].values, "o-")
    for change in np.flatnonzero(size[1:] < 0.8 * size[:-1]):
        ax.axvline(iteration[change] + 0.5, color="grey", linestyle=":")
        place = (iteration[change] + 0.6, 0.97)
        ax.text(
            *place,
            f"{float(f'{size[change + 1]:.2g}'):g} m",
            transform=ax.get_xaxis_transform(),
            rotation=90,
            va="top",
        )
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set(xlabel="iteration", ylabel="misfit")
    return ax


def flat_gathers(
    gathers: xr.DataArray, ax: Axes | None = None, *, x: ArrayLike | None = None, surface: float | None = None
) -> Axes:
    """`image_gathers` at `x`, titled with the mean `gather_flatness` of all the gathers."""
    flatness = gather_flatness(gathers, surface=surface).mean()
    ax = image_gathers(gathers, ax, x=x)
    ax.set_title(f"flatness {float(flatness):.2f}")
    return ax


def summary(crs: xr.Dataset, picks: pd.DataFrame, result: xr.Dataset, surface: float) -> Figure:
    """The picture of ``daskseis tomography``: picks, model, image, image gathers and misfit."""
    layout: Any = [["picks"] * 3 + ["model"] * 3, ["image"] * 3 + ["gathers", "gathers", "misfit"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(15, 9), layout="constrained")
    event_picks(crs, picks, axes["picks"])
    model_rays(result, axes["model"])
    canvas.image(result["image"], "x", "z", axes["image"], signed=True, clip=99, colorbar=False)
    axes["image"].set_title("depth image")
    flat_gathers(result["gathers"], axes["gathers"], surface=surface)
    tomography_misfit(result, axes["misfit"])
    return figure
