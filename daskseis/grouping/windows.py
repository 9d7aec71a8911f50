"""Which sensors make each group: the lines of a spread, and windows that slide along them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from daskseis import arguments
from daskseis.conditioning.spread import usual_step
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks, sorting
from daskseis.survey import DIMS, RECEIVER, assemble

# A step of up to this many spacings has skipped stations. A longer one breaks the line.
_WIDEST_SKIP = 4
# A skip must stand out from the scatter of the other steps by this many times their median deviation.
_CLEAR_SKIP = 6
# Channels are out of order if following them is this many times as far as following the line.
_DETOUR = 1.3
# Cells of a strip: the least share of the usual area that counts as alike, the share of cells that must be,
# and the least sine of the angle between their sides.
_SMALLEST_CELL, _MOST_CELLS, _UPRIGHT = 0.25, 0.8, 0.6
# `interval` may miss a multiple of the spacing by this share of itself, up to this share of a spacing.
_LOOSE, _LOOSEST = 0.1, 0.3


@dataclass(frozen=True)
class Spread:
    """The sensors of a survey as parallel lines."""

    grid: np.ndarray
    """Index along ``receiver`` of each (line, station)."""
    position: np.ndarray
    """(shot, receiver, xyz). Dead sensors with no believable position lie between their neighbours."""
    spacing: tuple[float, float]
    """Metres between lines and between stations; NaN without geometry."""


@dataclass(frozen=True)
class Windows:
    """The groups to be formed."""

    spread: Spread
    shape: tuple[int, int]
    """Lines and stations in a group."""
    members: np.ndarray
    """Index along ``receiver`` of each (group, element)."""
    unbroken: np.ndarray
    """(shot, group): False where a window spans a gap, such as the jump from one line to the next."""


def find_spread(survey: xr.DataArray, *, strip: bool = False) -> Spread:
    """Sort a `standard` survey's sensors into lines; `strip` demands more than one."""
    given = np.stack([survey[name].values for name in RECEIVER], axis=-1)
    known = survey["live"].values & np.isfinite(given).all(axis=-1)
    best = known.sum(axis=1).argmax()
    channels = np.arange(given.shape[1])
    if known[best].sum() < 2 and not strip:
        return Spread(channels[np.newaxis], given, (np.nan, np.nan))
    points = np.where(known[best, :, np.newaxis], given[best], np.nan)
    grid = _strip(points[:, :2], given[best, :, :2]) if known[best].sum() >= 4 else None
    if grid is None and strip:
        raise DaskseisError(
            "elements=(M, P) needs receivers on parallel lines with the same number of stations, and their "
            "positions. Select such lines, keeping dead traces, or give one number for groups along a line."
        )
    grid = _line(points)[np.newaxis] if grid is None else grid
    spacing = _spacing(points[grid]), _spacing(points[grid.T])
    along, across = spacing[0], spacing[1] if len(grid) > 1 else spacing[0]
    position = given.copy()
    for shot in np.flatnonzero(~known.all(axis=1)):
        for line in grid:
            position[shot, line] = _fill(given[shot, line], known[shot, line], along)
    return Spread(grid, position, (across, along))


def _strides_taken(lines: np.ndarray) -> np.ndarray:
    """How many spacings each step along (line, station, xyz) is: 1, unless it clearly skips stations."""
    moves = np.diff(lines, axis=1)
    level = np.hypot(moves[..., 0], moves[..., 1])
    # On the surface, hills do not lengthen a step.
    steep = np.abs(np.nansum(moves[..., 2], axis=1)).sum() > np.nansum(level)
    steps = np.linalg.norm(moves, axis=-1) if steep else level
    if not (known := steps[steps > 0]).size:
        return np.ones(steps.shape, int)
    unit = usual_step(known)
    scatter = np.median(np.abs(known - unit * np.maximum(np.rint(known / unit), 1)))
    skips = steps - unit > _CLEAR_SKIP * scatter
    return np.where(skips, np.maximum(np.rint(steps / unit), 1), 1).astype(int)


