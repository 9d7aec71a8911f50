"""Delaying traces by any part of a sample, with a windowed sinc."""

from __future__ import annotations

import numpy as np

from daskseis.kernels import signals
from daskseis.kernels.jit import kernel

# These two keep the error under 3e-4 up to 0.8 of the Nyquist frequency.
_REACH = 16
_KAISER_BETA = 8.0


def delay(samples: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Float32 traces (..., time), each later by its number of samples in `delays` (...). Zeros come in."""
    count = samples.shape[-1]
    delays = np.broadcast_to(np.asarray(delays, np.float64), samples.shape[:-1]).ravel()
    delays = np.clip(delays, -count - 2 * _REACH, count + 2 * _REACH)
    whole = np.rint(delays)
    # Rounding in seconds / dt must not blur a shift by whole samples.
    part = np.where(np.abs(delays - whole) < 1e-7, 0, delays - whole)[:, np.newaxis]
    lag = np.arange(-_REACH, _REACH + 1) - part
    taps = signals.windowed_sinc(lag, _REACH + 1, _KAISER_BETA)
    result = np.zeros((delays.size, count), np.float32)
    rows = np.ascontiguousarray(samples).reshape(-1, count)
    _convolve(rows, taps.astype(np.float32), whole.astype(np.int64) - _REACH, result)
    return result.reshape(samples.shape)


@kernel
def _convolve(rows: np.ndarray, taps: np.ndarray, first_lag: np.ndarray, result: np.ndarray) -> None:
    count = rows.shape[1]
    for row in range(rows.shape[0]):
        for tap in range(taps.shape[1]):
            lag, weight = first_lag[row] + tap, taps[row, tap]
            if weight != 0 and abs(lag) < count:
                source, target = rows[row, max(-lag, 0) :], result[row, max(lag, 0) :]
                for i in range(count - abs(lag)):
                    target[i] += weight * source[i]
