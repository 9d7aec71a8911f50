"""Normal-moveout correction and its inverse, by windowed-sinc interpolation."""

from __future__ import annotations

import functools

import numpy as np

from daskseis.kernels import signals
from daskseis.kernels.jit import inner, kernel

_TAPS = 16
_PHASES = 2048
_KAISER_BETA = 7.0


@functools.cache
def _sinc_table() -> np.ndarray:
    lag = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, np.newaxis] / _PHASES
    return signals.windowed_sinc(lag, _TAPS / 2, _KAISER_BETA).astype(np.float32)


def correct(
    samples: np.ndarray,
    live: np.ndarray,
    offset: np.ndarray,
    velocity: np.ndarray,
    *,
    t0: float,
    dt: float,
    stretch: float,
    inverse: bool,
) -> np.ndarray:
    """Gathers (cmp, trace, time) moved to zero offset, or back, with `velocity` (cmp, time) or (time)."""
    slowness = np.empty((len(samples), samples.shape[2]))
    slowness[:] = (velocity * dt) ** -2
    result = np.zeros(samples.shape, np.float32)
    squares = np.ascontiguousarray(offset**2)
    first = round(t0 / dt, 6)
    _correct(samples, np.array(live), squares, slowness, first, 1 + stretch, inverse, _sinc_table(), result)
    return result


@kernel
def _correct(
    samples: np.ndarray,
    live: np.ndarray,
    squares: np.ndarray,
    slowness: np.ndarray,
    first: float,
    limit: float,
    inverse: bool,
    table: np.ndarray,
    result: np.ndarray,
) -> None:
    """Times are in samples; `squares` are squared offsets, and `slowness` is squared too."""
    count = samples.shape[2]
    padded = np.zeros(count + _TAPS, np.float32)
    forward, backward = np.empty(count), np.empty(count)
    for gather in range(samples.shape[0]):
        for trace in range(samples.shape[1]):
            if not live[gather, trace]:
                continue
            square = squares[gather, trace]
            for i in range(count):
                zero_offset = first + i
                time = np.sqrt(zero_offset**2 + square * slowness[gather, i])
                kept = zero_offset >= 0 and not time > limit * zero_offset
                forward[i] = i if square == 0 else time - first if kept else -1.0
                padded[i + _TAPS // 2 - 1] = samples[gather, trace, i]
            if inverse:
                _invert(forward, backward)
            _resample(padded, backward if inverse else forward, table, result[gather, trace])


@inner
def _invert(forward: np.ndarray, backward: np.ndarray) -> None:
    """Where `forward` takes each whole value; -1 where it never does. If it folds back, the later wins."""
    for i in range(backward.size):
        backward[i] = -1.0
    for i in range(forward.size - 1):
        low, high = forward[i], forward[i + 1]
        if 0 <= low < high:
            for j in range(int(np.ceil(low)), int(min(high, backward.size - 1)) + 1):
                backward[j] = i + (j - low) / (high - low)


@inner
def _resample(padded: np.ndarray, positions: np.ndarray, table: np.ndarray, result: np.ndarray) -> None:
    for i in range(result.size):
        if 0 <= positions[i] <= result.size - 1:
            fine = np.uint64(positions[i] * _PHASES + 0.5)
            whole, phase = fine // np.uint64(_PHASES), fine % np.uint64(_PHASES)
            # Between two zeros lies a mute, which must stay exactly zero for the stack to know it.
            if padded[whole + np.uint64(_TAPS // 2 - 1)] != 0 or padded[whole + np.uint64(_TAPS // 2)] != 0:
                total = np.float32(0)
                for tap in range(_TAPS):
                    total += table[phase, tap] * padded[whole + np.uint64(tap)]
                result[i] = total
