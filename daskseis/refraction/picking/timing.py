"""Timing an arrival that has been followed roughly. Times are in samples.

Neighbouring traces carry nearly the same wavelet. Each trace is aligned with its neighbours, and their sum
shows which lobe is the first. The onset is where the tangent to that lobe's flank leaves the level before it,
which, unlike the crossing of a threshold, does not come later as noise grows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from daskseis.refraction.kernels.paths import best_path
from daskseis.refraction.picking.gathers import SILENCE, Gather
from daskseis.refraction.picking.windows import (
    INDEX,
    NOW,
    SLOWEST,
    SMOOTHING,
    STEPS,
    Windows,
    between,
    shifted,
    swings,
    tops,
    unit,
)

# A lobe under this share of the first cycle's greatest is a precursor, as filters make.
_WEAKEST_LOBE = 1 / 25
# A lobe that stands this many deviations above the noise is as likely to be real as not.
_EVEN_ODDS = 3.5
# The main lobe is the first to reach this share of the greatest. A Ricker wavelet's side lobes reach 0.45.
_MAIN_LOBE = 0.6
_CANDIDATES = 3


@dataclass(frozen=True)
class Timing:
    """For each trace, the times of the arrival's start and of its main lobes, and their worth."""

    onset: np.ndarray
    """NaN where the wavelet began before the record did."""
    onset_error: np.ndarray
    peak: np.ndarray
    trough: np.ndarray
    """The first great lobe of either sign. One of them is the middle of a zero-phase wavelet."""
    peak_skew: np.ndarray
    trough_skew: np.ndarray
    """How far the middle of that lobe and the two beside it lies after the lobe."""
    lobe_error: np.ndarray
    main_sign: np.ndarray
    at_the_shot: np.ndarray
    """The amplitude at time zero, or at the record's start if that is later, over the arrival's."""
    signal_to_noise: np.ndarray


def time_arrival(gather: Gather, guide: np.ndarray, period: float) -> Timing:
    """Time the arrival that lies within about half a period of `guide`."""
    broad, narrow = (Windows.cut(gather, guide, period, *band) for band in ((SLOWEST, 1), (2, 2)))
    # Wind and traffic are slower than first arrivals, but the filter that stops them also weakens a lobe.
    gain = np.median(narrow.signal_to_noise / broad.signal_to_noise)
    windows = narrow if gain > 3 / 2 and np.quantile(broad.signal_to_noise, 1 / 4) < 4 * _EVEN_ODDS else broad
    # A trace counts for less once its noise passes a quarter of its signal.
    weight = 1 / (1 + (4 * windows.noise) ** 2)
    lag, sign, likeness = _align(gather, windows, weight)
    windows, broad = windows.moved(lag, sign), broad.moved(lag, sign)
    start, step = guide + (lag - NOW) * period / STEPS, period / STEPS

    # Neighbours count as far as they are alike, so that near the shot, where none is, a trace stands alone.
    cycle = unit(windows.rows[:, between(-1 / 2, 3 / 4)])
    alike = np.maximum(np.einsum("rt,rkt->rk", cycle, cycle[gather.neighbours]), 0)
    shares = weight[gather.neighbours] * alike ** (4 * weight[:, np.newaxis]) + SILENCE**2
    beams = windows.mixed(gather.neighbours, shares)

    crests, signs, chance = _lobes(beams, weight)
    onsets, slopes, toes = np.stack(
        [_tangent(beams.rows * signs[:, [k]], crests[:, k]) for k in range(_CANDIDATES)], axis=-1
    )
    first = np.arange(len(gather)), _in_line(gather, start[:, np.newaxis] + onsets * step, chance, period)
    shared, slope, rows = onsets[first], slopes[first], windows.rows * signs[first][:, np.newaxis]
    near = np.abs(INDEX - crests[first][:, np.newaxis]) <= STEPS // 6
    own = _tangent(rows, np.where(near, swings(rows), -np.inf).argmax(axis=1))[0]
    # A trace's own onset is off by its noise over the slope, and its beam's by about one step.
    share = 1 / (1 + (windows.noise / slope) ** 2)
    # Smoothing rounds a sharp start off, and draws the tangent back by half the Gaussian's deviation. What
    # else the lobe has risen by at the tangent's foot is a gentle start, which began earlier.
    rounded = STEPS * SMOOTHING / 2
    toe = np.sqrt(np.maximum(toes[first] ** 2 - 3 / 2 * rounded**2 - (beams.noise / slope) ** 2 / 2, 0))
    onset = shared + share * (own - shared) + rounded - 2 * toe
    # Noise moves a trace against its neighbours, and so does whatever makes it unlike them.
    lobe_error = STEPS * np.sqrt((1 / 4 / windows.signal_to_noise) ** 2 + (1 - likeness) / 6**2)
    variances = (
        lobe_error**2 + (beams.noise / slope) ** 2,
        share * (1 - share) * (own - shared) ** 2 + (2 * toe) ** 2,
        # The other lobes that might be the first, each of which the neighbours have already spoken against.
        (chance * (onsets - shared[:, np.newaxis]) ** 2).sum(axis=1) / 4,
    )
    shot = int(np.clip(gather.zero, 0, gather.samples.shape[1] - 1))
    head = np.abs(gather.samples[:, shot : shot + int(period) + 1])
    begun = (head[:, 0] > head.max(axis=1) / 8) & (gather.zero + start + onset * step < period / 2)

    whole = broad.mixed(gather.neighbours, shares).rows
    inside = np.abs(INDEX - shared[:, np.newaxis] - STEPS / 2) <= STEPS * 5 / 8
    peak, trough = (_main_lobe(turn * whole, turn * broad.rows, inside, share) for turn in (1, -1))
    size = np.abs(whole) * inside
    main = (size >= _MAIN_LOBE * size.max(axis=1, keepdims=True)).argmax(axis=1)
    return Timing(
        onset=np.where(begun, np.nan, start + onset * step),
        onset_error=np.sqrt(sum(variances)) * step,
        peak=start + peak[0] * step,
        trough=start + trough[0] * step,
        peak_skew=peak[1] * step,
        trough_skew=trough[1] * step,
        lobe_error=lobe_error * step,
        main_sign=np.sign(whole[first[0], main]),
        at_the_shot=head[:, 0] / np.maximum(head.max(axis=1), broad.size),
        signal_to_noise=windows.signal_to_noise,
    )


