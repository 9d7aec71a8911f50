"""Semblance along moveout hyperbolas, and the best path through it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES
from daskseis.kernels.summation import PAD, fetch_close, window_start

# One or two traces always agree with themselves, so a mute never takes the count below this.
FEWEST = 4
# Semblance ignores amplitude, and would rate the faint tails of a wavelet as highly as the wavelet. So
# energy counts as at least these shares of the mean nearby, and of the mean over the gather. The second
# allows for amplitudes that decay as fast as the square of time.
_NEARBY, _OVERALL = 1e-2, 1e-4
# Up to this ratio of squared moveout distance to squared time, stretch is under one sample in sixteen.
_GENTLE = 0.14


def semblance(
    samples: np.ndarray,
    live: np.ndarray,
    offset: np.ndarray,
    velocity: np.ndarray,
    *,
    t0: float,
    dt: float,
    half: int,
    stretch: float,
) -> np.ndarray:
    """Semblance (cmp, velocity, time) of gathers (cmp, trace, time), in windows of 2 `half` + 1 samples."""
    count = samples.shape[2]
    result = np.zeros((len(samples), velocity.size, count), np.float32)
    padded = -(-count // LANES) * LANES
    times = (round(t0 / dt, 6) + np.arange(padded)).astype(np.float32)
    # The largest squared moveout distance, in samples, that the stretch mute lets through at each time.
    allowed = ((1 + stretch) ** 2 - 1) * times**2 * (1 + 1e-6) if stretch < 1e6 else np.inf
    allowed = np.minimum(allowed, (times[count - 1] + 1e-3) ** 2 - times.astype(np.float64) ** 2)
    allowed = np.where((times >= 0) & (np.arange(padded) < count), allowed, -1).astype(np.float32)
    slowness = ((velocity * dt) ** -2.0).astype(np.float32)
    decay = np.maximum(times[:count], 1, dtype=np.float64) ** 4
    for gather, flags, offsets, panel in zip(samples, live, offset, result, strict=True):
        order = np.flatnonzero(flags)
        order = order[np.argsort(np.abs(offsets[order]), kind="stable")]
        rows = np.zeros((order.size, count + 2 * PAD), np.float32)
        rows[:, PAD:-PAD] = gather[order]
        if (peak := max(rows.max(initial=0), -rows.min(initial=0))) > 0:
            rows /= peak  # Squares of raw counts, or of metres per second, can leave float32's range.
            energy = np.einsum("ij,ij->j", rows, rows)[PAD:-PAD] * (2 * half + 1)
            floor = np.ones(padded, np.float32)
            overall = np.minimum(energy.mean(), (energy * decay).mean() / decay)
            floor[:count] = np.maximum(_NEARBY * uniform_filter1d(energy, 18 * half + 9), _OVERALL * overall)
            squares = (offsets[order] ** 2).astype(np.float32)
            _scan(rows, squares, slowness, times, allowed, floor, half, panel)
    return result


@kernel
def _scan(
    rows: np.ndarray,
    squares: np.ndarray,
    slowness: np.ndarray,
    times: np.ndarray,
    allowed: np.ndarray,
    floor: np.ndarray,
    half: int,
    panel: np.ndarray,
) -> None:
    width = times.size + 2 * half
    above, below = np.zeros((slowness.size, width), np.float32), np.zeros((slowness.size, width), np.float32)
    counts, ratio = np.zeros((slowness.size, width), np.float32), np.empty(times.size, np.float32)
    fewest = min(FEWEST, squares.size)
    # Time runs outermost, so that the stretch of each trace that all velocities read stays in the cache.
    for start in range(0, times.size, LANES):
        widest, gentlest = allowed[start], _GENTLE * times[start] ** 2 if times[start] > 0 else -1.0
        for lane in range(start, start + LANES):
            widest, gentlest = max(widest, allowed[lane]), min(gentlest, allowed[lane])
        square, limit = simd.load(times, start) * simd.load(times, start), simd.load(allowed, start)
        middle, shift = times[start + LANES // 2] ** 2, np.float32(PAD - times[0])
        for v in range(slowness.size):
            total, energy, done = _gentle_sums(rows, squares, slowness[v], times, start, np.float32(gentlest))
            count = simd.splat(done)
            for trace in range(done, squares.size):
                moveout = squares[trace] * slowness[v]
                if moveout > widest:
                    break
                kept = simd.at_most(moveout, limit)
                first = window_start(rows, np.sqrt(middle + moveout) + shift)
                value = fetch_close(rows, trace, simd.sqrt(square + moveout) + shift, first) * kept
                total, energy, count = total + value, energy + value * value, count + kept
            count = simd.maximum(count, fewest)
            simd.store(above, v * width + half + start, total * total)
            simd.store(below, v * width + half + start, energy * count)
            simd.store(counts, v * width + start, count)
    for v in range(slowness.size):
        for start in range(0, times.size, LANES):
            top, bottom = simd.splat(0), simd.splat(0)
            for lag in range(v * width + start, v * width + start + 2 * half + 1):
                top, bottom = top + simd.load(above, lag), bottom + simd.load(below, lag)
            count = simd.load(counts, v * width + start)
            least = simd.load(floor, start) * count * count * (1 / squares.size)
            simd.store(ratio, start, simd.minimum(top / simd.maximum(bottom, least), 1))
        row = panel[v]
        for i in range(row.size):
            row[i] = ratio[i]


@inner
def _gentle_sums(
    rows: np.ndarray, squares: np.ndarray, slowness: float, times: np.ndarray, start: int, gentlest: float
) -> tuple[Any, Any, int]:
    """Sum, sum of squares and number of the nearest traces, whose stretch over sixteen samples is under one.

    On those, three shifted runs of samples hold all that is needed, and a short series gives the moveout.
    That is several times faster than a square root and a `fetch`, and gives the same values.
    """
    total, energy, time = simd.splat(0), simd.splat(0), simd.load(times, start)
    inverse, last = 1 / (time * time), times[start + LANES - 1]
    trace = 0
    while trace < squares.size and squares[trace] * slowness <= gentlest:
        moveout = squares[trace] * slowness
        whole = int(np.sqrt(last * last + moveout) - last)
        e = inverse * moveout
        part = time * e * (1 / 2 + e * (-1 / 8 + e * (1 / 16 + e * (-5 / 128 + e * (7 / 256))))) - whole
        at = trace * rows.shape[1] + PAD + start + whole
        first, second, third = simd.load(rows, at), simd.load(rows, at + 1), simd.load(rows, at + 2)
        early = simd.minimum(part, 1)
        value = first + early * (second - first) + (part - early) * (third - second)
        total, energy, trace = total + value, energy + value * value, trace + 1
    return total, energy, trace


@kernel
def best_path(reward: np.ndarray, places: np.ndarray, stiffness: np.ndarray, fall: float) -> np.ndarray:
    """The column at each row of `reward` that collects the most, by dynamic programming.

    A move of d along `places` costs ``stiffness[row] * d^2``, and ``fall * |d|`` more if d is negative.
    """
    rows, columns = reward.shape
    came_from, path = np.zeros((rows, columns), np.int32), np.zeros(rows, np.int64)
    score, before = np.zeros(columns), np.zeros(columns)
    leader = 0
    for row in range(rows):
        score, before = before, score
        for column in range(columns):
            best = -np.inf
            for other in range(columns):
                move = places[column] - places[other]
                value = before[other] - stiffness[row] * move * move + fall * min(move, 0.0)
                if value > best:
                    best, came_from[row, column] = value, other
            score[column] = best + reward[row, column]
            leader = column if column == 0 or score[column] > score[leader] else leader
    for row in range(rows - 1, -1, -1):
        path[row], leader = leader, came_from[row, leader]
    return path
