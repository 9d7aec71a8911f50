"""Timing an arrival that has been followed roughly. Times are in samples.

Neighbouring traces carry nearly the same wavelet. Each trace is aligned with its neighbours, and their sum
shows which lobe is the first. The onset is where the tangent to that lobe's flank leaves the level before it,
which, unlike the crossing of a threshold, does not come later as noise grows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from daskseis.kernels.signals import parabolic_peak
from daskseis.refraction.following import Path
from daskseis.refraction.gathers import SILENCE, Gather, cut

STEPS = 32
"""Samples in a period of a window."""
LAGS = np.arange(-5 * STEPS, 3 * STEPS)
_NOW = 5 * STEPS
# A first lobe is at least this share of the greatest in the first cycle. Below that lie air waves.
_WEAKEST_LOBE = 0.04
# Deviations of the noise that a lobe must pass, if its sign is unknown and if it is known.
_ANY_LOBE, _EXPECTED_LOBE = 4.0, 2.5
# The main lobe is the first to reach this share of the greatest. A Ricker wavelet's side lobes reach 0.45.
_MAIN_LOBE = 0.6
# What takes more periods than this is drift.
_SLOWEST = 8


def between(start: float, stop: float) -> slice:
    """The part of a window between two numbers of periods."""
    return slice(_NOW + round(start * STEPS), _NOW + round(stop * STEPS) + 1)


@dataclass(frozen=True)
class Timing:
    """For each trace, two times of the arrival, and what is known of their worth."""

    onset: np.ndarray
    onset_error: np.ndarray
    peak: np.ndarray
    trough: np.ndarray
    """The times of the first great lobe of either sign. One of them is the middle of a zero-phase wavelet."""
    peak_skew: np.ndarray
    trough_skew: np.ndarray
    """How far the middle of that lobe and the two beside it lies after the lobe."""
    main_sign: np.ndarray
    lobe_error: np.ndarray
    signal_to_noise: np.ndarray


def levelled(samples: np.ndarray, period: float) -> np.ndarray:
    """The rows less whatever is far slower than `period`. The filter is causal, so onsets stay in place."""
    high_pass = signal.butter(1, 1 / (_SLOWEST * period), "highpass", fs=1, output="sos")
    return signal.sosfilt(high_pass, samples)


def windows(
    gather: Gather, samples: np.ndarray, time: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed traces at `LAGS` about `time`, over the size of their first cycle; and that size."""
    rows = cut(samples, gather.zero + time[:, np.newaxis] + LAGS * period / STEPS, period / 24)
    recorded = gather.zero + time > period
    rows -= recorded[:, np.newaxis] * rows[:, between(-3 / 2, -1 / 2)].mean(axis=1, keepdims=True)
    size = np.sqrt((rows[:, between(-1 / 2, 1)] ** 2).mean(axis=1)) + SILENCE**2
    return rows / size[:, np.newaxis], size


def _quietest(samples: np.ndarray, period: float) -> np.ndarray:
    """The RMS swing of each row's noise, from its quietest two periods, which have about half its power."""
    step = max(round(period / 8), 1)
    rows = ndimage.uniform_filter1d(samples, step, axis=1)[:, ::step]
    power = np.square(rows[:, 2:] - rows[:, :-2])
    return np.sqrt(2 * np.abs(ndimage.uniform_filter1d(power, 16, axis=1)).min(axis=1))


def _shifted(rows: np.ndarray, lag: np.ndarray) -> np.ndarray:
    at = np.clip(np.arange(rows.shape[1]) + lag[:, np.newaxis], 0, rows.shape[1] - 1)
    left = np.minimum(at.astype(int), rows.shape[1] - 2)
    low, high = (np.take_along_axis(rows, left + k, axis=1) for k in (0, 1))
    return low + (at - left) * (high - low)


