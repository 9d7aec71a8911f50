"""The filters and gains between statics and the sweep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskseis import conditioning, geometry
from daskseis.conditioning.kernels.whitening import Whitening, automatic_gain
from daskseis.kernels.windows import ramp
from daskseis.labels import step
from daskseis.survey import DIMS, RECEIVER, map_traces, sampling

_BEFORE_MUTE = 3
"""Periods. Whitening sees this much more of each trace, so that it attenuates the first arrival's ringing
and does not sharpen the edge of the mute."""
_DENSE_SHOTS, _TAPERED_SHOTS = 24, 6
"""A line of at least so many shots is tapered, over so many at each end."""


@dataclass(frozen=True)
class EndTaper:
    """Weights that fade out the first and last of many shots along a line.

    Dense shots cancel one another's reflections everywhere but on the reflector. The last has no neighbour to
    do that, so without a taper each reflector would end in a diffraction.
    """

    line: geometry.Line
    first: float
    last: float
    length: float
    """Distances along the line at which the weight is zero, and the metres over which it rises."""

    @classmethod
    def of(cls, records: xr.DataArray) -> EndTaper | None:
        """Return None for an areal spread, or if the shots are too few to be dense."""
        line, fired = geometry.fit_line(records), records["live"].values.any(axis=1)
        along = np.sort(line.along(records["source_x"].values, records["source_y"].values)[fired])
        if line.areal or along.size < _DENSE_SHOTS or not (step := float(np.median(np.diff(along)))):
            return None
        return cls(line, along[0] - step, along[-1] + step, _TAPERED_SHOTS * step)

    def apply(self, records: xr.DataArray) -> xr.DataArray:
        """Return the records with each shot weighted."""
        along = self.line.along(records["source_x"].values, records["source_y"].values)
        weights = ramp(np.nan_to_num(np.minimum(along - self.first, self.last - along)), self.length)
        return scale_shots(records, weights)


def scale_shots(records: xr.DataArray, factors: np.ndarray) -> xr.DataArray:
    """Return the records with each shot multiplied by its factor."""
    return map_traces(_scaled_shots, records, xr.Variable("shot", factors), name="scale_shots")


def _scaled_shots(samples: np.ndarray, live: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return samples * factors.astype(np.float32).reshape(-1, 1, 1)


@dataclass(frozen=True)
class Cleaning:
    """The settings of those steps. False or None leaves a step out."""

    period: float
    band: Any = False
    mute: Any = False
    """A velocity and a delay."""
    agc: Any = False
    """A window in seconds."""
    balance: bool = False
    """Whether to scale the shots to the same RMS."""
    whitening: Whitening | None = None
    time_gain: np.ndarray | None = None
    """A factor for each time."""
    end_taper: EndTaper | None = None

    def apply(self, records: xr.DataArray, carried: xr.DataArray | None = None) -> xr.DataArray:
        """Return the cleaned records; lazy if they are.

        With `carried`, which has the same traces, return what the records' filters and gains make of that.
        It is how they would change a weak event that was added to the records.
        """
        early = _BEFORE_MUTE * self.period if self.whitening else 0
        result = self._filtered(records, early)
        others = [] if carried is None else [self._filtered(carried, early)]
        if self.agc or self.balance or self.whitening:
            reach = round(self.agc / sampling(records)[1] / 2) if self.agc else None
            result = equalise(result, others, reach=reach, whitening=self.whitening)
        elif others:
            (result,) = others
        if self.time_gain is not None:
            result = map_traces(_scaled, result, name="time_gain", gain=self.time_gain.astype(np.float32))
        if self.end_taper is not None:
            result = self.end_taper.apply(result)
        # An abrupt end would be imaged as an arc from every shot.
        end = float(records["time"][-1])
        taper = min(self.period, abs(end) / 8)
        return conditioning.mute(
            self._muted(result), velocity=np.inf, delay=end, taper_length=taper, side="bottom"
        )

    def start(self, records: xr.DataArray) -> np.ndarray:
        """Return the time (shot, receiver) from which each trace is kept."""
        first = np.full(records["live"].shape, float(records["time"][0]))
        if self.mute is False:
            return first
        return np.maximum(first, geometry.distance(records).values / self.mute[0] + sum(self.mute[1:]))

    def _filtered(self, records: xr.DataArray, early: float) -> xr.DataArray:
        # The first arrival is muted before it can ring through the filter.
        records = self._muted(records, early)
        return (
            records if self.band is False else self._muted(conditioning.bandpass(records, self.band), early)
        )

    def _muted(self, records: xr.DataArray, early: float = 0) -> xr.DataArray:
        if self.mute is False:
            return records
        delay = sum(self.mute[1:]) - early
        return conditioning.mute(records, velocity=self.mute[0], delay=delay, taper_length=self.period)


@step
def equalise(
    records: xr.DataArray, carried: Sequence[xr.DataArray], *, reach: int | None, whitening: Whitening | None
) -> xr.DataArray:
    """Gain each shot, whiten it, and gain it again; or do the same to the one survey in `carried`.

    The gain is an AGC over `reach` samples to either side or, if that is None, one factor for the shot.
    """
    receivers = xr.Variable(
        (*DIMS[:2], "axis"), np.stack([records[name].values for name in RECEIVER], axis=-1)
    )
    return map_traces(
        _equalised,
        records,
        receivers,
        *carried,
        name="equalise",
        whole=["receiver"],
        reach=reach,
        whitening=whitening,
    ).assign_attrs(units="1")


def _equalised(
    samples: np.ndarray,
    live: np.ndarray,
    receivers: np.ndarray,
    *carried: np.ndarray,
    reach: int | None,
    whitening: Whitening | None,
) -> np.ndarray:
    result = np.empty_like(samples)
    for shot in range(len(samples)):
        layers = np.array([samples[shot], *(np.nan_to_num(each[shot]) for each in carried)])
        layers = _gained(layers, reach)
        if whitening is not None:
            layers = _gained(whitening.apply(layers, receivers[shot]) * (samples[shot] != 0), reach)
        result[shot] = layers[-1]
    return result


def _gained(layers: np.ndarray, reach: int | None) -> np.ndarray:
    if reach is not None:
        return (layers * automatic_gain(layers[0], reach)).astype(np.float32)
    rms = np.sqrt(np.square(layers[0], dtype=np.float64).sum() / max(np.count_nonzero(layers[0]), 1))
    return (layers / (rms or 1)).astype(np.float32)


def _scaled(samples: np.ndarray, live: np.ndarray, *, gain: np.ndarray) -> np.ndarray:
    return samples * gain
