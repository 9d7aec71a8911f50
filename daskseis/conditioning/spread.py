"""Which traces lie side by side, and how far apart: what filters across traces need to know."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskseis import arguments, geometry, masks
from daskseis.conditioning.traces import live_in_order, per_trace
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.survey import RECEIVER, SOURCE, standard

# How far a trace may stand from an even grid, in spacings, and the share of that grid that traces must fill.
_MISFIT, _FILLED = 0.2, 0.75
# A spread with less than this cosine to the line is a cross-line.
_ACROSS = 0.1


def trace_dim(array: xr.DataArray, along: str | None, purpose: str) -> str:
    """The dimension along which neighbours lie: receivers in a shot, or the traces of a section."""
    sizes = live_in_order(array).sizes
    if along is None:
        along = next((dim for dim in ("receiver", "trace", "cmp", "shot") if sizes.get(dim, 0) > 1), None)
    else:
        arguments.choice("along", along, tuple(sizes))
    if along is None or sizes[along] < 2:
        raise DaskseisError(f"{purpose} works across neighbouring traces, but the data has {dict(sizes)}.")
    return along


def trace_axis(array: xr.DataArray, dim: str) -> int:
    """Where `dim` is in the blocks that `map_traces` hands to a kernel."""
    return live_in_order(array).dims.index(dim)


def positions(array: xr.DataArray, dim: str) -> np.ndarray:
    """(x, y, z) of every trace, on a last axis, with x along the line; NaN where unknown.

    Along ``shot`` it is the source's position, and along ``trace`` the offset.
    """
    live = live_in_order(array)
    points = np.zeros((*live.shape, 3))
    if dim not in ("shot", "receiver"):
        name = "offset" if dim == "trace" else dim
        known = name in array.coords
        points[..., 0] = per_trace(array, name, array[name].compute()).values if known else np.nan
        return points
    survey = standard(array)
    line = geometry.fit_line(survey)
    shape = survey.shape[:2]
    x, y, z = (
        np.broadcast_to(blocks.in_memory(survey[name]).reshape(shape[0], -1), shape).reshape(live.shape)
        for name in (SOURCE if dim == "shot" else RECEIVER)
    )
    return np.stack([line.along(x, y), line.across(x, y), z], axis=-1)


def along_spread(points: np.ndarray) -> tuple[np.ndarray, bool]:
    """Distance of (n, 3) points along their longest axis, and whether that is a borehole's.

    It grows downwards in a borehole, and otherwise with x (or with y, on a cross-line).
    """
    centred = points - points.mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    steep = abs(direction[2]) > np.hypot(*direction[:2])
    lead = 2 if steep else 0 if abs(direction[0]) > _ACROSS else 1
    return centred @ direction * np.sign(direction[lead]), bool(steep)


@dataclass(frozen=True)
class Grid:
    """The place of each trace on an evenly spaced row. Places that no live trace takes are gaps."""

    slot: xr.Variable
    """Counted from zero in each gather; -1 for a dead trace."""
    spacing: xr.Variable
    """Metres between places, repeated for each trace; NaN in a gather of fewer than two live traces."""


def even_grid(array: xr.DataArray, dim: str, spacing: float | None, purpose: str) -> Grid:
    """Set each gather's traces on an even row, or refuse. A given `spacing` takes them in their order."""
    live = live_in_order(array)
    axis = live.dims.index(dim)
    slot, step = np.full(live.shape, -1), np.full(live.shape, np.nan)
    flags, slots, steps = (np.moveaxis(each, axis, -1) for each in (live.values, slot, step))
    if spacing is not None:
        step[...] = arguments.positive("spacing", spacing)
        slots[...] = np.where(flags, np.arange(flags.shape[-1]), -1)
        return Grid(xr.Variable(live.dims, slot), xr.Variable(live.dims, step))
    points = np.moveaxis(positions(array, dim), axis, -2)
    others = [other for other in live.dims if other != dim]
    for index in np.ndindex(flags.shape[:-1]):
        used = flags[index]
        try:
            slots[index][used], steps[index] = _places(points[index][used], used.size)
        except DaskseisError as error:
            if masks.may_be_masked(array):  # The traces that are out of step may have been removed.
                return even_grid(masks.settled(array), dim, spacing, purpose)
            where = "".join(f" in {d} {array[d].values[i]}" for d, i in zip(others, index, strict=True))
            raise DaskseisError(
                f"{purpose} needs evenly spaced traces, but{where} {error}. Select an even part, give the "
                "geometry, or pass spacing= to take the traces in order as if they were even."
            ) from None
    return Grid(xr.Variable(live.dims, slot), xr.Variable(live.dims, step))


def usual_step(steps: np.ndarray) -> float:
    """The step between neighbours, leaving out those that skip a station: up to three quarters of them."""
    short = np.quantile(steps, 1 / 4, method="lower")
    return float(np.median(steps[np.rint(steps / short) <= 1]))


def _places(points: np.ndarray, traces: int) -> tuple[np.ndarray, float]:
    if not np.isfinite(points).all():
        raise DaskseisError("their positions are unknown")
    if len(points) < 2:
        return np.zeros(len(points), int), np.nan
    along, steep = along_spread(points)
    order = np.argsort(along)
    # Steps are measured from trace to trace, so a line may bend. On the surface, hills do not lengthen them.
    steps = np.linalg.norm(np.diff(points[order, : 3 if steep else 2], axis=0), axis=1)
    if steps.min() <= 1e-6 * steps.max():
        raise DaskseisError("some share a position")
    unit = usual_step(steps)
    counts = np.rint(steps / unit)
    place, distance = np.r_[0, counts.cumsum()], np.r_[0, steps.cumsum()]
    offset, travelled = place - place.mean(), distance - distance.mean()
    spacing = offset @ travelled / (offset @ offset)
    misfit = np.abs(travelled / spacing - offset).max()
    if counts.min() < 1 or misfit > _MISFIT or traces < _FILLED * (place[-1] + 1):
        raise DaskseisError(f"they are {steps.min():.4g} to {steps.max():.4g} m apart")
    return place.astype(int)[np.argsort(order)], float(spacing)