def _peaks(rows: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Where the parabola through each row's sample `index` and its two neighbours is highest."""
    each = np.arange(len(rows))
    return index + parabolic_peak(*(rows[each, np.clip(index + k, 0, rows.shape[1] - 1)] for k in (-1, 0, 1)))


def first_period(gather: Gather, path: Path) -> float:
    """The period of the first cycle, from the ratio of its power to that of its slope."""
    period, clear = path.period, path.rise >= np.median(path.rise[path.rise >= path.rise.max() / 3]) / 2
    samples = levelled(gather.samples, 4 * period)
    for _ in range(6):
        rows = windows(gather, samples, path.time, period)[0][clear]
        both = np.array([rows, np.gradient(rows, axis=1)]) ** 2
        cycle, noise = (both[..., between(*span)].mean(axis=-1) for span in ((-1 / 4, 1), (-3, -1)))
        power, slope = np.maximum(cycle - noise, cycle / 4) + SILENCE**4
        change = 2 * np.pi * np.sqrt(np.median(power / slope)) / STEPS
        period = float(np.clip(period * change, max(path.period / 3, 3), 8 * path.period))
        if abs(change - 1) < 1 / 8:
            break
    return period


def _align(gather: Gather, rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lag and the sign at which each row is most like the sum of its neighbours, and that likeness."""
    gate, reach = between(-1 / 2, 3 / 4), 3 * STEPS // 8
    trials = np.lib.stride_tricks.sliding_window_view(
        rows[:, gate.start - reach : gate.stop + reach], gate.stop - gate.start, axis=1
    )
    trials = trials / (np.linalg.norm(trials, axis=-1, keepdims=True) + SILENCE)
    lag, sign, likeness = np.zeros(len(rows)), np.ones(len(rows)), np.ones(len(rows))
    if len(rows) < 3:
        return lag, sign, 0 * likeness
    for turn in range(3):
        aligned = (
            _shifted(rows, lag)[:, gate] * (sign * weight * np.maximum(likeness, SILENCE))[:, np.newaxis]
        )
        pilot = aligned[gather.neighbours[:, 1:]].sum(axis=1)
        match = np.einsum(
            "rkt,rt->rk", trials, pilot / (np.linalg.norm(pilot, axis=1, keepdims=True) + SILENCE)
        )
        # A geophone that is wired backwards leaves less than half the misfit when it is turned over.
        sign = np.where((1 + match.min(axis=1) < (1 - match.max(axis=1)) / 2) & (turn > 0), -1, 1)
        match *= sign[:, np.newaxis]
        lag, likeness = _peaks(match, match.argmax(axis=1)) - reach, match.max(axis=1)
    return lag, sign, likeness


def _swings(rows: np.ndarray) -> np.ndarray:
    """How far each row has moved in the last quarter of a period."""
    return rows - np.pad(rows, ((0, 0), (STEPS // 4, 0)), "edge")[:, : rows.shape[1]]


def _noise(rows: np.ndarray, recorded: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """The RMS swing of each row before its arrival. `quiet` makes up what is short of a period."""
    before = between(-4, -3 / 4)
    count = recorded[:, before].sum(axis=1)
    total = (_swings(rows)[:, before] ** 2 * recorded[:, before]).sum(axis=1)
    total += np.maximum(STEPS - count, 0) * np.minimum(quiet, 1 / 4) ** 2
    return np.maximum(np.sqrt(total / np.maximum(count, STEPS)), SILENCE)


def _first_lobe(beams: np.ndarray, noise: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each beam's first lobe has swung furthest, and its sign. Most beams of a shot share one."""
    swings, gate = _swings(beams), between(-3 / 4, 1)
    noise, swings = noise[:, np.newaxis], swings[:, gate]
    size = np.abs(swings)
    crest = (size >= np.roll(size, -1, axis=1)) & (size >= np.roll(size, 1, axis=1))
    crest[:, 0] = False
    tallest = size.max(axis=1, keepdims=True)

    def tall(deviations: float) -> np.ndarray:
        return crest & (size >= np.clip(deviations * noise, _WEAKEST_LOBE * tallest, tallest / 2))

    each = np.arange(len(beams))
    first = tall(_ANY_LOBE).argmax(axis=1)
    usual = np.sign(weight @ np.sign(swings[each, first]))
    expected = tall(_EXPECTED_LOBE) & (usual * swings > 0)
    apart = np.abs(np.arange(size.shape[1]) - first[:, np.newaxis] + 1)
    expected &= apart < 2 * STEPS / 3
    # A lobe of the other sign is passed over only if the next is far greater: a clear one is the arrival.
    expected &= (np.arange(size.shape[1]) <= first[:, np.newaxis]) | (
        size > 4 * size[each, first, np.newaxis]
    )
    first = np.where(expected.any(axis=1), np.where(expected, apart, np.inf).argmin(axis=1), first)
    return gate.start + first, np.sign(swings[each, first])


def _tangent(rows: np.ndarray, crest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the steepest tangent to a rising lobe leaves the level before it, and its slope."""
    each, index = np.arange(len(rows)), np.arange(rows.shape[1])
    slopes = np.gradient(rows, axis=1)
    flank = (index <= crest[:, np.newaxis]) & (index >= crest[:, np.newaxis] - STEPS // 4)
    steepest = np.where(flank, slopes, -np.inf).argmax(axis=1)
    slope = np.maximum(slopes[each, steepest], SILENCE**2)
    onset = steepest - STEPS / 8
    for _ in range(2):
        ahead = onset[:, np.newaxis] - index
        level = np.average(rows, axis=1, weights=(ahead >= STEPS / 16) & (ahead <= 3 * STEPS / 8))
        onset = steepest - np.clip((rows[each, steepest] - level) / slope, 0, STEPS / 2)
    return onset, slope


def time_arrival(gather: Gather, path: Path, period: float) -> Timing:
    """Time the arrival that lies within about half a period of `path`."""
    samples = levelled(gather.samples, period)
    rows, size = windows(gather, samples, path.time, period)
    quiet = _quietest(samples, period) / size
    step = period / STEPS
    recorded = gather.zero + path.time[:, np.newaxis] + LAGS * step >= 0
    # A trace counts for less once its noise passes a quarter of its signal.
    weight = 1 / (1 + (4 * _noise(rows, recorded, quiet)) ** 2)
    lag, sign, _ = _align(gather, rows, weight)
    rows, time = _shifted(rows, lag) * sign[:, np.newaxis], path.time + lag * step

    # Neighbours count as far as they are alike, so that near the shot, where none is, a trace stands alone.
    first_cycle = rows[:, between(-1 / 2, 3 / 4)]
    first_cycle = first_cycle / (np.linalg.norm(first_cycle, axis=1, keepdims=True) + SILENCE)
    alike = np.maximum(np.einsum("rt,rkt->rk", first_cycle, first_cycle[gather.neighbours]), 0)
    shares = weight[gather.neighbours] * alike ** (4 * weight[:, np.newaxis]) + SILENCE**2
    beams = np.einsum("rk,rkt->rt", shares / shares.sum(axis=1, keepdims=True), rows[gather.neighbours])

    beam_quiet = np.linalg.norm(shares * quiet[gather.neighbours], axis=1) / shares.sum(axis=1)
    crest, polarity = _first_lobe(beams, _noise(beams, recorded, beam_quiet), weight)
    shared, slope = _tangent(beams * polarity[:, np.newaxis], crest)
    swings = _swings(rows)
    near = np.abs(np.arange(LAGS.size) - crest[:, np.newaxis]) <= STEPS // 6
    own_crest = np.where(near, swings * polarity[:, np.newaxis], -np.inf).argmax(axis=1)
    own, _ = _tangent(rows * polarity[:, np.newaxis], own_crest)
    noise = _noise(rows, recorded, quiet)
    # The trace's own onset is off by its noise over the slope; the beam's by how the wavelet changes.
    own_variance, shared_variance = (noise / slope) ** 2, (STEPS / 32) ** 2
    share = shared_variance / (own_variance + shared_variance)
    onset = shared + share * (own - shared)
    height = np.abs(swings[:, between(-1 / 4, 1)]).max(axis=1)
    aligning = noise / height * STEPS / 4
    onset_error = np.sqrt(
        own_variance / shares.sum(axis=1).clip(1) + aligning**2 + (share * (1 - share)) * (own - shared) ** 2
    )

    # A wavelet that began before the record did has no onset to see.
    begun = np.abs(gather.samples[:, 0]) > np.abs(gather.samples[:, : int(period) + 1]).max(axis=1) / 8
    begun &= gather.zero + time + (onset - _NOW) * step < period / 2
    cycle = np.abs(np.arange(LAGS.size) - shared[:, np.newaxis] - STEPS / 2) <= STEPS * 5 / 8
    lobes = [_main_lobe(turn * beams, turn * rows, cycle, share) for turn in (1, -1)]
    (peak, peak_skew), (trough, trough_skew) = lobes
    size = np.abs(beams) * cycle
    main = (size >= _MAIN_LOBE * size.max(axis=1, keepdims=True)).argmax(axis=1)
    # The filter that levelled the traces moved their lobes forward by its phase.
    time_of_lobes = time - _NOW * step + period * np.arctan(1 / _SLOWEST) / (2 * np.pi)
    return Timing(
        onset=np.where(begun, np.nan, time + (onset - _NOW) * step),
        onset_error=onset_error * step,
        peak=time_of_lobes + peak * step,
        trough=time_of_lobes + trough * step,
        peak_skew=peak_skew * step,
        trough_skew=trough_skew * step,
        main_sign=np.sign(beams[np.arange(len(beams)), main]),
        lobe_error=aligning * step,
        signal_to_noise=height / noise,
    )


def _main_lobe(
    beams: np.ndarray, rows: np.ndarray, cycle: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The top of each row's first great positive lobe in `cycle`, and its skew."""
    each, index = np.arange(len(beams)), np.arange(LAGS.size)
    tops = cycle & (beams >= np.roll(beams, -1, axis=1)) & (beams >= np.roll(beams, 1, axis=1)) & (beams > 0)
    tops &= beams >= _MAIN_LOBE * (beams * tops).max(axis=1, keepdims=True)
    top = np.where(tops.any(axis=1), tops.argmax(axis=1), np.where(cycle, beams, -np.inf).argmax(axis=1))
    apart = index - top[:, np.newaxis]
    shared = _peaks(beams, top)
    own = _peaks(rows, np.where(np.abs(apart) <= STEPS // 8, rows, -np.inf).argmax(axis=1))
    height = np.maximum(beams[each, top], SILENCE)
    before, after = (
        np.minimum((-beams * (np.abs(apart - side * STEPS / 2) <= STEPS / 4)).max(axis=1) / height, 1)
        for side in (-1, 1)
    )
    return shared + share * (own - shared), STEPS / 2 * (after - before) / (1 + after + before)
