"""A survey's stations and an image grid in one local frame, small enough for float32."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.survey import DIMS, RECEIVER, SOURCE, labelled, sampling

WEIGHT = -1
"""The last column of a table of receivers or traces. Positions come before it."""


@dataclass(frozen=True)
class Frame:
    """Stations and grid axes, less `origin`. On a line, x runs along it and y across it."""

    sources: np.ndarray
    """(shot, 3)."""
    receivers: np.ndarray
    """(shot, receiver, 4): x, y, z and weight, which is zero for a dead trace."""
    axes: dict[str, np.ndarray]
    """x, y and z. On a line, y is just zero."""
    origin: np.ndarray
    coords: dict[str, Any]
    """The grid's labels on the result."""

    @property
    def live(self) -> np.ndarray:
        """Which traces (shot, receiver) count."""
        return self.receivers[..., WEIGHT] > 0

    def traces(self, shots: Any, receivers: Any = slice(None)) -> np.ndarray:
        """The chosen traces as (..., 7): source, receiver and weight."""
        return join(self.sources[shots], self.receivers[shots, receivers])

    def stations(self) -> np.ndarray:
        """Live sources and receivers (n, 3), with the origin put back."""
        live = self.live
        return np.vstack([self.sources[live.any(axis=1)], self.receivers[live, :WEIGHT]]) + self.origin


def join(sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """Put each trace's source before its receiver and weight."""
    sources = sources if sources.ndim == receivers.ndim else sources[..., np.newaxis, :]
    return np.concatenate([np.broadcast_to(sources, (*receivers.shape[:-1], 3)), receivers], axis=-1)


def trace_weights(survey: xr.DataArray, weights: ArrayLike | xr.DataArray | None) -> np.ndarray:
    """Weights (shot, receiver), zero for dead traces."""
    live, weights = survey["live"].values, labelled(weights)
    if weights is None:
        return live.astype(np.float32)
    try:
        if isinstance(weights, xr.DataArray):
            labels = {dim: survey[dim].values for dim in weights.indexes}
            same = all(np.array_equal(weights[dim], labels[dim]) for dim in labels)
            weights = weights if same else weights.sel(labels)
            weights = blocks.in_memory(weights.variable.set_dims(survey["live"].sizes).transpose(*DIMS[:2]))
        values = np.asarray(weights, np.float64)
        values = values[:, np.newaxis] if live.shape[1] == 1 and values.ndim == 1 else values
        values = np.where(live, np.broadcast_to(values, live.shape), 0)
    except KeyError, ValueError:
        raise DaskseisError(
            f"weights of shape {np.shape(weights)} do not match (shot, receiver) = {live.shape}. "
            "Give one weight per receiver or per trace."
        ) from None
    if arguments.numbers("weights", values).min() < 0 or not values.any():
        raise DaskseisError("weights must be zero or above, and above zero for some live trace.")
    return (values / values.max()).astype(np.float32)


def local_frame(
    survey: xr.DataArray, x: ArrayLike, y: ArrayLike | None, z: ArrayLike, weights: np.ndarray
) -> Frame:
    """Place a standard survey and a grid in one frame. With no `y`, the grid lies under the survey's line."""
    given = {"x": x, "z": z} if y is None else {"x": x, "y": y, "z": z}
    coords: dict[str, Any] = {name: arguments.axis(name, values) for name, values in given.items()}
    ends = [[survey[name].values for name in names] for names in (SOURCE, RECEIVER)]
    if y is None:
        line = geometry.fit_line(survey)
        if line.areal:
            raise DaskseisError(
                "the stations cover an area, not a line, so the grid needs a y axis. Pass y= (or --y), with "
                "x and y in survey coordinates."
            )
        ends = [[line.along(east, north), line.across(east, north), down] for east, north, down in ends]
        coords |= line.map_coordinates("x", coords["x"])
    used = weights > 0
    origin = np.array([values.flat[used.argmax()] for values in ends[1]])
    sources = np.zeros((len(used), 3), np.float32)
    receivers = np.zeros((*used.shape, 4), np.float32)
    for axis in range(3):
        sources[:, axis] = np.where(used.any(axis=1), ends[0][axis] - origin[axis], 0)
        receivers[..., axis] = np.where(used, ends[1][axis] - origin[axis], 0)
    receivers[..., WEIGHT] = weights
    axes = {
        name: (coords.get(name, np.zeros(1)) - origin[i]).astype(np.float32) for i, name in enumerate("xyz")
    }
    return Frame(sources, receivers, axes, origin, coords)


def require_reach(survey: xr.DataArray, frame: Frame, speeds: tuple[float, float], aperture: float) -> None:
    """Refuse a grid that no trace reaches while it records, at any velocity between the two `speeds`."""
    t0, dt = sampling(survey)
    end = t0 + dt * (survey.sizes["time"] - 1)
    low, high = (np.array([pick(values) for values in frame.axes.values()]) for pick in (np.min, np.max))
    soonest, latest, nearest = np.inf, 0.0, np.inf
    for start in range(0, len(frame.sources), 64):
        traces = frame.traces(slice(start, start + 64)).reshape(-1, 7).astype(np.float64)
        stations = traces[traces[:, WEIGHT] > 0, :WEIGHT].reshape(-1, 2, 3)
        gaps = np.maximum(np.maximum(low - stations, stations - high), 0)
        spans = np.maximum(stations - low, high - stations)
        nearest = np.linalg.norm(gaps[:, 1, :2], axis=-1).min(initial=nearest)
        direct = np.linalg.norm(stations[:, 0] - stations[:, 1], axis=-1)
        shortest = np.maximum(np.linalg.norm(gaps, axis=-1).sum(axis=-1), direct)
        soonest = (shortest / speeds[1]).min(initial=soonest)
        latest = (np.linalg.norm(spans, axis=-1).sum(axis=-1) / speeds[0]).max(initial=latest)
        if soonest <= end and latest >= t0 and nearest <= aperture:
            return
    stations = frame.stations().round(6)
    where = ", ".join(
        f"{name} {stations[:, i].min():.7g} to {stations[:, i].max():.7g} m"
        for i, name in enumerate("xyz")
        if name in frame.coords
    )
    if soonest > end:
        raise DaskseisError(
            f"the record is too short to reach the grid: it ends at {end:.4g} s, and at {speeds[1]:g} m/s "
            f"the first echo from the grid takes at least {soonest:.4g} s. The stations lie at {where} (z "
            "points down). Move the grid, or check the velocity's units."
        )
    if latest < t0:
        raise DaskseisError(
            f"the record starts at {t0:.4g} s, after the last echo from the grid ({latest:.4g} s). Deepen "
            "the grid, or check the velocity's units."
        )
    raise DaskseisError(
        f"no receiver is within the aperture of the grid (the stations lie at {where}). Widen the aperture."
    )
