"""As many traces as fit easily in memory, to be read along a few curves."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskseis import geometry
from daskseis.kernels import signals
from daskseis.survey import RECEIVER, SOURCE, sampling, usable

_MOST_SAMPLES = 2**24


def some_shots(survey: xr.DataArray, most: int = _MOST_SAMPLES // 16) -> xr.DataArray:
    """Live shots from all along the survey, in memory, with at most about `most` samples."""
    shots = np.flatnonzero(survey["live"].values.any(axis=1))
    count = int(np.clip(most // survey[0].size, 2, None))
    return survey.isel(shot=shots[:: -(-shots.size // count)]).compute()


def pilot_shots(survey: xr.DataArray) -> xr.DataArray:
    """The shots that choices are tried on: all of them, unless the survey is large."""
    return some_shots(survey, _MOST_SAMPLES)


def nearest_shots(survey: xr.DataArray, point: np.ndarray, on_line: bool) -> np.ndarray:
    """The indices of as many shots as a pilot has, from around a point."""
    sources = stations(survey.isel(receiver=[0]), on_line, geometry.fit_line(survey))[0][:, 0]
    count = max(_MOST_SAMPLES // survey[0].size, 2)
    return np.sort(np.argsort(np.linalg.norm(sources - point[:3], axis=1))[:count])


def stations(
    survey: xr.DataArray, on_line: bool, line: geometry.Line | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sources and receivers (shot, receiver, 3) as a scan sees them: along and across the line, or on the
    map."""
    line, ends = line or geometry.fit_line(survey), []
    for names in (SOURCE, RECEIVER):
        x, y, z = (survey[name].variable.set_dims(survey["live"].sizes).values for name in names)
        ends.append(np.stack([line.along(x, y), line.across(x, y), z] if on_line else [x, y, z], axis=-1))
    return ends[0], ends[1]


@dataclass(frozen=True)
class Traces:
    """The live traces of a survey, as analytic signals with their carrier taken out."""

    live: np.ndarray
    """(shot, receiver)."""
    sources: np.ndarray
    receivers: np.ndarray
    """Both are (trace, 3)."""
    envelopes: np.ndarray
    t0: float
    dt: float
    carrier: float
    """In radians per second."""
    scale: float
    """What the samples were divided by."""

    @classmethod
    def of(cls, survey: xr.DataArray, on_line: bool = True) -> Traces:
        """This computes the survey."""
        samples, live = usable(survey.values, survey["live"].values)
        t0, dt = sampling(survey)
        scale = float(np.abs(samples).max()) or 1.0
        analytic = signals.analytic(samples[live] / scale).astype(np.complex64)
        turn = float(np.angle(np.vdot(analytic[:, :-1], analytic[:, 1:])))
        analytic *= np.exp(-1j * turn * np.arange(samples.shape[-1])).astype(np.complex64)
        sources, receivers = (each[live] for each in stations(survey, on_line))
        return cls(live, sources, receivers, analytic, t0, dt, turn / dt, scale)

    @functools.cached_property
    def distance(self) -> np.ndarray:
        """From source to receiver."""
        return np.linalg.norm(self.sources - self.receivers, axis=1)

    def times(self, point: np.ndarray) -> np.ndarray:
        """Of the echo from x, y, z at a velocity, along straight rays."""
        legs = [np.linalg.norm(end - point[:3], axis=1) for end in (self.sources, self.receivers)]
        return (legs[0] + legs[1]) / point[3]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """How those times change with x, y and z, as (trace, 3)."""
        legs = np.array([point[:3] - self.sources, point[:3] - self.receivers])
        return (legs / (np.linalg.norm(legs, axis=-1, keepdims=True) + np.finfo(float).tiny)).sum(
            axis=0
        ) / point[3]

    def bisectors(self, point: np.ndarray) -> np.ndarray:
        """The normal of the plane that would reflect each trace at the point."""
        slopes = self.slopes(point)
        return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + np.finfo(float).tiny)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The analytic traces at `times` (..., trace); zero outside the record."""
        count, position = self.envelopes.shape[1], (times - self.t0) / self.dt
        inside = (position >= 0) & (position < count - 1)
        index = np.where(inside, position, 0).astype(np.intp)
        before, after = (self.envelopes[np.arange(len(self.envelopes)), index + side] for side in (0, 1))
        return (
            inside
            * (before + (position - index) * (after - before))
            * np.exp(1j * self.carrier * (times - self.t0))
        )
