"""The basic questions about stations: how far apart they are, which are the same, and which are in a hole.

Everything here works on bare arrays of x, y and z in metres.
"""

from __future__ import annotations

import numpy as np

from daskseis.errors import DaskseisError

_SAME_STATION = 0.1
"""Two surveys of one station agree to this share of the station spacing."""
_CREEP = 1.5
"""Positions that chain together are one station while they lie within this many tolerances of their mean."""
_NEIGHBOURS = 5
_STEEPEST_HILLSIDE = 2
"""Metres of height for each metre across."""
_SAMPLED = 2000
"""So many positions are enough to tell whether stations follow one another down holes."""


def distinct(points: np.ndarray) -> np.ndarray:
    """Return the different rows of `points`, sorted. It is much faster than `numpy.unique` along an axis."""
    points = points[np.lexsort(points.T[::-1])]
    return points[np.append(True, np.diff(points, axis=0).any(axis=1))]


def station_spacing(receivers: np.ndarray, live: np.ndarray) -> float:
    """Return the median gap between neighbours in the fullest spread; zero if it has one station.

    `receivers` is (shot, receiver, 3), and `live` is (shot, receiver).
    """
    from scipy.spatial import KDTree

    fullest = live.sum(axis=1).argmax()
    points = np.unique(receivers[fullest, live[fullest]], axis=0)
    if len(points) < 2:
        return 0.0
    return float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


def station_tolerance(receivers: np.ndarray, live: np.ndarray) -> float:
    """Return the distance within which two positions are the same station: a tenth of the spacing."""
    return _SAME_STATION * station_spacing(receivers, live)


def station_numbers(points: np.ndarray, tolerance: float, fixed: str | None = None) -> np.ndarray:
    """Number (n, 3) positions from zero, so that those of the same station share a number.

    Parameters
    ----------
    points
        Finite positions. Numbers rise with x, then y, then z.
    tolerance
        Positions within this distance of each other are one station; see `station_tolerance`.
    fixed
        What to call the stations in an error, if they must stay in place. Otherwise positions that creep
        along in small steps, as those of a streamer do, are cut into stations of one tolerance in radius.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # Merging near twins first keeps the list of pairs short when a station is surveyed anew for every shot.
    cells = np.rint((points - points[0]) / (tolerance / 4)) * (tolerance / 4) if tolerance else points
    order = np.lexsort(cells.T[::-1])
    first = np.append(True, np.diff(cells[order], axis=0).any(axis=1))
    places, place_of = cells[order[first]], np.empty(len(points), np.intp)
    place_of[order] = np.cumsum(first) - 1

    tree = KDTree(places)
    pairs = tree.query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(places),) * 2)
    number = connected_components(links, directed=False)[1]
    centres = np.column_stack([np.bincount(number, axis) for axis in places.T]) / np.bincount(number)[:, None]
    spread = np.linalg.norm(places - centres[number], axis=1).max()
    if not tolerance or spread <= _CREEP * tolerance:
        return number[place_of]
    if fixed:
        raise DaskseisError(
            f"the {fixed} cannot be matched by position: they creep over {2 * spread:.3g} m, in steps of "
            f"under {tolerance:.3g} m. Give each station one position, or change tolerance."
        )
    owner = np.full(len(places), -1)
    for place in range(len(places)):
        if owner[place] < 0:
            near = np.array(tree.query_ball_point(places[place], tolerance))
            owner[near[owner[near] < 0]] = place
    return np.unique(owner, return_inverse=True)[1][place_of]


def receiver_stations(receivers: np.ndarray, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the receiver stations (station, 3) of a survey, and each trace's row among them.

    `receivers` is (shot, receiver, 3). Traces that are not `placed` get row zero.
    """
    row = np.zeros(placed.shape, int)
    if not placed.any():
        return np.empty((0, 3)), row
    row[placed] = station_numbers(receivers[placed], station_tolerance(receivers, placed))
    return receivers[placed][np.unique(row[placed], return_index=True)[1]], row


def outside_holes(stations: np.ndarray) -> np.ndarray:
    """Return the different ones among (n, 3) stations, less those whose neighbours lie above and below."""
    from scipy.spatial import KDTree

    stations = distinct(stations)
    if len(stations) < 2 or not np.ptp(stations[:, 2]):
        return stations
    near = stations[KDTree(stations).query(stations, min(_NEIGHBOURS, len(stations)))[1]]
    spans = np.ptp(near, axis=1)
    return stations[spans[:, 2] <= _STEEPEST_HILLSIDE * np.hypot(spans[:, 0], spans[:, 1])]


def is_borehole(stations: np.ndarray) -> bool:
    """Return whether (n, 3) stations lie down a hole, or down several.

    They do if they reach further down than across, or if most of them have neighbours above and below.
    """
    stations = stations[np.isfinite(stations).all(axis=1)]
    if not len(stations):
        return False
    east, north, down = np.ptp(stations, axis=0)
    if not down or down > np.hypot(east, north):
        return bool(down)
    some = distinct(stations[:_SAMPLED])
    return 2 * len(outside_holes(some)) < len(some)
