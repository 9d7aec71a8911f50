"""Minimum-variance weights for every window of sensors and every frequency."""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import hermitian, simd
from daskseis.kernels.jit import inner, kernel

REACH = 2
"""Covariances are averaged over this many frequency bins on each side."""


def snapshots(spectra: np.ndarray) -> np.ndarray:
    """Complex (field, trace, frequency) in the layout that `minimum_variance` reads."""
    return np.pad(hermitian.split_parts(spectra), ((0, 0), (0, 0), (0, 0), (REACH, REACH)))


@inner
def _covariance(fields: np.ndarray, first: int, second: int, f: int) -> tuple[Any, Any]:
    """Two traces' cross-spectrum, averaged over neighbouring bins and added over the fields."""
    _, traces, _, length = fields.shape
    real, imaginary = simd.splat(0), simd.splat(0)
    for field in range(len(fields)):
        a, b = 2 * (field * traces + first) * length + f, 2 * (field * traces + second) * length + f
        for shift in range(2 * REACH + 1):
            ar, ai = simd.load(fields, a + shift), simd.load(fields, a + length + shift)
            br, bi = simd.load(fields, b + shift), simd.load(fields, b + length + shift)
            share = (REACH + 1 - abs(shift - REACH)) / (REACH + 1) ** 2
            real += (ar * br + ai * bi) * share
            imaginary += (ai * br - ar * bi) * share
    return real, imaginary


@kernel
def minimum_variance(
    rejected: np.ndarray,
    kept: np.ndarray,
    loading: np.ndarray,
    stiffness: np.ndarray,
    cutoff: np.ndarray,
    position: np.ndarray,
    live: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """Weights (window, element, real or imaginary, frequency), whose conjugates multiply the spectra.

    With q the equal weights, they add up to one and minimise

        w' (Rn + diag(loading)) w + (w - q)' (Rs + s C) (w - q)

    Rn and Rs are the covariances of the `rejected` and `kept` `snapshots`. C = sinc(2 cutoff |xi - xj|) is
    that of all plane waves inside the cone, and s is the mean `stiffness` of the window's traces.
    `loading` and `stiffness` are (trace, frequency). Dead traces get no weight.
    """
    windows, elements = members.shape
    count = cutoff.size
    weights = np.zeros((windows, elements, 2, count), np.float32)
    matrix = np.empty((elements * (elements + 1) // 2, 2, simd.LANES), np.float32)
    apart = np.empty(len(matrix), np.float32)
    wanted = np.empty((elements, 2, simd.LANES), np.float32)
    flat = np.empty((elements, 2, simd.LANES), np.float32)
    traces, places = np.empty(elements, np.int64), np.empty(elements, np.int64)
    zero = simd.splat(0)
    for window in range(windows):
        size = 0
        for element in range(elements):
            if live[members[window, element]]:
                traces[size], places[size] = members[window, element], window * elements + element
                for j in range(size + 1):
                    square = 0.0
                    for axis in range(3):
                        square += (position[traces[size], axis] - position[traces[j], axis]) ** 2
                    apart[size * (size + 1) // 2 + j] = np.sqrt(square)
                size += 1
        for f in range(0, count if size else 0, simd.LANES):
            wavenumber, strength = simd.load(cutoff, f), zero
            for i in range(size):
                strength += simd.load(stiffness, traces[i] * count + f) * (1 / size)
                hermitian.put(wanted, i, zero, zero)
                hermitian.put(flat, i, simd.splat(1), zero)
            entry = 0
            for i in range(size):
                for j in range(i + 1):
                    real, imaginary = _covariance(kept, traces[i], traces[j], f)
                    real += strength * hermitian.sinc(wavenumber * apart[entry])
                    hermitian.add(wanted, i, real * (1 / size), imaginary * (1 / size))
                    if j < i:
                        hermitian.add(wanted, j, real * (1 / size), imaginary * (-1 / size))
                    noise_real, noise_imaginary = _covariance(rejected, traces[i], traces[j], f)
                    hermitian.put(matrix, entry, real + noise_real, imaginary + noise_imaginary)
                    entry += 1
                hermitian.add_to_diagonal(matrix, entry - 1, simd.load(loading, traces[i] * count + f))
            hermitian.factor(matrix, size)
            hermitian.solve(matrix, wanted, size)
            hermitian.solve(matrix, flat, size)
            lack_real, lack_imaginary, total = simd.splat(1), zero, zero
            for i in range(size):
                real, imaginary = hermitian.get(wanted, i)
                lack_real -= real
                lack_imaginary -= imaginary
                total += hermitian.get(flat, i)[0]
            lack_real, lack_imaginary = lack_real / total, lack_imaginary / total
            for i in range(size):
                real, imaginary = hermitian.get(wanted, i)
                ur, ui = hermitian.get(flat, i)
                at = 2 * places[i] * count + f
                simd.store(weights, at, real + ur * lack_real - ui * lack_imaginary)
                simd.store(weights, at + count, imaginary + ur * lack_imaginary + ui * lack_real)
    return weights
