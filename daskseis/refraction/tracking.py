"""Finding the first arrival on one side of a shot, to within a fraction of its period.

Nothing is known beforehand about frequency or velocity, so each octave is searched. Arrivals that show on
single traces are followed by their onsets, which survive statics and changes of waveform. Arrivals under the
noise are then looked for in beams of whatever comes earlier.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal, special

from daskseis.refraction.kernels.moveout_lines import best_kinked_line, slant_sums

# An octave is sampled 8 times a period, and searched for at most 96 periods after the shot.
_STEPS = 8
_LONGEST = 96 * _STEPS
# Amplitudes below these shares of the next cycles, and of the whole trace, count as silence. Without them
# the air wave, a filter's precursor or rounding error would be the first arrival on a quiet record.
PRECURSOR = 0.03
SILENCE = 1e-3
# A beam this many standard deviations high is an arrival: noise reaches about 5 in a search of this size.
DETECTED = 6.0


@dataclass(frozen=True)
class Spread:
    """Live traces in order of offset. The shot is at sample `zero`, and times are samples after it."""

    samples: np.ndarray
    offset: np.ndarray
    zero: float

    @property
    def length(self) -> float:
        """The time at which the record ends."""
        return self.samples.shape[1] - self.zero

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, traces: slice | np.ndarray) -> Spread:
        return replace(self, samples=self.samples[traces], offset=self.offset[traces])


@dataclass(frozen=True)
class Guide:
    """Rough first-arrival times, the period of the octave that showed them, and the evidence for them."""

    time: np.ndarray
    period: int
    support: np.ndarray
    """From 0 to 1 for each trace: how clearly it has an onset there."""
    score: float = 0.0


def find_first_arrival(spread: Spread, period: float | None = None) -> Guide | None:
    """The earliest arrival that crosses the spread, if any. The octave of `period` is tried first."""
    octaves = _octaves(spread)
    guide = _follow_onsets(spread, [max(2 ** int(np.log2(period / _STEPS)), 1)]) if period else None
    guide = guide or _follow_onsets(spread, octaves)
    followed = guide is not None
    for _ in range(4):
        limit = np.full(len(spread), np.inf) if guide is None else guide.time - 0.6 * guide.period
        if followed and guide:
            # Among clear arrivals, what leads only near the shot is the air wave, and what is far off in
            # frequency is noise.
            alike = [step for step in octaves if 1 / 8 <= _STEPS * step / guide.period <= 4]
            beam = strongest_line(spread, limit, steps=alike, latest=limit[-1] - guide.period)
        else:
            beam = strongest_line(spread, limit)
        if beam is None or beam.score < DETECTED:
            break
        if guide is not None:
            if followed and not _could_hide(beam, guide, spread.offset):
                break
            ahead = beam.time < guide.time
            time, support = np.minimum(beam.time, guide.time), np.where(ahead, 0, guide.support)
            beam = Guide(time, beam.period if ahead.mean() > 0.5 else guide.period, support, beam.score)
        guide = beam
    return guide


def _could_hide(beam: Guide, clear: Guide, offset: np.ndarray) -> bool:
    """Whether a faint arrival ahead of a clear one can have come from the shot, and is not traffic."""
    if beam.time[0] >= clear.time[0]:
        return True
    # On the nearest trace, where arrivals are clearest, only a much faster wave can lead unseen. Close to the
    # shot that has to be the direct wave, which is a few times as fast as the ground roll.
    near = max(len(offset) // 3, 1)
    moveout, slow = (each.time[near] - each.time[0] for each in (beam, clear))
    far_shot = offset[0] > np.ptp(offset) / 5
    return bool(beam.time[0] > 0 and moveout < 0.7 * slow and (far_shot or moveout > slow / 4))


def _octaves(spread: Spread) -> list[int]:
    """The step of each octave in samples, finest first."""
    length = spread.samples.shape[1] - max(spread.zero, 0)
    return [2**k for k in range(24) if k == 0 or 4 * _STEPS * 2**k <= length]


@functools.cache
def _band(period: float) -> np.ndarray:
    return signal.butter(2, [0.4 / period, min(1.5 / period, 0.45)], "bandpass", fs=1, output="sos")


def onset_function(spread: Spread, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Times, and at each how much every trace looks like a first onset in one octave, from 0 to 1.

    It is the log of the energy in the next period over the energy before, which saturates so that a strong
    phase counts for no more than a clear one, and is marked down where the trace has had an onset already.
    """
    step = period // _STEPS
    first = max(int(spread.zero) - 8 * period, 0)
    samples = spread.samples[:, first : max(int(spread.zero), 0) + _LONGEST * step]
    # The filter is causal, so nothing leaks ahead of an arrival.
    filtered = signal.sosfilt(_band(period), samples - samples[:, : period // 4].mean(axis=1, keepdims=True))
    energy = filtered[:, ::step] ** 2
    index = np.arange(energy.shape[1])
    total = np.pad(energy.cumsum(axis=1), ((0, 0), (1, 0)))

    def summed(start: int, stop: int) -> np.ndarray:
        return (
            total[:, np.clip(index + stop, 0, index.size)] - total[:, np.clip(index + start, 0, index.size)]
        )

    # Little may be recorded before an arrival, so the trace's quietest stretch stands in for what is missing.
    stretch = summed(0, 2 * _STEPS)[:, : max(index.size - 2 * _STEPS, 1)] / (2 * _STEPS)
    recorded = index[: stretch.shape[1]] + 2 * _STEPS <= _last_recorded(samples)[:, None] / step + 1
    recorded[:, 0] = True
    quiet = 3 * np.where(recorded, stretch, np.inf).min(axis=1, keepdims=True)
    long = (summed(-8 * _STEPS, 0) + _STEPS * quiet) / (np.minimum(index, 8 * _STEPS) + _STEPS)
    before = np.maximum(long, summed(-_STEPS // 2, 0) / _STEPS)
    floor = PRECURSOR**2 * summed(0, 2 * _STEPS) / _STEPS + (SILENCE / 3) ** 2
    ratio = np.log(np.maximum(summed(0, _STEPS) / _STEPS / (before + floor), 1))

    time = first + step * index - spread.zero
    late = time >= -1.5 * period
    time, ratio = time[late], ratio[:, late]
    peak = ndimage.maximum_filter1d(ratio, 2 * _STEPS + 1, axis=1)
    onset = np.clip((peak - 0.5) / 3, 0, 1) * (ratio / np.maximum(peak, 1e-9)) ** 2
    had = np.maximum.accumulate(np.clip((ratio - 2) / 1.5, 0, 1), axis=1)
    had = np.pad(had, ((0, 0), (3 * _STEPS // 2, 0)))[:, : time.size]
    return time, (onset * (1 - 0.75 * had)).astype(np.float32)


def _last_recorded(samples: np.ndarray) -> np.ndarray:
    """Where each trace's padding begins."""
    return samples.shape[1] - (samples[:, ::-1] != samples[:, -1:]).argmax(axis=1)


def _follow_onsets(spread: Spread, octaves: list[int]) -> Guide | None:
    """The chain of straight branches along which the onset function adds up best, in the best octave."""
    reach = spread.offset - spread.offset[0]
    if reach[-1] <= 0:
        return None
    guides = []
    for step in octaves:
        time, onset = onset_function(spread, _STEPS * step)
        if time.size < _STEPS:
            continue
        # Moveout across the spread, in steps: every whole number at first, then 5% apart.
        steepest = time.size * min(len(spread), 100) / 4
        moveout = np.r_[0:20, 20 * 1.05 ** np.arange(np.log(max(steepest / 20, 1)) / np.log(1.05))]
        shifts = np.rint(np.outer(moveout, reach / reach[-1])).astype(np.int64)
        path, score = best_kinked_line(onset, shifts, 0.6, 1.2)
        if score > _noise_score(len(spread)):
            guides.append(Guide(time[path], _STEPS * step, onset[np.arange(len(spread)), path], score))
    if not guides:
        return None
    # A slow phase may be the clearest in its own octave, so drop any chain that another clearly leads.
    first = [guide for guide in guides if not any(_leads(other, guide) for other in guides)] or guides
    best = max(guide.score for guide in first)
    return next(guide for guide in first if guide.score >= 0.85 * best)


def _noise_score(traces: int) -> float:
    """A little above the greatest score that `_follow_onsets` finds in Gaussian noise."""
    return 1.0 + 0.35 * np.sqrt(traces) + 0.17 * traces


def _leads(one: Guide, other: Guide) -> bool:
    ahead = one.time < other.time - 0.5 * (one.period + other.period)
    return bool(ahead.mean() > 0.3 and one.support[ahead].sum() > _noise_score(ahead.sum()))


def strongest_line(
    spread: Spread,
    limit: np.ndarray,
    *,
    steps: list[int] | None = None,
    latest: float = np.inf,
    head: bool = False,
) -> Guide | None:
    """The straight beam that stands highest above the noise, using each trace up to its time in `limit`.

    It reaches the last trace by `latest`. A `head` wave has an intercept of half a period or more. `steps`
    are the bands to try, each as an eighth of its period; by default they are all the octaves.
    """
    found, best = None, -np.inf
    for step in steps or _octaves(spread):
        cycle = _STEPS * step
        first = max(int(spread.zero + cycle * (0.5 if head else -0.5)), 0)
        last = int(min(spread.zero + limit.max(), first + _LONGEST * step, spread.samples.shape[1]))
        if last - first < 2 * cycle:
            continue
        image, heard = _whitened(spread, spread.zero + limit, step, first, last)
        intercept = first + step * np.arange(image.shape[1]) - spread.zero
        # Slopes one step apart across the spread, as far as leaves half of the traces inside the window.
        aperture = max(np.ptp(spread.offset), 1e-3 * spread.offset[-1])
        most = image.shape[1] * aperture / spread.offset[len(spread) // 2]
        slowness = np.arange(1, max(most, 2)) / aperture
        shifts = np.rint(np.outer(slowness, spread.offset)).astype(np.int64)
        count = slant_sums(heard, shifts)
        height = np.abs(slant_sums(image, shifts)) / np.sqrt(np.maximum(count, 1))
        enough = count >= min(4, len(spread))
        # Hum and traffic are coherent too, but go on all the time.
        height /= np.maximum(_deviation(height, enough, 0.3) / 1.5, 1)[:, np.newaxis]
        height *= enough & (intercept + step * shifts[:, -1:] < latest)
        p, t = np.unravel_index(height.argmax(), height.shape)
        # A fine octave has more lines to try, so noise reaches higher in it.
        surprise = height[p, t] ** 2 - 2 * np.log(height.size)
        if height[p, t] > 0 and surprise > best:
            best = surprise
            time = intercept[t] + step * slowness[p] * spread.offset
            found = Guide(time, cycle, np.zeros(len(spread)), float(height[p, t]))
    return found


def _deviation(rows: np.ndarray, valid: np.ndarray, quantile: float) -> np.ndarray:
    """The standard deviation of the Gaussian noise in each row, from a low quantile, which signal spares."""
    ordered = np.sort(np.where(valid, np.abs(rows), np.inf), axis=1)
    rank = (quantile * valid.sum(axis=1)).astype(int)
    return ordered[np.arange(len(rows)), rank] / special.ndtri(0.5 + quantile / 2)


def _whitened(
    spread: Spread, limit: np.ndarray, step: int, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """One octave of the traces up to `limit`, in standard deviations of their noise, and where that is."""
    period = _STEPS * step
    start = max(first - 16 * period, 0)
    heard = np.arange(start, last) < np.minimum(limit, _last_recorded(spread.samples))[:, None]
    samples = spread.samples[:, start:last] * heard
    samples = samples - heard * samples.sum(axis=1, keepdims=True) / np.maximum(heard.sum(axis=1), 1)[:, None]
    # Run backwards, the filter is matched to a wavelet that begins at each sample.
    filtered = signal.sosfilt(_band(period), samples[:, ::-1])[:, ::-1]
    skip = (first - start) % step
    filtered, heard = filtered[:, skip::step], heard[:, skip::step]
    noise = np.maximum(_deviation(filtered, heard, 0.5), SILENCE)
    heard &= heard.sum(axis=1, keepdims=True) >= 1.5 * _STEPS
    # Clipping keeps a burst on a few traces from passing for a beam.
    image = np.where(heard, np.clip(filtered / noise[:, None], -3.5, 3.5), 0)
    window = np.s_[:, (first - start) // step :]
    return np.ascontiguousarray(image[window], np.float32), np.ascontiguousarray(heard[window], np.float32)
