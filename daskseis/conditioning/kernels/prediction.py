"""f-x prediction: at each frequency, straight events are sums of complex exponentials across the traces."""

from __future__ import annotations

import numpy as np
import scipy.fft

from daskseis.kernels.jit import inline, kernel


def predictable(gather: np.ndarray, *, length: int, traces: int, samples: int, damping: float) -> np.ndarray:
    """The part of a gather (trace, time) that neighbouring traces predict, window by overlapping window."""
    count = gather.shape[1]
    traces, samples = min(traces, len(gather)), min(samples, count)
    length = min(length, traces // 3)
    if length < 1:
        return gather
    firsts, blend = _windows(len(gather), traces)
    padded = scipy.fft.next_fast_len(2 * samples, real=True)
    result = np.zeros_like(gather)
    # Half of the blend is applied before the transform, against leakage, and half after, against seams.
    for start, weight in zip(*_windows(count, samples), strict=True):
        part, root = slice(start, start + samples), np.sqrt(weight)
        spectra = np.ascontiguousarray(scipy.fft.rfft(gather[:, part] * root, padded).T)
        predicted = np.zeros_like(spectra)
        _predict(spectra, firsts, blend, length, damping, predicted)
        result[:, part] += scipy.fft.irfft(predicted.T, padded)[:, :samples] * root
    return result


def _windows(count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Starts of windows that overlap by half or more, and their weights, which add to one everywhere."""
    starts = np.linspace(0, count - width, 1 - (width - count) // max(width // 2, 1)).round().astype(np.int64)
    index = starts[:, np.newaxis] + np.arange(width)
    weights = np.broadcast_to(np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2, index.shape)
    return starts, (weights / np.bincount(index.ravel(), weights.ravel())[index]).astype(np.float32)


@inline
def _solve(system: np.ndarray) -> None:
    """Gauss-Jordan elimination of rows 1... of a positive definite matrix, with column 0 as right side."""
    size = len(system)
    for i in range(1, size):
        scale = 1 / system[i, i].real
        for j in range(size):
            system[i, j] *= scale
        for row in range(1, size):
            if row != i:
                factor = system[row, i]
                for j in range(size):
                    system[row, j] -= factor * system[i, j]


@kernel
def _predict(
    spectra: np.ndarray,
    firsts: np.ndarray,
    blend: np.ndarray,
    length: int,
    damping: float,
    result: np.ndarray,
) -> None:
    width = blend.shape[1]
    system = np.empty((length + 1, length + 1), np.complex128)
    u = np.empty(width, np.complex128)
    for f in range(len(spectra)):
        for window in range(len(firsts)):
            for n in range(width):
                u[n] = spectra[f, firsts[window] + n]
            # One filter serves both directions: run backwards, a plane wave's filter is its conjugate.
            energy = 0.0
            for i in range(length + 1):
                for j in range(i + 1):
                    total = 0j
                    for n in range(length, width):
                        total += u[n - i].conjugate() * u[n - j]
                        total += u[n - length + i] * u[n - length + j].conjugate()
                    system[i, j], system[j, i] = total, total.conjugate()
                energy += system[i, i].real / (length + 1)
            if energy == 0:
                continue
            for i in range(1, length + 1):
                system[i, i] += damping * energy
            _solve(system)
            for n in range(width):
                forward, backward, total = n >= length, n < width - length, 0j
                for i in range(1, length + 1):
                    if forward:
                        total += system[i, 0] * u[n - i]
                    if backward:
                        total += system[i, 0].conjugate() * u[n + i]
                share = blend[window, n] * (0.5 if forward and backward else 1.0)
                result[f, firsts[window] + n] += share * total
