"""Turning down whatever stands out in a shot's f-k spectrum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

_SMOOTHING = (3, 7)
"""Wavenumbers and frequencies over which the spectrum is averaged, so that chance peaks are left alone."""
_LEAST = 0.1
"""The lowest gain. Below it, what leaks from the ends of the spread would be all that is left."""


def slow_share(samples: np.ndarray, slope: float) -> float:
    """The power of shots outside the cone of `slope` samples per trace, over that inside, per wavenumber."""
    samples = samples / (np.abs(samples).max(axis=-1, keepdims=True) + np.finfo(np.float32).tiny)
    power = (np.abs(scipy.fft.rfft2(samples * np.hanning(samples.shape[1])[:, np.newaxis])) ** 2).sum(axis=0)
    outside = _outside(samples.shape[1:], slope)
    inner, outer = (
        (power * side).sum(axis=0) / np.maximum(side.sum(axis=0), 1) for side in (~outside, outside)
    )
    return float(np.where(outside.any(axis=0), outer, inner).sum() / (inner.sum() or 1))


def _outside(shape: Sequence[int], slope: float) -> np.ndarray:
    return np.abs(scipy.fft.fftfreq(shape[0]))[:, np.newaxis] > slope * scipy.fft.rfftfreq(shape[1])


def whitened(samples: np.ndarray, live: np.ndarray, *, slope: float) -> np.ndarray:
    """Shots (shot, receiver, time) whose spectra are cut down to their median at each frequency.

    Ground roll and guided waves, aliased or not, are narrow ridges in that spectrum. Echoes spread over the
    cone of up to `slope` samples per trace, so nothing is cut below the median there either. The filter has
    no phase, and so moves no echo.
    """
    result, (traces, count) = np.empty_like(samples), samples.shape[1:]
    shape = [scipy.fft.next_fast_len(size + size // 6, real=True) for size in (traces, count)]
    outside = _outside(shape, slope)
    middle = (~outside).sum(axis=0, keepdims=True) // 2
    for number, shot in enumerate(samples):
        spectrum = scipy.fft.rfft2(shot, shape)
        power = np.abs(
            scipy.ndimage.uniform_filter(np.abs(spectrum) ** 2, _SMOOTHING, mode=("wrap", "nearest"))
        )
        echoes = np.take_along_axis(np.sort(np.where(outside, np.inf, power), axis=0), middle, axis=0)
        gain = np.sqrt(np.maximum(np.median(power, axis=0), echoes) / (power + np.finfo(np.float32).tiny))
        result[number] = scipy.fft.irfft2(spectrum * np.clip(gain, _LEAST, 1), shape)[:traces, :count]
    return result
