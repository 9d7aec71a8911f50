"""Positions of sources and receivers: offsets, and the line that a 2-D survey follows.

Every function takes a survey that has been through `survey.standard`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskseis.errors import DaskseisError
from daskseis.survey import DIMS, RECEIVER, SOURCE

# Stations that scatter across their line by more than this share of their scatter along it cover an area.
_AREAL = 0.2


def require_positions(survey: xr.DataArray, purpose: str) -> None:
    """Refuse a survey in which a live trace has no position, or none is live."""
    live = survey["live"].values
    if not live.any():
        raise DaskseisError(f"{purpose} needs live traces, but every trace is dead.")
    unknown = {name: ~np.isfinite(survey[name].values).reshape(len(live), -1) for name in SOURCE + RECEIVER}
    missing = {name: gaps & live for name, gaps in unknown.items() if gaps.any() and (gaps & live).any()}
    if missing:
        traces = np.logical_or.reduce(list(missing.values()))
        raise DaskseisError(
            f"{purpose} needs geometry, but {', '.join(missing)} are unknown for {traces.sum()} of "
            f"{live.sum()} live traces (first in shot {survey['shot'].values[traces.any(axis=1)][0]}). "
            "Pass geometry= (or --geometry) with SPS files or a station table when opening, or use "
            "assign_coords."
        )


def distance(survey: xr.DataArray) -> xr.Variable:
    """Straight distance from source to receiver in metres, (shot, receiver)."""
    squares = sum(
        (survey[receiver].values - survey[source].values[:, np.newaxis]) ** 2
        for source, receiver in zip(SOURCE, RECEIVER, strict=True)
    )
    return xr.Variable(DIMS[:2], np.sqrt(squares))


def signed_offset(survey: xr.DataArray) -> xr.Variable:
    """Horizontal distance from source to receiver, negative where the receiver is earlier on the line."""
    east = survey["receiver_x"].values - survey["source_x"].values[:, np.newaxis]
    north = survey["receiver_y"].values - survey["source_y"].values[:, np.newaxis]
    direction = fit_line(survey).direction
    side = np.where(east * direction[0] + north * direction[1] < 0, -1.0, 1.0)
    return xr.Variable(DIMS[:2], side * np.hypot(east, north))


@dataclass(frozen=True)
class Line:
    """A straight line on the map, and the frame of distances along and across it."""

    origin: tuple[float, float]
    direction: tuple[float, float]
    fitted: bool = False
    """False where all y are equal, so that distance along the line is survey x."""
    areal: bool = False
    """Whether the stations cover an area, which no line describes."""

    def along(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Distance along the line from its origin."""
        return (x - self.origin[0]) * self.direction[0] + (y - self.origin[1]) * self.direction[1]

    def across(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Distance to the left of the line."""
        return (y - self.origin[1]) * self.direction[0] - (x - self.origin[0]) * self.direction[1]

    def to_map(self, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Easting and northing of points on the line."""
        return self.origin[0] + along * self.direction[0], self.origin[1] + along * self.direction[1]

    def map_coordinates(self, dim: str, along: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
        """``easting`` and ``northing`` for a result's `dim`; none where distance is survey x."""
        easting, northing = self.to_map(along)
        return {"easting": (dim, easting), "northing": (dim, northing)} if self.fitted else {}


def fit_line(survey: xr.DataArray) -> Line:
    """The line along which x is measured.

    Where all y are equal it is the x axis. Otherwise it is the best fit to the receivers (and to the sources
    too, if the receivers barely spread, as in a borehole). It starts at the projection of the first shot's
    first receiver and grows towards its last or, where those coincide, towards the last shot.
    """
    x, y = survey["receiver_x"].values, survey["receiver_y"].values
    sources = np.stack([survey["source_x"].values, survey["source_y"].values])
    placed = np.isfinite(x) & np.isfinite(y)
    used = placed & survey["live"].values
    sources = sources[:, used.any(axis=1) & np.isfinite(sources).all(axis=0)]
    if not used.any():
        return Line((0.0, 0.0), (1.0, 0.0))
    level = float(y.flat[used.argmax()])
    if ((y == level) | ~used).all() and (sources[1] == level).all():
        return Line((0.0, level), (1.0, 0.0))

    receivers = np.stack([x[used], y[used]])
    extent = float(np.hypot(*np.ptp(np.hstack([receivers, sources]), axis=1)))
    spread_out = np.hypot(*np.ptp(receivers, axis=1)) >= 0.1 * extent
    points = receivers if spread_out else np.hstack([receivers, sources])
    centre = points.mean(axis=1)
    direction = np.linalg.eigh(np.cov(points, bias=True))[1][:, -1]
    frame = Line((centre[0], centre[1]), (direction[0], direction[1]))

    # A dead trace may mark the start of the line, unless its position is far off, as an unset header is.
    first = int(used.any(axis=1).argmax())
    near = placed[first] & (np.hypot(x[first] - centre[0], y[first] - centre[1]) <= 2 * extent)
    spread = frame.along(x[first, near], y[first, near])
    ends = [spread[-1], *frame.along(*sources)[::-1]]
    heading = next((end - spread[0] for end in ends if abs(end - spread[0]) > 0.01 * extent), 1.0)
    direction = direction * np.sign(heading)
    along = max(frame.along(*group).std() for group in (points, sources) if group.size)
    across = max(frame.across(*group).std() for group in (receivers, sources) if group.size)
    east, north = frame.to_map(spread[0])
    return Line(
        (float(east), float(north)),
        (float(direction[0]), float(direction[1])),
        fitted=True,
        areal=bool(across > _AREAL * along),
    )
