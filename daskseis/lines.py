"""Lines on the map, along which x is measured: straight ones, and paths that bend. All on bare arrays.

A survey on a map line remembers it, as text in the attribute `LINE`, so that leaving traces out does not
move x. The attribute is only a memory: it is believed while the stations still lie where it says.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

LINE = "line"

# Stations that scatter across their line by more than this share of their scatter along it cover an area.
_AREAL = 0.2
# Receivers that span less than this share of all stations' extent, as in a borehole, cannot set a direction.
_BUNCHED = 0.1
# Places closer than this share of the extent are one place, when the direction of a line is chosen.
_SAME_PLACE = 0.01
# Positions may move by this share of a line's length, as SEG-Y's rounding does, and still be on it.
ROUNDING = 1e-3
# Receivers have a line of their own if that is this many times nearer to them than the remembered one.
_NEARER = 3
# Points along a path among which the search for the nearest piece starts.
_MARKS = 4010


@dataclass(frozen=True)
class Line:
    """A straight line on the map, and the frame of distances along and across it."""

    origin: tuple[float, float]
    direction: tuple[float, float]
    fitted: bool = False
    """False where all y are equal, so that distance along the line is survey x."""
    areal: bool = False
    """Whether the stations cover an area, which no line describes."""
    span: tuple[float, float] = (-np.inf, np.inf)
    """The least and greatest distance along the line of its stations."""
    width: float = 0.0
    """How far from the line its farthest station lies."""

    @property
    def on_map(self) -> bool:
        """Whether x alone does not say where a point is: false only for the axis y = 0."""
        return self.fitted or self.origin[1] != 0

    def along(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Distance along the line from its origin."""
        return (x - self.origin[0]) * self.direction[0] + (y - self.origin[1]) * self.direction[1]

    def across(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Distance to the left of the line."""
        return (y - self.origin[1]) * self.direction[0] - (x - self.origin[0]) * self.direction[1]

    def to_map(self, along: Any) -> tuple[np.ndarray, np.ndarray]:
        """Easting and northing of points on the line."""
        return self.origin[0] + along * self.direction[0], self.origin[1] + along * self.direction[1]

    def map_coordinates(self, dim: str, along: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
        """``easting`` and ``northing`` for a result's `dim`; none on the axis y = 0."""
        easting, northing = self.to_map(along)
        return {"easting": (dim, easting), "northing": (dim, northing)} if self.on_map else {}

    def starting_at(self, along: float) -> Line:
        """The same line, with its origin moved to this distance."""
        east, north = self.to_map(along)
        span = (float(self.span[0] - along), float(self.span[1] - along))
        return replace(self, origin=(float(east), float(north)), span=span)

    def around(self, *groups: np.ndarray) -> Line:
        """The same line, with the span and width of these (2, n) points."""
        along = [self.along(*points) for points in groups if points.size]
        width = max(np.abs(self.across(*points)).max() for points in groups if points.size)
        span = (float(min(map(np.min, along))), float(max(map(np.max, along))))
        return replace(self, span=span, width=float(width))

    @property
    def slack(self) -> float:
        """How far rounding may have moved a station."""
        return ROUNDING * (self.span[1] - self.span[0])

    def holds(self, *groups: np.ndarray) -> bool:
        """Whether these (2, n) points lie within the line's span and width."""
        now = self.around(*groups)
        return (
            max(self.span[0] - now.span[0], now.span[1] - self.span[1], now.width - self.width) <= self.slack
        )

    def to_text(self) -> str:
        """The line as JSON, for the attribute `LINE`."""
        return json.dumps({name: value for name, value in asdict(self).items() if name != "fitted"})

    @classmethod
    def from_text(cls, text: Any) -> Line | None:
        """Undo `to_text`. Anything else, such as a user's name for the line, gives None."""
        try:
            told = json.loads(text)
            (east, north), (dx, dy), (low, high) = (
                map(float, told[name]) for name in ("origin", "direction", "span")
            )
            line = cls((east, north), (dx, dy), True, bool(told["areal"]), (low, high), float(told["width"]))
        except KeyError, TypeError, ValueError:
            return None
        sound = np.isfinite([east, north, low, high, line.width]).all() and np.isclose(np.hypot(dx, dy), 1)
        return line if sound else None


def fit(sources: np.ndarray, x: np.ndarray, y: np.ndarray, live: np.ndarray, remembered: Any = None) -> Line:
    """The line of (2, shot) sources and of receivers at (shot, receiver) `x` and `y`.

    `remembered` is the attribute `LINE` of the survey that they were selected from.
    """
    placed = np.isfinite(x) & np.isfinite(y)
    used = placed & live
    if not used.any():
        return Line((0.0, 0.0), (1.0, 0.0))
    sources = sources[:, used.any(axis=1) & np.isfinite(sources).all(axis=0)]
    old, level = Line.from_text(remembered), float(y.flat[used.argmax()])
    if ((y == level) | ~used).all() and (sources[1] == level).all():
        low = min(x.min(where=used, initial=np.inf), sources[0].min(initial=np.inf))
        high = max(x.max(where=used, initial=-np.inf), sources[0].max(initial=-np.inf))
        # Stations in one upright hole, such as virtual sources, have no direction but the remembered one.
        if low == high and old and not old.areal and old.holds(np.array([[low], [level]])):
            return old
        return Line((0.0, level), (1.0, 0.0), span=(float(low), float(high)))

    # A fixed spread repeats its receivers for every shot, which changes no mean.
    rows = slice(1) if all((each == each[0]).all() for each in (used, x, y)) else slice(None)
    receivers, first = np.stack([x[rows][used[rows]], y[rows][used[rows]]]), int(used.any(axis=1).argmax())
    repeats = len(x) if rows == slice(1) else 1
    own = _best_fit(sources, receivers, repeats, np.stack([x[first], y[first]])[:, placed[first]])
    return own if old is None else _continued(old, own, sources, receivers)


def _best_fit(sources: np.ndarray, receivers: np.ndarray, repeats: int, first_spread: np.ndarray) -> Line:
    corners = np.column_stack([receivers.min(axis=1), receivers.max(axis=1)])
    extent = float(np.hypot(*np.ptp(np.hstack([corners, sources]), axis=1)))
    spread_out = np.hypot(*np.ptp(corners, axis=1)) >= _BUNCHED * extent
    points = receivers if spread_out else np.hstack([np.tile(receivers, repeats), sources])
    centre = points.mean(axis=1)
    arms = points - centre[:, np.newaxis]
    variances, axes = np.linalg.eigh(arms @ arms.T / arms.shape[1])
    direction = axes[:, -1]
    frame = Line((centre[0], centre[1]), (direction[0], direction[1]))

    # A dead trace may mark the start of the line, unless its position is far off, as an unset header is.
    near = np.hypot(*(first_spread - centre[:, np.newaxis])) <= 2 * extent
    spread = frame.along(*first_spread[:, near])
    ends = [spread[-1], *frame.along(*sources)[::-1]]
    heading = next((end - spread[0] for end in ends if abs(end - spread[0]) > _SAME_PLACE * extent), 1.0)
    direction = direction * np.sign(heading)
    across, along = np.sqrt(np.abs(variances))
    across = across if spread_out else frame.across(*receivers).std()
    if sources.size:
        along, across = max(along, frame.along(*sources).std()), max(across, frame.across(*sources).std())
    east, north = frame.to_map(spread[0])
    line = Line((float(east), float(north)), (float(direction[0]), float(direction[1])), fitted=True)
    return replace(line, areal=bool(across > _AREAL * along)).around(receivers, sources)


def _continued(old: Line, own: Line, sources: np.ndarray, receivers: np.ndarray) -> Line:
    """The remembered line where it still serves these stations, whose best fit is `own`."""
    if not old.holds(receivers, sources):
        return own  # Stations were moved, or others were joined to them.
    if old.areal and not own.areal:
        return own
    from_old, from_own = (np.sqrt(np.mean(line.across(*receivers) ** 2)) for line in (old, own))
    if from_old <= _NEARER * from_own + old.slack:
        return old
    # One leg of a bend, or one line of a swath. An image belongs under it, but x can run on as before.
    cosine = float(np.dot(old.direction, own.direction))
    if own.areal or abs(cosine) < np.cos(np.pi / 4):
        return own
    sign, centre = float(np.sign(cosine)), receivers.mean(axis=1)
    own = replace(own, direction=(sign * own.direction[0], sign * own.direction[1]))
    return own.starting_at(float(own.along(*centre) - old.along(*centre))).around(receivers, sources)


def through(along: np.ndarray, east: np.ndarray, north: np.ndarray) -> Line | None:
    """The straight line on which these points lie at these distances, if there is one."""
    points, arm = np.stack([east, north]), along - along.mean()
    if not (np.isfinite(points).all() and arm.any()):
        return None
    centre = points.mean(axis=1)
    slope = (points - centre[:, np.newaxis]) @ arm / (arm @ arm)
    if abs(np.hypot(*slope) - 1) > ROUNDING:
        return None
    dx, dy = (slope / np.hypot(*slope)).tolist()
    line = Line((centre[0], centre[1]), (dx, dy), fitted=True).starting_at(-along.mean()).around(points)
    return line if line.width <= ROUNDING * np.ptp(along) else None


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
            from scipy.spatial import KDTree  # Slow to import, and opening a survey has no need of it.

            marks = np.union1d(known, np.linspace(known[0], known[-1], _MARKS))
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
