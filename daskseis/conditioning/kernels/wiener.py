"""Prediction-error filters, from autocorrelations by Levinson's recursion."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


@kernel
def autocorrelate(rows: np.ndarray, first: int, stop: int, result: np.ndarray) -> None:
    """``result[i, lag] = sum of rows[i, t] * rows[i, t + lag]``, with both samples in ``first:stop``."""
    count = stop - first
    trace = np.empty(count)
    for i in range(len(rows)):
        for t in range(count):
            trace[t] = rows[i, first + t]
        for lag in range(result.shape[1]):
            later, total = trace[lag:], 0.0
            for t in range(count - lag):
                total += trace[t] * later[t]
            result[i, lag] = total


@kernel
def levinson(correlation: np.ndarray, gap: int, result: np.ndarray) -> None:
    """Each row of `result` is ``scipy.linalg.solve_toeplitz(r[:-gap], r[gap:])`` for a row r; or zero."""
    length = result.shape[1]
    error_filter, previous = np.empty(length), np.empty(length)
    for i in range(len(result)):
        r, weights = correlation[i], result[i]
        error_filter[0], power = 1, r[0]
        for order in range(length):
            if order:
                overlap, error_filter[order] = 0.0, 0
                for k in range(order):
                    overlap += error_filter[k] * r[order - k]
                for k in range(order + 1):
                    previous[k] = error_filter[k]
                for k in range(order + 1):
                    error_filter[k] -= overlap / power * previous[order - k]
                power -= overlap * overlap / power
            if not power > 0:  # Silent, or wholly predicted by the weights so far.
                break
            lacking = r[gap + order]
            for k in range(order):
                lacking -= weights[k] * r[order - k]
            for k in range(order + 1):
                weights[k] += lacking / power * error_filter[order - k]


@kernel
def subtract_prediction(rows: np.ndarray, weights: np.ndarray, gap: int, result: np.ndarray) -> None:
    """``result[i, t] = rows[i, t] - sum of weights[i, k] * rows[i, t - gap - k]``, up to a bottom mute."""
    trace, error = np.empty(rows.shape[1]), np.empty(rows.shape[1])
    for i in range(len(rows)):
        count = rows.shape[1]
        while count and rows[i, count - 1] == 0:
            count -= 1
        for t in range(count):
            trace[t] = error[t] = rows[i, t]
        for k in range(weights.shape[1]):
            later, weight = error[gap + k :], weights[i, k]
            for t in range(count - gap - k):
                later[t] -= weight * trace[t]
        for t in range(count):
            result[i, t] = error[t]
