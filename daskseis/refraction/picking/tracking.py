"""Following the first arrival across a gather, to within a fraction of its period.

A trace is noise until the arrival, and then its power rises. Each sample is scored for such a rise, less any
rise before it. Away from the shot the arrival gets later, but by no more than its mean slowness so far, since
deeper ground is faster; statics make it depart from that, at a cost. The path with the best score is found
in every octave, as nothing is known of frequency, and the earliest one that is clearly there is taken.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
from scipy import ndimage, signal

from daskseis.kernels.signals import dominant_period
from daskseis.refraction.kernels.paths import best_path
from daskseis.refraction.picking.gathers import SILENCE, Gather
from daskseis.refraction.picking.interference import with_the_air_wave

CYCLE = 8
"""Samples in the central period of an octave."""
PRECURSOR = 0.03
"""What is under this share of the next cycles is no arrival, but the air wave or a filter's precursor."""
# Ratios of power after to power before. Noise passes the first in one period out of ten, and the second in
# one out of 100,000: they are points of the F distribution, for 3 degrees of freedom against 24.
_POSSIBLE, _CERTAIN = 2.3, 16.0
CLEAR = np.log(_POSSIBLE * _CERTAIN) / 2
"""A log rise of power that noise does not keep up over several traces."""
# A step of one period off course costs as much as a certain onset gains, and no step more than three.
_DEAREST = 3.0
_LOW_PASS = signal.butter(2, 3 / 2 / CYCLE, fs=1, output="sos")
_HIGH_PASS = signal.butter(2, 2 / 5 / CYCLE, "highpass", fs=1, output="sos")


@dataclass(frozen=True)
class Path:
    """Rough first-arrival times, the period of the octave that showed them, and the log rise of power."""

    time: np.ndarray
    period: float
    rise: np.ndarray


