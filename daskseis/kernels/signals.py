"""Small pieces of signal processing that many methods need."""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special
from numpy.typing import ArrayLike

# A gain stops rising where the power is this share of the trace's mean, so that silence stays silent.
_QUIETEST = 1e-4
_SHORTEST_PERIOD, _SILENT_PERIOD = 3, 8


def analytic(samples: np.ndarray) -> np.ndarray:
    """Traces (..., time) plus i times their Hilbert transform, padded so that nothing wraps round."""
    count = samples.shape[-1]
    length = scipy.fft.next_fast_len(2 * count, real=True)
    return samples + 1j * scipy.fft.irfft(-1j * scipy.fft.rfft(samples, length), length)[..., :count]


def windowed_sinc(lag: np.ndarray, reach: float, beta: float, cutoff: float = 1) -> np.ndarray:
    """Interpolation weights at `lag` samples, which sum to one along the last axis.

    The Kaiser window, of shape `beta`, ends `reach` samples away. `cutoff` is a share of Nyquist.
    """
    window = scipy.special.i0(beta * np.sqrt(np.maximum(1 - (lag / reach) ** 2, 0)))
    weights = np.where(np.abs(lag) < reach, np.sinc(cutoff * lag) * window, 0)
    if cutoff == 1:  # The sinc of a whole number is zero only to rounding.
        weights = np.where(lag % 1 == 0, lag == 0, weights)
    return weights / weights.sum(axis=-1, keepdims=True)


def parabolic_peak(before: ArrayLike, peak: ArrayLike, after: ArrayLike) -> np.ndarray:
    """How far the top of the parabola through three values lies from the middle one, from -1/2 to 1/2.

    It is zero where the parabola has no top.
    """
    before, peak, after = (np.asarray(each, np.float64) for each in (before, peak, after))
    bend = 2 * peak - before - after
    return np.clip((after - before) / np.where(bend > 0, bend, np.inf), -1, 1) / 2


def smooth_gain(samples: np.ndarray, window: float) -> np.ndarray:
    """One over the RMS amplitude in a bell-shaped window of about `window` samples."""
    power = np.square(samples, dtype=np.float64)
    floor = _QUIETEST * power.mean(axis=-1, keepdims=True) + np.finfo(float).tiny
    for _ in range(3):
        power = scipy.ndimage.uniform_filter1d(power, 2 * int(window / 2) + 1)
    return 1 / np.sqrt(np.abs(power) + floor)


def interpolate_axis(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """Return `values` at fractional indices along an axis, linearly. Past its end the last value holds."""
    before = places.astype(int)
    others = tuple(other for other in range(values.ndim) if other != axis)
    share = np.expand_dims((places - before).astype(values.dtype), others)
    low, high = (values.take(before + side, axis, mode="clip") for side in (0, 1))
    return low + share * (high - low)


def dominant_period(samples: np.ndarray) -> float:
    """The period, in samples, at the centre of the traces' spectrum above its floor of white noise.

    The traces are gained and scaled first, so that neither a direct wave nor a noisy trace decides it.
    """
    count = samples.shape[-1]
    samples = samples.reshape(-1, count).astype(np.float64)
    samples -= samples.mean(axis=1, keepdims=True)
    samples *= smooth_gain(samples, count / 16) * np.sin(np.linspace(0, np.pi, count))
    power = np.abs(scipy.fft.rfft(samples)) ** 2
    totals = power.sum(axis=1, keepdims=True)
    return float(_centre_period((power / np.where(totals > 0, totals, 1)).mean(axis=0), count))


def trace_periods(samples: np.ndarray) -> np.ndarray:
    """As `dominant_period`, but for each trace alone and with no gain, so its strongest wave decides."""
    centred = samples - samples.mean(axis=-1, keepdims=True)
    centred /= np.maximum(np.abs(centred).max(axis=-1, keepdims=True), np.finfo(np.float32).tiny)
    return _centre_period(np.abs(scipy.fft.rfft(centred)) ** 2, samples.shape[-1])


def _centre_period(power: np.ndarray, count: int) -> np.ndarray:
    """The period at the centre of each power spectrum of `count` samples, above its median."""
    power = scipy.ndimage.uniform_filter1d(power, 3)
    weight = np.maximum(power - np.median(power, axis=-1, keepdims=True), 0) ** 2 + np.finfo(np.float32).tiny
    period = weight.sum(axis=-1) / np.maximum(weight @ scipy.fft.rfftfreq(count), np.finfo(float).tiny)
    period = np.clip(period, _SHORTEST_PERIOD, max(_SHORTEST_PERIOD, count / 4))
    return np.where(power.any(axis=-1), period, _SILENT_PERIOD)
