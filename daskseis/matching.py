"""Bringing two results into one frame: the same line on the map, and the same datum.

A result along ``x`` or ``cmp`` says where it is with ``easting`` and ``northing``. One in time says where its
time zero is with ``z``. What does not say is taken to be in the frame of the data that it is used with.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.lines import ROUNDING, Line, Path

Labelled = xr.DataArray | xr.Dataset

MAP = ("easting", "northing")
# Two lines are one if they keep within this share of their length of each other, as two fits to a road do.
_APART = 0.05
# A path that advances over the map by less than this share of its length, at 45 degrees, is a borehole.
_STEEP = np.cos(np.pi / 4)


def map_points(result: Labelled) -> tuple[str, np.ndarray, np.ndarray] | None:
    """The axis that `result` has along a line, its values, and their (n, 2) places; None if it has none."""
    if not all(name in result.coords for name in MAP):
        return None
    for dim in ("x", "cmp"):
        if dim in result.coords and all(result[name].dims == result[dim].dims for name in MAP):
            along, *place = (np.ravel(blocks.in_memory(result[n])).astype(np.float64) for n in (dim, *MAP))
            known = np.isfinite(place).all(axis=0)
            if not known.all() and known.sum() > 1:  # Reindexing and padding leave NaN at the new labels.
                place = list(_path(along[known], np.stack(place, axis=1)[known]).at(along).T)
            return (dim, along, np.stack(place, axis=1)) if np.isfinite(place).all() else None
    return None


class _Track:
    """A path through labelled places. Labels need not be its own distances: chords cut a bend short."""

    def __init__(self, along: np.ndarray, points: np.ndarray) -> None:
        self.along, self.path = along, Path(points)

    def at(self, along: np.ndarray) -> np.ndarray:
        return self.path.at(along + np.interp(along, self.along, self.path.distances - self.along))

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        run, away = self.path.project(points)
        return run + np.interp(run, self.path.distances, self.along - self.path.distances), away


def _path(along: np.ndarray, points: np.ndarray) -> _Track:
    along, first = np.unique(along, return_index=True)
    points = points[first]
    # Reindexing to the nearest label repeats each place: around its own label, or beyond an end.
    starts = np.flatnonzero(np.append(True, np.diff(points, axis=0).any(axis=1)))
    counts = np.diff(np.append(starts, along.size))
    labels, points = np.add.reduceat(along, starts) / counts, points[starts]
    if starts.size == 2:
        labels[1] = along[starts[1]]
    for end, inner, sign in ((0, 1, -1), (-1, -2, 1)):
        if starts.size > 1 and counts[end] > 1:
            labels[end] = labels[inner] + sign * np.linalg.norm(points[end] - points[inner])
    return _Track(labels, points)


def _runs_along(along: np.ndarray, points: np.ndarray) -> bool:
    """Whether these places make a line on the map, and not one point or a borehole."""
    order = np.argsort(along)
    steps, rises = np.hypot(*np.diff(points[order], axis=0).T), np.diff(along[order])
    return bool(steps.any() and steps.sum() > _STEEP * rises[steps > 0].sum())


def map_coordinates(reference: Labelled, dim: str, along: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
    """``easting`` and ``northing`` for a new axis `dim`, measured along the line of `reference`."""
    if (found := map_points(reference)) is None:
        return {}
    _, known, points = found
    if _runs_along(known, points):
        places = _path(known, points).at(np.asarray(along, np.float64))
    elif np.array_equal(known, along):
        places = points
    else:
        return {}
    return {name: (dim, values) for name, values in zip(MAP, places.T, strict=True)}


def onto[Result](other: Result, reference: Line | Labelled | None, name: str) -> Result:
    """`other` with its ``x`` or ``cmp`` measured as `reference` measures it. Another line is refused.

    `reference` is a line, or a result along one; None is for a grid whose x and y are survey coordinates.
    Labels may come out falling, where the two run opposite ways. Anything that does not say where it lies,
    such as a number or a model without ``easting``, comes back as it is.
    """
    if not isinstance(other, xr.DataArray | xr.Dataset) or (found := map_points(other)) is None:
        return other
    dim, own, points = found
    target = map_points(reference) if isinstance(reference, xr.DataArray | xr.Dataset) else None
    if dim not in other.dims or (target and all(map(np.array_equal, target[1:], found[1:], strict=False))):
        return other
    if own.size > 1 and not _runs_along(own, points):
        return _down_the_hole(other, reference, name)  # type: ignore[return-value]
    points = points if own.size == 1 else _path(own, points).at(own)
    if reference is None:
        if np.abs(points[:, 0] - own).max() > ROUNDING * np.ptp(own):
            raise DaskseisError(
                f"{name} lies along a line on the map, but the grid has survey coordinates x and y. Leave y "
                "out, or give a model along x, y and z."
            )
        return other
    if not isinstance(reference, Line) and dim not in reference.coords and "cmp" not in reference.coords:
        return other
    if not isinstance(reference, Line) and not all(n in reference.coords for n in MAP):
        reference = Line((0.0, 0.0), (1.0, 0.0))
    if isinstance(reference, Line):
        along, away = reference.along(*points.T), np.abs(reference.across(*points.T))
        span, width = reference.span, reference.width
    elif target is None:
        return other
    elif _runs_along(*target[1:]):
        along, away = _path(*target[1:]).project(points)
        span, width = (target[1].min(), target[1].max()), 0.0
    elif own.size > 1 and np.ptp(target[1]) == 0:  # One gather: only its own place can be matched.
        place, gap = _path(own, points).project(target[2][:1])
        along, away = own - place + target[1][0], np.full(own.size, gap[0])
        span, width = (target[1][0], target[1][0]), 0.0
    else:
        return other
    _require_same_line(name, own, points, along, away, span, width)
    moved = along - own
    # The same frame but for rounding, or for its origin: even steps stay even.
    for sign in (1, -1):
        if np.ptp(along - sign * own) <= ROUNDING * np.ptp(own):
            moved = sign * own + np.median(along - sign * own) - own
            break
    if np.abs(moved).max() <= ROUNDING**2 * np.ptp(own):
        return other
    labels = {dim: (dim, _snapped(own + moved, target[1]) if target else own + moved, other[dim].attrs)}
    return other.assign_coords(labels)  # type: ignore[return-value]


def _snapped(labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Labels that miss one of the `known` only by rounding become that one, so that they can be looked up."""
    if (known := np.unique(known)).size < 2:
        return labels
    nearest = known[np.rint(np.interp(labels, known, np.arange(known.size))).astype(int)]
    return np.where(np.abs(labels - nearest) <= 10 * ROUNDING * np.diff(known).min(), nearest, labels)


