"""Where the ground surface is, as far as stations tell."""

from __future__ import annotations

import numpy as np

_NEIGHBOURS = 5


def distinct(points: np.ndarray) -> np.ndarray:
    """The different rows of `points`, sorted. It is much faster than `numpy.unique` along an axis."""
    points = points[np.lexsort(points.T[::-1])]
    return points[np.append(True, np.diff(points, axis=0).any(axis=1))]


def outside_holes(stations: np.ndarray) -> np.ndarray:
    """The different ones among (n, 3) stations, less those whose neighbours lie above and below them."""
    from scipy.spatial import KDTree

    stations = distinct(stations)
    if len(stations) < 2 or not np.ptp(stations[:, 2]):
        return stations
    near = stations[KDTree(stations).query(stations, min(_NEIGHBOURS, len(stations)))[1]]
    spans = np.ptp(near, axis=1)
    return stations[spans[:, 2] <= 2 * np.hypot(spans[:, 0], spans[:, 1])]  # Steeper than any hillside.