def follow(gather: Gather, period: float | None = None) -> list[Path]:
    """The best path in each octave, finest first, or in the two that are just finer than `period`."""
    low, high = (0, np.inf) if period is None else (period / 4, max(period, CYCLE))
    bands = takewhile(lambda octave: CYCLE * octave[0] <= high, octaves(gather.samples))
    # Modelled records have no noise to hide what creeps ahead of a wave, so a share of that stands in.
    reach = 2 * int(period or dominant_period(gather.samples[:: -(-len(gather) // 16)])) + 1
    floor = (
        PRECURSOR / 3 * ndimage.maximum_filter1d(np.abs(gather.samples), reach, axis=1, origin=-(reach // 2))
    )
    return [_best_path(gather, step, band, floor[:, ::step]) for step, band in bands if CYCLE * step > low]


def earliest(gather: Gather, paths: list[Path]) -> Path:
    """The path that is clearly first on most traces."""
    # An octave whose period is longer than the travel time cannot tell one arrival from the next.
    sharp = [np.clip(np.median(path.time) / path.period, 1 / CYCLE, 1) for path in paths]
    clear = [gather.typical(path.rise) > CLEAR for path in paths]
    # Over slow ground the air wave leads, and counts for little.
    in_air = [
        with_the_air_wave(gather, path.time, 2 * path.period) & (path.time > 2 * path.period)
        for path in paths
    ]
    worth = [np.where(air, 1 / 4, 1) for air in in_air]

    def merit(path: Path, first: np.ndarray, worth: np.ndarray) -> float:
        """The traces on which a path is clear and no other clearly leads it."""
        for other, seen, air in zip(paths, clear, in_air, strict=True):
            first = first & (~seen | air | (other.time > path.time - (path.period + other.period) / 2))
        return float((first * worth + 1 / CYCLE**2) @ np.minimum(path.rise, np.log(_CERTAIN)))

    merits = np.multiply(sharp, list(map(merit, paths, clear, worth, strict=False)))
    # Of the octaves that show the arrival about equally well, the finest times it best.
    return next(path for path, own in zip(paths, merits, strict=True) if own >= 7 / 8 * max(merits))


def octaves(samples: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each octave's step in samples, and the rows in its band. Filters are causal, so nothing leaks ahead."""
    step = 1
    while samples.shape[1] >= (4 if step > 1 else 2) * CYCLE:
        samples = signal.sosfilt(_LOW_PASS, samples - samples[:, :2].mean(axis=1, keepdims=True))
        yield step, signal.sosfilt(_HIGH_PASS, samples).astype(np.float32)
        samples, step = samples[:, ::2], 2 * step


def rises(band: np.ndarray, floor: np.ndarray | float = 0) -> np.ndarray:
    """At each sample of an octave, the log of the next period's power over that before plus `floor`^2."""
    count, memory = band.shape[1], 8 * CYCLE
    total = np.pad(np.square(band, dtype=np.float64), ((0, 0), (memory + 1, 2 * CYCLE))).cumsum(axis=1)

    def power(start: int, stop: int) -> np.ndarray:
        ends = [total[:, memory + k : memory + k + count] for k in (start, stop)]
        return (ends[1] - ends[0]).astype(np.float32) / (stop - start)

    # Little may be recorded before an arrival, so the trace's quietest stretch stands in for one period.
    # The least of many such stretches is about a third of their mean. Padding and mutes are not noise.
    coming = power(0, 2 * CYCLE)
    stretches = coming[:, : max(count - 2 * CYCLE, 1)]
    quiet = 3 * np.where(stretches > (SILENCE**2) ** 2, stretches, np.inf).min(axis=1, keepdims=True)
    quiet = np.where(stretches[:, :1] > (SILENCE**2) ** 2, quiet, 0)
    recorded = np.minimum(np.arange(count, dtype=np.float32), memory)
    before = (memory * power(-memory, 0) + CYCLE * quiet) / (recorded + CYCLE)
    before = np.maximum(before, power(-CYCLE // 2, 0) / 2) + PRECURSOR**2 * coming / 2 + SILENCE**2 / CYCLE
    return np.log(np.maximum(power(0, CYCLE) / (before + floor**2), 1))


def onsets(rise: np.ndarray) -> np.ndarray:
    """How much each sample looks like the first onset of its trace, from -1 to 1."""
    peak = ndimage.maximum_filter1d(rise, 2 * CYCLE + 1, axis=1)
    low, high = np.log([_POSSIBLE, _CERTAIN]).astype(np.float32)
    onset = np.clip((peak - low) / (high - low), 0, 1) * (rise / np.maximum(peak, low)) ** 2
    # Among the many periods before an arrival, noise reaches further than in any one of them.
    had = np.maximum.accumulate(np.clip(2 * (rise - low) / (high - low) - 1, 0, 1), axis=1)
    return onset - 3 / 4 * np.pad(had, ((0, 0), (3 * CYCLE // 2, 0)))[:, : rise.shape[1]]


def _best_path(gather: Gather, step: int, band: np.ndarray, floor: np.ndarray) -> Path:
    period = CYCLE * step
    time = step * np.arange(band.shape[1]) - gather.zero
    rise = rises(band, floor)
    # A zero-phase wavelet begins a period ahead of its time, and near the shot even ahead of the record.
    soonest = np.maximum(
        gather.earliest - 3 * period / 2, np.where(gather.far, period / 2 - gather.zero, -np.inf)
    )
    if not gather.distance.any():
        soonest = np.full(len(gather), -np.inf)
    rise *= (time >= soonest[:, np.newaxis]) & (time <= gather.latest[:, np.newaxis] + period)
    # Without geometry, traces that are side by side in the file need not be so on the ground.
    dearest = _DEAREST if gather.distance.any() else 1 / CYCLE
    origin = gather.zero / step - CYCLE / 2
    path = best_path(onsets(rise), gather.parent, gather.growth, origin, 1 / CYCLE, dearest)
    return Path(time[path], period, rise[np.arange(len(gather)), path])
