"""The path along which midpoints are binned: a straight line, a crooked one or a borehole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from daskseis import arguments, geometry
from daskseis.errors import DaskseisError

_VERTICES = 401
# Stations follow a curve if they stray from it by less than this share of its length (RMS).
_NEAR = 0.02


@dataclass(frozen=True)
class Path:
    """Straight pieces between vertices, on the map (n, 2) or down a hole (n, 3). The end pieces run on."""

    vertices: np.ndarray
    start: float = 0.0
    """Distance along the path of the first vertex."""

    @property
    def borehole(self) -> bool:
        """Whether the path has depth."""
        return self.vertices.shape[1] == 3

    @property
    def distances(self) -> np.ndarray:
        """Distance along the path of each vertex."""
        return self.start + np.cumsum([0, *np.linalg.norm(np.diff(self.vertices, axis=0), axis=1)])

    def at(self, along: np.ndarray) -> np.ndarray:
        """The points at these distances along the path."""
        known = self.distances
        piece = np.clip(np.searchsorted(known, along) - 1, 0, known.size - 2)
        heading = np.diff(self.vertices, axis=0) / np.diff(known)[:, np.newaxis]
        return self.vertices[piece] + (along - known[piece])[:, np.newaxis] * heading[piece]

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, 3) points, the distance along the path of the nearest place on it, and to that place."""
        points = points[:, : self.vertices.shape[1]]
        known, last = self.distances, len(self.vertices) - 2
        heading = np.diff(self.vertices, axis=0) / np.diff(known)[:, np.newaxis]
        candidates = [np.zeros(len(points), int)]
        if last:
            marks = np.union1d(known, np.linspace(known[0], known[-1], 10 * _VERTICES))
            nearest = marks[KDTree(self.at(marks)).query(points)[1]]
            candidates = [np.clip(np.searchsorted(known, nearest, s) - 1, 0, last) for s in ("left", "right")]
        along, away = np.zeros(len(points)), np.full(len(points), np.inf)
        for piece in candidates:
            arm = points - self.vertices[piece]
            run = np.einsum("ij,ij->i", arm, heading[piece])
            run = np.where(piece > 0, np.maximum(run, 0), run)
            run = np.where(piece < last, np.minimum(run, np.diff(known)[piece]), run)
            gap = np.linalg.norm(arm - run[:, np.newaxis] * heading[piece], axis=1)
            along, away = np.where(gap < away, known[piece] + run, along), np.minimum(gap, away)
        return along, away


def find_path(
    survey: xr.DataArray, sources: np.ndarray, receivers: np.ndarray, line: str | ArrayLike | None
) -> Path:
    """The path that `line` names, for live traces whose two ends are (n, 3) points."""
    if line is not None and not isinstance(line, str):
        return _given(line)
    arguments.choice("line", line, (None, "straight", "crooked", "borehole"))
    extent = np.ptp(receivers, axis=0)
    if line == "borehole" or (line is None and extent[2] > np.hypot(*extent[:2])):
        return _borehole(sources, receivers)
    fit = geometry.fit_line(survey)
    if line == "straight" or (line is None and not fit.areal):
        return Path(np.array([fit.origin, np.add(fit.origin, np.multiply(fit.direction, 2**16))]))
    if line is None:
        road = _crooked(fit, receivers, 0.005)
        stray = np.sqrt(np.mean(road.project(receivers)[1] ** 2))
        wide = np.sqrt(np.mean(road.project(sources)[1] ** 2))
        if max(stray, wide / 5) > _NEAR * np.ptp(fit.along(*receivers[:, :2].T)):
            raise DaskseisError(
                "the stations cover an area, so no one line suits their midpoints. Give line= as (easting, "
                "northing) points, or line='straight', and limit the bins with width=."
            )
    return _crooked(fit, (sources + receivers) / 2, 0.03)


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
    depths, places = _trend(receivers[:, 2], receivers[:, :2] - top[:2], 0.005)
    vertices = np.column_stack([places + top[:2], depths])
    vertices = vertices if places.any() else vertices[[0, -1]]
    first = vertices[1] - vertices[0]
    hole = Path(vertices, depths[0] * np.linalg.norm(first) / first[2])
    if (away := hole.project(sources)[1].max()) > 0.1 * np.ptp(hole.distances):
        raise DaskseisError(
            f"the receivers are in a borehole, but sources lie up to {away:.4g} m from it, so midpoints mean "
            "nothing. Bring the sources into the hole with virtual_sources, or image with migrate_depth."
        )
    return hole
