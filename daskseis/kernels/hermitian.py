"""Small Hermitian systems, solved for sixteen frequencies at once.

A matrix is its lower triangle, row by row, as (entry, real or imaginary, lane); a column is
(row, real or imaginary, lane). LAPACK spends most of its time on overhead at these sizes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from daskseis.kernels import simd
from daskseis.kernels.jit import inner, kernel

_CELL = 2 * simd.LANES
_ROUNDING = 1.00005  # Some 400 float32 roundings, more than the sums in a factorisation make.


@inner
def get(array: np.ndarray, entry: int) -> tuple[Any, Any]:
    """The real and imaginary lanes of one entry."""
    return simd.load(array, entry * _CELL), simd.load(array, entry * _CELL + simd.LANES)


@inner
def put(array: np.ndarray, entry: int, real: Any, imaginary: Any) -> None:
    """Set one entry."""
    simd.store(array, entry * _CELL, real)
    simd.store(array, entry * _CELL + simd.LANES, imaginary)


@inner
def add(array: np.ndarray, entry: int, real: Any, imaginary: Any) -> None:
    """Add to one entry."""
    old_real, old_imaginary = get(array, entry)
    put(array, entry, old_real + real, old_imaginary + imaginary)


@inner
def add_to_diagonal(matrix: np.ndarray, entry: int, load: Any) -> None:
    """Add `load` to a diagonal entry, and enough more to keep the matrix positive under float32 rounding."""
    put(matrix, entry, get(matrix, entry)[0] * _ROUNDING + load, simd.splat(0))


@inner
def sinc(cycles: Any) -> Any:
    """sin(2 pi c) / (2 pi c) for c >= 0, to float32 precision."""
    half = 2 * cycles + 1e-12
    whole = simd.floor(half + 0.5)
    angle = (half - whole) * np.pi
    a2 = angle * angle
    series = 1 + a2 * (-1 / 6 + a2 * (1 / 120 + a2 * (-1 / 5040 + a2 * (1 / 362880 - a2 * (1 / 40560000)))))
    sign = 1 - 2 * (whole - 2 * simd.floor(whole * 0.5))
    return sign * angle * series / (half * np.pi)


@kernel
def factor(matrix: np.ndarray, size: int) -> None:
    """Replace `matrix` by its Cholesky factor, with the reciprocals of the pivots on the diagonal."""
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            start, imaginary = get(matrix, row + j)
            real, second, crossed = start, simd.splat(0), simd.splat(0)
            for k in range(j):
                ar, ai = get(matrix, row + k)
                br, bi = get(matrix, other + k)
                real -= ar * br
                second += ai * bi
                imaginary -= ai * br
                crossed += ar * bi
            if j < i:
                pivot = get(matrix, other + j)[0]
                put(matrix, row + j, (real - second) * pivot, (imaginary + crossed) * pivot)
            else:  # Rounding must not take a pivot to zero or below.
                put(matrix, row + j, 1 / simd.sqrt(simd.maximum(real - second, 1e-6 * start)), simd.splat(0))


@kernel
def solve(factored: np.ndarray, column: np.ndarray, size: int) -> None:
    """Replace `column` by the solution of the system that `factor` prepared."""
    for i in range(size):
        row = i * (i + 1) // 2
        real, imaginary = get(column, i)
        for k in range(i):
            ar, ai = get(factored, row + k)
            br, bi = get(column, k)
            real -= ar * br - ai * bi
            imaginary -= ar * bi + ai * br
        pivot = get(factored, row + i)[0]
        put(column, i, real * pivot, imaginary * pivot)
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        pivot = get(factored, row + i)[0]
        br, bi = get(column, i)
        br, bi = br * pivot, bi * pivot
        put(column, i, br, bi)
        for k in range(i):
            ar, ai = get(factored, row + k)
            add(column, k, 0 - ar * br - ai * bi, ai * br - ar * bi)


def split_parts(values: np.ndarray) -> np.ndarray:
    """Complex (..., frequency) as float32 (..., real or imaginary, frequency)."""
    return np.stack([values.real, values.imag], axis=-2).astype(np.float32, copy=False)


def join_parts(parts: np.ndarray) -> np.ndarray:
    """The inverse of `split_parts`."""
    values = np.empty(parts[..., 0, :].shape, np.complex64)
    values.real, values.imag = parts[..., 0, :], parts[..., 1, :]
    return values
