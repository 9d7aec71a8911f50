"""What does not come through the ground: clipping, spikes, hum, the trigger's crosstalk and the air wave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from daskseis.refraction.picking.gathers import SILENCE, Gather

# Power grids, and the railways of central Europe, in hertz; and the harmonics that they are rich in.
_MAINS = (50, 60, 50 / 3)
_HARMONICS = (1, 2, 3, 5)
# Hum is fitted over this many cycles, in which a grid that is 0.1% off drifts by a fortieth of one.
_STEADY_CYCLES = 25
# A band-limited wave has no sample this many times further from its neighbours than they are from theirs.
_SPIKE = 6
# Crosstalk has this many times the power of the lull after it. The median of noise varies far less.
_BURST = 4
# The speed of sound in air at 35 and at -10 degrees Celsius, in metres per second.
_SOUND = (352, 325)


def unclipped(samples: np.ndarray) -> np.ndarray:
    """(trace, time) rows in which each flat top is a parabola that carries on the slopes at its ends.

    That gives a clipped lobe something like its size, beside which what precedes it is judged.
    """
    rows = np.pad(samples, ((0, 0), (1, 1)), "reflect")
    for limit in (rows.max(axis=1, keepdims=True), rows.min(axis=1, keepdims=True)):
        # A mute, or the silence of a modelled trace, is flat too, but is most of the trace or at zero.
        flat = (rows == limit) & (limit != 0) & (limit != np.median(rows, axis=1, keepdims=True))
        flat[:, [0, -1]] = False
        line, edges = rows.reshape(-1), np.flatnonzero(np.diff(flat.ravel())) + 1
        start, stop = edges[::2], edges[1::2]
        start, stop = start[stop - start > 2], stop[stop - start > 2]
        length = stop - start
        slope = (2 * line[start] - line[start - 2] - line[np.minimum(stop + 1, line.size - 1)]) / 3
        place = np.arange(length.sum()) - np.repeat(length.cumsum() - length, length)
        share = (place + 1 / 2) / np.repeat(length, length)
        line[np.repeat(start, length) + place] += np.repeat(slope * length, length) * share * (1 - share)
    return rows[:, 1:-1]


def without_spikes(samples: np.ndarray) -> np.ndarray:
    """(trace, time) rows in which spikes of one or two samples are replaced by the local median."""
    if samples.shape[1] < 16:
        return samples
    padded = np.pad(samples, ((0, 0), (6, 6)), "reflect")
    steps = np.abs(np.diff(padded, axis=1))
    count = samples.shape[1]
    # The steps from 2 to 6 samples away on either side say how fast the wave itself can change.
    usual = np.maximum.reduce([steps[:, k : k + count] for k in (0, 1, 2, 3, 8, 9, 10, 11)])
    rows, columns = np.nonzero(np.maximum(steps[:, 5 : 5 + count], steps[:, 6 : 6 + count]) > _SPIKE * usual)
    median = np.median(padded[rows[:, np.newaxis], columns[:, np.newaxis] + np.arange(4, 9)], axis=1)
    # A modelled trace that holds nothing but a spike means it as the arrival.
    wild = (np.abs(samples[rows, columns] - median) > _SPIKE * usual[rows, columns]) & (
        np.count_nonzero(samples, axis=1)[rows] > count // 8
    )
    samples = samples.copy()
    samples[rows[wild], columns[wild]] = median[wild]
    return samples


def without_hum(samples: np.ndarray, zero: float, dt: float) -> np.ndarray:
    """The rows less steady sines at mains frequencies, wherever that halves the power of their quiet parts.

    A notch filter would ring ahead of the arrival. So the sines are fitted, with weights of one over the
    local power of what is left, which leaves the fit to the stretches where there is nothing else.
    """
    for mains in _MAINS:
        cycle = 1 / (mains * dt)
        start = int(max(zero - _STEADY_CYCLES * cycle / 4, 0))
        step = max(int(cycle / (8 * _HARMONICS[-1])), 1)
        part = np.s_[start : start + int(_STEADY_CYCLES * cycle) : step]
        harmonics = [k for k in _HARMONICS if 2 * k < cycle]
        if samples.shape[1] - start < 4 * cycle or not harmonics:
            continue
        phase = 2 * np.pi / cycle * np.outer(np.arange(samples.shape[1]), harmonics)
        sines = np.c_[np.sin(phase), np.cos(phase), np.ones(len(phase))]
        basis, rows = sines[part], samples[:, part].astype(np.float64)
        products = (basis[:, :, np.newaxis] * basis[:, np.newaxis]).reshape(len(basis), -1)
        floor = (SILENCE * np.abs(rows).max(axis=1, keepdims=True)) ** 2 + np.finfo(np.float32).tiny
        length = max(round(cycle / step), 8)
        before = power = ndimage.uniform_filter1d(rows**2, length, axis=1) + floor
        for _ in range(3):
            normal = (1 / power @ products).reshape(len(rows), basis.shape[1], -1)
            sizes = (np.linalg.pinv(normal, hermitian=True) @ ((rows / power) @ basis)[..., np.newaxis])[
                ..., 0
            ]
            power = ndimage.uniform_filter1d((rows - sizes @ basis.T) ** 2, length, axis=1) + floor
        level = ndimage.uniform_filter1d((rows - sizes[:, -1:]) ** 2, length, axis=1) + floor
        quiet = [np.quantile(each, 1 / 4, axis=1) for each in (power, np.minimum(before, level))]
        humming = 2 * quiet[0] < quiet[1]
        if humming.any():
            samples = samples - (humming[:, np.newaxis] * sizes @ sines.T).astype(samples.dtype)
    return samples


def without_crosstalk(gather: Gather) -> Gather:
    """The gather less a burst that reaches the far traces before any wave could, and then dies away.

    What the far traces have in common is subtracted, and what is left is turned down to the level of the
    noise. An arrival that is stronger than the burst still stands out during it.
    """
    far, count = gather.far, gather.samples.shape[1]
    width = max(int(np.median(gather.earliest[far])), 2)
    start, stop = max(int(gather.zero) - width, 0), int(gather.zero) + width
    if far.sum() < 3 or not gather.earliest.any() or not start + 2 < stop < count - width:
        return gather
    rows = gather.samples[:, start:].astype(np.float64)
    stop -= start

    def power(rows: np.ndarray) -> np.ndarray:
        """The far traces' typical power, with that of their slope to fill in the zero crossings."""
        rows = rows[far] - rows[far, :1] * (start > 0)
        both = np.array([rows, np.gradient(rows, axis=1)]) ** 2
        both /= both[..., :stop].mean(axis=-1, keepdims=True) + SILENCE**2
        return ndimage.uniform_filter1d(np.median(both.sum(axis=0), axis=0), width) + SILENCE**2

    level = power(rows)
    peak = int(level[:stop].argmax())
    rises = level[peak:] > _BURST * np.minimum.accumulate(level[peak:])
    if not rises.any():
        return gather
    lull = _BURST * level[peak : peak + rises.argmax()].min()
    if level[peak] < 2 * lull:
        return gather
    end = peak + int((level[peak:] < lull / 2).argmax()) + 1

    # Channels pick the burst up at different strengths, which its start shows before any arrival is in.
    shape = np.linalg.svd(rows[far, :stop] / (rows[far, :stop].std(axis=1, keepdims=True) + SILENCE), False)[
        2
    ][0]
    strength = rows[:, :stop] @ shape
    strength = np.where(far | (np.abs(strength) < 2 * np.abs(strength[far]).max()), strength, np.nan)
    strong = far & (np.abs(strength) >= np.median(np.abs(strength[far]))) & (strength != 0)
    if strong.any():
        common = np.median(rows[strong, :end] / strength[strong, np.newaxis], axis=0)
        rows[:, :end] -= np.outer(np.nan_to_num(strength, nan=np.median(strength[far])), common)
    left = np.median(rows[far, :end] ** 2, axis=0)
    left = np.maximum.accumulate(ndimage.uniform_filter1d(left, width)[::-1])[::-1]
    noise = np.median(rows[far, max(end - width, 0) : end + width] ** 2) + SILENCE**2
    rows[:, :end] /= np.sqrt(np.maximum(left / noise, 1))
    samples = gather.samples.copy()
    samples[:, start:] = rows
    return replace(gather, samples=samples)


