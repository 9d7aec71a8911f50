"""The events of one semblance panel, with their velocities and errors. On bare arrays."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import find_peaks

from daskseis.errors import warn
from daskseis.imaging.kernels import velocity_scan
from daskseis.kernels.signals import parabolic_peak

# All errors here are those of ln v.
UNKNOWN = 1.0
DRIFT = 1 / 4
"""How much RMS velocity may change, unseen, over an e-fold of time or the length of a spread."""
STRAY = 1 / 10
"""A pick this far from its neighbours is probably on another event."""
# What the path pays, in units of a strong event: for (d ln v)^2 / d ln t, and for a fall in ln v.
_STIFFNESS, _FALL = 1.5, 3.0
# An event needs this many times the support of quiet times, kept between two shares of the best event's.
_ABOVE_NOISE, _WEAKEST = 10, (1 / 200, 1 / 10)
# The phase, in radians RMS over the spread, by which a reflection misses its hyperbola however clear it is.
_NOT_HYPERBOLIC = 1 / 40
# A peak's width is measured down to this share of its height, above which it is close to a Gaussian.
_FLANK = 3 / 4
# However long its events seem, a record has room for this many.
_FEWEST_EVENTS = 40
_TINY = np.finfo(np.float32).tiny


def pick(
    rows: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    unmuted: np.ndarray,
    velocities: np.ndarray,
    time: np.ndarray,
    *,
    window: float,
    time_smoothing: float | None,
) -> np.ndarray:
    """Velocity and the error of its log, (cmp, 2, time). `window` and `time_smoothing` are in samples."""
    result = np.zeros((len(rows), 2, time.size), np.float32)
    samples = np.arange(time.size)
    log_time = np.log(np.maximum(time, time[1] - time[0]))
    for panels, shares, fold, (velocity, error) in zip(rows, weights, folds, result, strict=True):
        panels = np.where(np.isnan(panels), np.float32(0), panels).reshape(shares.size, -1, time.size)
        panel = np.tensordot(shares.astype(np.float32), panels, 1).T
        contrast = _contrast(panel, fold, unmuted)
        velocity[:], error[:] = np.median(velocities), UNKNOWN
        if not contrast.any():
            continue
        best, picks, weight = _peaks(panel, contrast, velocities, time, window)
        # Pooling gathers averages out their noise but not their statics; the root lies halfway.
        errors = _errors(panel, best, velocities, fold * unmuted[samples, best], 1 / np.linalg.norm(shares))
        smoothing = time_smoothing or max(window, min(_duration(weight), time.size / _FEWEST_EVENTS))
        total, *sums = (
            gaussian_filter1d(weight * w, smoothing, mode="constant")
            for w in (1, samples, picks, np.log(errors))
        )
        if not total.any():
            continue
        # Along one wavelet the best velocity falls with time, so an event gives one central pick.
        least = np.clip(_ABOVE_NOISE * np.percentile(total, 25), *np.multiply(_WEAKEST, total.max()))
        events = find_peaks(np.pad(total, 1), height=least)[0] - 1
        centres, speeds, log_errors = (values[events] / total[events] for values in sums)
        velocity[:] = np.interp(samples, centres, speeds)
        away = log_time[:, np.newaxis] - np.interp(centres, samples, log_time)
        error[:] = np.hypot(np.exp(log_errors), DRIFT * away).min(axis=1)
    return result


def _duration(weight: np.ndarray) -> float:
    """How many samples an event lasts: the lag at which the autocorrelation has fallen to half."""
    correlation = np.fft.irfft(np.abs(np.fft.rfft(weight - weight.mean(), 2 * weight.size)) ** 2)
    return float(np.argmax(correlation <= correlation[0] / 2))


def _contrast(panel: np.ndarray, fold: float, unmuted: np.ndarray) -> np.ndarray:
    """How far semblance stands above chance and above other velocities, marked down where traces are few."""
    traces = fold * unmuted
    excess = np.maximum(panel - 1 / np.maximum(traces, min(fold, velocity_scan.FEWEST)), 0)
    return (
        np.maximum(excess - excess.mean(axis=1, keepdims=True), 0) * traces / (traces + velocity_scan.FEWEST)
    )


def _peaks(
    panel: np.ndarray, contrast: np.ndarray, velocities: np.ndarray, time: np.ndarray, window: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peak nearest to the best path through a (time, velocity) panel: its column, velocity and weight."""
    stride, samples = max(1, int(window / 2)), np.arange(time.size)
    reward = uniform_filter1d((contrast / contrast.max()) ** 2, stride, axis=0)[::stride] * stride / window
    interval = stride * (time[1] - time[0])
    stiffness = _STIFFNESS * np.clip(time[::stride] / interval, 1, 50)
    path = velocity_scan.best_path(reward, np.log(velocities), stiffness, _FALL)
    followed = np.interp(samples, samples[::stride], path)
    best, last = np.rint(followed).astype(int), velocities.size - 1
    for _ in range(last):
        choices = np.clip(best[:, np.newaxis] + (0, -1, 1), 0, last)
        best, before = choices[samples, np.take_along_axis(panel, choices, 1).argmax(axis=1)], best
        if np.array_equal(best, before):
            break
    inner = (best > 0) & (best < last)
    shift = inner * parabolic_peak(*(panel[samples, np.clip(best + side, 0, last)] for side in (-1, 0, 1)))
    picks, guide = (np.interp(at, np.arange(last + 1), velocities) for at in (best + shift, followed))
    weight = contrast[samples, best] ** 3 * np.exp(-((np.log(picks / guide) / STRAY) ** 2)) * (time > 0)
    if weight[~inner].sum() > weight[inner].sum():
        warn(
            f"the strongest semblance lies at an end of the scan, {velocities[0]:g} to {velocities[-1]:g} "
            "m/s, so picks there are not peaks. Scan a wider range."
        )
    return best, picks, weight


def _errors(
    panel: np.ndarray, best: np.ndarray, velocities: np.ndarray, traces: np.ndarray, gathers: float
) -> np.ndarray:
    """The error of the peak in column `best` of each row, in a mean over `gathers` of so many `traces`.

    Moveout is linear in $1 / v^2$, so that is where peaks are symmetric and where widths are measured.
    """
    rows, columns, last = np.arange(len(panel)), np.arange(velocities.size), velocities.size - 1
    height = np.maximum(panel[rows, best].astype(np.float64), _TINY)
    low, side = panel < _FLANK * height[:, np.newaxis], columns - best[:, np.newaxis]
    flanks = (
        np.where(low & (side < 0), columns, 0).max(axis=1),
        np.where(low & (side > 0), columns, last).min(axis=1),
    )
    spans = sum((((velocities[best] / velocities[flank]) ** 2 - 1) / 2) ** 2 for flank in flanks)
    falls = sum(np.log(height / np.clip(panel[rows, flank], height / 2, height)) for flank in flanks)
    # Noise alone gives a semblance of one over the number of traces.
    signal = np.clip((traces * height - 1) / np.maximum(traces - 1, 1), _TINY, 1)
    phase = (1 - signal) / (signal * np.maximum(traces, 1) * gathers) + _NOT_HYPERBOLIC**2
    errors = np.minimum(np.sqrt(spans / np.maximum(falls, _TINY) * phase), UNKNOWN)
    return np.where((best > 0) & (best < last), errors, UNKNOWN)
