"""Real Fourier transforms of sixteen traces at once, one in each vector lane.

They equal ``scipy.fft.rfft`` and ``irfft``, but leave the spectra with traces innermost, as the sum over
shots wants them. A spectrum is (frequency, real or imaginary, lane). A trace of even length is transformed
as half as many complex numbers, by Stockham's algorithm, and its even and odd samples are then told apart.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from daskseis.kernels import aligned, hermitian
from daskseis.kernels.hermitian import get
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES, load, splat, store, transpose

COMPLEX = 2 * LANES
"""The floats that one complex number in every lane takes up."""
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


def plan(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots of unity and the work space for a `length` that is twice a product of 2, 3 and 5."""
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return roots, aligned.zeros(2, length + 2 * LANES, LANES)


@inner
def put(array: np.ndarray, at: int, value: Any) -> None:
    """Set complex vector number `at` to a (real, imaginary) pair, as `get` returns it."""
    hermitian.put(array, at, value[0], value[1])


@inner
def _sum_and_difference(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inner
def _turned(a: Any, b: Any) -> Any:
    """a - i b, and a + i b."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inner
def _times(a: Any, root: Any) -> Any:
    return a[0] * root.real - a[1] * root.imag, a[0] * root.imag + a[1] * root.real


@inner
def _mix(a: Any, p: float, b: Any, q: float) -> Any:
    return a[0] * p + b[0] * q, a[1] * p + b[1] * q


@kernel
def _pass(x: np.ndarray, y: np.ndarray, roots: np.ndarray, radix: int, done: int) -> None:
    """One pass from `x` to `y`, after others whose radices multiply to `done`."""
    gap = roots.size // 2 // radix
    for first in range(0, gap, done):
        w1, w2 = roots[2 * first], roots[4 * first % roots.size]
        w3, w4 = roots[6 * first % roots.size], roots[8 * first % roots.size]
        for i in range(first, first + done):
            a, b, at = get(x, i), get(x, i + gap), i + (radix - 1) * first
            if radix == 2:
                a, b = _sum_and_difference(a, b)
            elif radix == 3:
                plus, minus = _sum_and_difference(b, get(x, i + 2 * gap))
                b, c = _turned(_mix(a, 1.0, plus, -0.5), (minus[0] * _SIN_THIRD, minus[1] * _SIN_THIRD))
                a = _mix(a, 1.0, plus, 1.0)
                put(y, at + 2 * done, _times(c, w2))
            elif radix == 4:
                even, even_minus = _sum_and_difference(a, get(x, i + 2 * gap))
                odd, odd_minus = _sum_and_difference(b, get(x, i + 3 * gap))
                a, c = _sum_and_difference(even, odd)
                b, d = _turned(even_minus, odd_minus)
                put(y, at + 2 * done, _times(c, w2))
                put(y, at + 3 * done, _times(d, w3))
            else:
                near, near_minus = _sum_and_difference(b, get(x, i + 4 * gap))
                far, far_minus = _sum_and_difference(get(x, i + 2 * gap), get(x, i + 3 * gap))
                b, e = _turned(
                    _mix(_mix(a, 1.0, near, _COS_FIFTH), 1.0, far, _COS_TWO_FIFTHS),
                    _mix(near_minus, _SIN_FIFTH, far_minus, _SIN_TWO_FIFTHS),
                )
                c, d = _turned(
                    _mix(_mix(a, 1.0, near, _COS_TWO_FIFTHS), 1.0, far, _COS_FIFTH),
                    _mix(near_minus, _SIN_TWO_FIFTHS, far_minus, -_SIN_FIFTH),
                )
                a = _mix(_mix(a, 1.0, near, 1.0), 1.0, far, 1.0)
                put(y, at + 2 * done, _times(c, w2))
                put(y, at + 3 * done, _times(d, w3))
                put(y, at + 4 * done, _times(e, w4))
            put(y, at, a)
            put(y, at + done, _times(b, w1))


@kernel
def _complex_transform(work: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Transform ``work[0]``, and return the half of `work` that holds the result."""
    x, y, done = work[0], work[1], np.intp(1)
    for radix in (4, 2, 3, 5):
        while roots.size // 2 // done % radix == 0:
            _pass(x, y, roots, radix, done)
            x, y, done = y, x, done * radix
    return x


@inner
def _untangled(z: Any, opposite: Any, root: Any, scale: float) -> Any:
    """From a frequency of the half-length transform and its opposite to the real one's, or back."""
    even = (z[0] + opposite[0]) * scale, (z[1] - opposite[1]) * scale
    odd = (z[0] - opposite[0]) * scale, (z[1] + opposite[1]) * scale
    return _turned(even, _times(odd, root))[0]


@kernel
def forward(
    traces: np.ndarray, rows: np.ndarray, scale: float, spectra: np.ndarray, shot: int, roots: Any, work: Any
) -> None:
    """``spectra[group, :, shot, :, lane] = scale * rfft(traces[rows[group, lane]])``; row -1 is silent."""
    count, half, shots = traces.shape[1], roots.size // 2, spectra.shape[2]
    for group in range(len(rows)):
        samples, spectrum = work[0], spectra[group]
        for time in range(0, roots.size, LANES):
            for lane in range(LANES):
                row = rows[group, lane]
                whole = row >= 0 and time + LANES <= count
                store(samples, (time + lane) * LANES, load(traces, row * count + time) if whole else splat(0))
                if row >= 0 and not whole:
                    for i in range(time, count):
                        samples[time + lane, i - time] = traces[row, i]
            if time < count:
                transpose(samples, time * LANES)
        z = _complex_transform(work, roots)
        put(z, half, get(z, 0))
        for k in range(half + 1):
            put(spectrum, k * shots + shot, _untangled(get(z, k), get(z, half - k), roots[k], scale / 2))


@kernel
def inverse(spectrum: np.ndarray, roots: np.ndarray, work: np.ndarray) -> np.ndarray:
    """``irfft(conj(spectrum))`` as (time, lane), for `write`: each even sample is swapped with the next."""
    half, z = roots.size // 2, work[0]
    for k in range(half):
        real, imaginary = _untangled(get(spectrum, k), get(spectrum, half - k), roots[k], 1 / roots.size)
        put(z, k, (splat(0) - imaginary, real))
    return _complex_transform(work, roots)


@kernel
def write(
    samples: np.ndarray, length: int, direction: int, out: np.ndarray, at: int, step: int, lanes: int
) -> None:
    """Put lane i of an `inverse` in row ``at + i * step`` of `out`, forwards or backwards from time zero."""
    count, square = out.shape[-1], samples[length + LANES :]
    flat = out.reshape(-1)
    for start in range(0, count, LANES):
        for k in range(LANES):
            time = direction * min(start + k, count - 1)
            store(square, k * LANES, load(samples, ((time + length if time < 0 else time) ^ 1) * LANES))
        transpose(square, 0)
        for lane in range(lanes):
            first = (at + lane * step) * count + start
            if start + LANES <= count:
                store(flat, first, load(square, lane * LANES))
            else:
                for k in range(count - start):
                    flat[first + k] = square[lane, k]
