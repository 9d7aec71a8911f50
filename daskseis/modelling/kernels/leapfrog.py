"""Time steps for the finite-difference solvers, and the removal of the error that they make.

Leapfrog steps of dt make a wave of angular frequency w' behave exactly as the true one of frequency
``w = (2 / dt) sin(w' dt / 2)``. So the source's spectrum is moved from w to w' beforehand and the record's
is moved back, and the longest stable step costs no accuracy (Koene and others 2018).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

# The source fades out between these multiples of its highest frequency.
_FADE = (1.3, 1.7)
# Periods of the highest frequency that are run before the wavelet starts, and after the record ends.
_LEAD, _TAIL = 2, 6
# The greatest w dt / 2, well below the 1 at which the mapping of frequencies folds.
_MOST_PHASE = 0.66
# Readings come this much more often than Nyquist needs, and are padded to this many times their length.
_OVERSAMPLE, _PADDING = 1.05, 1.5
_TAIL_FADE = 0.7 * _TAIL  # The rest of the tail is kept whole, for the record's last samples.
_BATCH = 2**20


def span(start: float, end: float, highest: float) -> float:
    """How long a run lasts, for a wavelet that begins at `start` and a record that stops at `end`."""
    return max(end - start, 0) + (_LEAD + _TAIL) / highest


@dataclass(frozen=True)
class Clock:
    """A run of `readings` times `every` steps of `dt`, from the time `start`."""

    dt: float
    every: int
    readings: int
    start: float
    highest: float

    @classmethod
    def plan(cls, stable: float, start: float, end: float, highest: float) -> Clock:
        """The longest steps up to `stable`, read just often enough for the wavelet's band."""
        limit = _FADE[1] * highest
        dt = min(stable, _MOST_PHASE / (np.pi * limit))
        every = int(0.5 * np.pi / np.arcsin(np.pi * limit * dt) / _OVERSAMPLE)
        readings = int(np.ceil(span(start, end, highest) / (every * dt)))
        return cls(dt, every, readings, start - _LEAD / highest, highest)

    def source(
        self, time: np.ndarray, wavelet: np.ndarray, shift: float = 0, rate: bool = False
    ) -> np.ndarray:
        """The wavelet, or its `rate` of change, to inject at each step plus `shift` steps."""
        steps = self.every * self.readings
        length = scipy.fft.next_fast_len(2 * steps + int((time[-1] - self.start) / self.dt), real=True)
        stepped = 2 * np.pi * scipy.fft.rfftfreq(length, self.dt)
        true = 2 / self.dt * np.sin(stepped * self.dt / 2)
        count = np.searchsorted(true, 2 * np.pi * _FADE[1] * self.highest)
        true, stepped = true[:count], stepped[:count]
        # The wavelet's spectrum is smooth, so a padded transform can be interpolated.
        interval, padded = time[1] - time[0], scipy.fft.next_fast_len(128 * time.size, real=True)
        dense = scipy.fft.rfft(np.roll(np.pad(wavelet, (0, padded - time.size)), -(time.size // 2)))
        spectrum = np.interp(true, 2 * np.pi * scipy.fft.rfftfreq(padded, interval), dense) * interval
        spectrum *= np.exp(1j * (stepped * shift * self.dt - true * (time[time.size // 2] - self.start)))
        spectrum *= _fade(true / (2 * np.pi * self.highest), *_FADE) * (1j * true if rate else 1)
        return (scipy.fft.irfft(spectrum, length)[:steps] / self.dt).astype(np.float32)

    def traces(self, readings: np.ndarray, time: np.ndarray, shift: float = 0) -> np.ndarray:
        """Traces at the times `time`, from (trace, reading) taken `shift` steps after each group of steps."""
        interval = self.every * self.dt
        read = interval * np.arange(1, self.readings + 1) + shift * self.dt
        readings = readings * _fade((read - read[-1]) * self.highest, -_TAIL_FADE, 0).astype(np.float32)
        period = _PADDING * read[-1]
        true = 2 * np.pi / period * np.arange(0.5, _FADE[1] * self.highest * period)
        stepped = 2 / self.dt * np.arcsin(true * self.dt / 2)
        result = np.zeros((len(readings), time.size), np.float32)
        begun = int(np.searchsorted(time, self.start))
        if begun == time.size:
            return result
        size = max(1, _BATCH // (read.size + time.size))
        for first in range(0, true.size, size):
            spectra = readings @ _waves(stepped[first : first + size], read)
            result[:, begun:] += spectra @ _waves(true[first : first + size], time[begun:] - self.start).T
        return result * np.float32(2 * interval / period)


def _fade(at: np.ndarray, start: float, end: float) -> np.ndarray:
    return np.cos(0.5 * np.pi * np.clip((at - start) / (end - start), 0, 1)) ** 2


def _waves(angular: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Cosine and sine of each frequency side by side, (time, 2 x frequency), for evenly spaced times.

    Each is the product of a long stride and a short one, which spares nearly all the trigonometry.
    """
    stride = math.isqrt(time.size) + 1
    long, short = (
        np.exp(1j * np.outer(part, angular)).astype(np.complex64)
        for part in (time[::stride], time[:stride] - time[0])
    )
    return (long[:, np.newaxis] * short).reshape(-1, angular.size)[: time.size].view(np.float32)
