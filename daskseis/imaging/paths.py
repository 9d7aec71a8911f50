"""The path along which midpoints are binned: a straight line, a crooked one or a borehole."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError
from daskseis.lines import Path
from daskseis.stations import is_borehole

_VERTICES = 401
# Stations follow a curve if they stray from it by less than this share of its length (RMS).
_NEAR = 0.02
# Curves are smoothed over these shares of their length: stations follow a road or a hole closely, while
# midpoints scatter about theirs.
_CLOSELY, _LOOSELY = 0.005, 0.03
# Sources count as in a hole if they are within this share of its length from it.
_IN_HOLE = 0.1


def find_path(
    survey: xr.DataArray, sources: np.ndarray, receivers: np.ndarray, line: str | ArrayLike | None
) -> Path:
    """The path that `line` names, for live traces whose two ends are (n, 3) points."""
    if line is not None and not isinstance(line, str):
        return _given(line)
    arguments.choice("line", line, (None, "straight", "crooked", "borehole"))
    if line == "borehole" or (line is None and is_borehole(receivers)):
        return _borehole(sources, receivers)
    fit = geometry.fit_line(survey)
    if line == "straight" or (line is None and not fit.areal):
        return Path(np.array([fit.origin, np.add(fit.origin, np.multiply(fit.direction, 2**16))]))
    if line is None:
        road = _crooked(fit, receivers, _CLOSELY)
        stray = np.sqrt(np.mean(road.project(receivers)[1] ** 2))
        wide = np.sqrt(np.mean(road.project(sources)[1] ** 2))
        if max(stray, wide / 5) > _NEAR * np.ptp(fit.along(*receivers[:, :2].T)):
            raise DaskseisError(
                "the stations cover an area, so no one line suits their midpoints. Give line= as (easting, "
                "northing) points, or line='straight', and limit the bins with width=."
            )
    return _crooked(fit, (sources + receivers) / 2, _LOOSELY)


def _given(line: ArrayLike) -> Path:
    vertices = arguments.numbers("line", line)
    if vertices.ndim != 2 or vertices.shape[1] != 2 or not np.ptp(vertices, axis=0).any():
        raise DaskseisError(
            f"line must be two or more different (easting, northing) points, but has shape {vertices.shape}."
        )
    return Path(vertices[np.append(True, np.diff(vertices, axis=0).any(axis=1))])


def _trend(along: np.ndarray, values: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
    """Even steps over `along`, and a smooth curve there through (n, k) `values`.

    Points are averaged step by step first, so that high fold has no more say than low.
    """
    if not np.ptp(along):
        raise DaskseisError(
            "all midpoints are at one place, so no curve can be fitted. Give line= as points."
        )
    steps = np.linspace(along.min(), along.max(), _VERTICES)
    cell = np.rint((along - steps[0]) / (steps[1] - steps[0])).astype(int)
    count = np.bincount(cell)
    centre, *means = (
        np.bincount(cell, column)[count > 0] / count[count > 0] for column in (along, *values.T)
    )
    curve = np.stack([np.interp(steps, centre, mean) for mean in means], axis=1)
    padded = np.pad(curve, ((_VERTICES - 1,) * 2, (0, 0)), "reflect", reflect_type="odd")
    return steps, gaussian_filter1d(padded, smoothing * _VERTICES, axis=0)[_VERTICES - 1 : 1 - _VERTICES]


def _crooked(fit: geometry.Line, points: np.ndarray, smoothing: float) -> Path:
    east, north = points[:, :2].T
    along, across = _trend(fit.along(east, north), fit.across(east, north)[:, np.newaxis], smoothing)
    left = np.array([-fit.direction[1], fit.direction[0]])
    return Path(np.stack(fit.to_map(along), axis=1) + across * left, along[0])


def _borehole(sources: np.ndarray, receivers: np.ndarray) -> Path:
    """The hole, measured from where its top piece would meet z = 0: in a vertical hole, that is z itself."""
    top = receivers[receivers[:, 2].argmin()]
    if not np.ptp(receivers[:, 2]):
        raise DaskseisError(
            f"line='borehole' needs receivers at several depths, but all are at {top[2]:g} m."
        )
    depths, places = _trend(receivers[:, 2], receivers[:, :2] - top[:2], _CLOSELY)
    vertices = np.column_stack([places + top[:2], depths])
    vertices = vertices if places.any() else vertices[[0, -1]]
    first = vertices[1] - vertices[0]
    hole = Path(vertices, depths[0] * np.linalg.norm(first) / first[2])
    if (away := hole.project(sources)[1].max()) > _IN_HOLE * np.ptp(hole.distances):
        raise DaskseisError(
            f"the receivers are in a borehole, but sources lie up to {away:.4g} m from it, so midpoints mean "
            "nothing. Bring the sources into the hole with virtual_sources, or image with migrate_depth."
        )
    return hole