def _spacing(lines: np.ndarray) -> float:
    """The typical step along (line, station, xyz), taken over several stations to average out errors."""
    number = np.cumsum(np.pad(_strides_taken(lines), ((0, 0), (1, 0))), axis=1)
    for lag in range(min(8, lines.shape[1] // 2), 0, -1):
        lengths = np.linalg.norm(lines[:, lag:] - lines[:, :-lag], axis=-1)
        steps = lengths / (number[:, lag:] - number[:, :-lag])
        if np.isfinite(steps).any():
            return float(np.nanmedian(steps)) or np.nan
    return np.nan


def with_skipped_stations(survey: xr.DataArray) -> tuple[xr.DataArray, np.ndarray]:
    """A `standard` survey along one line, with a dead trace at each station that its spreads skip.

    Also gives the (shot, receiver) channel numbers, or (receiver) if all shots share them: -1 where added.
    """
    spread, channels = find_spread(survey), survey["receiver"].values
    if len(spread.grid) > 1 or not spread.spacing[1] > 0:
        return survey, channels
    order = spread.grid[0]
    strides = _strides_taken(spread.position[:, order])
    strides[strides > _WIDEST_SKIP] = 1
    if (strides == 1).all():
        return survey, channels
    place = np.cumsum(np.pad(strides, ((0, 0), (1, 0))), axis=1)
    shots, width = np.arange(len(place))[:, np.newaxis], place.max() + 1
    origin = np.full((len(place), width), -1)
    origin[shots, place] = order
    there = origin >= 0
    chunks = survey.chunksizes["shot"] if blocks.is_lazy(survey) else (len(place),)
    index = np.where(there, shots * order.size + origin, -1)
    filled = assemble(
        sorting.take_traces(survey.data, index, chunks, name="skipped_stations"),
        time=survey["time"].values,
        live=there & survey["live"].values[shots, origin],
    )
    coords = {name: c for name, c in survey.coords.variables.items() if "receiver" not in c.dims}
    for axis, name in enumerate(RECEIVER):
        rows = zip(place, spread.position[:, order, axis], strict=True)
        values = [np.interp(np.arange(width), known, row, right=np.nan) for known, row in rows]
        coords[name] = xr.Variable(DIMS[:2], np.array(values))
    filled = filled.assign_coords(coords).assign_attrs(survey.attrs).rename(survey.name)
    numbers = np.where(there, channels[origin], -1)
    return filled, numbers[0] if (numbers == numbers[0]).all() else numbers


def _fill(given: np.ndarray, known: np.ndarray, spacing: float) -> np.ndarray:
    index = np.flatnonzero(known)
    if index.size < 2:
        return given
    stations = np.arange(len(given))
    between = np.column_stack([np.interp(stations, index, column) for column in given[index].T])
    step = (given[index[-1]] - given[index[0]]) / (index[-1] - index[0])
    between += np.outer(stations - np.clip(stations, index[0], index[-1]), step)
    return np.where(np.linalg.norm(given - between, axis=1, keepdims=True) <= 2 * spacing, given, between)


def _axes(points: np.ndarray) -> np.ndarray:
    """Principal directions as rows, longest first."""
    placed = points[np.isfinite(points).all(axis=1)]
    return np.linalg.svd(placed - placed.mean(axis=0), full_matrices=False)[2]


def _line(points: np.ndarray) -> np.ndarray:
    """Channel order, unless that jumps about and order along the line does not."""
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    along = placed[np.argsort(points[placed] @ _axes(points)[0], kind="stable")]
    paths = [np.linalg.norm(np.diff(points[order], axis=0), axis=1).sum() for order in (placed, along)]
    order = np.arange(len(points))
    if paths[0] > _DETOUR * paths[1]:
        order[placed] = along
    return order


def _arrangements(points: np.ndarray, given: np.ndarray) -> Iterator[np.ndarray]:
    """Ways in which the channels might lie on a grid: by channel number, or by position."""
    count = len(points)
    for rows in (rows for rows in range(2, count // 2 + 1) if count % rows == 0):
        grid = np.arange(count).reshape(rows, -1)
        snake = grid.copy()
        snake[1::2] = grid[1::2, ::-1]
        yield from (grid, snake)
        if np.isfinite(given).all():
            for along, across in (given.T, _axes(points) @ given.T):
                lines = np.argsort(across, kind="stable").reshape(rows, -1)
                yield np.take_along_axis(lines, np.argsort(along[lines], axis=1, kind="stable"), axis=1)


def _strip(points: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """The arrangement with the shortest steps whose cells are about rectangular and alike."""
    best, shortest = None, np.inf
    for grid in _arrangements(points, given):
        corners = points[grid, 0] + 1j * points[grid, 1]
        along, across = np.diff(corners, axis=1)[:-1], np.diff(corners, axis=0)[:, :-1]
        whole = np.isfinite(along * across) & np.isfinite(corners[1:, 1:])
        if not whole.any():
            continue
        along, across = along[whole], across[whole]
        cell = along.conj() * across
        area = np.median(cell.imag)
        alike = (cell.imag * area > _SMALLEST_CELL * area**2) & (np.abs(cell) < 3 * abs(area))
        steps = np.abs(along).mean(), np.abs(across).mean()
        upright = abs(area) > _UPRIGHT * steps[0] * steps[1]
        if alike.mean() >= _MOST_CELLS and upright and sum(steps) < (1 - 1e-3) * shortest:
            best, shortest = grid, sum(steps)
    return best.T if best is not None and best.shape[0] > best.shape[1] else best


def slide(survey: xr.DataArray, elements: Any, interval: float | None) -> Windows:
    """Windows of `elements` sensors over a `standard` survey, `interval` metres apart."""
    counts = np.atleast_1d(arguments.numbers("elements", elements))
    if counts.shape not in ((1,), (2,)) or (counts < 1).any() or (counts % 1).any():
        raise DaskseisError(f"elements must be a count M, or (M, P) on a strip of lines, not {elements!r}.")
    shape = (int(counts[1]) if counts.size == 2 else 1, int(counts[0]))
    spread = find_spread(survey, strip=shape[0] > 1)
    lines, stations = spread.grid.shape
    if shape[0] > lines or shape[1] > stations:
        raise DaskseisError(
            f"elements asks for {shape[1]} stations on {shape[0]} line(s), but the spread has {stations} "
            f"stations on {lines}. Use fewer elements."
        )
    across, along = _strides(spread, interval)

    def windows(values: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        view = sliding_window_view(values, size[0], axis=-2)[..., ::across, :, :]
        view = sliding_window_view(view, size[1], axis=-2)[..., ::along, :, :]
        return view.reshape(*values.shape[:-2], -1, size[0] * size[1])

    members = windows(spread.grid, shape).copy()
    unbroken = np.ones((survey.sizes["shot"], len(members)), bool)
    steps = np.linalg.norm(np.diff(spread.position[:, spread.grid], axis=2), axis=-1)
    gaps = steps > max(shape[1], _WIDEST_SKIP) * spread.spacing[1]
    if shape[1] > 1 and gaps.any():
        unbroken &= ~windows(gaps, (shape[0], shape[1] - 1)).any(axis=-1)
    return Windows(spread, shape, members, unbroken)


def _strides(spread: Spread, interval: float | None) -> tuple[int, int]:
    if interval is None:
        return 1, 1
    interval = arguments.positive("interval", interval)
    across, along = spread.spacing
    if not along > 0:
        raise DaskseisError(
            "interval is in metres, but the receivers' positions are unknown or all the same. Pass geometry= "
            "(or --geometry) when opening, or leave interval out to keep every window."
        )
    stride = max(round(interval / along), 1)
    if abs(interval / along - stride) > min(_LOOSE * stride, _LOOSEST):
        raise DaskseisError(
            f"interval must be a multiple of the sensor spacing, {along:.4g} m, not {interval:g} m. "
            f"Try {stride * along:.4g}."
        )
    return max(round(interval / across), 1), stride
