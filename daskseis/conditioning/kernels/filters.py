"""Impulse responses of frequency filters, and convolution that does not wrap round.

Frequencies are in cycles per sample. A response for traces of n samples holds the lags -(n - 1) to n - 1:
every lag that can carry one sample to another, so cutting it there changes nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.fft


def ormsby(corners: Sequence[float], count: int) -> np.ndarray:
    """The zero-phase response whose spectrum is a trapezoid: the difference of two low-passes."""
    lag = np.arange(1 - count, count)

    def low_pass(a: float, b: float) -> np.ndarray:
        return (a + b) * np.sinc((a + b) * lag) * np.sinc((b - a) * lag)

    return low_pass(*corners[2:]) - low_pass(*corners[:2])


def recursive(sections: np.ndarray, count: int, *, causal: bool, power: int = 1) -> np.ndarray:
    """The response of second-order sections, or the zero-phase one with their amplitude to `power`."""
    import scipy.signal  # Slow to import, and most flows do without it.

    if causal:
        return np.r_[np.zeros(count - 1), scipy.signal.sosfilt(sections, scipy.signal.unit_impulse(count))]
    slowest = max(np.abs(np.roots(section[3:])).max() for section in sections)
    ringing = min(25 / max(1 - slowest, 1e-12), 2**21)
    length = 2 * scipy.fft.next_fast_len(int(max(4 * count, ringing)), real=True)
    amplitude = np.abs(scipy.signal.freqz_sos(sections, 2 * np.pi * scipy.fft.rfftfreq(length))[1])
    return scipy.fft.irfft(amplitude**power, length)[np.arange(1 - count, count)]


def transfer(response: np.ndarray) -> np.ndarray:
    """The spectrum of a response, on enough frequencies for `convolve`."""
    count = (response.size + 1) // 2
    padded = np.zeros(2 * scipy.fft.next_fast_len(count, real=True))
    padded[np.arange(1 - count, count)] = response
    return scipy.fft.rfft(padded).astype(np.complex64)


def convolve(samples: np.ndarray, transfers: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Traces through one filter, or through several (filter, frequency) blended by (filter, time) weights."""
    count, length = samples.shape[-1], 2 * (transfers.shape[-1] - 1)
    rows = samples.reshape(-1, count)
    result = np.zeros(rows.shape, np.float32)
    batch = max(8, 2**16 // length // 8 * 8)  # Small enough to stay in the cache.
    for start in range(0, len(rows), batch):
        spectrum = scipy.fft.rfft(rows[start : start + batch], length)
        for i, each in enumerate(np.atleast_2d(transfers)):
            filtered = scipy.fft.irfft(spectrum * each, length)[:, :count]
            result[start : start + batch] += filtered if weights is None else filtered * weights[i]
    return result.reshape(samples.shape)
