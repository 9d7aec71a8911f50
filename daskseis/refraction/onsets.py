"""Timing an arrival that has been found roughly, on single traces and on beams. Times are in samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, signal

from daskseis.refraction.tracking import PRECURSOR, SILENCE, Spread

_NEIGHBOURS = 7


def aligned(spread: Spread, time: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Each trace at ``time + lags``, by cubic splines; zero outside the record."""
    at = spread.zero + time[:, np.newaxis] + lags
    start = int(np.clip(at.min() - 8, 0, spread.samples.shape[1] - 2))
    part = spread.samples[:, start : max(int(at.max()) + 8, start + 2)]
    return np.array([ndimage.map_coordinates(row, [t - start]) for row, t in zip(part, at, strict=True)])


def levelled(spread: Spread, period: float) -> Spread:
    """The traces less whatever is much slower than `period`, and with noise to precede early arrivals.

    The filter is causal, so onsets stay in place. Each trace's quietest period is repeated in front of it,
    or the start of a noisy record would itself look like an onset.
    """
    level = np.median(spread.samples[:, : int(4 * period)], axis=1, keepdims=True)
    high_pass = signal.butter(2, 0.07 / period, "highpass", fs=1, output="sos")
    samples = signal.sosfilt(high_pass, spread.samples - level)
    missing = int(4 * period - spread.zero)
    if missing <= 0:
        return Spread(samples, spread.offset, spread.zero)
    length = min(int(period), samples.shape[1])
    stretches = samples[:, : min(samples.shape[1] // length, 64) * length].reshape(len(spread), -1, length)
    quiet = stretches[np.arange(len(spread)), stretches.var(axis=2).argmin(axis=1)]
    quiet = np.pad(quiet - quiet.mean(axis=1, keepdims=True), ((0, 0), (missing, 0)), "symmetric")[
        :, :missing
    ]
    return Spread(np.hstack([quiet, samples]), spread.offset, spread.zero + missing)


def vertex(values: np.ndarray, index: int | np.integer) -> float:
    """Where the parabola through a peak and its two neighbours is highest."""
    if not 0 < index < len(values) - 1:
        return float(index)
    left, middle, right = values[index - 1 : index + 2]
    bend = left - 2 * middle + right
    return float(index + (np.clip(0.5 * (left - right) / bend, -0.5, 0.5) if bend < 0 else 0))


@dataclass(frozen=True)
class Windows:
    """Traces around an arrival, on a common axis of `lags` from it."""

    samples: np.ndarray
    lags: np.ndarray
    period: float

    @classmethod
    def cut(cls, spread: Spread, time: np.ndarray, period: float) -> Windows:
        """From 4 periods before `time` to 3 after. Coarse records are interpolated to 32 samples a period."""
        step = min(1.0, period / 32)
        lags = step * np.arange(-int(4 * period / step), int(3 * period / step))
        return cls(aligned(spread, time, lags), lags, period)

    @property
    def step(self) -> float:
        """The spacing of the lags."""
        return float(self.lags[1] - self.lags[0])

    def between(self, start: float, stop: float) -> np.ndarray:
        """Which lags lie between two numbers of periods."""
        return (self.lags >= start * self.period) & (self.lags <= stop * self.period)

    def smooth(self, samples: np.ndarray, width: float = 1 / 16) -> np.ndarray:
        """`samples` under a Gaussian whose deviation is `width` periods."""
        return ndimage.gaussian_filter1d(samples, width * self.period / self.step, axis=-1, mode="nearest")

    def size(self, samples: np.ndarray) -> np.ndarray:
        """The RMS of the arrival's first period, with some of what precedes it."""
        return np.sqrt((samples[..., self.between(-0.75, 1)] ** 2).mean(axis=-1, keepdims=True)) + 1e-12

    def clarity(self) -> np.ndarray:
        """Each trace's first peak over the noise just ahead of it."""
        smooth = self.smooth(self.samples)
        ahead = smooth[:, self.between(-2, -0.2)]
        peak = np.abs(smooth[:, self.between(0, 1)] - ahead.mean(axis=1, keepdims=True)).max(axis=1)
        return peak / np.maximum(ahead.std(axis=1), SILENCE / 10)


def _neighbours(rows: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter1d(rows, _NEIGHBOURS, axis=0, mode="constant")


def dominant_period(spread: Spread, time: np.ndarray, period: float) -> float:
    """The period of the arrival's first cycle, from the ratio of its power to that of its slope."""
    least = max(period / 2, 4)
    for _ in range(5):
        windows = Windows.cut(levelled(spread, period), time, period)
        smooth = windows.smooth(windows.samples)
        beams = _neighbours(smooth / windows.size(smooth))[len(spread) // 3 :]
        slope = np.gradient(beams, windows.step, axis=1)
        cycle, ahead = windows.between(-0.25, 1), windows.between(-2, -0.75)
        power, roughness = (
            np.maximum(each[:, cycle].mean(axis=1) - each[:, ahead].mean(), 0.3 * each[:, cycle].mean(axis=1))
            for each in (beams**2, slope**2)
        )
        measured = 2 * np.pi * np.sqrt(np.median(power / (roughness + 1e-30)))
        period, last = float(np.clip(measured, least, 3 * period)), period
        if abs(period / last - 1) < 0.2:
            break
    return period


def _akaike(samples: np.ndarray, limit: np.ndarray | None = None) -> np.ndarray:
    """How badly each row splits into quiet, then loud, after each sample; zero at the best split.

    This is Akaike's information criterion, on samples that are softly clipped at `limit`.
    """
    length = samples.shape[1]
    floor = (PRECURSOR * np.abs(samples).max(axis=1, keepdims=True)) ** 2 + 1e-20
    samples = samples if limit is None else limit * np.tanh(samples / limit)
    count = np.arange(1, length)
    total, squares = samples.cumsum(axis=1), (samples**2).cumsum(axis=1)
    level = total[:, :-1] / count
    before = squares[:, :-1] / count - level**2
    rest, rest_squares = total[:, -1:] - total[:, :-1], squares[:, -1:] - squares[:, :-1]
    after = (rest_squares - 2 * level * rest) / (length - count) + level**2
    before, after = np.log(np.abs(before) + floor), np.log(np.maximum(after, np.abs(before)) + floor)
    criterion = (count * before + (length - count) * after) / length
    return criterion - criterion.min(axis=1, keepdims=True)


def pick_onsets(spread: Spread, time: np.ndarray, period: float) -> np.ndarray:
    """Each trace's onset, within about a period of `time`. Its neighbours help to choose the cycle."""
    windows = Windows.cut(spread, time, period)
    gate = windows.between(-1.5, 0.7)
    smooth = windows.smooth(windows.samples, 1 / 32)
    ahead = smooth[:, windows.between(-1.5, -0.7)]
    smooth = smooth[:, gate] - ahead.mean(axis=1, keepdims=True)
    # Clipping keeps a strong second lobe from outshining a weak first one. Within a period of the shot the
    # weak thing that comes first is the air wave, so there it is left out.
    share = np.where(time > period, 0.15, 2)
    limit = np.maximum(share * np.abs(smooth).max(axis=1), 5 * ahead.std(axis=1)) + 1e-12
    own = _akaike(smooth, limit[:, np.newaxis])
    joint = own + 3 * _neighbours(np.minimum(own, 1))
    # Having chosen, each trace is timed alone, so that its static is not shared out.
    apart = np.abs(np.arange(own.shape[1]) - joint.argmin(axis=1, keepdims=True)) * windows.step
    best = np.where(apart <= windows.period / 10, own, np.inf).argmin(axis=1)
    index = np.array([vertex(-row, k) for row, k in zip(own, best, strict=True)])
    return time + windows.lags[gate][0] + windows.step * (index + 0.5)


def pick_peaks(windows: Windows, samples: np.ndarray, start: float, stop: float) -> np.ndarray:
    """The lag of each row's main peak between `start` and `stop` periods, in the polarity of their sum."""
    smooth = windows.smooth(samples)
    gate = np.flatnonzero(windows.between(start, stop))
    beam = (smooth / windows.size(smooth)).sum(axis=0)[gate]
    smooth = smooth * np.sign(beam[np.abs(beam).argmax()])
    # The first peak of any size, as a later arrival may be stronger.
    tall = smooth[:, gate] >= np.maximum(
        0.6 * smooth[:, gate].max(axis=1, keepdims=True), smooth[:, gate + 1]
    )
    index = [vertex(row, gate[found.argmax()]) for row, found in zip(smooth, tall, strict=True)]
    return windows.lags[0] + windows.step * np.array(index)


def clear_onset(windows: Windows, beam: np.ndarray) -> float:
    """The lag of the onset of a beam that has little noise, and so needs no smoothing."""
    gate = windows.between(-1.5, 0.5)
    criterion = np.where(windows.lags[gate][1:] > -0.3 * windows.period, _akaike(beam[None, gate])[0], 9)
    return float(windows.lags[gate][0] + windows.step * (vertex(-criterion, criterion.argmin()) + 0.5))


def _berlage(cycles: np.ndarray, damping: float, rise: int) -> np.ndarray:
    cycles = np.maximum(cycles, 0)
    return cycles**rise * np.exp(-damping * cycles) * np.sin(2 * np.pi * cycles)


def noisy_onset(windows: Windows, beam: np.ndarray) -> tuple[float, float]:
    """The lag of the onset of a noisy beam, and its standard error.

    A threshold would be crossed late, so a Berlage wavelet, t^n exp(-a t) sin(2 pi f t), is fitted to the
    first cycles and its start is taken. The sharp start, n = 0, stands unless the beam speaks against it.
    """
    gate = windows.between(-1.5, 1.75)
    time, beam = windows.lags[gate] / windows.period, beam[gate] - beam[windows.between(-4, -1)].mean()
    starts = np.arange(-1, 0.8, 1 / 32)
    fits = []
    for rise in (0, 1):

        def residual(values: np.ndarray, rise: int = rise) -> np.ndarray:
            wavelet = _berlage((time - values[0]) * values[1], values[2], rise)
            return beam - wavelet * (wavelet @ beam) / (wavelet @ wavelet + 1e-30)

        trials = []
        for frequency in 1.15 ** np.arange(-3, 4):
            for damping in (0.7 + rise, 2 + rise):
                wavelets = _berlage((time - starts[:, np.newaxis]) * frequency, damping, rise)
                match = (wavelets @ beam) ** 2 / (wavelets**2).sum(axis=1)
                trials.append((match.max(), starts[match.argmax()], frequency, damping))
        fits.append(optimize.least_squares(residual, max(trials)[1:], bounds=([-1.2, 0.5, 0], [1, 2, 8])))
    # What is left may be coloured noise, with far fewer degrees of freedom than samples.
    left = fits[0].fun
    lagged = signal.correlate(left, left)[left.size - 1 :] / (left @ left + 1e-30)
    variance = left.var() * (1 + 2 * (lagged[1 : int(windows.period / windows.step)] ** 2).sum())
    fit = fits[int(2 * (fits[0].cost - fits[1].cost) > 9 * variance)]
    error = np.sqrt(variance * np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0])
    return float(fit.x[0] * windows.period), float(error * windows.period)
