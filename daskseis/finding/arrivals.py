"""What the first arrival says of the ground and the wavelet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.stats
import xarray as xr

from daskseis import geometry
from daskseis.finding.traces import Traces, some_shots
from daskseis.kernels import signals
from daskseis.refraction.picking import picker
from daskseis.refraction.tables import break_coordinates
from daskseis.survey import sampling

LIGHT = 299_792_458
FASTEST = 8000
"""Metres per second in the fastest rock or common metal."""
_FEWEST_PICKS = 8


@dataclass(frozen=True)
class Arrival:
    """A first arrival at ``intercept + distance / velocity`` on the longer offsets."""

    breaks: xr.Dataset
    velocity: float
    intercept: float
    period: float
    zero_phase: bool

    @classmethod
    def of(cls, survey: xr.DataArray) -> Arrival | None:
        """None where the picks do not run out from the shots, as when the first thing recorded is an echo."""
        breaks = picker.pick(survey).compute().assign_coords(break_coordinates(survey))
        time, distance = breaks["picked"].values, geometry.distance(survey).values
        if (picked := np.isfinite(time)).sum() < _FEWEST_PICKS:
            return None
        far = np.flatnonzero(picked & (distance >= np.quantile(distance[picked], 1 / 4)))
        time, distance = (each.ravel()[far[:: far.size // 1000 + 1]] for each in (time, distance))
        if not np.ptp(distance):
            return None
        slowness, intercept = scipy.stats.siegelslopes(time, distance)
        moveout = slowness * distance.max()
        if not moveout > max(
            abs(intercept) / 3, 8 * np.median(np.abs(time - intercept - slowness * distance))
        ):
            return None
        if 1 / slowness > FASTEST:  # Crosstalk.
            return None
        period = float(np.nanmedian(breaks["period"].values))
        return cls(breaks, 1 / float(slowness), float(intercept), period, bool(breaks["zero_phase"].any()))

    def lag(self, filtered: xr.DataArray) -> float:
        """How long after its pick the arrival's envelope peaks. That peak is what a beam locates."""
        records = some_shots(filtered)
        traces = Traces.of(records)
        picks = self.breaks["picked"].sel(shot=records["shot"]).values[traces.live]
        far = np.isfinite(picks) & (traces.distance >= np.median(traces.distance))
        lags = self.period * np.linspace(0, 3 / 2, 49)
        envelopes = np.abs(traces.at(np.nan_to_num(picks) + lags[:, np.newaxis]))[:, far]
        height = np.median(envelopes / (envelopes.mean(axis=0) + np.finfo(np.float32).tiny), axis=1)
        tops = np.flatnonzero((np.diff(height) < 0) & (height[:-1] > height.max() / 2))
        return float(lags[tops[0]]) if tops.size else self.period / 2


def radar_time_zero(survey: xr.DataArray, period: float) -> float:
    """The peak of the direct wave's envelope, less the time that it takes between the antennas.

    Where their separation is not recorded, it is taken to be the usual half a wavelength.
    """
    records = some_shots(survey)
    mean = records.values[records["live"].values].mean(axis=0)
    envelope = np.abs(signals.analytic(mean - np.median(mean)))
    at = int(np.clip(envelope.argmax(), 1, envelope.size - 2))
    t0, dt = sampling(survey)
    crossing = float(np.nanmedian(geometry.distance(records).values)) / LIGHT or period / 2
    return t0 + dt * float(at + signals.parabolic_peak(*envelope[at - 1 : at + 2])) - crossing
