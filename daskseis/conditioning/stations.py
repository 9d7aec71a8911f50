"""Recognising a station by its position."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from daskseis.errors import DaskseisError

# Positions of one station agree to this share of the spacing, and a chain of them to this many times that.
_SAME_STATION, _CREEP = 0.1, 1.5


def station_tolerance(receivers: np.ndarray, live: np.ndarray) -> float:
    """A tenth of the usual gap between neighbours in the fullest spread of (shot, receiver, 3) points."""
    fullest = live.sum(axis=1).argmax()
    points = np.unique(receivers[fullest, live[fullest]], axis=0)
    if len(points) < 2:
        return 0.0
    return _SAME_STATION * float(np.median(KDTree(points).query(points, k=2)[0][:, 1]))


def same_place(points: np.ndarray, tolerance: float, what: str) -> np.ndarray:
    """Number (n, 3) points from zero, so that those within `tolerance` of each other share a number."""
    # Merging near twins first keeps the list of pairs short when a station is surveyed anew for every shot.
    cells = np.rint((points - points[0]) / (tolerance / 4)) * (tolerance / 4) if tolerance else points
    distinct, back = np.unique(cells, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(distinct),) * 2)
    number = connected_components(links, directed=False)[1]
    centre = (
        np.stack([np.bincount(number, axis) for axis in distinct.T], axis=1) / np.bincount(number)[:, None]
    )
    if tolerance and (spread := np.linalg.norm(distinct - centre[number], axis=1).max()) > _CREEP * tolerance:
        raise DaskseisError(
            f"the {what} cannot be matched by position: they creep over {2 * spread:.3g} m, in steps of "
            f"under {tolerance:.3g} m. Give each station one position, or change tolerance."
        )
    return number[back.ravel()]
