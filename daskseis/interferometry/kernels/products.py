"""Correlations of every pair of stations, summed over shots.

In NumPy, for (shot, station, time) traces, that is::

    a, b = rfft(sources, length), rfft(receivers, length)
    irfft(einsum("saf,sbf->abf", a.conj(), b), length)[..., :lags]

Stations are taken in groups of sixteen, and spectra are (group, frequency, shot, real or imaginary, lane).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from daskseis.interferometry.kernels.fourier import COMPLEX, inverse, plan, put, write
from daskseis.kernels import aligned
from daskseis.kernels.hermitian import get
from daskseis.kernels.jit import inner, kernel
from daskseis.kernels.simd import LANES, splat

_ROWS = 8  # Sources whose sums are held in registers together.
_LINE_BYTES = 4 * LANES


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Ask for the line at `address` to be brought into the second-level cache. Any address is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, word = ir.PointerType(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [builder.inttoptr(args[0], pointer), word(0), word(2), word(1)])

    return types.none(types.intp), build


@inner
def _add(total: Any, sources: np.ndarray, at: int, b: Any) -> Any:
    """total + a conj(b), where a is one number of `sources`."""
    real, imaginary = sources[np.uint64(at)], sources[np.uint64(at + LANES)]
    return total[0] + b[0] * real + b[1] * imaginary, total[1] + b[0] * imaginary - b[1] * real


@kernel
def _multiply(sources: np.ndarray, receivers: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    """``out[pair, source, frequency]``, for each of the (source group, receiver group) `pairs`."""
    frequencies, shots = sources.shape[1:3]
    flat, (group_bytes, frequency_bytes) = sources.reshape(-1), sources.strides[:2]
    starts = [np.intp(sources.ctypes.data) + group_bytes * g for g in range(pairs[0, 0], pairs[-1, 0] + 1)]
    for group in range(pairs[0, 1], pairs[-1, 1] + 1):
        starts.append(np.intp(receivers.ctypes.data) + group_bytes * group)
    for frequency in range(frequencies):
        for pair in range(len(pairs)):
            first_a = (pairs[pair, 0] * frequencies + frequency) * shots
            first_b = (pairs[pair, 1] * frequencies + frequency) * shots
            for row in range(0, LANES, _ROWS):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = (splat(0), splat(0))
                # Meanwhile fetch half of one group at the next frequency, which saves a fifth of the time.
                group, half = divmod((2 * pair + row // _ROWS) % (2 * len(starts)), 2)
                ahead = starts[group] + (frequency + 1) * frequency_bytes + half * shots * _LINE_BYTES
                for shot in range(shots):
                    _prefetch(ahead + shot * _LINE_BYTES)  # type: ignore[call-arg]
                    at, b = (first_a + shot) * COMPLEX + row, get(receivers, first_b + shot)
                    s0, s1 = _add(s0, flat, at, b), _add(s1, flat, at + 1, b)
                    s2, s3 = _add(s2, flat, at + 2, b), _add(s3, flat, at + 3, b)
                    s4, s5 = _add(s4, flat, at + 4, b), _add(s5, flat, at + 5, b)
                    s6, s7 = _add(s6, flat, at + 6, b), _add(s7, flat, at + 7, b)
                at = (pair * LANES + row) * frequencies + frequency
                for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                    put(out, at, total)
                    at += frequencies


def correlate(
    sources: np.ndarray,
    receivers: np.ndarray,
    pairs: np.ndarray,
    corners: np.ndarray,
    traces: np.ndarray,
    swapped: np.ndarray | None,
) -> None:
    """Fill the (source, receiver, lag) `traces` for `pairs` of groups, which begin there at `corners`.

    Swapping two stations only reverses their correlation, so the (receiver, source, lag) array `swapped`
    comes from the same transforms.
    """
    frequencies, (rows, columns, _) = sources.shape[1], traces.shape
    length = 2 * (frequencies - 1)
    roots, work = plan(length)
    products = aligned.zeros(len(pairs), LANES, frequencies, COMPLEX)
    _multiply(sources, receivers, pairs, products)
    for product, (top, left) in zip(products, corners.tolist(), strict=True):
        lanes = min(LANES, columns - left)
        for row, spectrum in zip(range(top, rows), product, strict=False):
            samples = inverse(spectrum, roots, work)
            write(samples, length, 1, traces, row * columns + left, 1, lanes)
            if swapped is not None and (swapped is not traces or top != left):
                write(samples, length, -1, swapped, left * rows + row, rows, lanes)