def _align(gather: Gather, windows: Windows, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lag and the sign at which each row is most like the sum of its neighbours, and that likeness."""
    rows, whole = windows.rows, windows.recorded[:, NOW - STEPS]
    gate, reach = between(-1 / 2, 3 / 4), 3 * STEPS // 8
    trials = unit(
        np.lib.stride_tricks.sliding_window_view(
            rows[:, gate.start - reach : gate.stop + reach], gate.stop - gate.start, axis=1
        )
    )
    lag, sign, likeness = np.zeros(len(rows)), np.ones(len(rows)), np.ones(len(rows))
    for turn in range(3 if len(rows) > 2 else 0):
        aligned = shifted(rows, lag)[:, gate] * (sign * weight * np.maximum(likeness, SILENCE))[:, np.newaxis]
        match = np.einsum("rkt,rt->rk", trials, unit(aligned[gather.neighbours[:, 1:]].sum(axis=1)))
        # A geophone that is wired backwards leaves a quarter of the misfit when it is turned over.
        sign = np.where((1 + match.min(axis=1) < (1 - match.max(axis=1)) / 4) & whole & (turn > 0), -1, 1)
        match *= sign[:, np.newaxis]
        lag, likeness = tops(match, match.argmax(axis=1)) - reach, match.max(axis=1)
    return lag, sign, likeness


def _lobes(beams: Windows, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(trace, lobe): where the early lobes swing furthest, their signs, and each one's chance to be first.

    A lobe is likelier to be real the further it stands above the noise, if it is not dwarfed by the next
    ones, and if it has the sign with which most of the shot's traces start.
    """
    gate, each = between(-1, 1), np.arange(len(weight))[:, np.newaxis]
    swing = swings(beams.rows)
    size = np.abs(swing) + SILENCE**2
    crest = ((size >= np.roll(size, -1, axis=1)) & (size > np.roll(size, 1, axis=1)))[:, gate]
    size, sign = size[:, gate], np.sign(swing[:, gate])
    tallest = size.max(axis=1, keepdims=True)
    large = special.expit(4 * np.log(size / (_WEAKEST_LOBE * tallest))) * crest
    # However noisy the beam, its greatest lobes are the arrival, if there is one.
    height = size / np.minimum(beams.noise[:, np.newaxis], tallest / (2 * _EVEN_ODDS))

    def chances(bias: np.ndarray | float) -> np.ndarray:
        real = large * special.expit(2 * (height - _EVEN_ODDS + bias))
        return real * np.cumprod(np.c_[np.ones(len(real)), 1 - real[:, :-1]], axis=1)

    usual = weight @ (chances(0) * sign).sum(axis=1) / weight.sum()
    chance = chances(np.clip(2 * usual, -1, 1) * sign) + SILENCE * size / tallest
    best = np.argsort(-chance, axis=1)[:, :_CANDIDATES]
    chance = chance[each, best]
    return gate.start + best, sign[each, best], chance / chance.sum(axis=1, keepdims=True)


def _in_line(gather: Gather, onsets: np.ndarray, chance: np.ndarray, period: float) -> np.ndarray:
    """Which of its (trace, lobe) `onsets` each trace has on the best path through them.

    A step of half a period off course costs as much as a certain lobe gains.
    """
    if not gather.distance.any():
        return chance.argmax(axis=1)
    step, each = period / 16, np.arange(len(onsets))[:, np.newaxis]
    index = np.rint((onsets - onsets.min()) / step).astype(int)
    score = np.full((len(onsets), index.max() + 1), -4, np.float32)
    np.maximum.at(score, (each, index), chance)
    path = best_path(score, gather.parent, gather.growth, (-onsets.min() - period / 2) / step, 1 / 8, 1)
    return (np.abs(index - path[:, np.newaxis]) - chance / 2).argmin(axis=1)


def _tangent(rows: np.ndarray, crest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the steepest tangent to a rising lobe leaves the level before it, and the tangent's slope.

    The third result is how far the lobe has risen there already, over that slope.
    """
    each, slopes = np.arange(len(rows)), np.gradient(rows, axis=1)
    flank = np.abs(INDEX - crest[:, np.newaxis] + STEPS // 8) <= STEPS // 8
    steepest = np.where(flank, slopes, -np.inf).argmax(axis=1)
    slope = np.maximum(slopes[each, steepest], SILENCE**2)
    onset = steepest - STEPS / 8
    for _ in range(2):
        ahead = onset[:, np.newaxis] - INDEX
        level = np.average(rows, axis=1, weights=(ahead >= STEPS / 16) & (ahead <= 3 * STEPS / 8))
        onset = steepest - np.clip((rows[each, steepest] - level) / slope, 0, STEPS / 2)
    return onset, slope, np.clip((shifted(rows, onset - NOW)[:, NOW] - level) / slope, 0, STEPS / 12)


def _main_lobe(
    beams: np.ndarray, rows: np.ndarray, inside: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The top of each row's first great positive lobe among the samples `inside`, and its skew."""
    great = inside & (beams >= np.maximum(np.roll(beams, -1, axis=1), np.roll(beams, 1, axis=1)).clip(0))
    great &= beams >= _MAIN_LOBE * (beams * great).max(axis=1, keepdims=True)
    top = np.where(great.any(axis=1), great.argmax(axis=1), np.where(inside, beams, -np.inf).argmax(axis=1))
    apart, shared = INDEX - top[:, np.newaxis], tops(beams, top)
    own = tops(rows, np.where(np.abs(apart) <= STEPS // 8, rows, -np.inf).argmax(axis=1))
    height = np.maximum(beams[np.arange(len(beams)), top], SILENCE)
    before, after = (
        np.minimum((-beams * (np.abs(apart - side * STEPS / 2) <= STEPS / 4)).max(axis=1) / height, 1)
        for side in (-1, 1)
    )
    # This is the middle of a Ricker wavelet, to a thirtieth of a period, whatever its phase.
    return shared + share * (own - shared), STEPS / 3 * (after - before) / (1 + after + before)