def _down_the_hole(other: Labelled, reference: Line | Labelled | None, name: str) -> Labelled:
    """As `onto`, for midpoints in a borehole, which are matched in three dimensions."""
    if not isinstance(reference, xr.DataArray | xr.Dataset):
        return other
    holes = []
    for each in (other, reference):
        found = map_points(each)
        if found is None or found[0] != "cmp" or found[1].size < 2 or not np.ptp(datum(each)):
            return other
        holes.append((found[1], np.column_stack([found[2], datum(each)])))
    (own, points), (known, places) = holes
    along, away = _path(known, places).project(points)
    _require_same_line(name, own, points, along, away, (known.min(), known.max()), 0.0)
    if np.abs(along - own).max() <= ROUNDING * np.ptp(own):
        return other
    return other.assign_coords(cmp=("cmp", along, other["cmp"].attrs))


def _require_same_line(
    name: str,
    own: np.ndarray,
    points: np.ndarray,
    along: np.ndarray,
    away: np.ndarray,
    span: tuple[float, float],
    width: float,
) -> None:
    beyond = np.maximum(np.maximum(span[0] - along, along - span[1]), 0)
    beside = beyond <= beyond.min()
    length = max(np.ptp(own), span[1] - span[0] if np.isfinite(span).all() else 0)
    steps = np.diff(along[np.argsort(own)])
    crosses = steps.size > 0 and abs(steps.sum()) < _STEEP * np.ptp(own)
    if crosses or np.median(away[beside]) > width + _APART * length:
        how = "across" if crosses else f"{np.median(away[beside]):.4g} m from"
        raise DaskseisError(
            f"{name} lies on another line: it runs from easting {points[0, 0]:.8g}, northing "
            f"{points[0, 1]:.8g} to {points[-1, 0]:.8g}, {points[-1, 1]:.8g}, which is {how} the line of the "
            "data. To use it by its distances alone, give it .drop_vars(['easting', 'northing'])."
        )


def datum(result: Labelled) -> np.ndarray:
    """The z of time zero at each ``cmp`` of gathers, a section or an RMS velocity field; zero if unstated."""
    level: Any = blocks.in_memory(result["z"]) if "z" in result.coords else 0.0
    return level * np.ones(result.sizes.get("cmp", 1))


def is_steep(result: Labelled) -> bool:
    """Whether the midpoints of `result` run more down than across, as in a borehole."""
    level = datum(result)
    level = level[np.isfinite(level)]
    return bool(level.size and np.ptp(level) > _STEEP * np.ptp(result["cmp"].values))
