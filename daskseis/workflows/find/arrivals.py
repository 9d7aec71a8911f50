"""What the first arrival says of the ground and the wavelet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.stats
import xarray as xr

from daskseis import geometry, physics
from daskseis.refraction.picking import picker
from daskseis.refraction.tables import break_coordinates
from daskseis.workflows.find.traces import read_along, some_shots

_FEWEST_PICKS, _FITTED_PICKS = 8, 1000
_FARTHEST = 2 / 3
"""The share of the longest offset, from which picks may show a deeper refractor."""


@dataclass(frozen=True)
class Arrival:
    """A first arrival at ``intercept + distance / velocity`` on the longer offsets."""

    breaks: xr.Dataset
    velocity: float
    intercept: float
    period: float
    zero_phase: bool
    muted: bool
    """Whether the picks follow the edge of a mute. That gives the ground's velocity roughly, and no more."""

    @classmethod
    def of(cls, survey: xr.DataArray) -> Arrival | None:
        """Pick and fit it. Return None if the picks do not run out from the shots, as those of an echo."""
        breaks = picker.pick(survey).compute().assign_coords(break_coordinates(survey))
        picked = np.isfinite(breaks["picked"].values)
        if picked.sum() < _FEWEST_PICKS:
            return None
        time, distance = breaks["picked"].values[picked], geometry.distance(survey).values[picked]
        far = _picks_beyond(distance, np.quantile(distance, 1 / 4))
        if not np.ptp(distance[far]):
            return None
        slowness, intercept = scipy.stats.siegelslopes(time[far], distance[far])
        residual = time - intercept - slowness * distance
        if not slowness * distance.max() > max(abs(intercept) / 3, 8 * np.median(np.abs(residual[far]))):
            return None
        if 1 / slowness > physics.fastest_wave(survey):  # Crosstalk.
            return None
        period = float(np.nanmedian(breaks["period"].values))
        # Near the shot, a direct wave is ahead of the line. A reflection's hyperbola is behind it.
        if np.quantile(residual[distance <= np.quantile(distance, 1 / 10)], 1 / 4) > period:
            return None
        zero_phase, muted = bool(breaks["zero_phase"].any()), _is_mute(survey, breaks["picked"], period)
        return cls(breaks, 1 / float(slowness), float(intercept), period, zero_phase, muted)

    def farthest_branch(self, survey: xr.DataArray) -> tuple[float, float] | None:
        """Return the velocity and intercept of the picks at the longest offsets; None if they fit no line."""
        picked = np.isfinite(self.breaks["picked"].values)
        time, distance = self.breaks["picked"].values[picked], geometry.distance(survey).values[picked]
        far = _picks_beyond(distance, _FARTHEST * distance.max())
        if far.size < _FEWEST_PICKS or not np.ptp(distance[far]):
            return None
        slowness, intercept = scipy.stats.siegelslopes(time[far], distance[far])
        scatter = np.median(np.abs(time[far] - intercept - slowness * distance[far]))
        if slowness * np.ptp(distance[far]) <= 8 * scatter or 1 / slowness > physics.fastest_wave(survey):
            return None
        return 1 / float(slowness), float(intercept)

    def lag(self, filtered: xr.DataArray) -> float:
        """Return how long after its pick the arrival's envelope peaks, which is what a beam locates."""
        records = some_shots(filtered)
        picks, distance = (
            self.breaks["picked"].sel(shot=records["shot"]).values,
            geometry.distance(records).values,
        )
        live = records["live"].values
        far = np.flatnonzero(live & np.isfinite(picks) & (distance >= np.median(distance[live])))
        lags = self.period * np.linspace(0, 3 / 2, 49)
        envelopes = np.abs(read_along(records, [(far, picks.ravel()[far] + lags[:, np.newaxis])])[0])
        height = np.median(envelopes / (envelopes.mean(axis=0) + np.finfo(np.float32).tiny), axis=1)
        tops = np.flatnonzero((np.diff(height) < 0) & (height[:-1] > height.max() / 2))
        return float(lags[tops[0]]) if tops.size else self.period / 2


def _picks_beyond(distance: np.ndarray, least: float) -> np.ndarray:
    """Return the numbers of the picks from the `least` distance on, thinned so that a robust fit is quick."""
    far = np.flatnonzero(distance >= least)
    return far[:: far.size // _FITTED_PICKS + 1]


def _is_mute(survey: xr.DataArray, picks: xr.DataArray, period: float) -> bool:
    """Return whether most traces are exactly zero until their pick, and have no strong wave just after it."""
    records = some_shots(survey)
    time, picked = records["time"].values, picks.sel(shot=records["shot"]).values
    used = records["live"].values & np.isfinite(picked)
    heights, after = np.abs(records.values[used]), (time - picked[used][:, np.newaxis]) / period
    silent = ~(heights * (after < -1)).any(axis=1) & (heights[:, 0] == 0)
    weak = (heights * (after < 1)).max(axis=1) < heights.max(axis=1)
    return bool(used.any() and np.mean(silent & weak) > 1 / 2)
