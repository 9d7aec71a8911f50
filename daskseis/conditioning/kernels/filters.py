"""Impulse responses of frequency filters, and convolution that does not wrap round.

Frequencies are in cycles per sample. A response for traces of n samples holds the lags -(n - 1) to n - 1:
every lag that can carry one sample to another, so cutting it there changes nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from daskseis.conditioning.kernels import baseline

# A frequency, in radians per sample, at which any filter's response is still linear in it.
_ALMOST_STEADY = 1e-7


class Filter(NamedTuple):
    """What a filter does to a record, and to the baseline that runs on beyond its ends."""

    transfer: np.ndarray
    tails: np.ndarray
    """(2, time): its output for ones before the record, and for ones after it."""
    gain: float
    """At zero frequency."""
    moment: float
    """The response's first moment: a ramp t comes out as ``gain * t - moment``."""


def ormsby(corners: Sequence[float], count: int) -> Filter:
    """The zero-phase filter whose spectrum is a trapezoid: the difference of two low-passes."""
    lag = np.arange(1 - count, count)

    def low_pass(a: float, b: float) -> np.ndarray:
        return (a + b) * np.sinc((a + b) * lag) * np.sinc((b - a) * lag)

    return _filter(low_pass(*corners[2:]) - low_pass(*corners[:2]), gain=float(corners[1] == 0))


def recursive(sections: np.ndarray, count: int, *, causal: bool, power: int = 1) -> Filter:
    """The filter of second-order sections, or the zero-phase one with their amplitude to `power`."""
    import scipy.signal  # Slow to import, and most flows do without it.

    steady, nearly = scipy.signal.freqz_sos(sections, np.array([0, _ALMOST_STEADY]))[1]
    if causal:
        response = np.r_[
            np.zeros(count - 1), scipy.signal.sosfilt(sections, scipy.signal.unit_impulse(count))
        ]
        return _filter(response, gain=steady.real, moment=-nearly.imag / _ALMOST_STEADY)
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
    ringing = min(25 / max(1 - slowest, 1e-12), 2**21)
    length = 2 * scipy.fft.next_fast_len(int(max(4 * count, ringing)), real=True)
    amplitude = np.abs(scipy.signal.freqz_sos(sections, 2 * np.pi * scipy.fft.rfftfreq(length))[1])
    response = scipy.fft.irfft(amplitude**power, length)[np.arange(1 - count, count)]
    return _filter(response, gain=abs(steady) ** power)


def _filter(response: np.ndarray, *, gain: float, moment: float | None = None) -> Filter:
    """A response with no `moment` is symmetric, and one with a moment causal."""
    count = (response.size + 1) // 2
    padded = np.zeros(2 * scipy.fft.next_fast_len(count, real=True))
    padded[np.arange(1 - count, count)] = response
    so_far = np.cumsum(response[count - 1 :])
    if moment is None:
        before = (gain + so_far[0]) / 2 - so_far
        tails = [before, before[::-1]]
    else:
        tails = [gain - so_far, np.zeros(count)]
    transfer = scipy.fft.rfft(padded).astype(np.complex64)
    return Filter(transfer, np.array(tails, np.float32), float(gain), float(moment or 0))


def convolve(samples: np.ndarray, filters: Sequence[Filter], weights: np.ndarray | None = None) -> np.ndarray:
    """Traces through one filter, or through several that are blended by (filter, time) weights.

    Beyond its ends a trace counts as its baseline, which for most is zero.
    """
    count, length = samples.shape[-1], 2 * (filters[0].transfer.size - 1)
    rows = samples.reshape(-1, count)
    result = np.zeros(rows.shape, np.float32)
    batch = max(8, 2**16 // length // 8 * 8)  # Small enough to stay in the cache.
    if (lines := baseline.drift(rows)) is not None:
        rows = rows - lines
    levels = baseline.end_levels(rows)
    for start in range(0, len(rows), batch):
        some = slice(start, start + batch)
        spectrum = scipy.fft.rfft(rows[some], length)
        for i, each in enumerate(filters):
            filtered = scipy.fft.irfft(spectrum * each.transfer, length)[:, :count]
            if levels[some].any():
                filtered += levels[some] @ each.tails
            if lines is not None:
                slopes = (lines[some, -1:] - lines[some, :1]) / (count - 1)
                filtered += each.gain * lines[some] - each.moment * slopes
            result[some] += filtered if weights is None else filtered * weights[i]
    return result.reshape(samples.shape)
