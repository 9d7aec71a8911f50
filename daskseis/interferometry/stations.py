"""The fixed stations that become virtual sources, and the weight of each real shot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, geometry
from daskseis.conditioning.spread import along_spread
from daskseis.errors import DaskseisError
from daskseis.kernels.windows import ramp
from daskseis.stations import station_numbers, station_tolerance
from daskseis.survey import RECEIVER, SOURCE


@dataclass(frozen=True)
class Stations:
    """Places where receivers stood."""

    numbers: np.ndarray
    """Channel numbers if the spread is fixed; otherwise 1, 2, ... along the line or down the hole."""
    positions: np.ndarray
    """(station, 3)."""
    index: np.ndarray
    """The station of each (shot, receiver) trace; -1 for a dead one."""

    def find(self, name: str, numbers: ArrayLike) -> np.ndarray:
        """The indices of the stations with these numbers."""
        wanted = arguments.axis(name, numbers)
        matches = self.numbers == wanted[:, np.newaxis]
        for number, count in zip(wanted, matches.sum(axis=1), strict=True):
            if count != 1:
                raise DaskseisError(
                    f"{name} {number:g} names {count} receivers. They are numbered from {self.numbers.min()} "
                    f"to {self.numbers.max()}."
                )
        return matches.argmax(axis=1)


def find_stations(survey: xr.DataArray, tolerance: float | None, purpose: str) -> Stations:
    """Take channels as stations if they never move; otherwise match them by position, or refuse."""
    # Correlation does not need to know where the shots were.
    anywhere = {name: survey[name].variable.fillna(0) for name in SOURCE}
    geometry.require_positions(survey.assign_coords(anywhere), purpose)
    live = survey["live"].values
    points = np.stack([survey[name].values for name in RECEIVER], axis=-1)
    reach = (
        station_tolerance(points, live) if tolerance is None else arguments.positive("tolerance", tolerance)
    )
    first = points[live.argmax(axis=0), np.arange(live.shape[1])]
    moved = live & (np.linalg.norm(points - first, axis=-1) > reach)
    if not moved.any():
        return Stations(survey["receiver"].values, first, np.where(live, np.arange(live.shape[1]), -1))

    shot, channel = np.argwhere(moved)[0]
    shot, channel = survey["shot"].values[shot], survey["receiver"].values[channel]
    problem = f"the spread moves (receiver {channel} in shot {shot})"
    points = points[live]
    station = station_numbers(points, reach, "receivers")
    shots = np.bincount(station)
    if (shots[station] > 1).mean() < 0.5:
        raise DaskseisError(
            f"{problem}, and most receivers never stand within {reach:.3g} m of the same place twice. "
            f"{purpose} sums over shots at fixed stations: select shots that share a spread, or raise "
            "tolerance."
        )
    if np.unique(live.nonzero()[0] * shots.size + station).size < station.size:
        raise DaskseisError(
            f"{problem}, and cannot be matched by position, as two channels of one shot lie within "
            f"{reach:.3g} m. Select one component, or lower tolerance."
        )
    positions = points[np.unique(station, return_index=True)[1]]
    order = np.argsort(along_spread(positions)[0], kind="stable")
    index = np.full(live.shape, -1)
    index[live] = np.argsort(order)[station]
    return Stations(np.arange(1, order.size + 1), positions[order], index)


def shot_weights(survey: xr.DataArray, taper: float) -> np.ndarray:
    """A Tukey window over the source line, by position; by the order of shots where that is unknown."""
    if not 0 <= (taper := arguments.number("taper", taper)) <= 0.5:
        raise DaskseisError(f"taper is the share of the source line at each end, 0 to 0.5, not {taper:g}.")
    used = survey["live"].values.max(axis=1)
    weights = used.astype(np.float32)
    if taper:
        points = np.stack([survey[name].values[used] for name in SOURCE], axis=-1)
        along = along_spread(points)[0] if np.isfinite(points).all() else np.arange(used.sum())
        weights[used] = ramp(np.minimum(along - along.min(), along.max() - along), taper * np.ptp(along))
        if weights.max() < 1e-6:
            raise DaskseisError(
                "every shot lies at an end of the source line, where the taper is zero. Use taper=0."
            )
    return weights
