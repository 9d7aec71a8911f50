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
from daskseis.kernels.simd import WINDOW

PAD = 2
"""Zeros before and after each prepared row. Time t lies at position ``PAD + (t - t0) * oversample / dt``."""
_BATCH = 32
"""Traces transformed at a time, so that their spectra stay in the cache."""


def padded_length(count: int, *, analytic: bool) -> int:
    """The length of `prepare`'s transforms. The Hilbert transform has long tails, which need more room."""
    return scipy.fft.next_fast_len(count + max(count // 2 * analytic, 16), real=True)


def prepare(
    samples: np.ndarray, oversample: int, *, analytic: bool = False, unbias: bool = True
) -> np.ndarray:
    """Traces (..., time) as rows (..., part, position) for `fetch`, `oversample` times finer.

    There is one part, or with `analytic` two: the trace and its Hilbert transform. Resampling is by Fourier
    transform. Linear interpolation between samples h apart scales each frequency by sinc(f h)^2 on
    average; with `unbias` that loss is divided out beforehand, so sums over many traces have no bias.
    """
    count = samples.shape[-1]
    length = padded_length(count, analytic=analytic)
    gain = np.full(length // 2 + 1, oversample, np.float32)
    if unbias:
        gain /= np.sinc(np.arange(gain.size) / (length * oversample)) ** 2
    if length % 2 == 0 and oversample > 1:
        gain[-1] /= 2
    kept, traces = (count - 1) * oversample + 1, samples.reshape(-1, count)
    rows = np.zeros((len(traces), 1 + analytic, kept + 2 * PAD), np.float32)
    # The same buffers serve every batch. Dask's workers hand freed memory back, and fresh pages are slow.
    batch = min(_BATCH, len(traces))
    coarse, fine = (np.zeros((batch, size), np.float32) for size in (length, length * oversample))
    spectrum, padded = (np.zeros((batch, each.shape[1] // 2 + 1), np.complex64) for each in (coarse, fine))
    for first in range(0, len(traces), _BATCH):
        size = min(batch, len(traces) - first)
        coarse[:size, :count] = traces[first : first + size]
        np.fft.rfft(coarse[:size], out=spectrum[:size])  # type: ignore[arg-type]
        for part, factor in enumerate([gain, gain * np.complex64(-1j)][: 1 + analytic]):
            np.multiply(spectrum[:size], factor, out=padded[:size, : gain.size])
            np.fft.irfft(padded[:size], fine.shape[1], out=fine[:size])  # type: ignore[arg-type]
            rows[first : first + size, part, PAD:-PAD] = fine[:size, :kept]
    return rows.reshape(*samples.shape[:-1], *rows.shape[1:])


@inner
def fetch(rows: np.ndarray, row: int, position: Any) -> Any:
    """Row number `row` (counting over all leading axes) at a vector of positions; zero outside the record."""
    length = rows.shape[-1]
    inside = simd.minimum(simd.maximum(position, 0), length - PAD)
    return simd.interpolate(rows, row * length, inside)


@inner
def window_starts(rows: np.ndarray, middle: Any) -> Any:
    """For each of sixteen positions, where a window of a row begins that has it in the middle."""
    return simd.maximum(simd.minimum(middle - (WINDOW / 2 - 0.5), rows.shape[-1] - WINDOW - 1), 0)


@inner
def window_start(rows: np.ndarray, middle: float) -> int:
    """`window_starts` for one position."""
    first, last = middle - (WINDOW / 2 - 0.5), max(rows.shape[-1] - WINDOW - 1, 0)
    return 0 if not first > 0 else int(min(first, last))  # NaN too gives a window inside the row.


@inner
def fetch_close(rows: np.ndarray, row: int, position: Any, first: int) -> Any:
    """`fetch`, faster where the positions lie in or near a window from `window_starts`."""
    length = rows.shape[-1]
    if simd.fits_window(position, first, WINDOW * (length > WINDOW)):
        return simd.interpolate_narrow(rows, row * length, position, first)
    inside = simd.minimum(simd.maximum(position, 0), length - PAD)
    first = max(min(first - WINDOW // 2, length - 2 * WINDOW - 1), 0)
    if simd.fits_window(inside, first, 2 * WINDOW * (length > 2 * WINDOW)):
        return simd.interpolate_wide(rows, row * length, inside, first)
    return simd.interpolate(rows, row * length, inside)


@inner
def add_fetched(
    sums: np.ndarray, slot: int, rows: np.ndarray, trace: int, position: Any, first: int, weight: Any
) -> None:
    """Add what `fetch_close` reads of a trace to sixteen points of `sums` (part, point).

    The parts are the real trace, the imaginary one and their energy, as far as `sums` has them.
    """
    parts, size = sums.shape
    real = fetch_close(rows, trace * rows.shape[1], position, first)
    simd.store(sums, slot, simd.load(sums, slot) + weight * real)
    if parts > 1:
        imaginary = fetch_close(rows, trace * 2 + 1, position, first)
        simd.store(sums, size + slot, simd.load(sums, size + slot) + weight * imaginary)
        if parts > 2:
            energy = weight * (real * real + imaginary * imaginary)
            simd.store(sums, 2 * size + slot, simd.load(sums, 2 * size + slot) + energy)
