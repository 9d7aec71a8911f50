"""The offset and drift under traces (trace, time), which do not stop where the record does.

A filter that takes the record as zero beyond its ends sees them as two steps, and rings there. They are
fitted by least squares, and believed only where they stand clear of the scatter about the fit, so that traces
without them are filtered as if between zeros.
"""

from __future__ import annotations

import functools

import numpy as np

# Standard errors that a fit must exceed: white noise does so in about one trace in a million.
_SIGNIFICANT = 5
# An end of a trace is this share of it, but no fewer samples than let the scatter be judged.
_END_SHARE, _FEWEST = 1 / 8, 24
# Sums of squares below this have lost digits in float32.
_LEAST_ENERGY = 1e-25


@functools.lru_cache(maxsize=16)
def _polynomials(count: int, degree: int) -> np.ndarray:
    """Orthonormal polynomials (sample, degree + 1)."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, count), degree + 1, increasing=True))[0]


def _fit(rows: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The polynomials, each row's coefficients, and the variance about its fit."""
    basis = _polynomials(rows.shape[1], degree)
    found = (rows @ basis.astype(np.float32)).astype(np.float64)
    with np.errstate(over="ignore", under="ignore"):
        energy = np.einsum("ij,ij->i", rows, rows)
    if not ((energy > _LEAST_ENERGY) & np.isfinite(energy) | (found[:, 0] == 0)).all():
        energy = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
    left = energy - (found**2).sum(axis=1)
    return basis, found, np.maximum(left, 0) / (rows.shape[1] - degree - 1)


def _end_length(count: int) -> int:
    return max(int(count * _END_SHARE), _FEWEST)


def drift(rows: np.ndarray) -> np.ndarray | None:
    """The straight line under each row, zero where it has none; None if no row has one."""
    if rows.shape[1] < _FEWEST:
        return None
    basis, found, variance = _fit(rows, 1)
    chosen = np.flatnonzero((found**2).sum(axis=1) > _SIGNIFICANT**2 * variance)
    if not chosen.size:
        return None
    # A one-sided pulse has a mean too, but the ends of its trace do not lie on that.
    fitted, length = found[chosen] @ basis.T, _end_length(rows.shape[1])
    real = np.ones(chosen.size, bool)
    gain = 0.0
    for end in (slice(length), slice(-length, None)):
        part = rows[chosen, end].astype(np.float64)
        real &= part.any(axis=1)  # A mute has cut the line off.
        gain = gain + (part**2 - (part - fitted[:, end]) ** 2).sum(axis=1)
    real &= gain > 0
    lines = np.zeros(rows.shape, np.float32)
    lines[chosen[real]] = fitted[real]
    return lines if real.any() else None


def end_levels(rows: np.ndarray) -> np.ndarray:
    """The level (row, 2) on which each row starts and ends, or zero: that of a parabola through its end."""
    levels, length = np.zeros((len(rows), 2), np.float32), _end_length(rows.shape[1])
    if rows.shape[1] >= _FEWEST:
        for side, part in enumerate((rows[:, :length], rows[:, -length:])):
            basis, found, variance = _fit(part, 2)
            level = found @ basis[-side]
            levels[:, side] = np.where(
                level**2 > _SIGNIFICANT**2 * variance * (basis[0] @ basis[0]), level, 0
            )
    return levels
