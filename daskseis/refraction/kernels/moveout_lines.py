"""Sums along straight lines through a (trace, time) image, in whole samples."""

from __future__ import annotations

import numpy as np

from daskseis.kernels.jit import kernel


@kernel
def slant_sums(image: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """``sums[p, t]`` adds ``image[i, t + shifts[p, i]]`` over traces i. Shifts are not negative."""
    traces, samples = image.shape
    sums = np.zeros((len(shifts), samples), np.float32)
    for p in range(len(shifts)):
        total = sums[p]
        for i in range(traces):
            row = image[i, min(shifts[p, i], samples) :]
            for t in range(len(row)):
                total[t] += row[t]
    return sums
