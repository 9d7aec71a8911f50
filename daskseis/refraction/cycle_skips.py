"""First breaks that have jumped to a later cycle."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from daskseis.refraction.delay_times import DEVIATION

_JUMP = 1 / 3
"""Periods. The weathering layer seldom changes the delay by so much from one station to the next."""
_OUTLYING = 4
"""In rough ground, a jump must also be this many standard deviations of the usual step."""
_NEAR = 4
"""Stations. Across a wider gap in the picks, the ground may change by any amount."""
_SHORTEST_RUN = 4
"""Fewer picks in a row may be noise, and so show nothing about their neighbours."""
_FIRST_CYCLE = 1 / 5
"""At least this share of a shot's picks is taken to lie on the first cycle. What is earlier is noise."""


def cycle_skips(reduced: np.ndarray, station: np.ndarray, period: float) -> np.ndarray:
    """Return which first breaks (shot, receiver) lie on another cycle than their neighbours.

    A picker that misses a weak first cycle takes a later one, and seldom an earlier one. So each shot's picks
    are cut into runs at their jumps, and a run is a skip if it is later than the run beside it. A step that
    most shots have at the same station is the ground's, and is no jump.

    Parameters
    ----------
    reduced
        The picks less distance over velocity, in seconds; NaN where there is none.
    station
        The number of each pick's receiver, counted along the line.
    period
        That of the first arrival, in seconds.
    """
    shot, receiver = np.nonzero(np.isfinite(reduced))
    order = np.lexsort([station[shot, receiver], shot])
    shot, receiver = shot[order], receiver[order]
    times, number = reduced[shot, receiver], station[shot, receiver]
    times = times - _ground_steps(times, shot, number)
    skipped = np.zeros(reduced.shape, bool)
    for own in np.split(np.arange(shot.size), np.flatnonzero(np.diff(shot)) + 1):
        skipped[shot[own], receiver[own]] = _skips(times[own], number[own], period)
    return skipped


def _ground_steps(times: np.ndarray, shot: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Return for each pick the sum, up to its station, of the steps that three quarters of the shots have."""
    next_door = (np.diff(shot) == 0) & (np.diff(station) == 1)
    steps = pd.Series(np.diff(times)[next_door]).groupby(station[1:][next_door])
    low, high = steps.quantile(1 / 4, "lower"), steps.quantile(3 / 4, "higher")
    shared = (low.clip(lower=0) + high.clip(upper=0))[steps.size() > 1]
    return np.cumsum(shared.reindex(range(station.max(initial=0) + 1), fill_value=0).to_numpy())[station]


def _skips(times: np.ndarray, station: np.ndarray, period: float) -> np.ndarray:
    """Return which of one shot's picks are skips."""
    if times.size < 2 * _SHORTEST_RUN:
        return np.zeros(times.size, bool)
    jump = max(_JUMP * period, _OUTLYING * DEVIATION * float(np.median(np.abs(np.diff(times)))))

    def runs(picks: np.ndarray) -> list[np.ndarray]:
        ends = (np.abs(np.diff(times[picks])) > jump) | (np.diff(station[picks]) > _NEAR)
        return np.split(picks, np.flatnonzero(ends) + 1)

    earliest = np.quantile(times, _FIRST_CYCLE) - jump
    sound = np.zeros(times.size, bool)
    for run in runs(np.arange(times.size)):
        sound[run] = run.size >= _SHORTEST_RUN and np.median(times[run]) > earliest
    if not sound.any():
        return sound
    skipped = np.zeros(times.size, bool)
    for before, after in itertools.pairwise(runs(np.flatnonzero(sound))):
        if station[after[0]] - station[before[-1]] <= _NEAR:
            skipped[after if times[after[0]] > times[before[-1]] else before] = True
    good = sound & ~skipped
    astray = np.abs(times - np.interp(station, station[good], times[good])) > jump
    return skipped | (~sound & astray)
