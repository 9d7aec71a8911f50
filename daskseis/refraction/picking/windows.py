"""Traces cut out around an arrival, on a common axis of fractions of its period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, signal

from daskseis.kernels.signals import parabolic_peak
from daskseis.refraction.picking.gathers import SILENCE, Gather, cut

STEPS = 32
"""Samples of a window in one period."""
LAGS = np.arange(-5 * STEPS, 3 * STEPS)
INDEX, NOW = np.arange(LAGS.size), 5 * STEPS
SMOOTHING = 1 / 24
"""The deviation, in periods, of the Gaussian that smooths windows. It keeps 97% of the wavelet."""
SLOWEST = 8
"""What takes more periods than this is drift."""


def between(start: float, stop: float) -> slice:
    """The part of a window between two numbers of periods."""
    return slice(NOW + round(start * STEPS), NOW + round(stop * STEPS) + 1)


def unit(rows: np.ndarray) -> np.ndarray:
    """Rows of length one."""
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + SILENCE)


def shifted(rows: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """Each row `lag` samples earlier."""
    at = np.clip(np.arange(rows.shape[1]) + lag[:, np.newaxis], 0, rows.shape[1] - 1)
    left = np.minimum(at.astype(int), rows.shape[1] - 2)
    low, high = (np.take_along_axis(rows, left + k, axis=1) for k in (0, 1))
    return low + (at - left) * (high - low)


def tops(rows: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Where the parabola through each row's sample `index` and its two neighbours is highest."""
    each = np.arange(len(rows))
    return index + parabolic_peak(*(rows[each, np.clip(index + k, 0, rows.shape[1] - 1)] for k in (-1, 0, 1)))


def swings(rows: np.ndarray) -> np.ndarray:
    """How far each window has moved in the last quarter of a period."""
    return rows - rows[:, np.maximum(INDEX - STEPS // 4, 0)]


@dataclass(frozen=True)
class Windows:
    """Smoothed (trace, lag) `rows`, each over the `size` of its first cycle."""

    rows: np.ndarray
    size: np.ndarray
    recorded: np.ndarray
    """Which samples lie after the record's start."""
    quiet: np.ndarray
    """The RMS swing of the noise as judged from elsewhere, which is the least that `noise` can be."""

    @classmethod
    def cut(
        cls, gather: Gather, time: np.ndarray, period: float, slowest: float = SLOWEST, order: int = 1
    ) -> Windows:
        """Around `time`, without what takes over `slowest` periods. The filter is causal, so onsets stay."""
        samples = gather.samples[:, : max(int(gather.zero + time.max() + 64 * period), 2)]
        high_pass = signal.butter(order, 1 / (slowest * period), "highpass", fs=1, output="sos")
        # A trace that is quiet at first starts from its level there, and one that is not from zero.
        late = (gather.zero + time > period)[:, np.newaxis]
        samples = signal.sosfilt(
            high_pass, samples - late * samples[:, : int(period / 4) + 1].mean(axis=1, keepdims=True)
        )
        at = gather.zero + time[:, np.newaxis] + LAGS * period / STEPS
        rows = cut(samples, at, period * SMOOTHING)
        rows -= late * rows[:, between(-3 / 2, -1 / 2)].mean(axis=1, keepdims=True)
        size = np.sqrt((rows[:, between(-1 / 2, 1)] ** 2).mean(axis=1)) + SILENCE**2
        step = max(round(period / 8), 1)
        coarse = ndimage.uniform_filter1d(samples, step, axis=1)[:, ::step]
        power = ndimage.uniform_filter1d(np.square(coarse - np.roll(coarse, 2, axis=1)), 16, axis=1)
        # The quietest two periods of noise have about a third of its power.
        return cls(rows / size[:, np.newaxis], size, at >= 0, np.sqrt(3 * np.abs(power).min(axis=1)) / size)

    @cached_property
    def noise(self) -> np.ndarray:
        """The RMS swing of each row before its arrival. `quiet` makes up what is short of a period."""
        before = between(-9 / 2, -1)
        count = self.recorded[:, before].sum(axis=1)
        total = (swings(self.rows) ** 2 * self.recorded)[:, before].sum(axis=1)
        total += np.maximum(STEPS - count, 0) * self.quiet**2
        return np.maximum(np.sqrt(total / np.maximum(count, STEPS)), np.maximum(self.quiet, SILENCE))

    @cached_property
    def signal_to_noise(self) -> np.ndarray:
        """The greatest swing of the first cycle over the noise, with more smoothing if that helps."""
        rows = ndimage.gaussian_filter1d(self.rows, 2 * SMOOTHING * STEPS, axis=1)
        smooth = replace(self, rows=rows, quiet=self.quiet / 2)
        ratios = [
            np.abs(swings(each.rows)[:, between(-1 / 4, 1)]).max(axis=1) / each.noise
            for each in (self, smooth)
        ]
        return np.maximum(*ratios) + SILENCE

    def moved(self, lag: np.ndarray, sign: np.ndarray) -> Windows:
        """The rows `lag` samples earlier, times `sign`."""
        return replace(self, rows=shifted(self.rows, lag) * sign[:, np.newaxis])

    def mixed(self, neighbours: np.ndarray, shares: np.ndarray) -> Windows:
        """For each row, the mean of its (trace, rank) `neighbours`, weighted by `shares`."""
        shares = shares / shares.sum(axis=1, keepdims=True)
        rows = np.einsum("rk,rkt->rt", shares, self.rows[neighbours])
        return replace(self, rows=rows, quiet=np.linalg.norm(shares * self.noise[neighbours], axis=1))


def first_period(gather: Gather, time: np.ndarray, period: float, stacked: bool = False) -> float:
    """The period of the first cycle after `time`, from the ratio of its power to that of its slope.

    `period` is that of the octave in which the arrival was seen. One that is under the noise is `stacked`.
    """
    bounds = max(period / 3, 3), 8 * period
    for _ in range(6):
        # Slow noise, or the ground roll behind, would draw the period on without end.
        rows = Windows.cut(gather, time, period, 4, 2).rows
        rows = rows.mean(axis=0, keepdims=True) if stacked else rows
        both = np.array([rows, np.gradient(rows, axis=1)]) ** 2
        cycle, noise = (both[..., between(*span)].mean(axis=-1) for span in ((-1 / 4, 1), (-3, -1)))
        power, slope = np.maximum(cycle - noise, cycle / 4) + SILENCE**4
        change = 2 * np.pi * np.sqrt(np.median(power / slope)) / STEPS
        period = float(np.clip(period * change, *bounds))
        if abs(change - 1) < 1 / 8:
            break
    return period
