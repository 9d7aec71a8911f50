"""Short cross-correlations between chosen pairs of traces."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


@kernel
def correlate_pairs(traces: np.ndarray, partners: np.ndarray, lags: np.ndarray, result: np.ndarray) -> None:
    """``result[i, k, l] = sum of traces[i, t] * traces[partners[i, k], t + lags[l]]``; -1 is no partner."""
    count = traces.shape[1]
    for i in range(partners.shape[0]):
        for k in range(partners.shape[1]):
            if partners[i, k] < 0:
                continue
            for number, lag in enumerate(lags):
                own, other = traces[i, max(-lag, 0) :], traces[partners[i, k], max(lag, 0) :]
                total = np.float32(0)
                for t in range(count - abs(lag)):
                    total += own[t] * other[t]
                result[i, k, number] = total
