r"""A survey's own wavelet and source strength, and the diffractions that it would record.

A direct wave of amplitude $A / r$ makes a diffraction of amplitude $A \, a / (r_s r_r)$ from a body of
strength $a$, which is the scattering length of sonar.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft
import xarray as xr

from daskseis import geometry
from daskseis.beamforming.acquisition import VELOCITY
from daskseis.detection.kernels.illumination import add_wavelets
from daskseis.kernels import signals
from daskseis.survey import DIMS, map_traces, sampling, usable
from daskseis.workflows.find.near_surface import NearSurface
from daskseis.workflows.find.preparation import Prepared, without_bias
from daskseis.workflows.find.traces import read_along, some_shots

_FINER = 16
"""Values of the wavelet for each sample."""
_WINDOW, _LENGTH = 1.5, 2.5
"""Periods to either side: of the window in which the wavelet is measured, and of the wavelet that is made."""
_OFFSET_BANDS = 8


@dataclass(frozen=True)
class Source:
    """A zero-phase wavelet whose peak is one, and $A$ for each shot."""

    wavelet: np.ndarray
    amplitude: np.ndarray
    period: float

    @classmethod
    def of(cls, prepared: Prepared, velocity: float) -> Source:
        """Measure both on the first arrival or, where there is none, on the strongest event."""
        some = some_shots(prepared.corrected)
        samples, live = usable(some.values, some["live"].values)
        (t0, dt), period = sampling(some), prepared.period
        if (arrival := prepared.arrival) is None or arrival.muted:
            peaks = np.abs(signals.analytic(samples[live])).argmax(axis=-1)
            amplitude = np.full(prepared.corrected.sizes["shot"], _strongest_event(prepared, velocity))
        else:
            picks = arrival.breaks["picked"].sel(shot=some["shot"]).values
            shifted = np.asarray(some.coords.get("static", 0) - prepared.edited.coords.get("static", 0))
            live = live & np.isfinite(picks)
            peaks = np.rint(((picks + shifted)[live] - t0) / dt).astype(int)
            amplitude = _first_arrival(prepared)
        return cls(_wavelet(samples[live], peaks, period / dt), amplitude, period)

    def add_diffractions(
        self,
        survey: xr.DataArray,
        ends: tuple[np.ndarray, np.ndarray],
        points: np.ndarray,
        strengths: np.ndarray,
        *,
        amplitude: np.ndarray,
        delay: np.ndarray | float = 0,
        ground: NearSurface | None = None,
    ) -> xr.DataArray:
        """Return a standard survey with the diffractions of bodies added; lazy if it is.

        Parameters
        ----------
        ends
            Its sources and receivers, from `stations`.
        points, strengths
            x, y, z and velocity (body, 4), and each body's strength in metres.
        amplitude, delay
            $A$, and seconds to add to the traveltimes; anything that broadcasts to (shot, receiver).
        ground
            The bedrock's blocks, if its velocity changes along the line.
        """
        shape = survey["live"].shape
        table = np.dstack([*ends, np.broadcast_to(amplitude, shape), np.broadcast_to(delay, shape)])
        t0, dt = sampling(survey)
        return map_traces(
            _with_diffractions,
            survey,
            xr.Variable((*DIMS[:2], "column"), table),
            name="add_diffractions",
            points=points,
            strengths=strengths,
            ground=NearSurface(blocks=ground.blocks if ground else None),
            wavelet=self.wavelet,
            sampled=(t0, dt),
            period=self.period,
        )


def _with_diffractions(
    samples: np.ndarray,
    live: np.ndarray,
    table: np.ndarray,
    *,
    points: np.ndarray,
    strengths: np.ndarray,
    ground: NearSurface,
    wavelet: np.ndarray,
    sampled: tuple[float, float],
    period: float,
) -> np.ndarray:
    result, table, (t0, dt) = samples[live], table[live], sampled
    ends, (amplitude, delay) = np.array([table[:, :3], table[:, 3:6]]), table[:, 6:].T
    latest = t0 + dt * samples.shape[-1] + _LENGTH * period - delay.min(initial=0)
    for point, strength in zip(points, strengths, strict=True) if len(table) else ():
        outside = np.maximum(ends[1].min(axis=0) - point[:3], point[:3] - ends[1].max(axis=0))
        if outside.max() > 1.5 * point[VELOCITY] * latest:
            continue
        # Within a quarter of a wavelength of a station, no body is a point.
        legs = np.maximum(np.linalg.norm(point[:3] - ends, axis=-1), point[VELOCITY] * period / 4)
        centres = (ground.times(point, ends) + delay - t0) / dt
        add_wavelets(
            result,
            centres[np.newaxis],
            (strength * amplitude / legs.prod(axis=0))[np.newaxis],
            wavelet,
            _FINER,
        )
    added = samples.copy()
    added[live] = result
    return added


def _first_arrival(prepared: Prepared) -> np.ndarray:
    """Return each shot's median of the first arrival's envelope times its distance.

    A head wave fades faster than a direct wave, so it is taken at the offsets where that product is greatest.
    """
    assert prepared.arrival is not None
    picks, distance = prepared.arrival.breaks["picked"].values, geometry.distance(prepared.edited).values
    index = np.flatnonzero(np.isfinite(picks) & prepared.edited["live"].values & (distance > 0))
    times = picks.ravel()[index] + prepared.time_zero
    lags = prepared.period * np.linspace(-0.25, 0.5, 7)[:, np.newaxis]
    raw = map_traces(without_bias, prepared.edited, name="remove_bias")
    envelope = np.abs(read_along(raw, [(index, times + lags)])[0]).max(axis=0)
    level = np.log(envelope * distance.ravel()[index] + np.finfo(np.float32).tiny)
    bands = np.array_split(np.argsort(distance.ravel()[index]), min(_OFFSET_BANDS, index.size))
    usual = np.array([np.median(level[band]) for band in bands])
    for band, median in zip(bands, usual, strict=True):
        level[band] -= median
    shot, of_shots = index // picks.shape[1], np.zeros(len(picks))
    numbers, starts = np.unique(shot, return_index=True)
    of_shots[numbers] = [np.median(each) for each in np.split(level, starts[1:])]
    return np.exp(of_shots + usual.max())


def _strongest_event(prepared: Prepared, velocity: float) -> float:
    """Return the median of each raw trace's highest envelope times its path. A radar's is its direct wave."""
    some = some_shots(prepared.edited)
    samples, live = usable(some.values, some["live"].values)
    envelopes = np.abs(signals.analytic(samples[live] - np.median(samples[live], axis=-1, keepdims=True)))
    time = some["time"].values[envelopes.argmax(axis=-1)] - prepared.time_zero
    path = np.maximum(velocity * np.maximum(time, prepared.period / 2), geometry.distance(some).values[live])
    heights = envelopes.max(axis=-1) * path
    return float(np.median(heights[heights > 0])) if heights.any() else 1.0


def _wavelet(traces: np.ndarray, peaks: np.ndarray, period: float) -> np.ndarray:
    """Return the zero-phase wavelet with the mean spectrum of windows around `peaks`, in samples."""
    lags = np.arange(-int(_WINDOW * period) - 1, int(_WINDOW * period) + 2)
    padded = np.pad(traces.astype(np.float64), [(0, 0), (1, 1)])
    windows = np.take_along_axis(
        padded, np.clip(peaks[:, np.newaxis] + lags + 1, 0, padded.shape[1] - 1), axis=1
    )
    length = scipy.fft.next_fast_len(8 * lags.size, real=True)
    power = np.abs(scipy.fft.rfft(windows * np.cos(np.pi / 2 * lags / lags[-1]), length)) ** 2
    power = (power / (power.sum(axis=1, keepdims=True) + np.finfo(float).tiny)).sum(axis=0)
    # The window leaks a little to zero frequency, and noise reaches to Nyquist's.
    relative = scipy.fft.rfftfreq(length) * period
    amplitude = np.sqrt(power + np.finfo(np.float32).tiny) * -np.expm1(-((3 * relative) ** 2))
    amplitude *= np.exp(-((relative / min(3, 0.45 * period)) ** 6))
    half = int(_LENGTH * period * _FINER)
    fine = np.arange(-half, half + 1)
    wavelet = scipy.fft.irfft(amplitude, length * _FINER)[fine] * (1 - (fine / half) ** 2)
    return wavelet / wavelet[half]