def without_air_wave(gather: Gather, period: float) -> tuple[Gather, np.ndarray]:
    """The gather less what comes at the speed of sound and is far shriller than `period`; and where.

    Within a period of the shot the air wave is left, since the ground's own wave is shrill there too.
    """
    first, last = (gather.zero + gather.distance / (speed * gather.dt) for speed in _SOUND)
    samples, found = gather.samples.copy(), np.zeros(len(gather), bool)
    for row in np.flatnonzero(
        (first > gather.zero + period) & (last + period < samples.shape[1]) & (first > period)
    ):
        part = np.s_[max(int(first[row] - period), 0) : int(last[row] + 3 * period)]
        index = np.arange(samples.shape[1])[part]
        # The second Gaussian keeps three quarters of a wave of `period`, and a tenth of one of a third of it.
        sharp, smooth = (ndimage.gaussian_filter1d(samples[row, part], period / k) for k in (48, 8))
        passing = (index >= first[row]) & (index <= last[row] + period / 2)
        rough, before = np.gradient(sharp), index < first[row] - period / 8
        if rough[passing].std() > 2 * max(np.gradient(smooth)[passing].std(), rough[before].std()):
            found[row] = True
            corners = (
                first[row] - period / 2,
                first[row] - period / 4,
                last[row] + period,
                last[row] + 2 * period,
            )
            samples[row, part] += np.interp(index, corners, [0, 1, 1, 0]) * (smooth - samples[row, part])
    return replace(gather, samples=samples), found


def with_the_air_wave(gather: Gather, time: np.ndarray, period: float) -> np.ndarray:
    """Which times are those of sound in air, to a quarter of a period."""
    first, last = (gather.distance / (speed * gather.dt) for speed in _SOUND)
    return (time > first - period / 4) & (time < last + period / 4)
