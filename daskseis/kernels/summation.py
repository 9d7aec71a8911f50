"""The one sum behind diffraction beams and migrations: traces read along travel-time curves.

`prepare` turns traces into finely sampled, zero-padded rows; `fetch` reads a row at sixteen times at once.
A method supplies the times and weights, and adds up what it fetches.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft

from daskseis.kernels import simd
from daskseis.kernels.jit import inner

PAD = 2
"""Zeros before and after each prepared row. Time t lies at position ``PAD + (t - t0) * oversample / dt``."""


def prepare(
    samples: np.ndarray, oversample: int, *, analytic: bool = False, unbias: bool = True
) -> np.ndarray:
    """Traces (..., time) as rows (..., part, position) for `fetch`, `oversample` times finer.

    There is one part, or with `analytic` two: the trace and its Hilbert transform. Resampling is by Fourier
    transform. Linear interpolation between samples h apart scales each frequency by sinc(f h)^2 on
    average; with `unbias` that loss is divided out beforehand, so sums over many traces have no bias.
    """
    count = samples.shape[-1]
    # The Hilbert transform has long tails, which need more room before they wrap round.
    length = scipy.fft.next_fast_len(count + (count // 2 if analytic else 16), real=True)
    spectrum = scipy.fft.rfft(samples, length)
    gain = np.full(spectrum.shape[-1], oversample, np.float32)
    if unbias:
        gain /= np.sinc(np.arange(gain.size) / (length * oversample)) ** 2
    if length % 2 == 0 and oversample > 1:
        gain[-1] /= 2
    spectrum *= gain
    kept = (count - 1) * oversample + 1
    rows = np.zeros((*samples.shape[:-1], 1 + analytic, kept + 2 * PAD), np.float32)
    rows[..., 0, PAD:-PAD] = scipy.fft.irfft(spectrum, length * oversample)[..., :kept]
    if analytic:
        spectrum *= np.complex64(-1j)
        rows[..., 1, PAD:-PAD] = scipy.fft.irfft(spectrum, length * oversample)[..., :kept]
    return rows


@inner
def fetch(rows: np.ndarray, row: int, position: Any) -> Any:
    """Row number `row` (counting over all leading axes) at a vector of positions; zero outside the record."""
    length = rows.shape[-1]
    inside = simd.minimum(simd.maximum(position, 0), length - PAD)
    return simd.interpolate(rows, row * length, inside)


@inner
def fetch_close(rows: np.ndarray, row: int, position: Any) -> Any:
    """`fetch`, faster where the positions mostly lie close together, and a little slower where not."""
    length = rows.shape[-1]
    inside = simd.minimum(simd.maximum(position, 0), length - PAD)
    return simd.interpolate_close(rows, row * length, inside, length)
